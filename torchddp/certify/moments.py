"""Checking a result against the exact mean and variance."""

import torch
from torch import Tensor

from .._core.tensors import F64
from ..laws.distribution import ReturnDistribution
from ..model.edges import Edges
from ..model.linear import Moments

# A result disagrees when it is off by these shares of the model's spread: the largest standard deviation or, where
# returns are nearly certain, a tenth of the distance between the means. Under heavy tails much of a moment lies
# beyond any particle, so the mean gets more room and the standard deviation is not judged.
_MEAN_SHARE, _SD_SHARE, _HEAVY_MEAN_SHARE = 2e-3, 2e-2, 2e-2


def disagreements(
    edges: Edges, returns: ReturnDistribution, exact: Moments, model: Tensor, heavy: bool
) -> dict[int, tuple[int, str]]:
    """For each model that is off, its worst state and what is wrong there. `model` (S,) numbers each state's model."""

    def largest(values: Tensor) -> Tensor:
        start = values.new_full((int(model[-1]) + 1,), -torch.inf)
        return start.scatter_reduce_(0, model, values, "amax")[model]

    unsure = edges.total((~edges.rewards.flag("exact_moments") & ~edges.rewards.flag("continuous")).to(F64))
    judged = exact.variance.isfinite()
    mean, sd = exact.mean.masked_fill(~judged, 0.0), exact.variance.sqrt().masked_fill(~judged, 0.0)
    spread = torch.maximum(largest(sd), (largest(mean) + largest(-mean)) / 10)
    spread = torch.maximum(spread, largest(mean.abs()) * (largest(sd) == 0) / 10) + 1e-9 * largest(mean.abs()) + 1e-300
    # The "exact" moments of the user's own law come from quadrature, which is rough if it has atoms.
    spread = spread * torch.where(largest(unsure) > 0, 10.0, 1.0)
    found = {"mean": returns.mean.to(F64), "standard deviation": returns.stddev.to(F64)}
    tests = [("mean", mean, _HEAVY_MEAN_SHARE if heavy else _MEAN_SHARE)]
    out: dict[int, tuple[int, str]] = {}
    for name, truth, share in tests if heavy else [*tests, ("standard deviation", sd, _SD_SHARE)]:
        miss = ((found[name] - truth).abs() / (share * spread)).nan_to_num(torch.inf).masked_fill(~judged, 0.0)
        states = ((miss > 1) & (miss == largest(miss))).nonzero()[:, 0]
        columns = (model[states], states, found[name][states], truth[states])
        for index, state, value, right in zip(*(column.tolist() for column in columns)):
            out.setdefault(index, (state, f"the {name} is {value:.8g}, but the exact one is {right:.8g}"))
    return out
