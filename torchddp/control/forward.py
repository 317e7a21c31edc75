"""The law of the return under rules: each state's law of the reward so far, carried forward as particles."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64
from .._core.threads import threads_for
from .._core.warnings import warn
from ..bellman.pairs import by_next_state, next_states
from ..bellman.particles.general import GeneralStep
from ..bellman.particles.outcomes import Outcomes, condense
from ..bellman.particles.step import KernelOptions
from ..laws.distribution import ReturnDistribution
from ..laws.spacing import ACCURACY, Spacing
from ..model.edges import Edges
from ..rewards.table import Rewards
from .rules import Rules
from .smooth import play_on_grid
from .submodel import SubModel

# The rest of a return is replaced by its mean once this share of it is left: for smooth laws, and for others.
_SMOOTH_FADE, _FADE = 3e-3, 1e-10
# A step holds about this many particles in all, for fixed rewards and for others; within these limits a state.
_PARTICLES, _CELLS = {True: 1 << 20, False: 1 << 15}, {True: (512, 1 << 13), False: (128, 1024)}
_NEGLIGIBLE, _MAX_LISTED = {True: 1e-16, False: 1e-9}, 1 << 18
_MAX_STRETCH = 1.01


def play(submodel: SubModel, rules: Rules, is_sharp: bool = False) -> ReturnDistribution:
    """Exact while each state has no more outcomes than particles.

    `is_sharp` rules pile the return up just above their target, more narrowly than an even grid can show.
    """
    if not is_sharp and (found := play_on_grid(submodel, rules)) is not None:
        return found
    choices, gamma = submodel.choices, submodel.gamma
    edges = choices.edges.listed if choices.edges.is_listable else choices.edges
    is_fixed, rewards = all(family.fixed for family, _ in edges.rewards.groups), edges.rewards
    is_smooth = bool(rewards.flag("continuous").all()) and rewards.tail_power > 2
    fade = _SMOOTH_FADE if is_smooth and gamma < 1 else _FADE
    # Edges that bring one law to one place share the work. Place S is the end.
    place = next_states(edges, len(choices))
    arrival, heads = by_next_state(edges, place)
    states = submodel.start.nonzero()[:, 0]
    mass, ended = submodel.start[states], list[tuple[Tensor, Tensor]]()
    totals = ReturnDistribution.unchecked(mass[:, None] * 0, mass[:, None] * 0 + 1)
    can_rest, step = gamma == 1 and submodel.horizon is None and bool(choices.free_loops[0].any()), 0
    while (
        len(states)
        and step < (submodel.horizon or LIMITS.steps)
        and float(mass.sum()) * gamma**step > fade * (submodel.horizon is None)
    ):
        cells = max(_CELLS[is_fixed][0], min(_CELLS[is_fixed][1], _PARTICLES[is_fixed] // len(states)))
        # An infinite sum has ever more outcomes, and its late steps matter little.
        cells = cells if submodel.horizon or gamma == 1 else min(cells, 1024)
        with threads_for(4 * len(states) * totals.size):
            choice = rules.choose(states, step, totals.atoms, gamma)
            if can_rest and step % 8 == 0:
                rests = _at_rest(submodel, rules, states, totals.atoms)
                ended.append((totals.atoms[rests], (totals.probs * mass[:, None])[rests]))
                totals = ReturnDistribution.unchecked(totals.atoms, totals.probs * ~rests)
            shares = mass.new_zeros(len(states), choices.width).scatter_add_(1, choice, totals.probs)
            row, slot = (shares * mass[:, None] > _NEGLIGIBLE[is_fixed]).nonzero().unbind(1)
            if not len(row):
                states = states[:0]
                break
            taken = ReturnDistribution.unchecked(totals.atoms[row], totals.probs[row] * (choice[row] == slot[:, None]))
            origin, edge = edges.entries(states[row] * choices.width + slot)
            used, pair = arrival[edge].unique(return_inverse=True)
            spacing, flow = Spacing(ACCURACY, cells), mass[row][origin] * edges.prob[edge]
            laws = rewards[heads[used]]
            laws = replace(laws, loc=laws.loc * gamma**step, scale=laws.scale * max(gamma**step, 1e-200))
            states, goal = place[heads[used]].unique(return_inverse=True)
            arriving = flow.new_zeros(len(used)).index_add_(0, pair, flow * shares[row, slot][origin])
            reducer = functools.partial(condense, spacing=spacing, unit=submodel.scale * 1e-3)
            if is_fixed:
                totals = Outcomes(_links(len(states), goal[pair], origin, flow, laws[pair])).reduced(taken, reducer)
            else:
                mixed = Outcomes(_links(len(used), pair, origin, flow, Rewards.constant(flow * 0))).reduced(
                    taken, reducer
                )
                numbers = torch.arange(len(used), device=used.device)
                links = _links(len(states), goal, numbers, arriving, laws)
                totals = GeneralStep(links, KernelOptions())(mixed, spacing)[0]
                totals = _with_variance(totals, links, mixed) if is_smooth else totals
            mass = flow.new_zeros(len(states)).index_add_(0, goal, arriving)
        if int(states[-1]) == len(choices):
            ended.append((totals.atoms[-1], totals.probs[-1] * mass[-1]))
            states, mass, totals = states[:-1], mass[:-1], totals[:-1]
        step += 1
    if len(states):
        if step == LIMITS.steps and submodel.horizon is None:
            warn(
                f"{float(mass.sum()):.2g} of the episodes still run after {step} steps, and count "
                "with their mean from there"
            )
        rest = submodel.mean_at(step)[1][states, None] * gamma**step
        ended.append(((totals.atoms + rest).flatten(), (totals.probs * mass[:, None]).flatten()))
    return _joined(ended, submodel.scale)


def _links(rows: int, source: Tensor, target: Tensor, flow: Tensor, rewards: Rewards) -> Edges:
    prob = flow / flow.new_zeros(rows).index_add_(0, source, flow)[source]
    return Edges(rows, source, target, prob, torch.ones_like(prob), rewards)[source.argsort(stable=True)]


def _with_variance(totals: ReturnDistribution, links: Edges, before: ReturnDistribution) -> ReturnDistribution:
    """Stretched to the variance of a step along `links`. A convolution loses a little of it, step after step."""
    means, mean = before.mean[links.target] + links.rewards.mean, totals.mean
    exact = links.total(before.variance[links.target] + links.rewards.variance + (means - mean[links.source]) ** 2)
    stretch = (exact / totals.variance).sqrt_().nan_to_num_(1.0).clamp_(1 / _MAX_STRETCH, _MAX_STRETCH)
    return ReturnDistribution.unchecked(torch.lerp(mean[:, None], totals.atoms, stretch[:, None]), totals.probs)


def _at_rest(submodel: SubModel, rules: Rules, states: Tensor, totals: Tensor) -> Tensor:
    """Which of `totals` (B, N) will never change: for them, no state of the free loop takes a way out."""
    inside, loop = submodel.choices.free_loops
    rests = torch.zeros_like(totals, dtype=torch.bool)
    for row in inside[states].any(1).nonzero()[:, 0].tolist():
        members = (loop == loop[states[row]]).nonzero()[:, 0]
        choice = rules.choose(members, rules.steps, totals[row].repeat(len(members), 1), 1.0)
        rests[row] = inside[members].gather(1, choice).all(0)
    return rests


def _joined(parts: list[tuple[Tensor, Tensor]], scale: float) -> ReturnDistribution:
    atoms, order = torch.cat([atoms for atoms, _ in parts]).sort()
    probs = torch.cat([probs for _, probs in parts]).to(F64)[order]
    atoms, probs = condense(atoms[None], probs[None], Spacing(ACCURACY, _MAX_LISTED // 2), unit=scale * 1e-3)
    return ReturnDistribution.unchecked(atoms[0], probs[0])
