"""The frequencies at which a return may show a lattice: 2 pi k / unit, for each unit that some rewards share."""

import math

import torch

from .._core.tensors import CPU, F64, ranked
from ..model.edges import Edges
from ..strategies.kinds import common_unit

# The likeliest so many laws are looked at. A reward hides a unit that is below this many of its interquartile ranges.
_LAWS, _SHARP = 6, 2.0
_MOST = 6
# In a model of more states, a law is common if this share of all steps pay it.
_FEW_STATES, _COMMON = 16, 0.01


def lattice_frequencies(edges: Edges, highest: float, count: int) -> list[float]:
    """Ascending, and at most `highest`: the `count` most telling ones, or fewer."""
    rewards = edges.rewards
    low, high = rewards.tail_quantiles(0.25).unbind(1)
    is_discrete = rewards.flag("discrete")
    width = (high - low) * ~is_discrete
    place = torch.where(is_discrete, low, rewards.quantile(0.5))
    is_sharp = is_discrete | (_SHARP * width < place.abs().max() * 2)
    weight = edges.prob * is_sharp
    # Noise that is wide beside the other rewards hides their lattice too, so the narrowest laws come first.
    places, index = ranked(place)
    likely = torch.zeros_like(places).index_add_(0, index, weight / (1 + width / place.abs().mean().clamp(min=1e-300)))
    chosen = likely.topk(min(_LAWS, len(likely))).indices
    widths = torch.full_like(places, math.inf).scatter_reduce_(0, index, width, "amin")
    has_counts = any(family.discrete and not family.fixed for family, _ in rewards.groups)
    scales = rewards.scale[is_discrete & ~rewards.flag("fixed")].unique()[:_LAWS].tolist() if has_counts else []
    listed = torch.stack([places, widths, likely])[:, chosen].T.tolist()
    found = [(x, w) for x, w, p in listed if p > 0]
    is_small = edges.rows <= _FEW_STATES
    units = _units(found, len(found) if is_small else sum(p >= _COMMON * edges.rows for *_, p in listed), scales)
    frequencies = [2 * math.pi * k / unit for k in (1, 2) for unit in units]
    distinct = {round(math.log(t), 9): t for t in frequencies if t <= highest}
    return sorted(list(distinct.values())[: min(count, _MOST)])


def _units(found: list[tuple[float, float]], common: int, scales: list[float]) -> list[float]:
    """From the places and widths of some laws, and the steps of counts; the most telling first.

    The first `common` laws are met so often that a gap between two of them may be a unit.
    """
    gaps = [(abs(x - y), max(v, w)) for k, (x, v) in enumerate(found[:common]) for y, w in [*found[:k], (0.0, 0.0)]]
    sharp = [gap for gap, width in gaps if gap > _SHARP * width]
    narrowest = min([width for _, width in found] + [0.0] * len(scales), default=math.inf)
    shared = []
    for values in ([round(abs(x - found[0][0]), 12) for x, _ in found], [round(x, 12) for x, _ in found]):
        unit = common_unit(torch.tensor(values + scales, dtype=F64, device=CPU)) if any(values) else None
        shared += [float(unit)] if unit and unit > _SHARP * narrowest else []
    return [*scales[:2], *shared, *sharp]
