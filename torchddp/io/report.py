"""The summaries of a result, as columns, as JSON and as a table to read."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core.tensors import F64, by_rows
from .._core.text import printable
from .._core.warnings import AccuracyWarning
from .._version import __version__
from ..bellman.grid.sharpen import refine
from ..certify.solved import Solved
from ..laws.distribution import ReturnDistribution
from ..model.mdp import MDP
from ..model.missing import may_miss
from ..model.outline import Outline

if TYPE_CHECKING:
    from ..solver.result import Result

# Quantiles of a shared grid, in a file of format version 1, are read from this many atoms, interpolated from its own.
_READ_SIZE = 8192
_SHOWN_ROWS = 20
CHANCE, GOAL = "p_at_most_", "p_goal"
#: With draws, the ends of a figure's credible interval are the columns with these after its name.
CREDIBLE = ("_credible_low", "_credible_high")


@dataclass(frozen=True)
class Asked:
    """The figures to report. `side` is that of the CVaR: the "worst" share, the "best", or "both"."""

    quantiles: Sequence[float] = (0.05, 0.25, 0.75, 0.95)
    cvar: Sequence[float] = (0.05,)
    at_most: Sequence[float] = ()
    #: The rewards are costs, so the worst share is the highest.
    minimize: bool = False
    side: str = "worst"
    bound: str | None = None
    intervals: bool = False

    @property
    def noun(self) -> str:
        return "cost" if self.minimize else "return"

    @property
    def tails(self) -> dict[str, tuple[float, bool]]:
        """Each CVaR's column, with its level and whether it is of the upper tail."""
        sides = {"worst": ["cvar"], "best": ["best_cvar"], "both": ["cvar", "best_cvar"]}[self.side]
        return {level_name(x, level): (level, self.minimize == (x == "cvar")) for x in sides for level in self.cvar}

    @property
    def chances(self) -> dict[str, float]:
        return {f"{CHANCE}{value:.12g}": value for value in self.at_most}

    @property
    def meanings(self) -> dict[str, str]:
        """Each figure's column in plain words."""
        words = {"mean": "Mean", "sd": "Standard deviation", "median": "Median"}
        words |= {level_name("q", x): f"{100 * x:g}% chance of at most" for x in self.quantiles}
        for name, (level, _) in self.tails.items():
            words[name] = f"Mean of the {'best' if name.startswith('best') else 'worst'} {100 * level:g}% (CVaR)"
        return words | {name: f"Chance of at most {value:,.12g}" for name, value in self.chances.items()}


@dataclass
class Summary:
    """`columns` has one float for each state: NaN or infinite where the true return has no such figure."""

    states: list[Any]
    columns: dict[str, list[float]]
    notes: list[str]
    asked: Asked
    #: If the figures are averages over draws of the parameters: how many, and the level of their credible intervals.
    draws: int | None = None
    credible: float | None = None

    @property
    def meanings(self) -> dict[str, str]:
        return self.asked.meanings | ({GOAL: "Chance of reaching the goal"} if GOAL in self.columns else {})


@dataclass
class Answer:
    """What the command reports of one policy. With draws, `result` is that of the parameters' means."""

    policy: str
    result: "Result"
    summary: Summary
    warnings: list[str]
    mdp: MDP
    horizon: int | None


def level_name(prefix: str, level: float) -> str:
    """q05 for 0.05, q99.9 for 0.999."""
    whole, point, rest = f"{100 * level:.10f}".rstrip("0").partition(".")
    return f"{prefix}{whole:0>2}{point if rest else ''}{rest}"


