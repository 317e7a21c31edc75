"""The laws that a solve leaves, behind one small protocol, and the distribution that users read."""
