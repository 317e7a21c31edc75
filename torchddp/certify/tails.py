"""Upper bounds on the area under a reward's tail."""

import math

import torch
from torch import Tensor

from .._core.tensors import F64, row_ids
from ..rewards.family import Family

# The tail is tabulated down to this level. Beyond, it is taken to be at most twice a power law that goes through
# that point, with the family's own power or the measured one, whichever is lower, and at most this steep.
_LAST_LEVEL, _STEEPEST = 1e-12, 4.0
_KNOTS = 768


def tail_area(family: Family, t: Tensor, shapes: tuple[Tensor, ...], order: int) -> Tensor:
    """A bound on the integral of P(X > x)^order from t (E, M) to infinity. Each shape is (E, 1)."""
    if family.fixed:
        return (-t).clamp(min=0)
    ids, heads = row_ids(t.new_zeros(len(t)), *(column[:, 0] for column in shapes))
    distinct, like = [column[heads] for column in shapes], t.new_zeros(len(heads))
    levels = t.new_tensor([0.99, 0.5, 0.01, _LAST_LEVEL, 0.0]).expand(len(heads), -1)
    low, median, high, last, end = family.isf(levels, *distinct)[:, :, None].unbind(1)
    unit = torch.where(high > low, (high - low) / 8, 1.0)
    last = torch.where(end - median <= 100 * (last - median + unit), end, last).clamp(max=1e150)
    grid = torch.linspace(0, 1, _KNOTS, dtype=F64, device=t.device)
    knots = median + unit * torch.lerp(t.new_tensor(-8.0), ((last - median) / unit).asinh(), grid).sinh()
    knots = torch.cat([torch.minimum(knots[:, :-1], last), last], 1)
    # The survival function falls, so its value at the left end of a piece bounds it on the piece.
    pieces = family.sf(knots[:, :-1], *distinct).clamp(min=0) ** order * knots.diff(dim=1)
    areas = torch.nn.functional.pad(pieces.flip(1).cumsum(1).flip(1), (0, 1))

    flat = [column[:, 0] for column in distinct]
    power = (like + family.tails(like, *flat)[1]).clamp(max=_STEEPEST)
    if not family.discrete:
        power = torch.minimum(power, like + Family.tails(family, like, *flat)[1])
    excess_power, reach = (power * order - 1)[:, None], (last - median).clamp(min=1e-300)
    level = 2 * family.sf(last, *distinct).clamp(min=_LAST_LEVEL)
    beyond = torch.where(excess_power > 0, level**order * (reach + unit) / excess_power, math.inf)
    beyond = beyond.masked_fill(last >= end, 0.0)

    inside = torch.minimum(t, last[ids])
    index = torch.searchsorted(knots[0] if len(heads) == 1 else knots[ids], inside).clamp_(max=_KNOTS - 1)
    index += ids[:, None] * _KNOTS
    near = family.sf(inside, *shapes).clamp(min=0) ** order * (knots.take(index) - inside)
    fade = ((t - median[ids]) / reach[ids]).clamp(min=1) ** -excess_power[ids].clamp(min=0)
    return near + areas.take(index) + beyond[ids] * fade
