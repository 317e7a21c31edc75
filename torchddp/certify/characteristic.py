"""E exp(i t G_s) on the real line, with proved errors (lemmas 8, 9, 14 and 17 of docs/proofs.md).

It takes the solver's own steps, which are compiled. With a discount, one pass up the ladder serves all frequencies,
since a bound on a high derivative lets it interpolate between the rungs.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import ROUNDING, block_size, slices, sparse
from ..bellman.spectrum.transfer import COMPLEX, STEP_WORK, Transfer, positions_from
from ..kernels import ladder
from ..laws.base import wave
from ..model import graph, linear
from ..model.edges import Edges
from ..rewards.real_frequencies import RealFrequencies
from .centred import Centred
from .certificate import amplified

#: The logs (S, K) or (S, 1) of bounds on a derivative of E exp(i t (G - centre)), from each of t (K,) on.
Derivative = Callable[[Tensor, int], Tensor]
# Below this discount a lane for each frequency is as quick.
_LEAST_GAMMA, _LOOPED_LANES = 0.8, 64
# The numbers of nodes that an interpolation may have, and the most that they may lie apart in log t.
_ORDERS, _SPACING = (8, 12, 16, 24, 32, 40), 0.03
# The envelope is recorded at this spacing in log t, and so many times in a run. In lanes, it has the third figure.
_ENVELOPE_SPACING, _RUN, _LANE_SPACING = 0.1, 8, 0.25


class Rungs(NamedTuple):
    """A ladder with so many `lanes`, recorded every `stride` steps, and read through `order` nodes."""

    lanes: int
    stride: int
    order: int


class Characteristic:
    """Of the returns of a `model`, if edge e also pays `noise`[e] times a Cauchy variable, as in the `true` edges."""

    def __init__(self, model: Centred, true: Edges | None = None, noise: Tensor | None = None) -> None:
        self.model, self.edges = model, model.edges
        self.noise = 0 * model.edges.prob if noise is None else noise
        if true is not None:
            self.edges = replace(model.edges, rewards=replace(true.rewards, loc=model.edges.rewards.loc))
        self.transfer, self.rung = Transfer(self.edges, 1.0), -math.log(model.gamma or 1.0)
        self.rewards = RealFrequencies(self.transfer.laws)
        self.has_ladder = model.horizon is None and _LEAST_GAMMA <= model.gamma < 1

    @cached_property
    def duration(self) -> float:
        """A bound on every state's expected sum of discounts."""
        model = self.model
        if model.horizon is not None or model.gamma < 1:
            return min(model.horizon or math.inf, 1 / (1 - model.gamma) if model.gamma < 1 else math.inf)
        if bool(graph.never_ends(model.edges).any()):
            return math.inf
        return float(amplified(model.edges, torch.ones_like(model.centre)).max())

    @cached_property
    def drift(self) -> float:
        """The mean of the return without its noise is within this of its centre (lemma 17)."""
        edges, (move, rounding) = self.model.edges, self.model.increments
        miss = float(edges.total(edges.rewards.mean + move).abs().max()) if self.model.horizon is None else 0.0
        return (miss + rounding) * self.duration

    @cached_property
    def norm(self) -> Tensor:
        """Bounds (S,) on the root of its mean square about that centre."""
        model, edges = self.model, self.model.edges
        variance = model.spread**2
        if model.horizon is None:
            squares = edges.rewards.variance + (edges.rewards.mean + model.increments[0]) ** 2
            miss = edges.total(squares + edges.discount**2 * variance[edges.target]) - variance
            variance = variance + (miss + ROUNDING * model.terms * variance).max().clamp(min=0) * self.duration
        else:
            variance = variance * (1 + ROUNDING * model.terms * model.horizon)
        return variance.sqrt() * (1 + ROUNDING) + 3 * self.drift * math.sqrt(model.horizon or 1)

    @cached_property
    def noise_scale(self) -> float:
        """A bound on the mean scale of the Cauchy part of any return."""
        return float(self.model.edges.total(self.noise).max()) * self.duration if bool(self.noise.any()) else 0.0

    def work(self, count: int, top: float, goal: float, rungs: Rungs | None) -> float:
        """Of `at`, for `count` frequencies up to `top`, in numbers moved along an edge."""
        lane = len(self.edges) + self.edges.rows
        return self._start(top, goal) * ((count if rungs is None else rungs.lanes) * lane + STEP_WORK)

    def _start(self, top: float, goal: float) -> float:
        """The steps up to `top` from a first guess that is within about `goal`; inf if there is none."""
        model = self.model
        if model.horizon is not None or model.gamma == 0:
            return model.horizon or 1
        if model.gamma == 1:
            return self._running[0]
        first, second = self.drift + self.noise_scale, float(self.norm.max())
        low = min(goal / max(first, 1e-300), math.sqrt(goal) / max(second, 1e-300))
        return max(1, math.ceil((math.log(top) - math.log(low)) / self.rung)) if low > 0 else math.inf

    def _start_error(self, t: Tensor, steps: float) -> Tensor:
        """Of the first guess, so many `steps` below each of `t` (lemma 17)."""
        model = self.model
        if model.horizon is not None or not 0 < model.gamma < 1:
            return torch.full_like(t, 2 * self._running[1] if model.horizon is None and model.gamma == 1 else 0.0)
        t = t * model.gamma**steps
        return 1.001 * ((self.drift + self.noise_scale) * t + (self.norm.max() * t) ** 2 / 2)

    @cached_property
    def _running(self) -> tuple[float, float]:
        """Without a discount: some steps, and the most that an episode outlasts them with. inf if they are too many."""
        edges, lane = self.edges, len(self.edges) + self.edges.rows
        most = min(LIMITS.steps, LIMITS.series_work / (100 * lane + STEP_WORK))
        if 25 * self.duration > most:
            return math.inf, 1.0
        steps, zero = linear.steps_to_fade(edges, 1.0, 1e-12, int(most)), torch.zeros_like(self.model.centre)
        return steps, 1.001 * float(linear.accumulate(edges, edges.prob * edges.discount, zero, steps, zero + 1).max())

    def _rounding(self, t: Tensor, steps: float, depth: float) -> Tensor:
        """Lemma 8's errors (K,) at `t`, if the logs of the frequencies were up to `depth` in size."""
        # A position is rounded, and so a frequency by this many times as much.
        turns, size = 1 + depth / 16, self.model.size + 4 * float(self.noise.max())
        felt = min(steps, 1 + 1 / self.rung) if self.rung else steps
        slope = float(self.model.centre.abs().max() + self.norm.max()) + self.noise_scale
        rounding = ROUNDING * (steps * self.model.terms + turns * t * (size * felt + slope))
        return (rounding + self.rewards.table_error(t * (1 + 1e-9), steps, self.rung)).expm1()

    def rungs(self, t: Tensor, rows: Tensor, goal: float, derivative: Derivative) -> Rungs | None:
        """The coarsest ladder that meets `goal` at `t` (K,) in `rows`. None if a lane for each is as quick."""
        if not self.has_ladder:
            return None
        # Between n even nodes that lie d apart, the error is about (d / 2)^n times the n-th derivative over n!.
        logs = torch.stack([derivative(t[-1:] / 2, order)[rows].max() for order in _ORDERS])
        apart = 2 * ((math.log(goal) - logs) / t.new_tensor(_ORDERS)).exp()
        best = int(apart.argmax())
        spacing = min(_SPACING, float(apart[best] / t[-1]))
        if not spacing * len(t) > self.rung:
            return None
        return Rungs(math.ceil(self.rung / spacing), max(1, int(spacing / self.rung)), _ORDERS[best])

    def at(self, t: Tensor, goal: float) -> tuple[Tensor, Tensor]:
        """The function (S, K) at ascending `t` (K,) and its error (1, K), with a lane for each."""
        steps = self._start(float(t[-1]), goal)
        centre = self.model.centre[:, None] * (self.model.horizon is None and 0 < self.model.gamma < 1)
        transfer = copy.copy(self.transfer)
        transfer.expect(steps, len(t))
        # Many lanes fill a step of the loop, which does less arithmetic than a tree of products.
        transfer.is_looped |= self.rung > 0 and transfer.size > 1 and len(t) > _LOOPED_LANES
        parts = [
            transfer.up_to(wave(centre * (own * self.model.gamma**steps)), own.log(), self.rung, int(steps))
            for own in t.split(max(16, block_size(t.device) // (4 * len(self.edges))))
        ]
        depth = float(t.log().abs().max()) + min(steps * self.rung, 16.0)
        return torch.cat(parts, 1), 1.001 * (self._start_error(t, steps) + self._rounding(t, steps, depth))[None]

    def interpolated(self, t: Tensor, goal: float, rungs: Rungs, derivative: Derivative) -> tuple[Tensor, Tensor]:
        """`at`, from one pass up the ladder (lemma 14). The error is (S, K)."""
        (lanes, stride, order), rung, device, transfer = rungs, self.rung, t.device, self.transfer
        spacing, centre = rung * stride / lanes, self.model.centre[:, None]
        first = math.log(float(t[0])) - (order / 2 + 1) * spacing
        records = math.ceil((math.log(float(t[-1])) - first + (order / 2 + 1) * spacing) / (spacing * lanes)) + 1
        positions = first + positions_from(0, records * lanes, spacing, device).view(records, lanes)
        nodes = positions.exp().flatten()
        index = torch.searchsorted(nodes, t)[:, None] + torch.arange(-order // 2, order // 2, device=device)
        near = nodes[index]
        weights = torch.cat([_lagrange(t[x], near[x]) for x in slices(len(t), order**2, block_size(device))])

        steps = self._start(float(nodes[lanes - 1]), goal / 10)
        start_error = self._start_error(nodes[lanes - 1], steps)
        transfer.expect(steps + records * stride, lanes)
        phi = wave(centre * (positions[0] - steps * rung).exp())
        phi, sums = transfer.up_to(phi, positions[0], rung, int(steps)), t.new_zeros(len(t), 2 * len(centre))
        below = positions_from(0, stride, rung, device).flip(0)[:, None]
        later = slices(records - 1, phi.numel(), block_size(device) // 4)
        for part in [slice(0, 1), *(slice(x.start + 1, x.stop + 1) for x in later)]:
            run = transfer.run(phi, positions[part, None] - below) if part.start else phi[None]
            phi = run[-1]
            row, slot = ((index >= part.start * lanes) & (index < part.stop * lanes)).nonzero().unbind(1)
            if len(row):
                (used, column), (served, place) = (x.unique(return_inverse=True) for x in (index[row, slot], row))
                centred = run[used // lanes - part.start, :, used % lanes] * wave(-nodes[used, None] * centre.T)
                table = sparse(place, column, weights[row, slot], (len(served), len(used)))
                sums.index_add_(0, served, table @ torch.view_as_real(centred).flatten(1))
        values = wave(centre * t).mul_(torch.view_as_complex(sums.view(len(t), -1, 2)).T)

        depth = float(positions.abs().max()) + steps * rung
        known = start_error + self._rounding(near[:, -1], steps + records * stride, depth) + ROUNDING * order
        missed = (t[:, None] - near).abs().log().sum(1) - math.lgamma(order + 1)
        return values, 1.001 * (known * weights.abs().sum(1) + (derivative(near[:, 0], order) + missed).exp())

    def log_envelope(self, low: float, high: float, rows: Tensor, goal: float) -> tuple[Tensor, Tensor] | None:
        """Frequencies (K,) from `low` to `high`, and log bounds (S, K) on the modulus from each on (lemma 9).

        They may end sooner, once `rows` are below `goal`. None if they would take too long.
        """

        def logs(positions: Tensor) -> ladder.Logs:
            modulus = self.rewards.log_envelope(positions.exp()[:, None])
            return ladder.Logs(modulus, torch.zeros_like(modulus))

        def climb(bound: Tensor, positions: Tensor, stride: int) -> Tensor:
            return ladder.climb(links, bound, positions, logs, stride, size >= LIMITS.plain_states)

        # The transfer's power is that of the rewards' own logarithms, which an envelope need not share.
        links = replace(self.transfer.links, power=None)
        rung, device, size = self.rung, rows.device, self.transfer.size
        if not self.has_ladder:
            first = math.log(low) + positions_from(
                0, 2 + int(math.log(high / low) / _LANE_SPACING), _LANE_SPACING, device
            )
            steps = self._start(high, 0.01)
            if not self.work(len(first), high, 0.01, None) <= LIMITS.series_work / 4:
                return None
            positions = (first - positions_from(0, int(steps), rung, device).flip(0)[:, None]).clamp_(min=-600)
            bound = climb(torch.ones(size, len(first), dtype=COMPLEX, device=device), positions, int(steps))[0]
            return first.exp() * (1 + 1e-9), (bound.real * 1.001).log()
        stride, found = max(1, round(_ENVELOPE_SPACING / rung)), list[Tensor]()
        bound = torch.ones(size, 1, dtype=COMPLEX, device=device)
        while len(found) * _RUN * stride * rung < math.log(high / low):
            positions = math.log(low) + positions_from(len(found) * _RUN * stride + 1, _RUN * stride, rung, device)
            run = climb(bound, positions[:, None], stride)
            bound[: self.transfer.states] = run[-1]
            found.append(run.real[:, :, 0].T)
            if float(found[-1][rows, -1].max()) < goal / 100:
                break
        t = low * positions_from(1, len(found) * _RUN, stride * rung, device).exp() * (1 + 1e-9)
        return t, (torch.cat(found, 1) * 1.001).log()


def _lagrange(t: Tensor, nodes: Tensor) -> Tensor:
    """The weights (K, n) at `t` (K,) of the values at `nodes` (K, n)."""
    is_own = torch.eye(nodes.shape[1], dtype=torch.bool, device=t.device)
    return ((t[:, None] - nodes)[:, None] / (nodes[:, :, None] - nodes[:, None])).masked_fill_(is_own, 1.0).prod(2)