@torch.no_grad()
def summarise(result: "Result", asked: Asked) -> Summary:
    solved = result.solved
    returns, grid = solved.whole_returns(None if solved.scope is None else solved.shown), solved.grid

    def read(part: ReturnDistribution) -> Tensor:
        tails = (part.cvar(level, upper=is_upper)[None] for level, is_upper in asked.tails.values())
        chances = (part.cdf(value)[None] for value in asked.chances.values())
        return torch.cat([part.quantile([0.5, *asked.quantiles]), *tails, *chances]).T.to(F64)

    def read_finely(atoms: Tensor, probs: Tensor) -> Tensor:
        assert grid is not None
        atoms, probs = refine(grid, probs, _READ_SIZE // len(grid))
        return read(ReturnDistribution.unchecked(atoms.to(F64), probs.to(F64)))

    readings = read(returns) if grid is None else by_rows(read_finely, returns.atoms, returns.probs, cost=_READ_SIZE)
    names = ["median", *(level_name("q", level) for level in asked.quantiles), *asked.tails, *asked.chances]
    at_rest = readings.new_tensor([float(asked.chances.get(name, -1) >= 0) for name in names])
    columns = {"mean": returns.mean.to(F64), "sd": returns.stddev.to(F64)}
    columns |= dict(zip(names, torch.where(solved.is_zero[solved.shown, None], at_rest, readings).T))
    notes = _mark_missing_moments(result, asked, columns) if solved.mdp is not None else []
    if solved.misses:
        columns[GOAL] = solved.misses.of_rows[solved.shown, 0]
    notes += _of_the_goal(solved, asked)
    if asked.bound is not None:
        columns["error_bound"] = result.error_bounds(asked.bound)
    if asked.intervals:
        columns |= _intervals(result, asked, notes)
    return Summary(list(result.states), {name: values.tolist() for name, values in columns.items()}, notes, asked)


def _of_the_goal(solved: Solved, asked: Asked) -> list[str]:
    if solved.misses is None:
        if solved.mdp is None or solved.mdp.missed is None:
            return []
        if may_miss(solved.mdp, solved.steps):
            return ["The goal is reached with probability 1."]
        return ["Under a horizon or a discount, a goal that is missed costs nothing."]
    missed, side = solved.misses.of_rows[solved.shown, 1], solved.misses.side
    notes = [f"{GOAL} is the chance of reaching the goal."]
    if len(missed) == 1:
        notes.append(f"The chance of missing it is {float(missed):.6g}.")
    if side and (side > 0) != asked.minimize:
        mend = "If the rewards are costs, give --minimize; if not," if side > 0 else "Otherwise"
        notes.append(f"A miss is worth {side * math.inf:g}, and so counts as the best outcome. {mend} set --missed.")
    return notes


def _intervals(result: "Result", asked: Asked, notes: list[str]) -> dict[str, Tensor]:
    with warnings.catch_warnings(record=True) as reasons:
        warnings.simplefilter("always", AccuracyWarning)
        found = {"mean": result.mean_interval()}
        found |= {level_name("q", level): result.quantile_interval(level) for level in asked.quantiles}
        found |= {name: result.cvar_interval(level, upper=is_upper) for name, (level, is_upper) in asked.tails.items()}
        found |= {name: result.cdf_interval(value) for name, value in asked.chances.items()}
    notes.append("The true values are guaranteed to lie between _low and _high.")
    notes += dict.fromkeys(f"{str(reason.message)[0].upper()}{str(reason.message)[1:]}." for reason in reasons)
    return {f"{name}_{side}": end for name, ends in found.items() for side, end in zip(("low", "high"), ends)}


def _mark_missing_moments(result: "Result", asked: Asked, columns: dict[str, Tensor]) -> list[str]:
    """Under heavy tails the particles' moments mean little, so the true ones take their place."""
    solved = result.solved
    steps = solved.steps if solved.is_horizon or result.gamma == 1 else None
    outline = Outline(solved.edges, steps, solved.final_law)
    if not outline.heavy:
        return []
    mean, variance = (moment[solved.shown] for moment in outline.moments)
    columns["mean"], columns["sd"] = mean, variance.sqrt().masked_fill(~mean.isfinite(), math.nan)
    for name, (_, is_upper) in asked.tails.items():
        end = math.inf if is_upper else -math.inf
        columns[name] = columns[name].masked_fill(mean.isnan() | (mean == end), end)
    notes = []
    for missing, what in ((~mean.isfinite(), "mean or variance"), (mean.isfinite() & variance.isinf(), "variance")):
        if count := int(missing.sum()):
            where = "every state" if count == len(mean) else f"{count} of {len(mean)} states"
            notes.append(f"The true return has no finite {what} in {where}: the rewards' tails are too heavy.")
    return notes


def as_rows(answers: Sequence[Answer]) -> tuple[list[str], list[list[Any]]]:
    """The headings and the rows. Several policies stand under each other, state by state."""
    names = list(answers[0].summary.columns)
    rows = [
        [state, *[answer.policy] * (len(answers) > 1), *(answer.summary.columns[name][row] for name in names)]
        for row, state in enumerate(answers[0].summary.states)
        for answer in answers
    ]
    return ["state", *["policy"] * (len(answers) > 1), *names], rows


def as_json(answers: Sequence[Answer]) -> dict[str, Any]:
    """Plain values. A figure that does not exist, or is infinite, is null."""
    if len(answers) > 1:
        return {"policies": [{"policy": answer.policy, **as_json([answer])} for answer in answers]}
    result, summary = answers[0].result, answers[0].summary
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
        "warnings": answers[0].warnings,
        "cvar_tails": {name: "upper" if is_upper else "lower" for name, (_, is_upper) in summary.asked.tails.items()},
        **({"draws": summary.draws, "credible": summary.credible} if summary.draws else {}),
        "states": states,
    }


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The first column flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:]))]).rstrip()
        for row in rows
    )


