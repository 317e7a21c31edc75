"""The two sides of a distance, each as B rows with a CDF, a quantile function and breakpoints."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.tensors import F64
from .._core.warnings import far_tails_quietly
from ..laws.distribution import ReturnDistribution, cumulative
from ..rewards.convert import law
from ..rewards.law import Law

#: Continuous laws are integrated between these tail levels; a power law stands in for the rest.
LAST_LEVEL = 1e-10
# Breakpoints of a continuous law, even in log-odds. With four Gauss nodes a piece, integrals have about 8 digits.
_BREAKPOINTS = 1025
_MAX_LISTED = 1 << 24


class Atoms:
    exact = True

    def __init__(self, source: ReturnDistribution, shape: torch.Size, rows: slice) -> None:
        atoms, probs = (x[rows] for x in source.expand(shape).flat())
        self.atoms, self.sums = atoms.to(F64).contiguous(), cumulative(probs)
        self.powers = (torch.full_like(self.sums[:, 0], math.inf),) * 2
        self.rounding = 1e-13 if probs.dtype == F64 else 3e-7

    def knots(self) -> Tensor:
        return self.atoms

    def levels(self) -> Tensor:
        return self.sums

    def cdf(self, x: Tensor) -> Tensor:
        return self.sums.gather(1, torch.searchsorted(self.atoms.detach(), x.detach().contiguous(), right=True))

    def icdf(self, u: Tensor) -> Tensor:
        index = torch.searchsorted(self.sums.detach(), u.detach().clamp(min=1e-300).contiguous()) - 1
        return self.atoms.gather(1, index.clamp_(0, self.atoms.shape[1] - 1))


class Analytic:
    """A `Law`, or a smoothed result."""

    exact = False
    rounding = 0.0

    def __init__(self, source: Any, shape: torch.Size, rows: slice, device: torch.device) -> None:
        members = torch.arange(source.batch_shape.numel(), device=source.device).reshape(source.batch_shape)
        self.source, self.device = source.members(members.expand(shape).reshape(-1)[rows]), device
        lower, upper = self.source.tail_powers()
        self.powers = lower.to(device), upper.to(device)

    def levels(self) -> Tensor:
        reach = math.log(1 / LAST_LEVEL - 1)
        levels = torch.linspace(-reach, reach, _BREAKPOINTS, dtype=F64, device=self.device).sigmoid()
        return levels.expand(len(self.powers[0]), -1)

    def knots(self) -> Tensor:
        return self.icdf(self.levels())

    def cdf(self, x: Tensor) -> Tensor:
        with far_tails_quietly():
            return self.source.cdf(x.T).T.to(self.device, F64)

    def icdf(self, u: Tensor) -> Tensor:
        return self.source.icdf(u.T).T.to(self.device, F64)


def normal_form(value: Any) -> Any:
    """Particles where the law can be listed, since distances between particles are exact."""
    if isinstance(value, ReturnDistribution) or (hasattr(value, "members") and not isinstance(value, Law)):
        return value
    source = law(value)
    columns = source.columns()
    if not all(part.family.discrete for part in source.parts):
        return source
    if sum(rewards.listed_size for _, rewards in columns) > _MAX_LISTED:
        return source
    atoms, probs = [], []
    for weight, rewards in columns:
        family = rewards.families[0]
        values, masses = family.outcomes(torch.zeros_like(weight), *rewards.shape_columns(family))
        atoms.append(rewards.loc[:, None] + rewards.scale[:, None] * values)
        probs.append(weight[:, None] * masses)
    return ReturnDistribution(*(torch.cat(x, 1).reshape(*source.batch_shape, -1) for x in (atoms, probs)))
