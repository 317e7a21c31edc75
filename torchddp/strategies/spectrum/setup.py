"""What a pass over the frequencies starts from: the atoms split off, and the lowest frequency that matters."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.tensors import F64, block_size, slices
from ...bellman.spectrum.transfer import Outside
from ...model import graph, linear
from ...model.edges import Edges
from ...model.outline import Outline
from ...rewards.real_line import CAUCHY
from ..base import Job

# Atoms with less mass in all are ignored.
_NEGLIGIBLE = 1e-10
# The pass starts where frequency times spread is this, which leaves 1e-8 of a third cumulant of order 1; and lower
# where the rewards' own tails need it for an error of the second figure.
_START, _START_ERROR = 4e-3, 1.5e-8
# Returns that lie more than this many spreads from 0 are measured from their centres, to keep the phases' digits.
_FAR = 1e3


def with_cf(edges: Edges) -> Edges:
    """Tables of outcomes have no formula, so they are listed."""
    is_listed = any(family.discrete and not family.has_cf(1) for family, _ in edges.rewards.groups)
    return edges.listed if is_listed and edges.is_listable else edges


def atomic_mass(edges: Edges, horizon: int | None) -> Tensor:
    """The probability (S,) that the return meets only discrete rewards, and ends."""
    mass = edges.prob.new_zeros(edges.rows)
    if any(family.discrete for family, _ in edges.rewards.groups):
        discrete, goes_on = edges.rewards.flag("discrete"), edges.discount > 0
        ends = edges.total((discrete & ~goes_on).to(F64))
        if horizon is not None:
            mass = linear.accumulate(edges, edges.prob * (discrete & goes_on), ends, horizon, mass + 1)
        elif len(states := graph.can_reach(edges, ends > 0, discrete).nonzero()[:, 0]):
            leads = discrete & goes_on & torch.isin(edges.target, states)
            part = replace(edges, discount=leads.to(F64)).restricted(states)
            mass[states] = linear.solve(part, part.prob * part.discount, ends[states])
    return torch.where(mass > _NEGLIGIBLE, mass.clamp(max=1), 0.0)


class Setup:
    """`edges` has the job's S states and then the atomic part of some of them. Other tensors are (S,).

    A state's continuous part has the characteristic function phi[s] - `weight` phi[S + i], for `atomic_states[i]` = s.
    """

    def __init__(self, job: Job) -> None:
        edges, self.horizon = with_cf(job.edges), job.horizon
        self.count, self.gamma, atomic = edges.rows, edges.gamma, atomic_mass(edges, job.horizon)
        self.mass, self.powers = 1 - atomic, edges.rewards.tail_powers
        self.final = None if job.horizon is None or job.initial is None else job.initial.atoms[:, 0].to(F64)
        outline = Outline(edges, job.horizon, job.initial)
        self.round_trip = edges.rewards.tail_quantiles(0.25).abs().max() * edges.rows
        self.mean = outline.moments.mean
        #: Under heavy tails a table goes so far out that its noise on a light side would count.
        self.reach = outline.reach if outline.heavy else None
        self.atomic_states, self.atomic_edges = _atomic_part(edges, atomic, job.horizon)
        self.weight = atomic[self.atomic_states] if job.horizon is None else torch.ones_like(atomic[self.atomic_states])
        # These two change where a pass covers only some of the job's states.
        self.states = job.states()
        self.outside: Outside | None = None
        own = torch.cat([self.states, self.atomic_states])
        start, spread = _start_laws(outline), outline.bulk[1]
        if len(self.atomic_states):
            # With a horizon the pass is exact from its first step, and these rows need no law to start from.
            more = start[:, self.atomic_states] if job.horizon else _start_laws(Outline(self.atomic_edges))
            start, edges = torch.cat([start, more], 1), Edges.union([edges, self.atomic_edges])
        self.offset = torch.zeros_like(atomic)
        if job.horizon is None and bool((start[0, : self.count].abs() > _FAR * spread).any()):
            self.offset = start[0, : self.count].clone()
            shift = self.offset[own]
            loc = (edges.rewards.loc - shift[edges.source]) + edges.discount * shift[edges.target]
            edges, start[0] = replace(edges, rewards=replace(edges.rewards, loc=loc)), start[0] - shift
        self.edges, self.start, self.own = edges, start, own
        self.centre, self.cauchy = start[0, : self.count], start[2, : self.count]
        widest = (spread.masked_fill(~job.wanted, 0.0)).max()
        self.spread = torch.where(spread > 1e-14 * widest, spread, widest)
        self.warp = None if job.gammas is None else job.gammas.log() / job.gammas.min().log()
        self.gamma = self.gamma if job.gammas is None else float(job.gammas.min())
        scale = float(torch.maximum(spread.max(), start[1].max().sqrt()))
        self.lowest = self._lowest_frequency(_START / scale) if 0 < scale < math.inf else 0.0

    def start_values(self, t: Tensor) -> Tensor:
        """At frequencies `t` (rows, J) or (1, J) that are at most `lowest`."""
        centre, variance, cauchy = self.start[:, :, None]
        return torch.complex(-t * (variance * t / 2 + cauchy), t * centre).exp()

    def _lowest_frequency(self, t: float) -> float:
        """Lowered until each state's first step looks like a Normal or Cauchy law, closely enough for all steps."""
        edges = self.edges if self.horizon is None else self.edges[self.edges.source < self.count]
        rewards, (centre, variance, cauchy) = edges.rewards, self.start
        move = edges.discount * centre[edges.target] - centre[edges.source]
        miss = move + torch.where(rewards.mean.isfinite(), rewards.mean, rewards.loc)
        drift = edges.total(miss)
        wobble = edges.total(rewards.variance + (miss - drift[edges.source]) ** 2).nan_to_num_(0.0, 0.0) * (
            variance > 0
        )
        scale, steps = edges.total(_cauchy_scales(edges)) * (cauchy > 0), self._steps(edges)
        # The start's error stays in every frequency above, and a heavier tail has more of those.
        allowed, passed = _START_ERROR * min(1.0, min(self.powers) / 3) / steps + 1e-15, 0
        for _ in range(200):
            # Two frequencies in a row must pass, since a wave may come full circle at one.
            probe, sums = t / 1.7**passed, edges.prob.new_zeros(2, edges.rows)
            for part in slices(len(edges), 1, block_size(edges.device)):
                some = rewards if part.stop - part.start == len(edges) else rewards[part]
                modulus, phase = (x.flatten() for x in some.log_cf(move.new_full((1, 1, 1), probe)))
                phase = phase + probe * (move[part] - drift[edges.source[part]])
                terms = torch.stack([phase.cos(), phase.sin()]).mul_(modulus.exp_().mul_(edges.prob[part]))
                sums.index_add_(1, edges.source[part], terms)
            expected = (-probe * (wobble * probe / 2 + scale)).exp() * edges.total(torch.ones_like(move))
            excess = float((torch.hypot(sums[0] - expected, sums[1]) / (allowed + 0.01 * probe * scale)).max())
            if math.isnan(excess) or t < 1e-200:
                break
            passed, t = (passed + 1, t) if excess <= 1 else (0, probe / max(1.3, min(1e3, excess ** (1 / 3))))
            if passed == 2:
                return t
        return 0.0

    def _steps(self, edges: Edges) -> float:
        """About how many steps add to the start's error."""
        power = min(3.0, *self.powers)
        slowest = edges.gamma
        if self.horizon is None and slowest > 0.999 and edges.has_ends:
            return float(linear.solve(edges, edges.prob * edges.discount**power, self.start[0] * 0 + 1).max())
        return min(self.horizon or math.inf, 1 / max(1 - slowest**power, 1e-300))


