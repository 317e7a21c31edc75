"""Where returns lie and how wide they are, known before any solve."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64
from ..laws.distribution import ReturnDistribution
from . import graph, linear
from .edges import Edges

T = TypeVar("T")
_UNSEEN = 1e-15


class Outline:
    """Rough facts about the return of each state, or about its first `horizon` terms."""

    def __init__(self, edges: Edges, horizon: int | None = None, final: ReturnDistribution | None = None) -> None:
        """`final` (S,) is added after a horizon, discounted."""
        self.edges, self.horizon, self.final = edges, horizon, None if horizon is None else final

    @cached_property
    def moments(self) -> linear.Moments:
        if self.final is not None:
            final = self.final.to(dtype=F64)
            return linear.return_moments(self.edges, self.horizon, linear.Moments(final.mean, final.variance))
        return self._shared("moments", lambda: linear.return_moments(self.edges, self.horizon))

    def _shared(self, name: str, find: Callable[[], T]) -> T:
        """A strategy and the audit of its answer ask for the same."""
        cache = self.edges.__dict__.setdefault("_outline", {}) if self.final is None else {}
        if (name, self.horizon) not in cache:
            cache[name, self.horizon] = find()
        return cache[name, self.horizon]

    @cached_property
    def quartiles(self) -> Tensor:
        """Of each edge's reward, shape (E, 3)."""
        return self.edges.rewards.quantiles(self.edges.prob.new_tensor([0.25, 0.5, 0.75]))

    @property
    def heavy(self) -> bool:
        return self.edges.rewards.is_heavy

    @cached_property
    def bulk(self) -> tuple[Tensor, Tensor]:
        """A centre and a spread (S,): the mean and the standard deviation, or robust stand-ins under heavy tails."""
        if not self.heavy:
            return self.moments.mean, self.moments.variance.sqrt()
        return self._shared("robust bulk", self._robust_bulk)

    def _robust_bulk(self) -> tuple[Tensor, Tensor]:
        edges, (lower, median, upper) = self.edges, self.quartiles.unbind(1)
        typical = torch.where(torch.minimum(*edges.rewards.tails) >= 2, edges.rewards.mean, median)
        typical = typical.clamp(2 * lower - median - (upper - median), upper + (upper - lower))
        last = self.final.median.to(F64) if self.final else None
        centre = linear.discounted(edges, edges.total(typical), self.horizon, last)
        miss = (upper - lower) / 2 + (typical + edges.discount * centre[edges.target] - centre[edges.source]).abs()
        # Spreads add like those of stable laws: plainly for Cauchy tails, in squares where there is a variance.
        power = min(2.0, max(0.5, edges.rewards.tail_power))
        spread = linear.discounted(edges, edges.total(miss**power), self.horizon, power=power)
        return centre, spread.clamp(min=0) ** (1 / power)

    @cached_property
    def support(self) -> tuple[float, float]:
        """An interval that holds the return of every state that is not idle. The ends may be infinite."""
        edges, ends = self.edges, []
        onward, ending = edges.discount > 0, (edges.discount == 0) & ~edges.idle[edges.source]
        for sign, rewards in ((-1, -edges.rewards.quantile(0.0)), (1, edges.rewards.quantile(0.0, upper=True))):
            step = float(rewards[onward].max()) if bool(onward.any()) else -math.inf
            last = float(rewards[ending].max()) if bool(ending.any()) else -math.inf
            if self.horizon is not None:
                last = max(last, 0.0)
            if edges.gamma < 1:
                # A return is a weighted mean of step / (1 - gamma) and the last reward.
                ends.append(sign * max(step / (1 - edges.gamma), last))
            else:
                ends.append(sign * (last + (step * (self.horizon or math.inf) if step > 0 else 0.0)))
        return (ends[0], ends[1]) if ends[0] <= ends[1] else (0.0, 0.0)

    @cached_property
    def reach(self) -> Tensor:
        """Bounds (S, 2) that hold each return, unless one of its rewards lies beyond the level 1e-15."""
        return self._shared("reach", self._reach)

    def _reach(self) -> Tensor:
        edges = self.edges
        outward = edges.prob.new_tensor([-1.0, 1.0])
        paid, goes_on = outward * edges.rewards.tail_quantiles(_UNSEEN), edges.discount[:, None] > 0
        kinds = torch.cat([paid.masked_fill(mask, -math.inf) for mask in (~goes_on, goes_on)], 1)
        if self.heavy:
            own = torch.stack([edges.extreme(column, largest=True) for column in kinds.unbind(1)], 1)
            step, last = graph.greatest_ahead(edges, own).chunk(2, 1)
        else:  # the model's greatest is near enough
            step, last = kinds.amax(0).expand(edges.rows, -1).chunk(2, 1)
        if self.horizon is not None:
            last = last.clamp(min=0)
            if self.final is not None:
                last = torch.maximum(last, (self.final.atoms.reshape(-1, 1) * outward).amax(0))
        if edges.gamma < 1:
            # A return is a weighted mean of step / (1 - gamma) and the last reward.
            return outward * torch.maximum(step / (1 - edges.gamma), last)
        return outward * (last + torch.where(step > 0, step * (self.horizon or math.inf), 0.0))

    @cached_property
    def unbounded(self) -> Tensor:
        """The states (2, S) that can meet a reward without a least value, and without a greatest."""
        ends = self.edges.rewards.tail_quantiles(0.0).isinf()
        return torch.stack([graph.can_take(self.edges, end) for end in ends.unbind(1)])

    def span(self, spreads: float, tail: float) -> tuple[float, float]:
        """An interval with nearly all the mass: `spreads` past every centre, and every reward out to its `tail`."""
        edges, (centre, spread) = self.edges, self.bulk
        live = ~edges.idle[edges.source]
        if not bool(live.any()):
            return 0.0, 0.0
        later, margin = edges.discount * centre[edges.target], edges.discount * spread[edges.target]
        here, width = centre[edges.source], spreads * spread[edges.source]
        low = torch.minimum(here - width, later + edges.rewards.quantile(tail) - spreads / 2 * margin)
        high = torch.maximum(here + width, later + edges.rewards.quantile(tail, upper=True) + spreads / 2 * margin)
        ends = [float(low[live].min()), float(high[live].max())]
        if self.horizon:  # the shorter horizons on the way need room too
            ends += [0.0, *(Outline(edges, self.horizon // 2).span(spreads, tail) if self.horizon > 1 else ())]
        return max(min(ends), self.support[0], -1e150), min(max(ends), self.support[1], 1e150)

    def default_range(self) -> tuple[float, float]:
        """For methods on one even grid: the support if it is bounded, else the bulk with a margin."""
        low, high = self.support
        if not math.isfinite(high - low):
            low, high = self.span(8.0, 1e-2 if self.edges.rewards.tail_power <= 2 else 1e-6)
        if bool(self.edges.idle.any()):
            low, high = min(low, 0.0), max(high, 0.0)
        return (low, high) if high > low else (low - 1.0, high + 1.0)

    def steps_to_fade(self, level: float, limit: int = LIMITS.steps) -> int:
        """Steps after which only `level` of the error at the start is left; `limit` if it takes longer."""
        # A tail that falls like x^-p with p < 1 shrinks by only gamma^p a step.
        return linear.steps_to_fade(self.edges, min(1.0, self.edges.rewards.tail_power), level, limit)
