"""Checking the arguments of a solve before any work starts."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._tensors import F64, brief, positive_number, resolve_device, resolve_dtype, whole_number
from ..bellman.particles.adaptive import tail_levels
from ..bellman.particles.step import KERNELS, KernelOptions
from ..methods.auto import Auto
from ..methods.base import Method
from ..methods.plan import Plan, Problem
from ..metrics._sides import normal_form
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.policy import check_ends, policy_edges, policy_matrix
from ..particles import ReturnDistribution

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
    device: Any
    dtype: torch.dtype

    @classmethod
    def checked(
        cls,
        method: Any,
        iterations: Any,
        tol: Any,
        time_limit: Any,
        kernel: Any,
        compile: bool,
        device: Any,
        dtype: Any,
    ) -> "Settings":
        if isinstance(method, type) and issubclass(method, Method):
            method = method()
        if method is not None and not isinstance(method, Method):
            raise ValueError(f"method is {brief(method)}; use Auto(), PPA(), ADP(), QSP(), QDP(), CDP() or a Method")
        if kernel not in KERNELS:
            raise ValueError(f"kernel is {brief(kernel)}; use 'auto', 'direct' or 'fast'")
        return cls(
            method or Auto(),
            None if iterations is None else whole_number(iterations, "iterations", 0),
            None if tol is None else positive_number(tol, "tol"),
            None if time_limit is None else positive_number(time_limit, "time_limit"),
            KernelOptions(kernel, bool(compile)),
            device,
            resolve_dtype(dtype),
        )

    def problem(self, edges: Edges, initial: ReturnDistribution | None) -> Problem:
        # With a tolerance, `iterations` only limits the steps, unless there is no discount.
        horizon = self.iterations if self.tol is None or edges.gamma == 1 else None
        initial = initial and ReturnDistribution.unchecked(initial.atoms.detach(), initial.probs.detach())
        return Problem(edges, self.dtype, self.options, self.iterations, self.tol, self.time_limit, initial, horizon)

    def describe(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("iterations", "tol", "time_limit")}
        plain = {name: None if value == math.inf else value for name, value in plain.items()}
        return {"method": repr(self.method), **plain, "kernel": self.options.kernel, "dtype": str(self.dtype)[6:]}


@dataclass(frozen=True)
class Task:
    """One model under one policy. `edges` and `initial` keep their gradients."""

    mdp: MDP
    policy: Tensor
    edges: Edges
    initial: ReturnDistribution | None

    @classmethod
    def checked(cls, mdp: Any, policy: Any, initial: Any, settings: Settings) -> "Task":
        if not isinstance(mdp, MDP):
            raise ValueError(f"expected an MDP, not {brief(mdp)}")
        if isinstance(policy, Method):
            raise ValueError(f"{policy!r} stands where the policy belongs; pass it as method=")
        table = policy_matrix(mdp, policy)
        edges = policy_edges(mdp, table, checked=True)
        if settings.iterations is None:
            check_ends(mdp, edges)
        if torch.is_grad_enabled() and (names := edges.rewards.opaque_to_grad):
            raise ValueError(
                f"the parameters of {names[0]} require grad, but only built-in families can be differentiated; "
                "detach them, or build the law from built-in ones by shifting, scaling and mixing"
            )
        device = resolve_device(settings.device, mdp.device)
        return cls(mdp, table, edges.to(device), _initial(initial, mdp.num_states, device, settings.dtype))

    @property
    def needs_grad(self) -> bool:
        start = self.initial is not None and (self.initial.atoms.requires_grad or self.initial.probs.requires_grad)
        return torch.is_grad_enabled() and (self.edges.requires_grad or start)


def _initial(initial: Any, states: int, device: torch.device, dtype: torch.dtype) -> ReturnDistribution | None:
    if initial is None:
        return None
    try:
        source = normal_form(getattr(initial, "returns", initial))
    except ValueError as error:
        raise ValueError(f"initial: {error}") from error
    if tuple(source.batch_shape) not in ((), (1,), (states,)):
        raise ValueError(f"initial has batch shape {tuple(source.batch_shape)}; it needs () or ({states},)")
    if not isinstance(source, ReturnDistribution):
        bounds = tail_levels(max(64, min(_INITIAL_SIZE, _INITIAL_ELEMENTS // states)) + 1, F64, source.device)
        source = ReturnDistribution(source.icdf(((bounds[:-1] + bounds[1:]) / 2)[:, None]).T, bounds.diff())
    return source.expand((states,)).to(device, dtype)


def check_fits(plan: Plan) -> None:
    """Refuse a run whose schedule outgrows the memory, unless a time limit or a tolerance may stop it first."""
    problem, limit = plan.problem, plan.largest_size()
    last = plan.planned_steps() if problem.iterations is None else problem.iterations
    if last is None or problem.time_limit or problem.tol:
        last = 1
    for k in [*range(last, 0, -max(1, last // 200)), 1]:
        if (size := plan.size(k)) > limit:
            raise ValueError(
                f"step {k} asks for {float(min(size, 10**300)):.3g} particles for each of {problem.edges.rows} states, "
                f"but the memory of {problem.edges.device} holds about {limit:.3g}; "
                "give a smaller or constant size=, fewer iterations, or dtype=torch.float32"
            )
