"""What can be said about a solution: its error, its density, its gradients and independent checks."""
