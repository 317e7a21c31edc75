"""Exact samples of a return, by von Neumann's rejection from bounds on its density. docs/accuracy.md has the method."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, by_rows, whole_number
from .._core.warnings import warn
from ..bellman.particles.direct import direct_sum
from ..certify.certificate import Certificate
from ..certify.reference import certificate, refined
from ..certify.solved import Solved
from ..model.ceiling import ceiling
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.outline import Outline
from .evaluate import evaluate

# The envelope leaves out less than a uniform float64 can resolve.
_LEFT_OUT = 2.0**-60
# It is flat on this many cells, and may hold at most this much mass.
_CELLS, _MAX_ENVELOPE = 1 << 13, 200.0
# The variation of a density's slope is measured on this many quantiles, and raised by this factor.
_PROBES, _MARGIN = 2049, 1.05
_BATCH = 1 << 18


def _bends(edges: Edges) -> Tensor:
    """The total variation (E,) of the slope of each reward's density."""
    ids, laws = edges.rewards.standardised()
    x = laws.quantiles(torch.linspace(-25, 25, _PROBES, dtype=F64, device=edges.device).sigmoid())
    slopes = (laws.pdf(x).diff(dim=1) / x.diff(dim=1)).nan_to_num(0.0)
    return _MARGIN * torch.nn.functional.pad(slopes, (1, 1)).diff(dim=1).abs().sum(1)[ids] / edges.rewards.scale**2


def _density(edges: Edges, proof: Certificate, x: Tensor) -> Tensor:
    """At `x` (N,), of one step along the one row of `edges`."""

    def block(x: Tensor) -> Tensor:
        out = torch.zeros_like(x)
        for group in edges.groups(F64):
            later = proof.particles[group.target]
            points, sources = (x - group.loc) / group.scale, later.atoms * group.discount / group.scale
            out += (
                direct_sum(group.family.pdf, points, sources, later.probs, group.shapes) * group.prob / group.scale
            ).sum(0)
        return out

    return by_rows(block, x, cost=len(edges))


def _window(solved: Solved) -> tuple[float, float]:
    edges = solved.edges
    if edges.rewards.tail_power <= 2:
        raise ValueError("no dominating density is known for rewards without a variance; use monte_carlo")
    scale = float(Outline(edges).bulk[1].max())
    return -ceiling(replace(edges, rewards=edges.rewards.negated()), _LEFT_OUT, scale), ceiling(edges, _LEFT_OUT, scale)


@torch.no_grad()
def exact_sample(
    mdp: MDP, policy: object = None, samples: int = 1000, *, start: object, seed: int = 0, device: object = None
) -> Tensor:
    """`samples` independent draws (N,) of the whole return from the state `start`, with no error of truncation.

    Every reward out of `start` needs a Lipschitz density, and all rewards need tails light enough for an envelope.

    Raises:
        ValueError: where that cannot be shown.
    """
    count, result = whole_number(samples, "samples"), evaluate(mdp, policy, start=start, device=device)
    solved, name = result.solved, f"state {result.states[0]!r}"
    if len(result.states) > 1:
        raise ValueError("start is a list; give one state, or a distribution")
    edges = solved.edges.select(solved.shown)
    if not bool(((edges.rewards.holder >= 1) & edges.rewards.peak.isfinite()).all()):
        raise ValueError(
            f"a reward out of {name} has no bounded density that is Lipschitz, which rejection needs; use monte_carlo"
        )
    (low, high), bends = _window(solved), _bends(edges)
    cell, proof = (high - low) / _CELLS, certificate(solved, None)
    # No density of a step is steeper than its rewards'.
    slack = float(edges.total(bends / 2)) * cell / 2
    if not slack * (high - low) <= _MAX_ENVELOPE:
        raise ValueError(
            f"the return of {name} may lie in too wide a range for a useful dominating density; use monte_carlo"
        )

    def error(proof: Certificate) -> float:
        band = (proof.gaps.above + proof.gaps.below)[edges.target]
        return (
            float(edges.total(torch.where(edges.discount > 0, bends * edges.discount * band / 2, 0.0))) + 1e-14 * slack
        )

    def shortfall(room: float, proof: Certificate) -> float:
        return math.sqrt(2 * error(proof) / room)

    middles = low + cell * (torch.arange(_CELLS, dtype=F64, device=edges.device) + 0.5)
    table, slack = _density(edges, proof, middles), slack + error(proof)
    sums, generator = (
        (table + slack).cumsum(0),
        torch.Generator(edges.device).manual_seed(whole_number(seed, "seed", 0)),
    )
    draws, undecided = list[Tensor](), 0
    while (missing := count - sum(map(len, draws))) > 0:
        size = min(_BATCH, math.ceil(1.1 * missing * float(sums[-1]) * cell) + 16)
        pick, place, share = torch.rand(3, size, dtype=F64, device=edges.device, generator=generator)
        index = torch.searchsorted(sums, pick * sums[-1]).clamp_(max=_CELLS - 1)
        x, height = low + cell * (index + place), share * (table[index] + slack)
        is_kept, is_open = height <= table[index] - slack, (height > table[index] - slack).nonzero()[:, 0]
        while len(is_open):
            room = _density(edges, proof, x[is_open]) - height[is_open]
            is_kept[is_open], is_close = room >= 0, room.abs() <= error(proof)
            if len(is_open := is_open[is_close]):
                closest = max(float(room.abs().min()), 1e-300)
                finer = refined(solved, None, partial(shortfall, closest), LIMITS.sampler_certificate)
                if finer is proof:
                    break
                proof = finer
        undecided += len(is_open)
        draws.append(x[is_kept][:missing])
    if undecided:
        warn(f"{undecided} proposals lay too near the density for its finest bounds, and were decided by their middle")
    return torch.cat(draws)
