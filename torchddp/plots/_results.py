"""Pictures of one result."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import metrics
from .._core.tensors import F64, to_tensor
from .._core.warnings import far_tails_quietly
from ..agents import Score
from ..analysis.smoothed import Smoothed
from ..certify.intervals import cdf_band
from ..io.model_files import by_text, find_label
from ..io.report import Asked, summarise
from ..laws.base import all_particles
from ..laws.distribution import ReturnDistribution, pin_to_zero
from ..methods.plan import Tick
from ..solver.driver import Solver
from ..solver.result import Result
from ._figures import figure_and_axes, plain, subplots

_MAX_CURVES, _POINTS = 6, 601
# Beyond this many interquartile ranges from the median, the 0.5% quantile makes a linear axis useless.
_HEAVY = 6.0


def _chosen(result: Result, states: Sequence[Any] | None) -> list[int]:
    if states is None:
        live = (~result.solved.is_zero[result.solved.shown]).nonzero()[:, 0].tolist() or [0]
        return [live[i] for i in np.unique(np.linspace(0, len(live) - 1, _MAX_CURVES).round().astype(int))]
    labels = by_text(result.states)
    return [result.states.index(find_label(state, labels, "state")) for state in states]


def _x_axis(ax: Any, returns: ReturnDistribution, logarithmic: bool) -> Tensor:
    """Points to draw at. Under heavy tails the axis turns logarithmic outside the bulk, or shows only the bulk."""
    low, lower, median, upper, high = returns.quantile([0.005, 0.25, 0.5, 0.75, 0.995]).detach().to("cpu", F64)
    width = float(upper.max() - lower.min())
    start, stop = float(low.min()), float(high.max())
    is_heavy = width > 0 and max(stop - float(median.max()), float(median.min()) - start) > _HEAVY * width
    ax.set_xlabel("return")
    if is_heavy and logarithmic and float(median.abs().min()) < 3 * width:
        ax.set_xscale("asinh", linear_width=width)
        ticks = [sign * 10.0**power for power in range(math.ceil(math.log10(width / 1.5)), 40) for sign in (-1, 1)]
        ax.set_xticks([tick for tick in (0.0, *ticks) if start <= tick <= stop])
        ax.xaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        return width * torch.linspace(math.asinh(start / width), math.asinh(stop / width), _POINTS, dtype=F64).sinh()
    if is_heavy:
        start, stop = max(start, float(lower.min()) - 3 * width), min(stop, float(upper.max()) + 3 * width)
    margin = 0.08 * (stop - start) or 1.0
    return torch.linspace(start - margin, stop + margin, _POINTS, dtype=F64)


@torch.no_grad()
@far_tails_quietly()
def _curves(result: Result, states: Sequence[Any] | None, ax: Any, is_density: bool, band: bool = False) -> Any:
    figure, ax = figure_and_axes(ax)
    chosen = _chosen(result, states)
    solved = result.solved
    rows = solved.shown[chosen]
    returns, smoothed = solved.returns(rows), Smoothed(solved, rows)
    x = _x_axis(ax, returns, logarithmic=not is_density)[:, None]
    is_smooth = solved.mdp is not None and not solved.edges.is_discrete
    misses = solved.infinite_misses
    reached, missed = misses.of_rows[rows].unbind(1) if misses else x.new_tensor([1.0, 0.0]).expand(len(rows), 2).T
    below = missed * (misses is not None and misses.side < 0) * (not is_density)
    if not is_density:
        y = (smoothed if is_smooth else returns).cdf(x)
    elif is_smooth:
        y = smoothed.log_prob(x).exp()
    else:
        width = float(x[-1] - x[0]) / 100
        y = (returns.cdf(x + width) - returns.cdf(x - width)) / (2 * width)
    for row, state, curve, base, share, lost in zip(rows, chosen, y.T, *(v.tolist() for v in (below, reached, missed))):
        label = f"state {plain(result.states[state])}" + f", misses the goal with {lost:.3g}" * (lost > 0)
        (line,) = ax.plot(x[:, 0].numpy(), base + share * curve.cpu().numpy(), label=label)
        if band:
            ends = cdf_band(solved, row[None], x.T.to(solved.device))
            low, high = (base + share * end[0].cpu().numpy() for end in ends)
            ax.fill_between(x[:, 0].numpy(), low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set_ylabel("probability of at most this" if not is_density else "density" if is_smooth else "density (binned)")
    ax.grid(alpha=0.3)
    ax.legend()
    if states is None and len(chosen) < (live := int((~solved.is_zero[solved.shown]).sum())):
        ax.set_title(f"{len(chosen)} of {live} states; the others are left out", fontsize=10)
    return figure


def cdf(result: Result, states: Sequence[Any] | None = None, *, band: bool = False, ax: Any = None) -> Any:
    """The CDFs of `states` (labels), by default up to six; with `band`, inside their guaranteed intervals."""
    return _curves(result, states, ax, is_density=False, band=band)


def density(result: Result, states: Sequence[Any] | None = None, *, ax: Any = None) -> Any:
    """The densities of `states`, over the bulk of their mass."""
    return _curves(result, states, ax, is_density=True)


def convergence(result: Result, truth: Any = None) -> Any:
    """Error and size against steps and time.

    The error shown is the change in each step. With `truth` (a law or distribution for each state), the solve is run
    again to add its Kolmogorov error.
    """
    if not result.history:
        raise ValueError("the result has no steps to draw")
    steps, sizes, changes, times = np.array(result.history).T
    errors = {"change in the step (Wasserstein)": np.where(changes > 0, changes, np.nan)}
    if truth is not None:
        errors["error (Kolmogorov)"] = _errors_by_step(result, truth)
    figure, axes = subplots(2, 2, figsize=(8, 5), sharex="col", sharey="row")
    for (top, bottom), x, name in zip(axes.T, (steps, times.cumsum()), ("step", "seconds")):
        for label, y in errors.items():
            top.semilogy(x, y, marker=".", markersize=3, label=label)
        bottom.semilogy(x, sizes, drawstyle="steps-pre", color="tab:green")
        bottom.set_xlabel(name)
    axes[0, 0].set_ylabel("error")
    axes[0, 0].legend()
    axes[1, 0].set_ylabel("particles a state")
    for ax in axes.flat:
        ax.grid(alpha=0.3)
    return figure


def _errors_by_step(result: Result, truth: object) -> np.ndarray:
    """NaN at the steps of a strategy that has no law before its end."""
    if result.again is None:
        raise ValueError("the error against truth= needs a result that was solved here, not one from a file")
    solved, found = result.solved, np.full(result.iterations, np.nan)

    def measure(solver: Solver, tick: Tick) -> None:
        if tick.draft is not None and len(tick.draft) == len(solved.idle) and len(solver.history) <= len(found):
            draft = pin_to_zero(all_particles(tick.draft, solved.reading.spacing), solved.idle)
            found[len(solver.history) - 1] = float(metrics.kolmogorov(draft[solved.shown], truth).max())

    result.again(observers=[measure])
    found[-1] = float(metrics.kolmogorov(result.returns, truth).max())
    return found


def _statistic(result: Result, name: str, minimize: bool) -> list[float]:
    if level := re.fullmatch(r"(q|cvar)(\d{1,2}(?:\.\d+)?)", name):
        levels = [float(level[2]) / 100]
        asked = Asked(levels if level[1] == "q" else [], levels if level[1] == "cvar" else [], minimize=minimize)
        summary = summarise(result, asked)
        return list(summary.columns.values())[-1]
    if name not in ("mean", "sd", "median"):
        raise ValueError(f"unknown statistic {name!r}; use mean, sd, median, or a percentage as in q95 or cvar05")
    return summarise(result, Asked([], [])).columns[name]


def heatmap(
    result: Result,
    statistic: Any = "mean",
    *,
    shape: tuple[int, int] | None = None,
    minimize: bool = False,
    ax: Any = None,
) -> Any:
    """A statistic over a grid world, with terminal cells in grey.

    `statistic` is "mean", "sd", "median", a name such as "q95" or "cvar05", values (S,), or a function of the returns.
    With `minimize` the returns are costs, and a CVaR is that of the highest.
    """
    shape = shape or result.grid_shape
    if shape is None or math.prod(shape) != len(result.states):
        raise ValueError(f"the {len(result.states)} states are not known as a grid; give its shape as rows and columns")
    name = statistic if isinstance(statistic, str) else "value"
    given = _statistic(result, name, minimize) if isinstance(statistic, str) else statistic
    values = to_tensor(given(result.returns) if callable(given) else given, "statistic").detach().cpu()
    if values.shape != (len(result.states),):
        raise ValueError(f"the statistic has shape {tuple(values.shape)}; it needs one value a state")
    values = values.masked_fill(result.solved.is_zero[result.solved.shown].cpu(), math.nan)
    if not bool(values.isfinite().any()):
        raise ValueError(f"no state has a finite {name}; under heavy tails draw the median or a quantile")
    figure, ax = figure_and_axes(ax)
    ax.set_facecolor("0.8")
    figure.colorbar(ax.imshow(values.reshape(shape).numpy()), ax=ax, label=f"{name} of the return")
    ax.set(xlabel="column", ylabel="row")
    ax.locator_params(integer=True)
    return figure


@far_tails_quietly()
def agent(score: Score, pairs: Sequence[tuple[int, int]] | None = None) -> Any:
    """Learned against true CDFs for `pairs` of state and action indices; by default up to six."""
    scored = score.scored.nonzero().tolist() if pairs is None else pairs
    if pairs is None:
        pairs = [scored[i] for i in np.unique(np.linspace(0, len(scored) - 1, _MAX_CURVES).round().astype(int))]
    columns = min(3, len(pairs))
    rows = -(-len(pairs) // columns)
    figure, axes = subplots(rows, columns, figsize=(3.3 * columns, 2.7 * rows), sharey=True, squeeze=False)
    for ax, (state, action) in zip(axes.flat, pairs):
        truth, learned = score.truth[state, action], score.learned[state, action]
        x = _x_axis(ax, truth, logarithmic=True)
        ax.plot(x.numpy(), truth.cdf(x).cpu().numpy(), label="true")
        ax.plot(x.numpy(), learned.cdf(x).cpu().numpy(), label="learned")
        ax.set_title(f"state {state}, action {action}: Cramér {score.cramer[state, action]:.3f}", fontsize=10)
    for ax in axes.flat[len(pairs) :]:
        ax.set_axis_off()
    if len(pairs) < len(scored):
        figure.suptitle(f"{len(pairs)} of {len(scored)} pairs; the others are left out", fontsize=10)
    axes[0, 0].legend()
    return figure
