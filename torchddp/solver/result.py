"""What a solve returns."""

import math
import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .. import metrics
from .._tensors import F64, brief, check_memory, positive_number, to_tensor
from ..analysis import bounds, density, gradients
from ..analysis.actions import action_particles
from ..analysis.smoothed import Smoothed
from ..bellman.particles.step import KernelOptions
from ..methods.plan import Plan
from ..model import linear
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.policy import policy_edges
from ..particles import ReturnDistribution, as_levels, pin_to_zero
from .loop import Run, StepRecord, iterate
from .stopping import Stopping

# The accumulated bound replays the solve. That is skipped, for the residual bound alone, above this many particles
# moved along edges, with each step counted as at least this many.
_REPLAY_WORK, _STEP_WORK = 1 << 18, 2048


@dataclass(eq=False, repr=False)
class Result:
    """The solution of `evaluate`.

    Attributes:
        converged: whether the stopping rule was met.
        history: a `StepRecord` for each step.
        strategy: the method's name, or what `Auto` chose.
        settings: the arguments of the solve, as plain values.
        states, actions, gamma, grid_shape: those of the model.
    """

    converged: bool
    history: list[StepRecord]
    strategy: str
    settings: dict[str, Any]
    states: list[Hashable]
    actions: list[Hashable]
    gamma: float
    grid_shape: tuple[int, int] | None
    _particles: ReturnDistribution
    _idle: Tensor
    #: None after loading a result whose laws were the user's own code.
    _mdp: MDP | None
    _policy: Tensor
    #: The float64 grid, if the particles sample a smooth density on it.
    _grid: Tensor | None = None
    #: The particles one step earlier, if the steps are a horizon: one more step on these is the same return.
    _previous: ReturnDistribution | None = None
    _options: KernelOptions = field(default_factory=KernelOptions)
    _replan: Callable[[Edges], Plan] | None = None
    _bounds: dict[str, Tensor] = field(default_factory=dict)
    #: With gradients: the edges, the returns, and the particles that the next step starts from.
    _tracked: tuple[Edges, ReturnDistribution, ReturnDistribution] | None = None

    def __repr__(self) -> str:
        return (
            f"Result({len(self.states)} states, strategy={self.strategy!r}, size={self._particles.atoms.shape[1]}, "
            f"iterations={self.iterations}, converged={self.converged})"
        )

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def _model(self) -> MDP:
        if self._mdp is None:
            raise ValueError(
                "this result was saved from a model with a law of your own, and files hold no code; only .returns and "
                "bounds computed before saving are there. Solve again, with initial=result to start from it"
            )
        return self._mdp

    @cached_property
    def _edges(self) -> Edges:
        return policy_edges(self._model, self._policy, checked=True).merged().to(self._idle.device)

    @cached_property
    def _pinned(self) -> ReturnDistribution:
        return pin_to_zero(self._particles, self._idle)

    @cached_property
    def returns(self) -> ReturnDistribution:
        """The particles of every state."""
        particles = self._tracked[1] if self._tracked else self._pinned
        return ReturnDistribution.unchecked(particles.atoms, particles.probs, self.states)

    @cached_property
    def smoothed(self) -> Smoothed:
        """The best continuous reading: one Bellman step on the particles, with the rewards exact."""
        tracked = self._tracked and (self._tracked[0].listed, self._tracked[2])
        later = self._previous or self._particles
        return Smoothed(self._edges, later, self._grid, self._options, self.returns, tracked)

    def action_returns(self) -> ReturnDistribution:
        """The return of taking each action and following the policy after it: batch shape (S, A).

        It is 0 at terminal states, and NaN for an action that does not exist in its state.
        """
        mdp, later, device = self._model, self._previous or self._particles, self._idle.device
        size = 2 * later.probs.element_size() * later.probs.numel() * mdp.num_actions
        check_memory(size, device, "action_returns()", "solve with a smaller size=")
        raw = mdp.action_edges().to(device)
        edges = raw.ending_in(self._idle).merged()
        with torch.no_grad():
            particles = pin_to_zero(action_particles(edges, later, self._grid, self._options), edges.idle)
        if self._tracked and torch.is_grad_enabled():
            particles = gradients.through_step(raw, self._tracked[2], particles)
        atoms, missing = particles.atoms, (~mdp.available & ~mdp.terminal[:, None]).to(device).reshape(-1, 1)
        if bool(missing.any()):
            atoms = atoms.masked_fill(missing, math.nan)
        shape = (*mdp.available.shape, -1)
        return ReturnDistribution.unchecked(atoms.reshape(shape), particles.probs.reshape(shape), self.states)

    @cached_property
    def _is_horizon(self) -> bool:
        """True if the whole return does not exist, so that the steps can only mean a horizon."""
        return self._edges.gamma == 1 and bool(linear.never_ends(self._edges).any())

    def error_bound(
        self, metric: str = "wasserstein", *, density_bound: float | None = None, horizon: bool = False
    ) -> float:
        """A number that is never below the largest error of `.returns` over the states; inf if there is none.

        Args:
            metric: "wasserstein" (order 1), "cramer" or "kolmogorov".
            density_bound: for "kolmogorov", a bound on the true densities that you know. By default it is derived
                from the model where the paper's criteria give one.
            horizon: compare with the sum of the first `iterations` rewards instead of the whole return. This is
                implied where gamma is 1 and the policy may never end.
        """
        return float(self.error_bounds(metric, density_bound=density_bound, horizon=horizon).max())

    @torch.no_grad()
    def error_bounds(
        self, metric: str = "wasserstein", *, density_bound: float | None = None, horizon: bool = False
    ) -> Tensor:
        """`error_bound` for each state: shape (S,), in float64."""
        if metric not in (*bounds.ORDERS, "kolmogorov"):
            raise ValueError(f"unknown metric {brief(metric)}; use 'wasserstein', 'cramer' or 'kolmogorov'")
        key = f"{metric}, horizon" if horizon else metric
        if metric == "kolmogorov" and density_bound is not None:
            return self._kolmogorov(self._idle * 0.0 + positive_number(density_bound, "density_bound"), horizon)
        if key not in self._bounds:
            horizon = horizon or self._is_horizon
            if metric != "kolmogorov":
                self._bounds[key] = self._integral_bound(metric, horizon)
            else:
                peak = density.density_bound(self._edges)
                self._bounds[key] = self._kolmogorov(peak + math.inf if horizon else peak, horizon)
        return self._bounds[key].clone()

    def _kolmogorov(self, peak: Tensor, horizon: bool) -> Tensor:
        if not bool(peak.isfinite().any()):
            return torch.full_like(peak, math.inf, dtype=F64).masked_fill(self._idle, 0.0)
        wasserstein, cramer = (self.error_bounds(metric, horizon=horizon) for metric in bounds.ORDERS)
        return bounds.kolmogorov_bound(wasserstein, cramer, peak.to(F64)).masked_fill(self._idle, 0.0)

    def _integral_bound(self, metric: str, horizon: bool) -> Tensor:
        edges, order = self._edges, bounds.ORDERS[metric]
        work = sum(max(_STEP_WORK, record.size * len(edges)) for record in self.history)
        bound = edges.prob.new_full((edges.rows,), math.inf)
        if not horizon:
            bound = bounds.residual_bound(edges, self._pinned, order)
        if self._replan and (horizon or (work <= _REPLAY_WORK and bool(bound.isfinite().any()))):
            bound = torch.minimum(bound, self._accumulated_bound(self._replan(edges), order, horizon))
        # Weights that do not quite sum to 1 may be read with or without rescaling.
        atoms, probs = self._pinned.atoms, self._pinned.probs
        slack = (probs.sum(1, dtype=F64) - 1).abs() * (atoms[:, -1] - atoms[:, 0]).to(F64) ** (1 / order)
        return (bound + slack).masked_fill(self._idle, 0.0)

    def _accumulated_bound(self, plan: Plan, order: int, horizon: bool) -> Tensor:
        """The paper's accumulated projection error. The solve is run again, so that only who asks pays."""
        edges, run = self._edges, Run.begin(plan, Stopping(plan, self.iterations))
        start = pin_to_zero(run.particles, self._idle)
        if horizon:
            errors = metrics.birnbaum_orlicz(start, plan.problem.initial or edges.prob.new_zeros(()), order)
        else:
            errors = bounds.residual_bound(edges, start, order)

        def add(run: Run, before: ReturnDistribution, change: Tensor) -> None:
            nonlocal errors
            after, before = pin_to_zero(run.particles, self._idle), pin_to_zero(before, self._idle)
            errors = bounds.step_distance(edges, after, before, order) + bounds.carry(edges, errors, order)

        iterate(run, [add])
        # A method of the user's need not repeat itself exactly.
        return errors + metrics.birnbaum_orlicz(pin_to_zero(run.particles, self._idle), self._pinned, order)

    def mean_interval(self) -> tuple[Tensor, Tensor]:
        """Bounds (S,) on the true mean, from the Wasserstein bound."""
        return self.cvar_interval(1.0)

    def cvar_interval(self, alpha: float, *, upper: bool = False) -> tuple[Tensor, Tensor]:
        """Bounds (S,) on the true CVaR, from the Wasserstein bound."""
        alpha_tensor = as_levels(alpha, "alpha", self._idle.device)
        value = self._pinned.to(dtype=F64).cvar(alpha_tensor, upper=upper)
        margin = self.error_bounds("wasserstein") / alpha_tensor
        return value - margin, value + margin

    @cached_property
    def _criteria(self) -> density.DensityCriteria:
        return density.criteria(self._edges)

    def density_width(self) -> Tensor:
        """The half-width (S,) that minimises `density_error_bound`; a rule of thumb where there is no such bound."""
        tau, constant = self._criteria.holder_exponent, self._criteria.holder_constant
        best = (self.error_bounds("kolmogorov") / (tau * constant)) ** (1 / (1 + tau))
        return torch.where(best.isfinite() & (best > 0), best, 2 * self.smoothed._bandwidth[:, 0])

    def _width(self, width: Any) -> Tensor:
        if width is None:
            return self.density_width()
        width = to_tensor(width, "width", self._idle.device)
        if width.shape not in ((), self._idle.shape) or not bool(((width > 0) & width.isfinite()).all()):
            raise ValueError("width must be above 0: one number, or one for each state")
        return width

    def density(self, value: Any, width: Any = None) -> Tensor:
        """The paper's estimate (F(x + width) - F(x - width)) / (2 width) from the particles."""
        x, width = to_tensor(value, "value", self._idle.device), self._width(width)
        gap = self.returns.cdf(x + width) - self.returns.cdf(x - width)
        return gap / (2 * width).to(gap.dtype)

    def density_error_bound(self, width: Any = None) -> float:
        """A bound on the largest error of `density`, over all points and all states whose return is not just 0."""
        width, criteria = self._width(width), self._criteria
        errors = self.error_bounds("kolmogorov") / width + criteria.holder_constant * width**criteria.holder_exponent
        return float(errors.masked_fill(self._idle, 0.0).max())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically and without pickle, that `torchddp.load` reads on any device."""
        from .storage import save  # storage builds Results

        save(self, path)
