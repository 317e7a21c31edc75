"""What a solve leaves: a law for each state, behind one small protocol."""
