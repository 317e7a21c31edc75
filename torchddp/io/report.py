"""The summaries of a result, as columns, as JSON and as a table to read."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core.tensors import F64, by_rows
from .._core.warnings import AccuracyWarning
from .._version import __version__
from ..bellman.grid.sharpen import refine
from ..laws.distribution import ReturnDistribution
from ..model.outline import Outline

if TYPE_CHECKING:
    from ..solver.result import Result

# Quantiles of a shared grid, in a file of format version 1, are read from this many atoms, interpolated from its own.
_READ_SIZE = 8192
_SHOWN_ROWS = 20


@dataclass
class Summary:
    """`columns` has one float for each state: NaN or infinite where the true return has no such figure."""

    states: list[Any]
    columns: dict[str, list[float]]
    notes: list[str]


def level_name(prefix: str, level: float) -> str:
    """q05 for 0.05, q99.9 for 0.999."""
    whole, point, rest = f"{100 * level:.10f}".rstrip("0").partition(".")
    return f"{prefix}{whole:0>2}{point if rest else ''}{rest}"


@torch.no_grad()
def summarise(
    result: "Result",
    quantiles: Sequence[float],
    cvar: Sequence[float],
    bound: str | None = None,
    intervals: bool = False,
) -> Summary:
    solved = result.solved
    returns, grid = solved.returns(None if solved.scope is None else solved.shown), solved.grid

    def read(part: ReturnDistribution) -> Tensor:
        return torch.cat([part.quantile([0.5, *quantiles]), *(part.cvar(alpha)[None] for alpha in cvar)]).T.to(F64)

    def read_finely(atoms: Tensor, probs: Tensor) -> Tensor:
        assert grid is not None
        atoms, probs = refine(grid, probs, _READ_SIZE // len(grid))
        return read(ReturnDistribution.unchecked(atoms.to(F64), probs.to(F64)))

    readings = read(returns) if grid is None else by_rows(read_finely, returns.atoms, returns.probs, cost=_READ_SIZE)
    names = ["median", *(level_name("q", level) for level in quantiles), *(level_name("cvar", level) for level in cvar)]
    columns = {"mean": returns.mean.to(F64), "sd": returns.stddev.to(F64)}
    columns |= dict(zip(names, readings.masked_fill(solved.idle[solved.shown, None], 0.0).T))
    notes = _mark_missing_moments(result, columns) if solved.mdp is not None else []
    if bound is not None:
        columns["error_bound"] = result.error_bounds(bound)
    if intervals:
        columns |= _intervals(result, quantiles, cvar, notes)
    return Summary(list(result.states), {name: values.tolist() for name, values in columns.items()}, notes)


def _intervals(
    result: "Result", quantiles: Sequence[float], cvar: Sequence[float], notes: list[str]
) -> dict[str, Tensor]:
    with warnings.catch_warnings(record=True) as reasons:
        warnings.simplefilter("always", AccuracyWarning)
        found = {"mean": result.mean_interval()}
        found |= {level_name("q", level): result.quantile_interval(level) for level in quantiles}
        found |= {level_name("cvar", level): result.cvar_interval(level) for level in cvar}
    notes.append("The true values are guaranteed to lie between _low and _high.")
    notes += dict.fromkeys(f"{str(reason.message)[0].upper()}{str(reason.message)[1:]}." for reason in reasons)
    return {f"{name}_{side}": end for name, ends in found.items() for side, end in zip(("low", "high"), ends)}


def _mark_missing_moments(result: "Result", columns: dict[str, Tensor]) -> list[str]:
    """Under heavy tails the particles' moments mean little, so the true ones take their place."""
    solved = result.solved
    steps = solved.steps if solved.is_horizon or result.gamma == 1 else None
    outline = Outline(solved.edges, steps, solved.final_law)
    if not outline.heavy:
        return []
    mean, variance = (moment[solved.shown] for moment in outline.moments)
    columns["mean"], columns["sd"] = mean, variance.sqrt().masked_fill(~mean.isfinite(), math.nan)
    no_lower_mean = mean.isnan() | (mean == -math.inf)
    for name in columns:
        if name.startswith("cvar"):
            columns[name] = columns[name].masked_fill(no_lower_mean, -math.inf)
    notes = []
    for missing, what in ((~mean.isfinite(), "mean or variance"), (mean.isfinite() & variance.isinf(), "variance")):
        if count := int(missing.sum()):
            where = "every state" if count == len(mean) else f"{count} of {len(mean)} states"
            notes.append(f"The true return has no finite {what} in {where}: the rewards' tails are too heavy.")
    return notes


def as_json(result: "Result", summary: Summary, doubts: Sequence[str]) -> dict[str, Any]:
    """Plain values. A figure that does not exist, or is infinite, is null."""
    states = [
        {"state": state, **{name: value if math.isfinite(value) else None for name, value in zip(summary.columns, row)}}
        for state, *row in zip(summary.states, *summary.columns.values())
    ]
    return {
        "torchddp": __version__,
        "gamma": result.gamma,
        "settings": result.settings,
        "strategy": result.strategy,
        "size": result.returns.size,
        "iterations": result.iterations,
        "converged": result.converged,
        "accuracy": worst if math.isfinite(worst := float(result.accuracy.max())) else None,
        "proved": bool(result.proved.all()),
        "notes": summary.notes,
        "warnings": list(doubts),
        "states": states,
    }


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The first column flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:]))]).rstrip()
        for row in rows
    )


def as_text(result: "Result", summary: Summary) -> str:
    count = len(summary.states)
    shown = range(count) if count <= 2 * _SHOWN_ROWS else [*range(_SHOWN_ROWS - 5), *range(count - 5, count)]
    # Enough decimals to tell the spread, whatever the unit.
    spreads = [x for x in summary.columns["sd"] if 0 < x < math.inf] or [abs(x) for x in summary.columns["median"]]
    decimals = max(3, min(15, 3 - math.ceil(math.log10(max(spreads) or 1.0))))

    def cell(name: str, value: float) -> str:
        if name == "error_bound" and value > 0:
            return f"{value * 1.005:.3g}"  # rounded up, so that it is still a bound
        if name.endswith(("_low", "_high")) and math.isfinite(value):  # rounded outwards
            value = (math.floor if name.endswith("_low") else math.ceil)(value * 10**decimals) / 10**decimals
        return "undefined" if math.isnan(value) else f"{round(value, decimals) + 0.0:.{decimals}f}"

    def label(state: Any) -> str:
        return "".join(char if char.isprintable() else "?" for char in str(state))

    rows = [["state", *summary.columns]]
    rows += [[label(summary.states[i]), *(cell(name, x[i]) for name, x in summary.columns.items())] for i in shown]
    notes = list(summary.notes)
    if len(shown) < count:
        rows.insert(_SHOWN_ROWS - 4, ["...", *[""] * len(summary.columns)])
        notes.append(f"{len(shown)} of {count} states are shown; --json or --out FILE gives all.")
    title = (
        f"{count} states, gamma {result.gamma:g}; {result.strategy}, {result.returns.size} particles, "
        f"{result.iterations} steps{'' if result.converged else ', NOT converged'}"
    )
    return "\n".join([title, "", aligned(rows), *([""] if notes else []), *notes])