def _cauchy_scales(edges: Edges) -> Tensor:
    rewards = edges.rewards
    is_cauchy = [family.name.lstrip("-") == CAUCHY.name for family in rewards.families]
    return rewards.scale * rewards.scale.new_tensor(is_cauchy)[rewards.kind]


def _start_laws(outline: Outline) -> Tensor:
    """The centre, variance and Cauchy scale (3, S) that give the law at low frequencies; 0 where there is none."""
    edges, rewards, (mean, variance) = outline.edges, outline.edges.rewards, outline.moments
    cauchy = torch.zeros_like(mean)
    if rewards.tail_power <= 1:
        paid = edges.total(torch.where(rewards.mean.isfinite(), rewards.mean, rewards.loc))
        mean = linear.discounted(edges, paid, outline.horizon, outline.final.mean.to(F64) if outline.final else None)
        cauchy = linear.discounted(edges, edges.total(_cauchy_scales(edges)), outline.horizon).clamp(min=0)
        cauchy *= variance.isinf()
    return torch.stack([mean, variance.nan_to_num(0.0, 0.0), cauchy])


def _atomic_part(edges: Edges, mass: Tensor, horizon: int | None) -> tuple[Tensor, Edges]:
    """The states that have atoms, and a model on them of the paths that meet only discrete rewards.

    It is conditioned on that. With a horizon the condition would change at each step, so the rows sum to less than 1.
    """
    has_atoms = mass > 0
    states = has_atoms.nonzero()[:, 0]
    if not len(states):
        return states, edges
    discrete = edges.rewards.flag("discrete")
    if horizon is not None:
        states = graph.reached_from(edges, has_atoms, discrete).nonzero()[:, 0]
        part = replace(edges, prob=edges.prob * discrete).restricted(states)
        return states, part.where(part.prob > 0)
    part = replace(edges, prob=edges.prob * discrete * torch.where(edges.discount > 0, mass[edges.target], 1.0))
    part = part.restricted(states)
    part = part.where(part.prob > 0)
    total = part.total(torch.ones_like(part.prob))
    return states, replace(part, prob=part.prob / total[part.source]).with_stops(total == 0)
