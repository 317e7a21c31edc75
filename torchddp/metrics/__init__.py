"""Distances between distributions, batched like torch.distributions.

Each side is a `ReturnDistribution`, a smoothed result, or any law. Between finitely supported sides the value is
exact. Against a continuous law it comes from quadrature, tails included, and is inf where the integral diverges.
"""

from ._distances import birnbaum_orlicz, cramer, kolmogorov, wasserstein

__all__ = ["birnbaum_orlicz", "cramer", "kolmogorov", "wasserstein"]
