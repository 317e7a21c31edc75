"""Models, policies and their checks, all ending in one edge list."""
