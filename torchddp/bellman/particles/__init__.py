"""One step on particles that each state has for itself."""
