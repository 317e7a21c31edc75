"""Pictures of a sweep's table."""

import csv
import math
import os
import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from .._core.tensors import brief
from .._core.text import suggestion
from ..io.model_files import by_text, find_label
from ._figures import figure_and_axes, plain, subplots

# Characters that fit across a legend.
_LEGEND_WIDTH = 90


def _short(value: str) -> str:
    """A swept value without the punctuation of JSON."""
    return plain(re.sub(r'["{}]', "", value))


class _Results:
    """The rows of a sweep's results.csv for one state."""

    def __init__(self, source: str | os.PathLike[str], statistic: str, state: Any) -> None:
        path = Path(source) / "results.csv" if Path(source).is_dir() else Path(source)
        with open(path, newline="", encoding="utf-8-sig") as file:
            reader = csv.DictReader(file, restval="")
            header = list(reader.fieldnames or ())
            rows = [{key: row[key].removeprefix("'") for key in header} for row in reader]
        if header[:1] != ["run"] or not {"state", "strategy"} <= set(header) or not rows:
            raise ValueError(f"{path} holds no results of a sweep")
        self.keys = header[1 : header.index("state")]
        known = [
            name for name in header[header.index("state") + 1 :] if name not in ("strategy", "converged", "warning")
        ]
        if statistic not in known:
            raise ValueError(f"{path} has no column {statistic!r}; {suggestion(statistic, known)}")
        self.state = (
            rows[0]["state"] if state is None else find_label(state, by_text(r["state"] for r in rows), "state")
        )
        self.rows: list[dict[str, Any]] = [
            row | {"value": float(row[statistic] or "nan")} for row in rows if row["state"] == self.state
        ]
        self.label = f"{statistic} in state {plain(self.state)}"
        if state is None and (count := len({row["state"] for row in rows})) > 1:
            self.label += f" (1 of {count} states)"
        if not any(math.isfinite(row["value"]) for row in self.rows):
            raise ValueError(f"no run has a finite {statistic}; under heavy tails draw the median or a quantile")

    def key(self, wanted: str | None, *taken: str) -> str:
        free = [key for key in self.keys if key not in taken]
        if not free or (wanted is not None and wanted not in free):
            raise ValueError(f"the sweep varies {', '.join(self.keys)}; it has no further key {brief(wanted or '')}")
        return wanted or free[0]

    def split(self, *axes: str) -> dict[str, list[dict[str, Any]]]:
        """The rows for each combination of the keys that are not on an axis."""
        groups: dict[str, list[dict[str, Any]]] = {}
        for row in self.rows:
            name = ", ".join(
                f"{key.removeprefix('model.')} = {_short(row[key])}" for key in self.keys if key not in axes
            )
            groups.setdefault(name, []).append(row)
        return groups


def sweep(
    source: str | os.PathLike[str],
    x: str | None = None,
    statistic: str = "median",
    *,
    state: Any = None,
    ax: Any = None,
) -> Any:
    """A statistic of one state against the swept key `x`, with a curve for each combination of the other keys.

    `source` is a sweep's folder or its results.csv. `x` and `state` default to the first.
    """
    results = _Results(source, statistic, state)
    x = results.key(x)
    is_own = ax is None
    figure, ax = figure_and_axes(ax)
    is_number = all(re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", row[x]) for row in results.rows)
    groups = results.split(x)
    for index, (name, rows) in enumerate(groups.items()):
        points = [(float(row[x]) if is_number else textwrap.fill(_short(row[x]), 16), row["value"]) for row in rows]
        style = ("-", "--", ":", "-.")[index // 10 % 4]
        ax.plot(*zip(*(sorted(points) if is_number else points)), marker="o", linestyle=style, label=name)
    ax.set(xlabel=x, ylabel=results.label)
    ax.grid(alpha=0.3)
    if len(groups) > 1:
        columns = max(1, min(3, _LEGEND_WIDTH // max(map(len, groups))))
        ax.legend(fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=columns, frameon=False)
        if is_own:
            figure.set_figheight(4.0 + 0.15 * len(groups) / columns)
    return figure


def sweep_heatmap(
    source: str | os.PathLike[str],
    x: str | None = None,
    y: str | None = None,
    statistic: str = "median",
    *,
    state: Any = None,
) -> Any:
    """A statistic of one state over two swept keys, with a panel for each combination of the others."""
    results = _Results(source, statistic, state)
    x = results.key(x, y or "")
    y = results.key(y, x)
    groups = results.split(x, y)
    xs, ys = (list(dict.fromkeys(row[key] for row in results.rows)) for key in (x, y))
    finite = [row["value"] for row in results.rows if math.isfinite(row["value"])]
    columns = min(3, len(groups))
    rows = -(-len(groups) // columns)
    figure, axes = subplots(rows, columns, figsize=(1.2 + 3.8 * columns, 3.4 * rows), squeeze=False)
    for ax, (name, members) in zip(axes.flat, groups.items()):
        values = np.full((len(ys), len(xs)), np.nan)
        for row in members:
            values[ys.index(row[y]), xs.index(row[x])] = row["value"]
        image = ax.imshow(values, origin="lower", aspect="auto", vmin=min(finite), vmax=max(finite))
        ax.set_xticks(range(len(xs)), [textwrap.fill(_short(value), 12) for value in xs])
        ax.set_yticks(range(len(ys)), [textwrap.fill(_short(value), 20) for value in ys])
        ax.set(xlabel=x, ylabel=y, facecolor="0.8")
        ax.set_title(textwrap.fill(name, 48), fontsize=9)
    for ax in axes.flat[len(groups) :]:
        ax.set_axis_off()
    figure.colorbar(image, ax=axes, label=results.label)
    return figure
