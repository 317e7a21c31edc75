"""One Bellman step on particles for any rewards: list the outcomes of every edge, sort them, and condense them."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._core.limits import LIMITS
from ..._core.tensors import slices, snapped_in_order, tile_size
from ..._core.threads import side_by_side
from ...kernels.condense import Rule
from ...kernels.merge import Lists
from ...laws.base import padded
from ...laws.distribution import ReturnDistribution
from ...laws.spacing import Spacing
from ...model.edges import Edges
from ...rewards.table import Rewards
from ..pairs import by_next_state
from .convolve import Convolution
from .outcomes import Outcomes, rule_for
from .step import KernelOptions

# A convolved edge costs about as much as this many edges of fixed reward.
_CONVOLUTION_WORK = 8


class _Part:
    """Edges that all go on, or all end. Each distinct pair of an unlisted reward and a next state is convolved once."""

    def __init__(self, edges: Edges, options: KernelOptions) -> None:
        self.edges, self.convolution = edges, None
        self.noisy = (~edges.rewards.flag("fixed")).nonzero()[:, 0]
        loc, discount, target = edges.rewards.loc.clone(), edges.discount.clone(), edges.target.clone()
        if len(self.noisy):
            noisy = edges[self.noisy]
            # Laws that differ only in their place share a convolution. Atoms keep theirs, for the sake of rounding.
            place = noisy.rewards.loc * noisy.rewards.flag("continuous")
            noisy = replace(noisy, rewards=replace(noisy.rewards, loc=noisy.rewards.loc - place))
            self.pair, heads = by_next_state(noisy, noisy.target, noisy.discount)
            count = len(heads)
            rows = torch.arange(count, device=edges.device)
            pairs = replace(noisy[heads], rows=count, source=rows, prob=loc.new_ones(count))
            self.convolution = Convolution(pairs, options)
            # The convolved laws come first in the pool that the outcomes are drawn from.
            loc[self.noisy], discount[self.noisy], target = place, 1.0, target + count
            target[self.noisy] = self.pair
        self.outcomes = Outcomes(replace(edges, target=target, discount=discount, rewards=Rewards.constant(loc)))
        self.work = len(edges) + _CONVOLUTION_WORK * (len(self.convolution.edges) if self.convolution else 0)

    def pool(self, later: ReturnDistribution, spacing: Spacing, refines: bool) -> tuple[ReturnDistribution, Tensor]:
        """What `outcomes` draws from, and for each row the most cells that one convolved particle stands for."""
        crowding = self.edges.prob.new_zeros(self.edges.rows)
        if self.convolution is None:
            return later, crowding
        convolved, crowded = self.convolution(later, spacing.resized(2 * spacing.size), refines)
        crowding.scatter_reduce_(0, self.edges.source[self.noisy], crowded[self.pair] / 2, "amax")
        both = [padded(x, max(later.size, convolved.size)) for x in (convolved, later)]
        atoms, probs = torch.cat([x.atoms for x in both]), torch.cat([x.probs for x in both])
        return ReturnDistribution.unchecked(atoms, probs), crowding


class GeneralStep:
    """Works in float64. `work` is its time for each particle, in outcomes."""

    def __init__(self, edges: Edges, options: KernelOptions) -> None:
        self.edges = edges = edges.listed if edges.is_listable else edges
        ending = edges.where(edges.discount == 0)
        self.onward = _Part(edges.where(edges.discount > 0), options)
        self.end_share = ending.total(torch.ones_like(ending.prob))
        self.ending_rows = (self.end_share > 0).nonzero()[:, 0]
        ending = replace(ending, target=ending.target * 0).select(self.ending_rows)
        self.ending = _Part(ending, options) if len(ending) else None
        self.work = self.onward.work + edges.rows
        fixed = edges.rewards.loc[edges.rewards.flag("fixed") & (edges.rewards.loc != 0)].abs()
        self.unit = float(fixed.min()) if len(fixed) else 0.0
        #: True once any step has merged distinct outcomes, as a convolution always does.
        self.has_merged = not all(family.fixed for family, _ in edges.rewards.groups)
        self.is_compiled = False
        self._rule: tuple[object, Rule] | None = None
        #: The finest cells that any step will ask for, if that is known.
        self.finest: Spacing | None = None
        self._finest_ends: tuple[Spacing, ReturnDistribution] | None = None
        self._ends: tuple[Spacing, Tensor, Tensor] | None = None

    def expect(self, outcomes: float) -> None:
        """If so many `outcomes` are to come in all steps that it pays, the compiled loops take them."""
        self.is_compiled = outcomes >= LIMITS.plain_outcomes
        if self.is_compiled and (convolution := self.onward.convolution):
            convolution.options = replace(convolution.options, is_compiled=True)

    def _condensed(
        self, part: _Part, pool: ReturnDistribution, rule: Rule, prob: Tensor | None = None, more: Lists | None = None
    ) -> ReturnDistribution:
        is_compiled = self.is_compiled or len(part.edges) * pool.size >= LIMITS.plain_outcomes
        found, is_exact = part.outcomes.condensed(pool, rule, is_compiled, prob, more)
        self.has_merged |= not is_exact
        return found

    def _end_outcomes(self, spacing: Spacing) -> tuple[Tensor, Tensor] | None:
        if self.ending is None:
            return None
        if self._ends is None or self._ends[0].size < spacing.size:
            if self._finest_ends is None or self._finest_ends[0].size < spacing.size:
                finest = self.finest if self.finest and self.finest.size > spacing.size else spacing
                zero = self.end_share.new_zeros(1, 1)
                pool, _ = self.ending.pool(ReturnDistribution.unchecked(zero, zero + 1), finest, False)
                rule = rule_for(finest, None, self.unit, zero.device)
                self._finest_ends = finest, self._condensed(self.ending, pool, rule)
            finest, found = self._finest_ends
            if spacing.size < finest.size and found.size > 2 * spacing.size:
                rule = rule_for(spacing, None, self.unit, found.device)
                found = Outcomes.standing(len(found.probs), found.device).condensed(found, rule, self.is_compiled)[0]
                self.has_merged = True
            atoms, probs = found.atoms, found.probs * self.end_share[self.ending_rows, None]
            if len(atoms) < self.edges.rows:
                whole = atoms.new_zeros(2, self.edges.rows, found.size)
                atoms, probs = (table.index_copy_(0, self.ending_rows, x) for table, x in zip(whole, (atoms, probs)))
            self._ends = spacing, atoms, probs
        return self._ends[1:]

    def __call__(
        self,
        later: ReturnDistribution,
        spacing: Spacing,
        limit: int | None = None,
        refines: bool = False,
        mass: Tensor | None = None,
        room: float = 1.0,
    ) -> tuple[ReturnDistribution, Tensor]:
        """The particles of each row, and the most cells of `spacing` that one of them fails to resolve.

        Args:
            limit: the most particles a row.
            refines: check the convolutions, and repeat them where they are too coarse.
            mass: (S,), if `later` are the shapes of laws with only this much mass.
            room: the share of the size that a row may take to stay exact.
        """
        pool, crowding = self.onward.pool(later, spacing, refines)
        prob = None if mass is None else self.onward.edges.prob * mass[self.onward.edges.target]
        if self._rule is None or self._rule[0] != (spacing, limit, room):
            self._rule = (spacing, limit, room), rule_for(spacing, limit, self.unit, later.device, room)
        rule = self._rule[1]
        return self._condensed(self.onward, pool, rule, prob, self._end_outcomes(spacing)), crowding

    def tidied(self, particles: ReturnDistribution) -> ReturnDistribution:
        """With sums of fixed rewards on the decimals that they stand for."""
        if not self.unit:
            return particles
        blocks = slices(len(particles.probs), particles.size, tile_size(particles.device))
        parts = side_by_side(lambda rows: snapped_in_order(particles.atoms[rows], self.unit), blocks, particles.device)
        return ReturnDistribution.unchecked(torch.cat(parts), particles.probs)
