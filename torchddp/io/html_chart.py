"""A CDF as inline SVG. Places are percentages, so the plot follows the page's width and its text keeps its size."""

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

#: Told apart under the usual kinds of colour blindness (Okabe and Ito).
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_HEIGHT, _TICKS = 190, 5


class Curve(NamedTuple):
    """The `quantiles` at the rising `levels`, and the figures to mark, which may not exist."""

    quantiles: np.ndarray
    levels: np.ndarray
    mean: float
    cvar: float


def _ticks(low: float, high: float) -> list[tuple[float, str]]:
    power = 10.0 ** math.floor(math.log10((high - low) / _TICKS))
    step = next(power * x for x in (1, 2, 5, 10) if (high - low) / (power * x) <= _TICKS + 1)
    values = [step * index for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
    size, suffix = next(((x, name) for x, name in ((1e9, "bn"), (1e6, "m"), (1e3, "k")) if step >= x), (1, ""))
    return [(value, f"{value / size:,.10g}{suffix}" if value else "0") for value in values]


def _middle(curve: Curve) -> list[float]:
    """The ends of the middle 99% of a law, or of its finite part."""
    is_finite = np.isfinite(curve.quantiles)
    return (
        list(np.interp([0.005, 0.995], curve.levels[is_finite], curve.quantiles[is_finite])) if is_finite.any() else []
    )


def chart(curves: Sequence[Curve], noun: str, description: str) -> str:
    """The axis spans the middle 99% of each law, and its marks."""
    spans = [x for curve in curves for x in (*_middle(curve), curve.mean, curve.cvar)]
    spans = [x for x in spans if math.isfinite(x)] or [0.0]
    margin = max(0.08 * (max(spans) - min(spans)), 1e-6 * abs(spans[0])) or 1.0
    low, high = min(spans) - margin, max(spans) + margin
    parts, lines = [], []
    for share in (0, 0.25, 0.5, 0.75, 1):
        y = (1 - share) * _HEIGHT
        parts.append(
            f'<line class="grid" x2="100%" y1="{y}" y2="{y}"/><text x="-6" y="{y + 4}" class="end">{share:.0%}</text>'
        )
    for value, text in _ticks(low, high):
        x = f"{(value - low) / (high - low):.2%}"
        parts.append(
            f'<line class="grid" x1="{x}" x2="{x}" y2="{_HEIGHT}"/><text x="{x}" y="{_HEIGHT + 17}">{text}</text>'
        )
    for index, curve in enumerate(curves):
        colour = COLOURS[index % len(COLOURS)]
        across = np.clip(1000 * (curve.quantiles - low) / (high - low), -10, 1010)
        up = 1000 * (1 - curve.levels)
        points = dict.fromkeys(f"{x:.0f},{y:.0f}" for x, y in zip([-10, *across, 1010], [1000, *up, 0]))
        lines.append(f'<polyline stroke="{colour}" points="{" ".join(points)}"/>')
        for kind, value in (("mean", curve.mean), ("cvar", curve.cvar)):
            if math.isfinite(value):
                x = f"{(value - low) / (high - low):.2%}"
                parts.append(f'<line class="{kind}" stroke="{colour}" x1="{x}" x2="{x}" y2="{_HEIGHT}"/>')
    return (
        f'<svg class="chart" role="img" aria-label="{escape(description)}" width="100%" height="{_HEIGHT + 40}">'
        f"{''.join(parts)}"
        f'<svg y="-2" width="100%" height="{_HEIGHT + 4}" viewBox="0 -10.5 1000 1021" preserveAspectRatio="none">'
        f'{"".join(lines)}</svg><text x="50%" y="{_HEIGHT + 35}">total {noun}</text></svg>'
    )


def key(kind: str, index: int) -> str:
    """A sample of a line, for a legend. `kind` is "curve", "mean" or "cvar"."""
    colour = COLOURS[index % len(COLOURS)]
    line = f'<line class="{kind}" stroke="{colour}" x2="26" y1="5" y2="5"/>'
    return f'<svg width="26" height="10" aria-hidden="true">{line}</svg>'
