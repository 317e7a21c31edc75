"""The distances, as integrals over the pieces between both sides' breakpoints."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import block_size, common_device, positive_number, slices
from ..laws.distribution import ReturnDistribution
from ._sides import LAST_LEVEL, Analytic, Atoms, normal_form

Side = Atoms | Analytic
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def wasserstein(a: Any, b: Any, order: float = 1.0) -> Tensor:
    """(int |Q_a(u) - Q_b(u)|^order du)^(1 / order) for order in (0, inf]. Below order 1 the root is left out."""
    order = positive_number(order, "order")
    if order == 1:
        return birnbaum_orlicz(a, b, 1.0)
    return _batched(a, b, lambda x, y: _between_quantiles(x, y, order))


def birnbaum_orlicz(a: Any, b: Any, order: float = 1.0) -> Tensor:
    """(int |F_a(x) - F_b(x)|^order dx)^(1 / order) for order in (0, inf]. Below order 1 the root is left out."""
    order = positive_number(order, "order")
    return _batched(a, b, _largest_gap if order == math.inf else lambda x, y: _between_cdfs(x, y, order))


def kolmogorov(a: Any, b: Any) -> Tensor:
    """The largest gap between the CDFs."""
    return birnbaum_orlicz(a, b, math.inf)


def cramer(a: Any, b: Any) -> Tensor:
    """The L2 distance between the CDFs (not its square)."""
    return birnbaum_orlicz(a, b, 2.0)


def _batched(a: Any, b: Any, distance: Callable[[Side, Side], Tensor]) -> Tensor:
    a, b = normal_form(a), normal_form(b)
    try:
        shape = torch.Size(np.broadcast_shapes(a.batch_shape, b.batch_shape))
    except ValueError as error:
        raise ValueError(f"batch shapes {tuple(a.batch_shape)} and {tuple(b.batch_shape)} do not broadcast") from error
    listed = [x for x in (a, b) if isinstance(x, ReturnDistribution)]
    if distance is not _largest_gap and any(bool(x.atoms.isinf().any()) for x in listed):
        raise ValueError(
            "a law has an atom at infinity, from a goal that is missed; use kolmogorov, or a finite missed="
        )
    devices = [x.probs.device for x in listed] or [a.device]
    device = common_device(*devices)

    def side(x: Any, rows: slice) -> Side:
        if isinstance(x, ReturnDistribution):
            return Atoms(x.to(device), shape, rows)
        return Analytic(x, shape, rows, device)

    cost = sum(x.atoms.shape[-1] for x in listed) + 2048 * (2 - len(listed))
    parts = [distance(side(a, rows), side(b, rows)) for rows in slices(shape.numel(), cost, block_size(device))]
    return torch.cat(parts).reshape(shape)


def _merged(*parts: Tensor) -> Tensor:
    return torch.cat(parts, 1).sort(1).values


def _integral(points: Tensor, gap: Callable[[Tensor], Tensor], order: float, is_flat: bool) -> tuple[Tensor, Tensor]:
    """The integral of (gap / unit)^order between sorted `points`, and the unit, which keeps high orders in range."""
    widths = points.diff(dim=1)
    rule = [(0.0, 2.0)] if is_flat else list(zip(_NODES.tolist(), _WEIGHTS.tolist()))
    gaps = [gap(points[:, :-1] + widths * (node + 1) / 2).abs() * (widths > 0) for node, _ in rule]
    unit = torch.stack([values.detach().amax(1) for values in gaps]).amax(0).clamp(min=1e-300)
    terms = [
        (widths * (values / unit[:, None]) ** order).sum(1) * weight / 2 for values, (_, weight) in zip(gaps, rule)
    ]
    return torch.stack(terms).sum(0), unit


def _root(total: Tensor, unit: Tensor, order: float) -> Tensor:
    return unit * total ** (1 / order) if order >= 1 else unit**order * total


def _diverges(a: Side, b: Side, limit: float) -> Tensor:
    """Where a tail falls no faster than the power `limit`."""
    diverges = torch.zeros_like(a.powers[0], dtype=torch.bool)
    for x, y, level in zip(a.powers, b.powers, (LAST_LEVEL, 1 - LAST_LEVEL)):
        if bool((alike := (x <= limit) & (x == y)).any()):
            p, q = (side.icdf(torch.full_like(x, level)[:, None])[:, 0] for side in (a, b))
            if bool((alike & torch.isclose(p, q, rtol=1e-3)).any()):
                raise ValueError(
                    "both laws have the same tail, too heavy for this distance, so it depends on how they cancel; "
                    "use kolmogorov, or compare the particles (result.returns)"
                )
        diverges |= torch.minimum(x, y) <= limit
    return diverges


def _largest_gap(a: Side, b: Side) -> Tensor:
    points = torch.cat([a.knots(), b.knots()] if a.exact == b.exact else [(a if a.exact else b).knots()], 1)
    if not (a.exact or b.exact):
        points = points.sort(1).values
        points = torch.cat([points, *(torch.lerp(points[:, :-1], points[:, 1:], t) for t in (0.25, 0.5, 0.75))], 1)
    before = torch.nextafter(points.detach(), points.new_tensor(-math.inf))
    return torch.maximum(*((a.cdf(x) - b.cdf(x)).abs().amax(1) for x in (points, before)))


def _between_cdfs(a: Side, b: Side, order: float) -> Tensor:
    knots = [a.knots(), b.knots()]
    if a.exact != b.exact:  # the integrand has a kink wherever the CDFs cross
        steps, smooth = (a, b) if a.exact else (b, a)
        knots.append(smooth.icdf(steps.levels().detach().clamp(LAST_LEVEL, 1 - LAST_LEVEL)))
    points = _merged(*knots)
    if a.exact and b.exact:
        widths, gaps = points.diff(dim=1), (a.cdf(points[:, :-1]) - b.cdf(points[:, :-1])).abs()
        gaps = gaps * ((widths > 0) & (gaps > (max(a.rounding, b.rounding) if order < 1 else 0)))
        unit = gaps.detach().amax(1).clamp(min=1e-300)
        return _root((widths * (gaps / unit[:, None]) ** order).sum(1), unit, order)
    total, unit = _integral(points, lambda x: a.cdf(x) - b.cdf(x), order, is_flat=False)
    ends, middle = points[:, [0, -1]], points[:, points.shape[1] // 2]
    gaps = (a.cdf(ends) - b.cdf(ends)).abs().clamp(max=2 * LAST_LEVEL) / unit[:, None]
    for end in (0, 1):
        power = torch.minimum(a.powers[end], b.powers[end]) * order
        total = total + gaps[:, end] ** order * (ends[:, end] - middle).abs() / (power - 1).clamp(min=1e-300)
    return _root(total, unit, order).masked_fill(_diverges(a, b, 1 / order), math.inf)


def _between_quantiles(a: Side, b: Side, order: float) -> Tensor:
    levels = [a.levels(), b.levels()]
    is_flat = a.exact and b.exact
    if a.exact != b.exact:
        steps, smooth = (a, b) if a.exact else (b, a)
        levels.append(smooth.cdf(steps.knots()).detach())
    points = _merged(*levels)
    if order == math.inf:
        return _largest_move(a, b, points)
    if is_flat:
        return _root(*_integral(points, lambda u: a.icdf(u) - b.icdf(u), order, is_flat=True), order)
    points = points.clamp(LAST_LEVEL, 1 - LAST_LEVEL)
    total, unit = _integral(points, lambda u: a.icdf(u) - b.icdf(u), order, is_flat=False)
    gaps = (a.icdf(points[:, [0, -1]]) - b.icdf(points[:, [0, -1]])).abs() / unit[:, None]
    for end in (0, 1):
        power = torch.minimum(a.powers[end], b.powers[end])
        total = total + gaps[:, end] ** order * LAST_LEVEL / (1 - order / power).clamp(min=1e-300)
    return _root(total, unit, order).masked_fill(_diverges(a, b, order), math.inf)


def _largest_move(a: Side, b: Side, points: Tensor) -> Tensor:
    points = torch.cat([torch.zeros_like(points[:, :1]), points, torch.ones_like(points[:, :1])], 1)
    # Sums that should be equal differ by rounding, and the slivers between them are not real.
    real = points.diff(dim=1) > max(a.rounding, b.rounding)
    middle = (points[:, :-1] + points[:, 1:]) / 2
    margin = 1e-11 * torch.minimum(points, 1 - points)  # steps off a jump of the other side's quantile function
    gaps = []
    for end in ((points + margin)[:, :-1], (points - margin)[:, 1:]):
        x, y = (side.icdf(middle if side.exact else end) for side in (a, b))
        gaps.append(torch.where(real & (x != y), x - y, 0.0).abs().amax(1))
    return torch.maximum(*gaps)
