"""Intervals under rewards that lack a formula for E exp(z R): Cauchy's by panels, and others from the real line."""

from dataclasses import replace
from functools import cached_property

import torch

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
from .transform import Transform
from .untilted import heavy

# The errors of a CDF that the sums aim at: Cauchy's, and the others' first and last.
_CAUCHY_GOAL, _FIRST_GOAL, _LAST_GOAL = 3e-9, 1e-7, 1e-9
# No certificate is narrower than this share of the spread.
_NARROW = 2e-4


class CauchyTails(Inverted):
    """Its model is that of the rewards without their Cauchy noise."""

    def __init__(self, edges: Edges, horizon: int | None) -> None:
        rewards, is_noisy = edges.rewards, torch.zeros_like(edges.prob, dtype=torch.bool)
        for family, index in rewards.groups:
            is_noisy[index] = is_cauchy(family)
        families = tuple(CONSTANT if is_cauchy(family) else family for family in rewards.families)
        quiet = Rewards.concat([replace(rewards, families=families, scale=rewards.scale.masked_fill(is_noisy, 1.0))])
        self.transform = Transform(replace(edges, rewards=quiet), horizon)
        self.edges, self.noise = edges, rewards.scale * is_noisy
        noise_scale = linear.discounted(edges, edges.total(self.noise), horizon).clamp(min=0)
        super().__init__(self.transform, self.transform.spread + noise_scale)
        self.noisy: Noisy | None = None

    def sharpen(self, query: Query) -> bool:
        if "cvar" in query.kind or not bool((is_open := self._open(query)).any()):
            return False
        if self.noisy is None:
            line = Characteristic(self.transform, self.edges, self.noise)
            self.noisy = Noisy(line, self.transform, query.rows[self.scale[query.rows] > 0], _CAUCHY_GOAL)
        points = query.values if query.kind == "cdf" else query.guess
        if points is None:
            gaps = self.scale[query.rows, None] / (3 * torch.minimum(query.values, 1 - query.values))
        else:
            gaps = (points - (self.model.offset + self.model.centre)[query.rows, None]).abs()
        if not len(gaps := gaps[is_open & (gaps < self.noisy.farthest)]):
            return False
        reach = float(gaps.max())
        if (not self.sums or self.sums[0][1].period < reach) and (found := self.noisy.panels(1.02 * reach)):
            self.sums = [found]
        for sums in self.sums:
            self._narrow(query, sums, is_open)
        return bool((query.width <= self._wanted(query, _NARROW)).all())


class FiniteVariance(Inverted):
    """Its sums are a first one, and a finer one if a width is asked for."""

    def __init__(self, edges: Edges, horizon: int | None) -> None:
        model = Centred(edges, horizon)
        super().__init__(model, model.spread)

    @cached_property
    def line(self) -> Characteristic:
        return Characteristic(self.model)

    def sharpen(self, query: Query) -> bool:
        wanted, plans = self._wanted(query, _NARROW), ((_FIRST_GOAL, 0.1), (_LAST_GOAL, 1.0))
        for index, (goal, share) in enumerate(plans[: 1 + (query.asked is not None)]):
            if bool((is_open := self._open(query, wanted)).any()):
                if index == len(self.sums):
                    self.sums.append(heavy(self.line, query.rows[is_open.any(1)], goal, share * LIMITS.series_work))
                self._narrow(query, self.sums[index], is_open)
        return bool((query.width <= wanted).all())
