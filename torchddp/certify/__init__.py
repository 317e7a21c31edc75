"""The audit and the proofs. Nothing here asks which strategy ran, and everything runs in float64."""
