"""A model as the series see it: with plain rewards, and with its returns measured from near their means."""

import decimal
from dataclasses import replace
from decimal import Decimal
from functools import cached_property

import torch
from torch import Tensor

from .._core.tensors import ROUNDING
from ..bellman.pairs import by_next_state, next_states
from ..model import linear
from ..model.edges import Edges
from ..rewards.discrete import Count
from ..rewards.transforms import has_formula

# Returns that lie more than this many spreads from 0 are measured from their means.
_FAR = 100.0
_CUT_TABLE = 1e-9


class Centred:
    """Of the returns less `offset` (S,). `centre` and `spread` (S,) are their computed means and deviations.

    `edges` are as `plain` gives them, and their rewards have a variance.
    """

    def __init__(self, edges: Edges, horizon: int | None, noise: Tensor | float = 0.0) -> None:
        """`noise` (S,) is a further spread of the returns, which only counts in judging what is far."""
        edges = replace(edges, prob=edges.prob / edges.total(torch.ones_like(edges.prob))[edges.source])
        self.horizon, self.gamma = horizon, edges.gamma
        self.centre, variance = linear.return_moments(edges, horizon)
        self.spread, self.offset = variance.sqrt(), torch.zeros_like(variance)
        is_far = bool(((self.centre.abs() > _FAR * (self.spread + noise)) & (self.spread + noise > 0)).any())
        if is_far and (horizon is None or not edges.has_ends):
            self.offset, edges = _without_a_level(edges, horizon) if horizon else _measured_from(edges, self.centre)
            self.centre, variance = linear.return_moments(edges, horizon)
            self.spread = variance.sqrt()
        self.edges, self.later = edges, next_states(edges, edges.rows)
        self.pair, heads = by_next_state(edges, self.later)
        self.laws, self.target = edges.rewards[heads], self.later[heads]
        # What lemma 8 charges for a step: a constant, and the sizes that multiply |z| and |z log M|.
        self.terms = 4 + float(edges.starts.diff().max()) / 16
        own = self.laws.scale * ~self.laws.flag("fixed")
        sizes = self.laws.loc.abs() + 4 * (own + (self.laws.mean - self.laws.loc).abs())
        self.size, self.scale = float(sizes.max() + ROUNDING * self.offset.abs().max()), float(own.max())
        #: The most by which `offset` is rounded.
        self.offset_error = 1.2e-16 * float(self.offset.abs().max()) * (horizon is not None)

    @property
    def memory(self) -> float:
        """A pass takes about ten times as many steps."""
        return self.horizon / 10 if self.horizon else 0.0 if self.gamma == 1 else 1 / (1 - self.gamma)

    @cached_property
    def increments(self) -> tuple[Tensor, float]:
        """For each edge (E,), gamma times the next state's centre less this one's; and the rounding of lemma 7's D."""
        edges = self.edges
        rounding = ROUNDING * self.terms * (self.size + 2 * float(self.centre.abs().max()))
        return edges.discount * self.centre[edges.target] - self.centre[edges.source], rounding


def plain(edges: Edges, horizon: int | None) -> Edges | None:
    """With tables of outcomes listed. None if that would change a law, or if the discounts differ."""
    if any(family.discrete and not has_formula(family) for family, _ in edges.rewards.groups):
        # Listing cuts a count's tail off.
        has_counts = any(isinstance(getattr(x, "base", x), Count) for x, _ in edges.rewards.groups)
        if has_counts or not edges.is_listable:
            return None
        # So does the reader of a SciPy count that has no family, which leaves a table with very light outcomes.
        edges, (_, weights, _) = edges.listed, edges.rewards.listed()
        if float(weights.min()) < _CUT_TABLE:
            return None
    return edges if horizon != 0 and bool(((edges.discount == 0) | (edges.discount == edges.gamma)).all()) else None


def _without_a_level(edges: Edges, horizon: int) -> tuple[Tensor, Edges]:
    """What one usual reward adds up to (S,) where no episode ends, and the model that pays that much less."""
    level, gamma = float(edges.rewards.loc.median()), edges.gamma
    with decimal.localcontext(prec=60):
        steps = horizon if gamma == 1 else (1 - Decimal(gamma) ** horizon) / (1 - Decimal(gamma))
        offset = float(Decimal(level) * steps)
    rest = replace(edges.rewards, loc=edges.rewards.loc - level)
    return edges.prob.new_full((edges.rows,), offset), replace(edges, rewards=rest)


def _measured_from(edges: Edges, offset: Tensor) -> tuple[Tensor, Edges]:
    """`offset` (S,), and the model whose returns are less by that. Each new reward is rounded as if it were small."""
    product, lost = _exact_product(edges.discount, offset[edges.target])
    move, second = _exact_sum(product, -offset[edges.source])
    loc, third = _exact_sum(move, edges.rewards.loc)
    return offset, replace(edges, rewards=replace(edges.rewards, loc=loc + (lost + second + third)))


def _exact_sum(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The rounded sum and what it lost (Knuth)."""
    total = x + y
    part = total - x
    return total, (x - (total - part)) + (y - part)


def _exact_product(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The rounded product and what it lost (Dekker)."""

    def halves(value: Tensor) -> tuple[Tensor, Tensor]:
        spread = value * (2**27 + 1)
        high = spread - (spread - value)
        return high, value - high

    (x_high, x_low), (y_high, y_low), product = halves(x), halves(y), x * y
    return product, ((x_high * y_high - product) + x_high * y_low + x_low * y_high) + x_low * y_low