def legend(summary: Summary) -> list[str]:
    """What the columns' names do not say."""
    asked, lines = summary.asked, []
    for name, (level, is_upper) in asked.tails.items():
        which = f"{'best' if name.startswith('best') else 'worst'} {100 * level:g}%"
        lines.append(f"{name} is the mean of the {which}: the {'highest' if is_upper else 'lowest'} {asked.noun}s.")
    if summary.draws and summary.credible:
        lines.append(
            f"Each figure is its average over {summary.draws} draws of the parameters, and lies in its "
            f"credible interval "
            f"in {100 * summary.credible:g}% of them. sd is the spread within a run, by chance alone; "
            f"sd_between is that "
            "of the mean from draw to draw, and sd_total has both."
        )
    if asked.bound is not None:
        lines.append(f"error_bound is a guaranteed bound on each state's {asked.bound} error.")
    return lines


def formatter(summaries: Sequence[Summary], least: int = 3, grouping: str = "") -> Callable[[str, float], str]:
    """Writes a figure of a column, with the `least` decimals, or enough to tell the spread, whatever the unit."""
    spreads = [x for summary in summaries for x in summary.columns["sd"] if 0 < x < math.inf]
    spreads = spreads or [abs(x) for summary in summaries for x in summary.columns["median"] if math.isfinite(x)]
    usual = max(least, min(15, 3 - math.ceil(math.log10(max(spreads, default=0.0) or 1.0))))

    def cell(name: str, value: float) -> str:
        if name == "error_bound" and value > 0:
            return f"{value * 1.005:.3g}"  # rounded up, so that it is still a bound
        decimals = usual
        if name.startswith((CHANCE, GOAL)):
            decimals = 4 if not 0 < value < 0.01 else min(15, 2 - math.floor(math.log10(value)))
        if (
            name.endswith(("_low", "_high")) and not name.endswith(CREDIBLE) and math.isfinite(value)
        ):  # rounded outwards
            value = (math.floor if name.endswith("_low") else math.ceil)(value * 10**decimals) / 10**decimals
        return "undefined" if math.isnan(value) else f"{round(value, decimals) + 0.0:{grouping}.{decimals}f}"

    return cell


def as_text(answers: Sequence[Answer]) -> str:
    first, cell = answers[0].summary, formatter([answer.summary for answer in answers])
    count, has_names = len(first.states), len(answers) > 1
    shown = range(count) if count <= 2 * _SHOWN_ROWS else [*range(_SHOWN_ROWS - 5), *range(count - 5, count)]
    figures = [name for name in first.columns if not name.endswith(CREDIBLE)]

    def lines(answer: Answer, row: int) -> list[list[str]]:
        start = [printable(first.states[row]), *[printable(answer.policy)] * has_names]
        cells = {name: cell(name, values[row]) for name, values in answer.summary.columns.items()}
        if not first.draws:
            return [[*start, *cells.values()]]
        ends = [
            [*[""] * len(start), f"credible {word}", *(cells.get(name + end, "") for name in figures)]
            for word, end in zip(("low", "high"), CREDIBLE)
        ]
        return [[*start, "average", *(cells[name] for name in figures)], *ends]

    rows = [["state", *["policy"] * has_names, *[""] * bool(first.draws), *figures]]
    for row in shown:
        if row == count - 5 and len(shown) < count:
            rows.append(["...", *[""] * (len(rows[0]) - 1)])
        rows += [line for answer in answers for line in lines(answer, row)]
    notes = [*legend(first), *dict.fromkeys(note for answer in answers for note in answer.summary.notes)]
    if len(shown) < count:
        notes.append(f"{len(shown)} of {count} states are shown; --json or --out FILE gives all.")
    titles = [
        f"{f'{printable(answer.policy)}: ' * has_names}{count} state{'s' * (count != 1)}, gamma {result.gamma:g}; "
        f"{result.strategy}, "
        f"{result.returns.size} particles, {result.iterations} steps{'' if result.converged else ', NOT converged'}"
        for answer in answers
        for result in [answer.result]
    ]
    return "\n".join([*titles, "", aligned(rows), *([""] if notes else []), *notes])
