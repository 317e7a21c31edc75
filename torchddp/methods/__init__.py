"""Methods choose the grid of each step."""
