"""Checking the arguments of a solve before any work starts."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import brief, positive_number, resolve_device, resolve_dtype, whole_number
from ..analysis import arrival
from ..bellman.particles.step import KERNELS, KernelOptions
from ..laws.distribution import ReturnDistribution
from ..laws.missing import Misses
from ..laws.spacing import tail_levels
from ..methods.auto import Auto
from ..methods.base import Method
from ..methods.plan import Problem
from ..metrics._sides import normal_form
from ..model import linear
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.missing import stuck_states
from ..model.policy import check_ends, ordinary, own_horizon, policy_edges
from ..model.scope import DRAWN, Scope, Start
from ..model.steps import Planned, paying_once

# A continuous initial law becomes this many particles a state, or fewer where the states are many.
_INITIAL_SIZE, _INITIAL_ELEMENTS = 4096, 1 << 24


@dataclass(frozen=True)
class Settings:
    """The arguments that do not depend on the model."""

    method: Method
    iterations: int | None
    tol: float | None
    time_limit: float | None
    options: KernelOptions
    device: object
    dtype: torch.dtype
    horizon: int | None

    @classmethod
    def checked(
        cls,
        method: object = None,
        iterations: object = None,
        tol: object = None,
        time_limit: object = None,
        kernel: str = "auto",
        compile: bool = False,
        device: object = None,
        dtype: object = None,
        horizon: object = None,
    ) -> "Settings":
        if isinstance(method, type) and issubclass(method, Method):
            method = method()
        if method is not None and not isinstance(method, Method):
            raise ValueError(f"method is {brief(method)}; use Auto(), PPA(), ADP(), QSP(), QDP(), CDP() or a Method")
        if kernel not in KERNELS:
            raise ValueError(f"kernel is {brief(kernel)}; use 'auto', 'direct' or 'fast'")
        if horizon is not None and iterations is not None and horizon != iterations:
            raise ValueError(f"horizon is {brief(horizon)}, which sets the steps; leave iterations= out")
        return cls(
            method or Auto(),
            None if iterations is None else whole_number(iterations, "iterations", 0),
            None if tol is None else positive_number(tol, "tol"),
            None if time_limit is None else positive_number(time_limit, "time_limit"),
            KernelOptions(kernel, bool(compile)),
            device,
            resolve_dtype(dtype),
            None if horizon is None else whole_number(horizon, "horizon", 0),
        )

    def steps(self, gamma: float) -> int | None:
        """The number of rewards that are summed, if not all."""
        if self.horizon is not None:
            return self.horizon
        # With a tolerance, `iterations` only limits the steps, unless there is no discount.
        return self.iterations if self.tol is None or gamma == 1 else None

    def problem(self, edges: Edges, initial: ReturnDistribution | None, gamma: float) -> Problem:
        initial = initial and ReturnDistribution.unchecked(initial.atoms.detach(), initial.probs.detach())
        steps, iterations = self.steps(gamma), self.iterations if self.horizon is None else self.horizon
        if self._skips_horizon(edges):
            return Problem(edges, self.dtype, self.options, None, self.tol, self.time_limit, far_horizon=self.horizon)
        is_horizon = self.horizon is not None or (steps is not None and gamma == 1)
        return Problem(
            edges, self.dtype, self.options, iterations, self.tol, self.time_limit, initial, steps, is_horizon
        )

    def _skips_horizon(self, edges: Edges) -> bool:
        """The paper's methods are about their steps, so they take all that they can."""
        longest = LIMITS.plain_horizon if isinstance(self.method, Auto) else LIMITS.steps
        return self.horizon is not None and self.horizon > longest and linear.never_reached(edges, self.horizon)

    def describe(self) -> dict[str, str | float | None]:
        plain = {name: getattr(self, name) for name in ("iterations", "tol", "time_limit")}
        plain = {name: None if value == math.inf else value for name, value in plain.items()}
        plain |= {} if self.horizon is None else {"horizon": self.horizon}
        return {"method": repr(self.method), **plain, "kernel": self.options.kernel, "dtype": str(self.dtype)[6:]}


