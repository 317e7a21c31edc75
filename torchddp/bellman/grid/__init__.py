"""One step on a grid that all states share."""
