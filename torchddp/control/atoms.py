"""The law of the return under rules, where every reward is fixed: particles of state and reward so far."""

import math

import torch

from .._core.limits import LIMITS
from ..bellman.pairs import next_states
from ..kernels.totals import Cells, Particles, Routes, moved
from .progress import Progress
from .rules import Rules
from .submodel import SubModel

# While no outcomes have merged, a step may list this many in all, within these limits for a place.
_LISTED, _FEW = 1 << 18, (32, 1 << 16)
# After that it moves about this many particles along edges, within these limits on the cells to a spread.
_MOVED, _CELLS = 1 << 20, (48, 512)
# The rest of a return is replaced by its mean once this share of it is left, or this share of a cell.
_FADE, _LEFT_SPREAD = 1e-11, 0.5
# Rules that pile the return up at their target get cells this much finer there.
_SHARPER = 64
_NEGLIGIBLE = 1e-20


def play_atoms(
    submodel: SubModel, rules: Rules, progress: Progress, is_sharp: bool
) -> tuple[list[tuple[torch.Tensor, torch.Tensor]], Particles, int, bool]:
    """The totals and masses that have ended, the particles that are left, the steps, and whether all are exact."""
    gamma, count, scale = submodel.gamma, len(submodel), submodel.scale
    routes = {
        id(stage): Routes(
            stage.edges.starts, next_states(stage.edges, count), stage.edges.rewards.loc, stage.edges.prob
        )
        for stage in submodel.stages
    }
    states = submodel.start.nonzero()[:, 0]
    now, ended = Particles(states, submodel.start[states] * 0, submodel.start[states]), []
    degree = len(submodel.choices.edges) / float(submodel.choices.allowed.sum())
    middle = submodel.mean if rules.is_plain else rules.target
    step, is_exact, work, places, cell = 0, True, 0.0, 1, 0.0
    expected = submodel.horizon or submodel.outline.steps_to_fade(1e-6)
    progress.begin("law", expected)
    while len(now.mass) and step < (submodel.horizon or LIMITS.steps):
        factor = max(gamma**step, 1e-200)
        if step % 4 == 0:
            places = len(now.place.unique_consecutive())
            if float(now.mass.sum()) * factor <= _FADE or factor * submodel.spread <= _LEFT_SPREAD * cell:
                break
        reach = scale * max(factor, 1 / _SHARPER) if is_sharp else scale
        cells = int(max(_CELLS[0], min(_CELLS[1], _MOVED / (4 * places * degree))))
        # A shorter reach leaves more doublings to cover.
        cells = max(_CELLS[0], round(cells / (1 - math.log2(reach / scale) / 3)))
        few = max(_FEW[0], min(_FEW[1], _LISTED // places)) if is_exact else _FEW[0]
        centre = torch.nn.functional.pad(submodel.mean_at(step + 1)[1] * (-factor * gamma), (0, 1)).add_(middle)
        work += len(now.mass) * degree + 3e3
        now, is_whole = moved(
            now,
            rules.at(step),
            rules.target,
            factor,
            routes[id(submodel.at(step))],
            Cells(centre, reach, cells, few, _NEGLIGIBLE),
            work + 3e3 * expected >= LIMITS.plain_particles,
        )
        is_exact &= is_whole
        cell = 0.0 if is_exact else reach / cells
        if (live := int(torch.searchsorted(now.place, count))) < len(now.mass):
            ended.append((now.total[live:].clone(), now.mass[live:].clone()))
            now = Particles(*(column[:live] for column in now))
        step += 1
        progress.tick()
    return ended, now, step, is_exact
