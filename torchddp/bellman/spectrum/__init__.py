"""One step on characteristic functions, and the way back from them to a CDF."""
