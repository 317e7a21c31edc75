"""The law of the return under rules: each state's law of the reward so far, carried forward."""

import contextlib
import functools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64
from .._core.warnings import warn
from ..bellman.pairs import by_next_state, next_states
from ..bellman.particles.general import GeneralStep
from ..bellman.particles.outcomes import Outcomes, condense
from ..bellman.particles.step import KernelOptions
from ..kernels.totals import Particles
from ..laws.distribution import ReturnDistribution
from ..laws.spacing import ACCURACY, Spacing
from ..model.edges import Edges
from ..rewards.table import Rewards
from .atoms import play_atoms
from .levels import Levels, Unsettled
from .progress import Progress
from .rules import Rules
from .smooth import play_on_grid
from .submodel import SubModel

# The rest of a return is replaced by its mean once this share of it is left: with a discount, for smooth laws and
# for others; and without.
_DISCOUNTED_FADE, _FADE = {True: 1e-3, False: 1e-5}, 1e-8
# A step holds about this many particles in all, within these limits a state.
_PARTICLES, _CELLS = 1 << 15, (128, 1024)
_NEGLIGIBLE, _MAX_LISTED = 1e-9, 1 << 18
_MAX_STRETCH = 1.01

Ended = list[tuple[Tensor, Tensor]]


class Played(NamedTuple):
    law: ReturnDistribution
    #: True if every outcome is listed.
    is_exact: bool
    #: The share of the episodes that had not ended when the steps ran out.
    running: float = 0.0

    def warned(self) -> "Played":
        if self.running > _NEGLIGIBLE:
            warn(
                f"{self.running:.2g} of the episodes still run after {LIMITS.steps} steps, and count with their mean "
                "from there"
            )
        return self


def play(submodel: SubModel, rules: Rules, progress: Progress | None = None, is_sharp: bool = False) -> Played:
    """Exact while each state has no more outcomes than particles.

    `is_sharp` rules pile the return up just above their target, so that is where they need their cells.
    """
    progress = progress or Progress()
    if rules.steps == 1 and (levels := Levels.of(submodel)) is not None:
        with contextlib.suppress(Unsettled):
            return Played(levels.law(rules, progress), False)
    if submodel.is_fixed:
        ended, left, step, is_exact = play_atoms(submodel, rules, progress, is_sharp)
    elif (found := play_on_grid(submodel, rules, progress)) is not None:
        return Played(found, False)
    else:
        (ended, left, step), is_exact = _play_particles(submodel, rules, progress), False
    running = float(left.mass.sum()) if step == LIMITS.steps and submodel.horizon is None else 0.0
    if len(left.mass):
        ended.append((left.total + submodel.mean_at(step)[1][left.place] * submodel.gamma**step, left.mass))
    is_exact &= not len(left.mass) or step == submodel.horizon
    return Played(
        _joined(ended, submodel.scale), is_exact and sum(len(mass) for _, mass in ended) < _MAX_LISTED // 2, running
    )


