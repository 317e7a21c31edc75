"""One Bellman step on particles: its CDF at given points, its range, and its projections."""
