"""The `ReturnDistribution` of a model that requires grad. Its values are those of the same solve without gradients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._core.tensors import F64, to_tensor
from .._core.warnings import warn
from ..certify.solved import Perturbed
from ..laws.atoms import Atoms
from ..laws.base import Solution, read
from ..laws.distribution import ReturnDistribution, rows_last
from ..laws.returns import ListedOnDemand
from ..model.edges import Edges
from ..model.linear import Moments
from ..rewards.table import Rewards
from . import gradients
from .cdf_gradient import cdf_change
from .moment_gradients import MomentStep
from .quantile_gradient import Reader, quantile_change


@dataclass(frozen=True)
class LastStep:
    """The laws `solution` are one step along `edges`, whose discrete rewards are listed, from the laws `later`."""

    solution: Solution
    edges: Edges
    later: Perturbed


def standing_still(edges: Edges) -> Edges:
    """The step on the same rows that changes no law."""
    rows, one = torch.arange(edges.rows, device=edges.device), torch.ones(edges.rows, dtype=F64, device=edges.device)
    return Edges(edges.rows, rows, rows, one, one, Rewards.constant(torch.zeros_like(one)))


class Differentiable(ListedOnDemand):
    """Reads its values from `plain`, and their gradients from the `rows` (of the same shape) of `step`."""

    def __init__(self, plain: ReturnDistribution, rows: Tensor, step: LastStep) -> None:
        self._plain, self._rows, self._step = plain, rows, step
        Distribution.__init__(self, rows.shape, validate_args=False)

    def _edges(self) -> Edges:
        return self._step.edges.select(self._flat_rows)

    @property
    def _flat_rows(self) -> Tensor:
        return self._rows.reshape(-1).to(self._step.edges.device)

    def _with(self, value: Tensor, change: Tensor) -> Tensor:
        """`value`, with the gradient of `change`."""
        return value + (change - change.detach()).to(value).reshape(value.shape)

    @cached_property
    def _listed(self) -> tuple[Tensor, Tensor]:
        atoms, probs = self._plain.atoms, self._plain.probs
        if not self._rows.numel():
            return atoms, probs
        particles = ReturnDistribution.unchecked(*self._plain.flat()).to(self._step.edges.device)
        with torch.enable_grad():
            found = gradients.through_step(self._edges(), self._step.later, particles)
            return self._with(atoms, found.velocity + found.shift), self._with(probs, found.gain)

    @property
    def device(self) -> torch.device:
        return self._plain.device

    @property
    def dtype(self) -> torch.dtype:
        return self._plain.dtype

    @property
    def size(self) -> int:
        return self._plain.size

    def _indexed(self, index: tuple[Any, ...]) -> "Differentiable":
        return Differentiable(self._plain._indexed(index), self._rows[index], self._step)  # noqa: SLF001

    def to(self, device: Any = None, dtype: torch.dtype | None = None) -> "Differentiable":
        plain = self._plain.to(device, dtype)
        moved = Differentiable(plain, self._rows.to(plain.device), self._step)
        moved.labels = self.labels
        return moved

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Differentiable":
        return Differentiable(self._plain.expand(batch_shape), self._rows.expand(tuple(batch_shape)), self._step)

    def mix(self, weights: Any) -> "Differentiable":
        weights = to_tensor(weights, "weights", self.device)
        plain, count = self._plain.mix(weights.detach()), len(weights)
        edges = self._step.edges.select(self._flat_rows.view(count, -1).T.flatten())
        prob = edges.prob * (weights / weights.sum()).to(edges.device)[edges.source % count]
        edges = replace(edges, rows=edges.rows // count, source=edges.source // count, prob=prob)
        solution = Atoms(*(x.to(edges.device) for x in plain.flat()))
        rows = torch.arange(edges.rows, device=self.device).view(plain.batch_shape)
        return Differentiable(plain, rows, LastStep(solution, edges, self._step.later))

    def _is_tracking(self, value: Tensor) -> bool:
        return torch.is_grad_enabled() and value.numel() > 0

    def _doubted(self, change: Tensor, is_missing: Tensor, what: str) -> Tensor:
        """`change` (rows, ...), whose backward pass warns if it takes in a row of `is_missing` (rows,)."""

        def check(gradient: Tensor) -> None:
            if bool((gradient[is_missing] != 0).any()):
                warn(
                    f"a reward's tail is too heavy for {what} to exist, so it has no gradient; read a quantile instead"
                )

        if change.requires_grad:
            change.register_hook(check)
        return change

    def _moment(self, name: str, order: int) -> Tensor:
        value = getattr(self._plain, name)
        if not self._is_tracking(value):
            return value
        edges, later = self._edges(), self._step.later
        moments: Moments = MomentStep(edges)(later.moments)
        is_missing = gradients.tails_before(edges, later.tails).amin(0) <= order
        return self._with(value, self._doubted(getattr(moments, name).clone(), is_missing, f"the {name}"))

    @property
    def mean(self) -> Tensor:
        return self._moment("mean", 1)

    @property
    def variance(self) -> Tensor:
        return self._moment("variance", 2)

    def _read(self, name: str, value: Tensor) -> Tensor:
        out = self._plain._read(name, value)  # noqa: SLF001
        if not self._is_tracking(out):
            return out
        x, restore = rows_last(value.detach(), self.batch_shape)
        edges, later, solution, rows = self._edges(), self._step.later, self._step.solution, self._flat_rows
        x = x.to(edges.device, F64)
        reader = Reader(
            lambda x: read(solution, lambda part, x: part.cdf(x), x, rows=rows),
            lambda levels: read(solution, lambda part, x: part.quantiles(x), levels, rows=rows),
            self.dtype,
        )
        if name in ("cdf", "sf"):
            change = cdf_change(edges, later, x, reader) * (1 if name == "cdf" else -1)
        else:
            change = quantile_change(edges, later, reader, x, name)
        if name.startswith("integrated"):
            change = self._doubted(
                change, gradients.tails_before(edges, later.tails)[int("upper" in name)] <= 1, "the CVaR"
            )
        return out + restore(change).to(out)

    def sample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        return self._plain.sample(sample_shape, generator=generator)
