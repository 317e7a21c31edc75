"""What can be read from a solution: densities, action returns and gradients. Also Monte Carlo."""