def _play_particles(submodel: SubModel, rules: Rules, progress: Progress) -> tuple[Ended, Particles, int]:
    """For any rewards. Returns what has ended, the particles that are left, and the steps."""
    gamma, count, rewards = submodel.gamma, len(submodel), submodel.choices.edges.rewards
    is_smooth = bool(rewards.flag("continuous").all()) and rewards.tail_power > 2
    fade = _FADE if gamma == 1 else _DISCOUNTED_FADE[is_smooth]
    fade *= submodel.scale / submodel.spread
    states, choices = submodel.start.nonzero()[:, 0], submodel.choices
    mass, ended, step = submodel.start[states], Ended(), 0
    totals = ReturnDistribution.unchecked(mass[:, None] * 0, mass[:, None] * 0 + 1)
    progress.begin("law", submodel.horizon or submodel.outline.steps_to_fade(fade))
    while len(states) and step < (submodel.horizon or LIMITS.steps):
        # A tail that falls like x^-p with p < 1 shrinks by only gamma^p a step.
        if float(mass.sum()) <= _FADE or gamma ** (step * min(1.0, rewards.tail_power)) <= fade:
            break
        if step == 0 or choices is not submodel.at(step):
            choices = submodel.at(step)
            # Edges that bring one law to one place share the work. Place S is the end.
            edges, place = choices.edges, next_states(choices.edges, count)
            arrival, heads = by_next_state(edges, place)
        choice = rules.choose(states[:, None], step, totals.atoms, gamma)
        shares = mass.new_zeros(len(states), choices.width).scatter_add_(1, choice, totals.probs)
        row, slot = (shares * mass[:, None] > _NEGLIGIBLE).nonzero().unbind(1)
        if not len(row):
            break
        taken = ReturnDistribution.unchecked(totals.atoms[row], totals.probs[row] * (choice[row] == slot[:, None]))
        origin, edge = edges.entries(states[row] * choices.width + slot)
        used, pair = arrival[edge].unique(return_inverse=True)
        spacing = Spacing(ACCURACY, max(_CELLS[0], min(_CELLS[1], _PARTICLES // len(states))))
        flow, laws = mass[row][origin] * edges.prob[edge], edges.rewards[heads[used]]
        laws = replace(laws, loc=laws.loc * gamma**step, scale=laws.scale * max(gamma**step, 1e-200))
        states, goal = place[heads[used]].unique(return_inverse=True)
        arriving = flow.new_zeros(len(used)).index_add_(0, pair, flow * shares[row, slot][origin])
        reducer = functools.partial(condense, spacing=spacing, unit=submodel.scale * 1e-3)
        mixed = Outcomes(_links(len(used), pair, origin, flow, Rewards.constant(flow * 0))).reduced(taken, reducer)
        links = _links(len(states), goal, torch.arange(len(used), device=used.device), arriving, laws)
        totals = GeneralStep(links, KernelOptions())(mixed, spacing, refines=True)[0]
        totals = _with_variance(totals, links, mixed) if is_smooth else totals
        mass = flow.new_zeros(len(states)).index_add_(0, goal, arriving)
        if int(states[-1]) == count:
            ended.append((totals.atoms[-1], totals.probs[-1] * mass[-1]))
            states, mass, totals = states[:-1], mass[:-1], totals[:-1]
        step += 1
        progress.tick()
    place = states.repeat_interleave(totals.size)
    return ended, Particles(place, totals.atoms.flatten(), (totals.probs * mass[:, None]).flatten()), step


def _links(rows: int, source: Tensor, target: Tensor, flow: Tensor, rewards: Rewards) -> Edges:
    prob = flow / flow.new_zeros(rows).index_add_(0, source, flow)[source]
    return Edges(rows, source, target, prob, torch.ones_like(prob), rewards)[source.argsort(stable=True)]


def _with_variance(totals: ReturnDistribution, links: Edges, before: ReturnDistribution) -> ReturnDistribution:
    """Stretched to the variance of a step along `links`. A convolution loses a little of it, step after step."""
    means, mean = before.mean[links.target] + links.rewards.mean, totals.mean
    exact = links.total(before.variance[links.target] + links.rewards.variance + (means - mean[links.source]) ** 2)
    stretch = (exact / totals.variance).sqrt_().nan_to_num_(1.0).clamp_(1 / _MAX_STRETCH, _MAX_STRETCH)
    return ReturnDistribution.unchecked(torch.lerp(mean[:, None], totals.atoms, stretch[:, None]), totals.probs)


def _joined(parts: Ended, scale: float) -> ReturnDistribution:
    atoms, order = torch.cat([atoms for atoms, _ in parts]).sort()
    probs = torch.cat([probs for _, probs in parts]).to(F64)[order]
    atoms, probs = condense(atoms[None], probs[None], Spacing(ACCURACY, _MAX_LISTED // 2), unit=scale * 1e-3)
    return ReturnDistribution.unchecked(atoms[0], probs[0] / probs.sum())
