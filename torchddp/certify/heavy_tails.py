"""Intervals under rewards that lack a formula for E exp(z R): Cauchy's by panels, and others from the real line."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._core.limits import LIMITS
from ..model import linear
from ..model.edges import Edges
from ..rewards.discrete import CONSTANT
from ..rewards.real_frequencies import is_cauchy
from ..rewards.table import Rewards
from .centred import Centred
from .characteristic import Characteristic
from .inverted import Inverted, Query
from .panels import Noisy
from .sums import Sum
from .transform import Transform
from .untilted import heavy

# The errors of a CDF that the sums aim at: Cauchy's, and the others' first and last.
_CAUCHY_GOAL, _FIRST_GOAL, _LAST_GOAL = 3e-9, 1e-7, 1e-9
# No certificate is narrower than this share of the spread.
_NARROW = 2e-4


class CauchyTails(Inverted):
    """Its model is that of the rewards without their Cauchy noise."""

    def __init__(self, edges: Edges, horizon: int | None, shown: Tensor) -> None:
        rewards, is_noisy = edges.rewards, torch.zeros_like(edges.prob, dtype=torch.bool)
        for family, index in rewards.groups:
            is_noisy[index] = is_cauchy(family)
        families = tuple(CONSTANT if is_cauchy(family) else family for family in rewards.families)
        quiet = Rewards.concat([replace(rewards, families=families, scale=rewards.scale.masked_fill(is_noisy, 1.0))])
        self.edges, self.noise = edges, rewards.scale * is_noisy
        noise_scale = linear.discounted(edges, edges.total(self.noise), horizon).clamp(min=0)
        self.transform = Transform(replace(edges, rewards=quiet), horizon, noise_scale)
        super().__init__(self.transform, self.transform.spread + noise_scale, shown)
        self.noisy: dict[int, Noisy] = {}

    @cached_property
    def line(self) -> Characteristic:
        return Characteristic(self.transform, self.edges, self.noise)

    def sharpen(self, query: Query) -> bool:
        if "cvar" in query.kind:
            return False
        points = query.values if query.kind == "cdf" else query.guess
        if points is None:
            gaps = self.scale[query.rows, None] / (3 * torch.minimum(query.values, 1 - query.values))
        else:
            gaps = (points - (self.model.offset + self.model.centre)[query.rows, None]).abs()
        for group, rows, is_own in self._groups(query, self._open(query)):
            if group not in self.noisy:
                self.noisy[group] = Noisy(self.line, self.transform, rows, float(self.scale[rows].max()), _CAUCHY_GOAL)
            if len(served := gaps[is_own & (gaps < self.noisy[group].farthest)]):
                self._narrow(query, self.noisy[group].reaching(float(served.max())), is_own)
        return bool((query.width <= self._wanted(query, _NARROW)).all())


class FiniteVariance(Inverted):
    """Each group has a first sum, and a finer one if a width is asked for."""

    def __init__(self, edges: Edges, horizon: int | None, shown: Tensor) -> None:
        model = Centred(edges, horizon)
        super().__init__(model, model.spread, shown)
        self.sums: dict[tuple[int, int], dict[int, Sum]] = {}

    @cached_property
    def line(self) -> Characteristic:
        return Characteristic(self.model)

    def sharpen(self, query: Query) -> bool:
        wanted, plans = self._wanted(query, _NARROW), ((_FIRST_GOAL, 0.16), (_LAST_GOAL, 1.0))
        for index, (goal, share) in enumerate(plans[: 1 + (query.asked is not None)]):
            for group, rows, is_own in self._groups(query, self._open(query, wanted)):
                if (group, index) not in self.sums:
                    self.sums[group, index] = heavy(self.line, rows, goal, share * LIMITS.series_work)
                self._narrow(query, self.sums[group, index], is_own)
        return bool((query.width <= wanted).all())
