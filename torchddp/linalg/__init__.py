"""Linear systems on an edge list, real or complex."""
