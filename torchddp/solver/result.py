"""What a solve returns."""

import math
import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.extras import require
from .._core.precision import full_precision
from .._core.tensors import CPU, F64, ROUNDING, brief, positive_number, resolve_device, to_tensor
from .._core.warnings import far_tails_quietly
from ..analysis import arrival, density_estimate
from ..analysis.actions import action_returns
from ..analysis.smoothed import Smoothed
from ..certify import distances, intervals, promise
from ..certify.solved import Solved
from ..certify.sums import Interval
from ..io.report import Asked, summarise
from ..io.saved import results as files
from ..laws.distribution import ReturnDistribution, as_levels, rows_last
from ..laws.missing import MayMiss, SmoothedMayMiss
from .driver import StepRecord

if TYPE_CHECKING:
    import pandas


@dataclass(eq=False, repr=False)
class Result:
    """The solution of `evaluate`. Its methods only name the functions of `analysis/` and `certify/`.

    Attributes:
        converged: whether the stopping rule, or Auto's accuracy, was met.
        history: a `StepRecord` for each step.
        strategy: the method's name, or the strategies that `Auto` used.
        settings: the arguments of the solve, as plain values.
        states: the labels of the states that are reported.
        actions, gamma, grid_shape: those of the model.
        solved, again: for the library's own use, and free to change: the solution, and a call that repeats the solve.
    """

    converged: bool
    history: list[StepRecord]
    strategy: str
    settings: dict[str, str | float | None]
    states: list[Hashable]
    actions: list[Hashable]
    gamma: float
    grid_shape: tuple[int, int] | None
    solved: Solved
    again: Callable[..., object] | None = None

    def __repr__(self) -> str:
        return (
            f"Result({len(self.states)} states, strategy={self.strategy!r}, size={self.returns.size}, "
            f"iterations={self.iterations}, converged={self.converged})"
        )

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def accuracy(self) -> Tensor:
        """Each state's error (S,) in the terms of Auto's promise, in float64; inf where none was computed.

        The paper's methods, an interrupted solve and files of formats 1 and 2 have none; `error_bounds` serves them.
        """
        solved = self._checked()
        known = torch.where(solved.idle, 0.0, math.inf).to(F64) if solved.accuracy is None else solved.accuracy
        return (known + solved.misses.error if solved.misses else known)[solved.shown]

    @property
    def proved(self) -> Tensor:
        """For each state (S,), whether `accuracy` is a proved bound, and not a measurement.

        A smooth law is proved by `Auto(prove=True)`, or once it has been asked for an interval.
        """
        solved = self._checked()
        return (solved.idle if solved.proved is None else solved.proved)[solved.shown]

    @full_precision()
    def _checked(self) -> Solved:
        if promise.is_due(self.solved):
            promise.prove(self.solved)
        return self.solved

    @cached_property
    def returns(self) -> ReturnDistribution:
        """The return of every state."""
        solved = self.solved
        rows = None if solved.scope is None else solved.shown
        returns = solved.whole_returns(rows) if solved.tracked is None else solved.tracked.returns[solved.shown]
        returns.labels = self.states
        return returns

    @cached_property
    def smoothed(self) -> Smoothed | SmoothedMayMiss:
        """The finest continuous reading of the same laws, with a density."""
        if bool(self.solved.stepped.any()):
            _ = self.solved.model
        if misses := self.solved.infinite_misses:
            return SmoothedMayMiss(partial(Smoothed, self.solved), self.solved.shown, misses, self.states)
        return Smoothed(self.solved, self.solved.shown, self.states)

    @full_precision()
    def action_returns(self) -> ReturnDistribution:
        """The return of taking each action and following the policy after it: batch shape (S, A).

        It is 0 at terminal states, and NaN for an action that does not exist in its state.
        """
        returns, scope = action_returns(self.solved), self.solved.scope
        if misses := self.solved.infinite_misses:
            returns = MayMiss(returns, misses.of_pairs[scope.start.states] if scope else misses.of_pairs, misses.side)
        returns.labels = self.states
        return returns

    def error_bound(
        self, metric: str = "wasserstein", *, density_bound: float | None = None, horizon: bool = False
    ) -> float:
        """A number that is never below the largest error of `.returns` over the states; inf if there is none.

        Args:
            metric: "wasserstein" (order 1), "cramer" or "kolmogorov".
            density_bound: for "kolmogorov", a bound on the true densities that you know. By default it is derived
                from the model where the paper's criteria give one.
            horizon: compare with the sum of the first `iterations` rewards instead of the whole return. This is
                implied by `horizon=`, and where gamma is 1 and the policy may never end.
        """
        return float(self.error_bounds(metric, density_bound=density_bound, horizon=horizon).max())

    @torch.no_grad()
    def error_bounds(
        self, metric: str = "wasserstein", *, density_bound: float | None = None, horizon: bool = False
    ) -> Tensor:
        """`error_bound` for each state: shape (S,), in float64."""
        if metric not in distances.METRICS:
            raise ValueError(f"unknown metric {brief(metric)}; use 'wasserstein', 'cramer' or 'kolmogorov'")
        peak = None if density_bound is None else positive_number(density_bound, "density_bound")
        solved = self.solved
        steps = self.iterations if solved.steps is None else solved.steps
        bounds = distances.error_bounds(solved, metric, steps if horizon else solved.meant_steps, peak)
        if misses := solved.infinite_misses:
            # The least error in an atom at infinity makes an integral diverge.
            more = 3 * misses.error[solved.shown] + ROUNDING if metric == "kolmogorov" else math.inf
            bounds = torch.where(misses.of_rows[solved.shown, 1] > 0, bounds + more, bounds)
        return bounds

    def mean_interval(self, *, width: float | None = None) -> Interval:
        """Bounds (S,) on the true mean. It warns if they are more than `width` apart."""
        low, high = intervals.mean_interval(self.solved)
        intervals.report(low[:, None], high[:, None], positive_number(width or math.inf, "width"), self.states)
        if misses := self.solved.infinite_misses:
            has_atom = misses.of_rows[self.solved.shown, 1] > 0
            low, high = (end.masked_fill(has_atom, misses.side * math.inf) for end in (low, high))
        return low, high

    def _interval(self, kind: str, values: Tensor, width: float | None) -> Interval:
        solved = self.solved
        given = partial(intervals.interval, solved, kind, width=width, labels=self.states)
        if (misses := solved.infinite_misses) is None:
            return given(values)
        rows_last(values, solved.shown.shape)
        lowest, highest = intervals.support_of(solved)
        low, high = (values.new_tensor(end, dtype=F64) for end in (min(lowest, 0.0), max(highest, 0.0)))
        return arrival.interval(kind, values, misses, solved.shown, given, (low, high))

    def cvar_interval(self, alpha: object, *, upper: bool = False, width: float | None = None) -> Interval:
        """Bounds (S,) on the true CVaR, refined until they are at most `width` apart."""
        levels = as_levels(alpha, "alpha", self.solved.device)
        if not bool((levels > 0).all()):
            raise ValueError("alpha must be above 0")
        return self._interval("upper cvar" if upper else "cvar", levels, width)

    def quantile_interval(self, alpha: object, *, width: float | None = None) -> Interval:
        """Bounds (S,) on the true quantile at the level `alpha`, refined until they are at most `width` apart."""
        levels = as_levels(alpha, "alpha", self.solved.device)
        return self._interval("quantile", levels, width)

    def cdf_interval(self, value: object, *, width: float | None = None) -> Interval:
        """Bounds on the true P(return <= value), which broadcasts as in `returns.cdf`."""
        return self._interval("cdf", to_tensor(value, "value", self.solved.device), width)

    def density_width(self) -> Tensor:
        """The half-width (S,) that minimises `density_error_bound`; a rule of thumb where there is no such bound."""
        return density_estimate.half_width(self.solved, None)

    def density(self, value: object, width: object = None) -> Tensor:
        """The paper's estimate (F(x + width) - F(x - width)) / (2 width) from `.returns`."""
        x, half = to_tensor(value, "value", self.solved.device), density_estimate.half_width(self.solved, width)
        with far_tails_quietly():
            gap = self.returns.cdf(x + half) - self.returns.cdf(x - half)
        return gap / (2 * half).to(gap.dtype)

    def density_error_bound(self, width: object = None) -> float:
        """A bound on the largest error of `density`, over all points and all states whose return is not just 0."""
        return density_estimate.error_bound(self.solved, density_estimate.half_width(self.solved, width))

    def to_frame(
        self,
        quantiles: Sequence[float] = Asked.quantiles,
        cvar: Sequence[float] = Asked.cvar,
        *,
        at_most: Sequence[float] = (),
        minimize: bool = False,
        side: str = "worst",
        intervals: bool = False,
    ) -> "pandas.DataFrame":
        """The command's table, with the states as its index. It needs the `pandas` extra.

        Args:
            quantiles, cvar: levels, which become columns such as `q95` and `cvar05`.
            at_most: values x, for columns of P(return <= x).
            minimize: the returns are costs, so the worst share is the highest.
            side: the CVaR of the "worst" share, the "best", or "both".
            intervals: add guaranteed intervals.
        """
        frames = require("pandas", "pandas")
        if side not in ("worst", "best", "both"):
            raise ValueError(f"side is {brief(side)}; use 'worst', 'best' or 'both'")
        lists = (to_tensor(x, "levels and values").reshape(-1).tolist() for x in (quantiles, cvar, at_most))
        levels, shares, values = lists
        summary = summarise(self, Asked(levels, shares, values, minimize, side, intervals=intervals))
        return frames.DataFrame(summary.columns, frames.Index(summary.states, name="state", tupleize_cols=False))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically and without pickle, that `torchddp.load` reads on any device."""
        files.write(path, {name: getattr(self, name) for name in files.FACTS}, self._checked())


def load(path: str | os.PathLike[str], device: object = None) -> Result:
    """Read a file that `Result.save` wrote, onto `device` (the CPU by default).

    Raises:
        ValueError: if the file is damaged, or comes from a newer release.
    """
    facts, solved = files.read(path, resolve_device(device, CPU))
    facts["history"] = [StepRecord(*record) for record in facts["history"]]
    return Result(**facts, solved=solved)
