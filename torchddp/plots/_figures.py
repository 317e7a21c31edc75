"""Figures and labels."""

from typing import Any

from .._core.extras import require


def subplots(*shape: int, **options: Any) -> tuple[Any, Any]:
    return require("matplotlib.pyplot", "plot").subplots(*shape, layout="constrained", **options)


def figure_and_axes(ax: Any) -> tuple[Any, Any]:
    return subplots(figsize=(6.4, 4.0)) if ax is None else (ax.figure, ax)


def plain(label: Any) -> str:
    """Labels are text, not TeX."""
    return str(label).replace("$", r"\$")
