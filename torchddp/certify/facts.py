"""What a model gives exactly about its returns, for the price of a linear solve or one lane of the ladder.

With p, R and gamma of each edge from s to s':

    phi_s(t) = sum of p E exp(i t R) phi_s'(gamma t), and M_s(l) = sum of p E exp(l R) M_s'(gamma l).

Work is counted in edges times steps times lanes, and a fact that would need more than it is given is not known.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import F64, extremes, slices, tile_size
from ..bellman.spectrum.transfer import STEP_WORK, Transfer
from ..kernels.tilts import HUGE
from ..laws.atoms import Atoms
from ..laws.base import wave
from ..linalg.complex_systems import ELIMINATED_STATES, solve_each
from ..model import linear
from ..model.outline import Outline
from . import tilted
from .reward_moments import higher_moments

# A recursion starts where its first guess is off by about this much, or where so few episodes still run.
_START_ERROR = 1e-7
# A sparse factorisation takes as long as this many steps.
_SOLVE_STEPS = 30
_FIRST_DEPTH = 16
# Up to this many states, the steps' matrices are multiplied without a loop.
_TREE_STATES = 5
# What follows this discount adds its cube to a third moment.
_CUT = 0.02


class Known(NamedTuple):
    """The truth is within `radius` of `value`. Both are (S, J)."""

    value: Tensor
    radius: Tensor


class Facts:
    """No spread below `least` matters. `gammas` (S,) is each state's discount, if they differ."""

    def __init__(self, outline: Outline, least: float, gammas: Tensor | None = None, is_compiled: bool = False) -> None:
        self.outline, self.edges, self.horizon = outline, outline.edges, outline.horizon
        self.gammas = gammas
        self.is_compiled = is_compiled
        self.final = None if outline.final is None else Atoms.of(outline.final.to(dtype=F64))
        self.centre, self.spread = outline.bulk
        narrowest, widest = extremes(self.spread, self.spread > 0)
        self.widest = max(widest, least)
        self.narrowest = min(max(narrowest, least), self.widest)

    @cached_property
    def moments(self) -> list[Tensor]:
        """The mean and the central moments (S,): the second, and under light tails the third and the fourth."""
        rewards = self.edges.rewards
        if self.outline.heavy:
            return list(self.outline.moments)
        paid = [rewards.mean, rewards.variance, *higher_moments(rewards)]
        if self.horizon is None:
            return linear.central_moments(self.edges, paid, self.outline.moments, _CUT * self.narrowest / self.widest)
        final = None
        if self.final is not None:
            mean, (atoms, probs) = self.final.moments()[:, 0], self.final.lists
            final = [mean, *(((atoms - mean[:, None]) ** order * probs).sum(1) for order in (2, 3, 4))]
        return linear.horizon_moments(self.edges, paid, self.horizon, final)

    @cached_property
    def _transfer(self) -> Transfer:
        edges = self.edges if self._has_formulas else self.edges.listed
        warp = None if self.gammas is None else self.gammas.log() / math.log(self.edges.gamma)
        return Transfer(edges, 1.0, warp, is_compiled=self.is_compiled)

    @cached_property
    def _has_formulas(self) -> bool:
        return bool(self.edges.rewards.has_cf.all())

    @cached_property
    def has_characteristic(self) -> bool:
        rewards = self.edges.rewards
        return self._has_formulas or bool((rewards.has_cf | (rewards.flag("discrete") & self.edges.is_listable)).all())

    @cached_property
    def _episode_steps(self) -> float:
        """After which nearly all episodes have ended; inf if that takes longer than a linear solve or the discount."""
        edges = self.edges
        if not edges.has_ends:
            return math.inf
        limit = 10 * _SOLVE_STEPS if edges.gamma == 1 else min(10_000, math.ceil(20 / (1 - edges.gamma)))
        steps = linear.steps_to_fade(edges, 1e-9, _START_ERROR, limit)
        return steps if steps < limit else math.inf

    @cached_property
    def _is_solved(self) -> bool:
        """True if linear solves take the place of steps."""
        if self.horizon is not None or self.edges.gamma < 1:
            return False
        return self.edges.rows <= ELIMINATED_STATES or self._episode_steps == math.inf

    def _depth(self, t: float, power: float) -> float:
        """The steps down from `t` to where a guess that is off by (t spread)^power is good enough."""
        if self.horizon is not None:
            return self.horizon
        gamma, scaled = self.edges.gamma, t * self.widest + 1e-300
        rungs = (math.log(scaled) - math.log(_START_ERROR) / power) / -math.log(max(gamma, 1e-30)) if gamma < 1 else 0
        return min(max(1, math.ceil(rungs)) if gamma < 1 else math.inf, self._episode_steps)

    @cached_property
    def _stepped_edges(self) -> int:
        is_listed = not self._has_formulas and self.has_characteristic
        return self.edges.rewards.listed_size if is_listed else len(self.edges)

    def _lane_work(self, depth: float) -> float:
        return (self._stepped_edges + self.edges.rows) * (_SOLVE_STEPS if self._is_solved else depth)

    @property
    def _least_lane_work(self) -> float:
        """With less than this, it is not worth finding out how deep a lane must go."""
        return self._lane_work(min(_FIRST_DEPTH, self.horizon or _FIRST_DEPTH))

    def _wave_depth(self, t: float) -> float:
        return self._depth(t, min(self.edges.rewards.tail_power, 1.5 if self.outline.heavy else 3.0))

    def affordable_waves(self, t: float, work: float) -> int:
        """How many frequencies up to `t` the `work` pays for."""
        if work < self._least_lane_work:
            return 0
        depth = self._wave_depth(t)
        looped = 0 if self._is_solved or self._is_tree else STEP_WORK * depth
        return int(max(0.0, work - looped) // self._lane_work(depth)) if math.isfinite(looped) else 0

    def characteristic(self, t: Tensor, highest: float, enough: float = 0.0) -> Known:
        """E exp(i t G) at `t` (J,), up to `highest`. With `enough`, steps end once they leave at most that radius."""
        if self._is_solved:
            value = self._transfer.fixed_point(t.log())
            return Known(value, torch.zeros_like(value.real))
        depth = self._wave_depth(highest)
        steps = _FIRST_DEPTH
        while enough and self.horizon is None and 4 * steps < depth:
            # What two starts disagree on is what these steps have not forgotten.
            guess = wave(self.centre[:, None] * self._discounts(steps) * t)
            value, other = self._stepped(torch.cat([0 * guess, guess], 1), t.repeat(2), steps).chunk(2, 1)
            radius = 2 * (value - other).abs()
            if steps >= LIMITS.steps or bool((radius <= enough).all()):
                return Known(value, radius)
            steps *= 4
        value = self._stepped(self._first_guess(self._discounts(int(depth)) * t), t, int(depth))
        return Known(value, torch.full_like(value.real, 30 * _START_ERROR))

    def _discounts(self, steps: int) -> Tensor:
        """Shape (S, 1), or (1, 1) if the states share it."""
        return (self.centre.new_tensor([self.edges.gamma]) if self.gammas is None else self.gammas)[:, None] ** steps

    def _first_guess(self, t: Tensor) -> Tensor:
        if self.horizon is not None:
            return wave(0 * t).expand(self.edges.rows, -1) if self.final is None else self.final.characteristic(t[0])
        guess = wave(self.centre[:, None] * t)
        return guess if self.outline.heavy else guess * (-((self.spread[:, None] * t) ** 2) / 2).exp()

    def _stepped(self, start: Tensor, t: Tensor, steps: int) -> Tensor:
        return self._transfer.based_on(t).up_to(
            start, torch.zeros_like(t), -math.log(max(self.edges.gamma, 1e-30)), steps
        )

    def affordable_tilts(self, tilt: float, work: float) -> int:
        """How many tilts up to `tilt` the `work` pays for."""
        if work < self._least_lane_work:
            return 0
        depth = self._tilt_depth(tilt)
        if not math.isfinite(depth):
            return 0
        laws = max(depth, 1) * self.edges.rewards.distinct[1].mgf_terms
        if self._is_tree and not self._is_solved:
            return int(work / (laws + depth * ((self.edges.rows + 1) ** 3 / 4 + len(self.edges))))
        looped = 0 if self._is_solved else STEP_WORK * depth
        return int(max(0.0, work - looped) // (laws + 2 * self._lane_work(depth)))

    @property
    def _is_tree(self) -> bool:
        return self.edges.rows <= _TREE_STATES

    @cached_property
    def _largest_move(self) -> float:
        if self.outline.heavy:
            return self.widest
        return max(self.widest, float(self.edges.rewards.tail_quantiles(1e-6).abs().max()))

    def _tilt_depth(self, tilt: float) -> float:
        """An end fades nothing here, since a tail is made of the episodes that go on."""
        if self.horizon is not None or self._is_solved:
            return self.horizon or 0
        if self.edges.gamma == 1:
            return math.inf
        start = 1e-4 ** (1 / min(1.0, 0.8 * self.edges.rewards.tail_power)) if self.outline.heavy else 0.03
        scaled = tilt * self._largest_move + 1e-300
        return max(
            1,
            math.ceil(math.log(scaled / start) / -math.log(max(self.edges.gamma, 1e-30))),
        )

    def log_mgf(self, tilts: Tensor) -> Tensor:
        """log E exp(l (G - centre)) at the `tilts` (J,): shape (S, J). It is inf or NaN where it is not known."""
        edges, (law, laws) = self.edges, self.edges.rewards.distinct
        if self._is_solved:
            moves = edges.discount * self.centre[edges.target] - self.centre[edges.source]
            return self._solved_mgf(laws.log_mgf(tilts)[law] + moves[:, None] * tilts)
        steps = int(self._tilt_depth(float(tilts.abs().max())))
        logs = self._first_logs(tilts * self._discounts(steps))
        depths = torch.arange(steps - 1, -1, -1, dtype=F64, device=tilts.device)
        size = (edges.rows + 1) ** 3 + len(edges) if self._is_tree else 16 * len(laws)
        advanced = tilted.by_tree if self._is_tree else partial(tilted.by_loop, is_compiled=self.is_compiled)
        for part in slices(steps, size * len(tilts), tile_size(tilts.device) * (4 if self._is_tree else 1)):
            check_time()
            own = laws.log_mgf((edges.gamma ** depths[part, None] * tilts).flatten()).unflatten(1, (-1, len(tilts)))
            logs = advanced(edges, own.clamp_(max=HUGE), law, logs)
        return logs.masked_fill_(logs > HUGE / 2, math.inf) - self.centre[:, None] * tilts

    def _first_logs(self, tilts: Tensor) -> Tensor:
        if self.horizon is None:
            spread = self.spread[:, None] * (not self.outline.heavy)
            return self.centre[:, None] * tilts + (spread * tilts) ** 2 / 2
        if self.final is None:
            return tilts.new_zeros(self.edges.rows, tilts.shape[1])
        atoms, probs = self.final.lists
        return torch.stack([(atoms * tilt + probs.log()).logsumexp(1) for tilt in tilts[0].unbind()], 1)

    def _solved_mgf(self, logs: Tensor) -> Tensor:
        """From the edges' own `logs` (E, J). Beyond a pole the solution is not positive."""
        edges = self.edges
        is_end, prob = (edges.discount == 0)[:, None], edges.prob[:, None]
        weights, stays = prob * logs.exp(), (edges.source == edges.target)[:, None] & ~is_end
        terms = torch.stack([torch.where(stays, -prob * logs.expm1(), prob), torch.where(is_end, weights, 0.0)])
        diagonal, right = terms.new_zeros(2, edges.rows, logs.shape[1]).index_add_(1, edges.source, terms)
        moves = weights.masked_fill(is_end | stays, 0.0)
        values = solve_each(edges.source, edges.target, moves, diagonal, right, is_sum=False)
        # By Jensen's inequality a true value is at least about 1.
        return values.log().masked_fill_(~(values > 0.5).all(0), math.nan)
