"""Bounds on the distance from particles to the true returns."""

import math

import torch
from torch import Tensor

from .. import metrics
from .._core.limits import LIMITS
from .._core.tensors import F64, block_size, slices
from ..laws.distribution import ReturnDistribution
from ..model.edges import Edges
from . import density
from .certificate import Certificate
from .reference import certificate, refined
from .solved import Solved

METRICS = ("wasserstein", "cramer", "kolmogorov")
# For a tolerance, the certificate's own distance from the truth may use this share.
_CERTIFICATE_SHARE = 0.3


def tolerance_metric(edges: Edges) -> str:
    """The metric that `tol=` is measured in: Wasserstein where the rewards have a mean, else Cramér."""
    return "wasserstein" if edges.rewards.tail_power > 1 else "cramer"


def distance(solved: Solved, proof: Certificate, metric: str) -> Tensor:
    """For each row that is shown: the exact distance to the certificate's particles, plus theirs to the truth."""
    rows, parts = solved.shown, []
    for part in slices(len(rows), proof.particles.size, block_size(solved.device)):
        found = solved.returns(rows[part])
        own = ReturnDistribution.unchecked(found.atoms.to(F64), found.probs.to(F64))
        # Weights that do not quite sum to 1 may be read with or without rescaling.
        span = (own.atoms[:, -1] - own.atoms[:, 0]) ** {"wasserstein": 1, "cramer": 0.5, "kolmogorov": 0}[metric]
        slack = (own.probs.sum(1) - 1).abs() * span * (found.dtype != F64)
        parts.append(getattr(metrics, metric)(own, proof.particles[rows[part]]) * (1 + 1e-9) + slack)
    return (torch.cat(parts) + getattr(proof.gaps, metric)[rows]).masked_fill_(solved.idle[rows], 0.0)


def _part(solved: Solved, proof: Certificate, metric: str) -> float:
    return float(getattr(proof.gaps, metric)[solved.shown].max())


def error_bounds(solved: Solved, metric: str, steps: int | None, density_bound: float | None = None) -> Tensor:
    key = metric if steps == solved.meant_steps else f"{metric}, horizon"
    if key in solved.bounds and density_bound is None:
        return solved.bounds[key].clone()
    proof = certificate(solved, steps)
    bound = distance(solved, proof, metric)
    if steps is None and metric != "kolmogorov":  # on a small model, it is cheap to make the proof's own part small
        own = float((bound - getattr(proof.gaps, metric)[solved.shown]).nan_to_num(0.0).max()) + 1e-9
        finer = refined(
            solved,
            None,
            lambda proof: _part(solved, proof, metric) / (_CERTIFICATE_SHARE * own),
            LIMITS.first_certificate,
        )
        bound = bound if finer is proof else distance(solved, finer, metric)
    if metric == "kolmogorov":
        peak = torch.full_like(bound, density_bound or math.inf)
        if density_bound is None and steps is None:
            peak = density.density_bound(solved.edges)[solved.shown]
        if bool(peak.isfinite().any()):
            wasserstein, cramer = (error_bounds(solved, name, steps) for name in METRICS[:2])
            # A gap between the CDFs forces a triangle no steeper than the density.
            triangle = torch.minimum((2 * peak * wasserstein).sqrt(), (3 * peak * cramer**2) ** (1 / 3))
            bound = torch.minimum(bound, triangle.nan_to_num(math.inf, math.inf))
        bound = torch.where(bound.isfinite(), bound.clamp(max=1), bound)
    if density_bound is None:
        solved.bounds[key] = bound
    return bound.clone()


def towards(solved: Solved, tol: float) -> tuple[float, float]:
    """The largest bound in the metric of `tol=`, with a certificate fine enough for it; and the certificate's part."""
    metric, steps = tolerance_metric(solved.edges), solved.meant_steps

    proof = certificate(solved, steps)
    bound = distance(solved, proof, metric)
    if tol < float(bound.max()):
        # The certificate need be no finer than a share of the particles' own distance, while that is too large.
        own = float((bound - getattr(proof.gaps, metric)[solved.shown]).max())
        room = max(tol - own, _CERTIFICATE_SHARE * max(tol, own))
        proof = refined(solved, steps, lambda proof: _part(solved, proof, metric) / room)
        bound = distance(solved, proof, metric)
    solved.bounds[metric] = bound
    return float(bound.max()), _part(solved, proof, metric)