@dataclass(frozen=True)
class Task:
    """One model under one policy. `edges` and `initial` cover the scope, and keep their gradients."""

    mdp: MDP
    policy: Tensor
    edges: Edges
    initial: ReturnDistribution | None
    scope: Scope | None
    needs_grad: bool
    #: That of the states that are reported.
    grid_shape: tuple[int, int] | None = None
    #: True if `mdp` itself ends the return at the horizon.
    has_horizon: bool = False
    #: Set if `mdp` pays at once a law that was carried forward.
    played: Literal["exact", "estimate"] | None = None
    #: Set if the policy may miss the model's goal. `mdp` and `policy` are then those of `analysis/arrival.py`.
    misses: Misses | None = None

    @classmethod
    def checked(cls, mdp: object, policy: object, initial: object, settings: Settings, start: object = None) -> "Task":
        if not isinstance(mdp, MDP):
            raise ValueError(f"expected an MDP, not {brief(mdp)}")
        if isinstance(policy, Method):
            raise ValueError(f"{policy!r} stands where the policy belongs; pass it as method=")
        device, steps, count = resolve_device(settings.device, mdp.device), settings.steps(mdp.gamma), mdp.num_states
        mdp.check_horizon(steps)
        if start is None and isinstance(policy, Planned) and (own := policy.start or mdp.start_distribution):
            start = own if len(own) > 1 else list(own)
        first = None if start is None else Start.checked(start, mdp.lazy_states, device)
        has_final = initial is not None and (steps is not None or own_horizon(mdp, policy) is not None)
        plain = ordinary(mdp, policy, settings.horizon, first.states if first else None, has_final)
        if plain is None:
            assert isinstance(policy, Planned)
            return cls._played(mdp, policy, first, initial, settings)
        grid_shape, (mdp, table, has_horizon), scope = None if first else mdp.grid_shape, plain, None
        if first is None and mdp.num_states > count:
            first = Start(torch.arange(count, device=device))
        misses = None
        if (stuck := stuck_states(mdp, table, steps)) is not None:
            mdp, table, misses = arrival.arrival(mdp, table, stuck)
            misses = misses.to(device)
        edges = policy_edges(mdp, table, checked=True, has_final=initial is not None and steps is not None).to(device)
        given = initial_law(initial, count, device, settings.dtype)
        if first is not None:
            scope = Scope.of(edges, first)
            misses, scope = (None, scope) if misses is None else arrival.within(misses, scope)
            edges, given = scope.applied(edges), given and given[scope.origin % count]
            if steps == 0 and given is not None and scope.start.weights is not None:
                raise ValueError(
                    "with no steps, the return from a start distribution is initial.mix(weights); use that"
                )
        if steps is None:
            check_ends(mdp, edges, scope.origin if scope else None)
        is_tracked = edges.requires_grad
        if is_tracked and torch.is_grad_enabled() and (names := edges.rewards.opaque_to_grad):
            raise ValueError(
                f"the parameters of {names[0]} require grad, but only built-in families can be differentiated; "
                "detach them, or build the law from built-in ones by shifting, scaling and mixing"
            )
        has_grad = is_tracked or (given is not None and (given.atoms.requires_grad or given.probs.requires_grad))
        return cls(
            mdp, table, edges, given, scope, torch.is_grad_enabled() and has_grad, grid_shape, has_horizon, None, misses
        )

    @classmethod
    def _played(cls, mdp: MDP, policy: Planned, first: Start | None, initial: object, settings: Settings) -> "Task":
        """A policy that goes by the reward so far is played forward. The task is a model that pays that law at once."""
        if not isinstance(settings.method, Auto) or settings.tol or settings.iterations is not None:
            raise ValueError("the policy goes by the reward so far, so it takes no method=, tol= or iterations=")
        if settings.horizon == 0:
            raise ValueError("the policy goes by the reward so far, so it needs a horizon of at least 1")
        first = first or Start(torch.arange(mdp.num_states, device=mdp.device))
        states, weights = first.states.to(mdp.device), None if first.weights is None else first.weights.to(mdp.device)
        edges, is_exact = policy.played(mdp, states, weights, settings.horizon or own_horizon(mdp, policy), initial)
        edges, misses = arrival.without_infinity(edges)
        task = cls.checked(paying_once(first.labels(mdp.lazy_states), edges, mdp.gamma), None, None, settings)
        return replace(
            task,
            has_horizon=True,
            played="exact" if is_exact else "estimate",
            misses=misses and misses.to(task.edges.device),
        )

    def label(self, row: int) -> Hashable:
        if self.scope is None:
            return self.mdp.lazy_states[row]
        return self.mdp.lazy_states[int(self.scope.kept[row])] if row < len(self.scope.kept) else DRAWN


def initial_law(initial: object, states: int, device: torch.device, dtype: torch.dtype) -> ReturnDistribution | None:
    if initial is None:
        return None
    try:
        source = normal_form(getattr(initial, "returns", initial))
    except ValueError as error:
        raise ValueError(f"initial: {error}") from error
    if tuple(source.batch_shape) not in ((), (1,), (states,)):
        raise ValueError(f"initial has batch shape {tuple(source.batch_shape)}; it needs () or ({states},)")
    if isinstance(source, ReturnDistribution) and bool(source.atoms.isinf().any()):
        raise ValueError("initial has an atom at infinity, from a goal that is missed; solve it with a finite missed=")
    if not isinstance(source, ReturnDistribution):
        bounds = tail_levels(max(64, min(_INITIAL_SIZE, _INITIAL_ELEMENTS // states)) + 1, 1e-9, source.device)
        source = ReturnDistribution(source.icdf(((bounds[:-1] + bounds[1:]) / 2)[:, None]).T, bounds.diff())
    return source.expand((states,)).to(device, dtype)
