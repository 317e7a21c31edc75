"""Finitely supported distributions of all states, as padded tensors."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._core.labels import by_position, position_of
from .._core.tensors import F64, ROUNDING, block_size, by_rows, to_tensor, without_rounding

# A cumulative sum may fall short of the level it should equal by this share, and still counts as reaching it.
_LEVEL_SLACK = {torch.float64: 1e-12, torch.float32: 2.5e-7}
_SUM_TOLERANCE = 1e-4
_SLICES = 32


def cumulative(probs: Tensor) -> Tensor:
    """Cumulative sums of `probs` (..., M) in float64, from 0 to exactly 1: shape (..., M + 1)."""
    sums = torch.nn.functional.pad(probs.to(F64), (1, 0)).cumsum_(-1)
    return sums / sums[..., -1:] if sums.requires_grad else sums.div_(sums[..., -1:].clone())


def masses(below: Tensor) -> Tensor:
    """The weights (..., M) of bins, from the CDF (..., M - 1) at the edges between them."""
    sums = torch.nn.functional.pad(below, (1, 1), value=1.0)
    sums[..., 0] = 0
    return sums.diff(dim=-1)


def quantiles(atoms: Tensor, probs: Tensor, levels: Tensor) -> Tensor:
    """The quantiles at `levels` (B, N) of sorted particles (B, M). Atoms of zero weight are never picked."""
    slack = max(_LEVEL_SLACK.get(probs.dtype, 1e-3), _LEVEL_SLACK.get(levels.dtype, 1e-3))
    levels = levels.to(F64)
    goal = torch.where(levels < 1, levels * (1 - slack), levels).clamp_(min=1e-300)
    index = torch.searchsorted(cumulative(probs.detach()), goal.contiguous()) - 1
    return atoms.gather(-1, index.clamp_(0, atoms.shape[-1] - 1))


def integrated_quantile(atoms: Tensor, probs: Tensor, levels: Tensor) -> Tensor:
    """The integral of the quantile function from 0 to each of `levels` (B, N), in float64."""
    atoms, levels, sums = atoms.to(F64), levels.to(F64), cumulative(probs)
    index = (torch.searchsorted(sums.detach(), levels.detach().contiguous()) - 1).clamp_(0, atoms.shape[-1] - 1)
    partial = (atoms * probs).cumsum_(-1).gather(-1, (index - 1).clamp_(min=0)).masked_fill(index == 0, 0.0)
    return partial / probs.sum(-1, keepdim=True, dtype=F64) + (levels - sums.gather(-1, index)) * atoms.gather(
        -1, index
    )


def mass_below(atoms: Tensor, probs: Tensor, x: Tensor) -> Tensor:
    """The CDF at `x` (B, N). `atoms` is (B, M) or (M,)."""
    # Comparing in the atoms' own precision lets cdf(0.1) count a float32 atom at 0.1.
    index = torch.searchsorted(atoms.detach().contiguous(), x.detach().to(atoms.dtype).contiguous(), right=True)
    return torch.where(x.isnan() | atoms[..., :1].isnan(), math.nan, cumulative(probs).gather(-1, index))


def mass_above(atoms: Tensor, probs: Tensor, x: Tensor) -> Tensor:
    """Summed from the top, so that small tails keep their digits."""
    x = x.detach().to(atoms.dtype)
    return mass_below(-atoms.flip(-1), probs.flip(-1), torch.nextafter(-x, x.new_tensor(-math.inf)))


def mean_of(atoms: Tensor, probs: Tensor) -> Tensor:
    probs = probs.to(F64)
    return (atoms * probs).sum(-1) / probs.sum(-1)


def variance_of(atoms: Tensor, probs: Tensor, mean: Tensor | None = None) -> Tensor:
    mean = mean_of(atoms, probs) if mean is None else mean
    return mean_of((atoms - mean[:, None]) ** 2, probs)


_READERS: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "cdf": mass_below,
    "sf": mass_above,
    "quantiles": quantiles,
    "integrated_quantile": integrated_quantile,
    "integrated_upper_quantile": lambda atoms, probs, shares: integrated_quantile(
        atoms.flip(-1), probs.flip(-1), shares
    ),
}


def rows_last(value: Tensor, batch_shape: torch.Size) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Broadcast `value` against a batch, as torch.distributions does, and lay it out as (batch size, N).

    The second result undoes the layout.
    """
    try:
        shape = np.broadcast_shapes(value.shape, batch_shape)  # torch's own imports SymPy, which takes 0.4 s
    except ValueError as error:
        raise ValueError(
            f"values of shape {tuple(value.shape)} do not broadcast with the batch shape {tuple(batch_shape)}; "
            f"to read N values in every state, pass x[:{', None' * len(batch_shape)}]"
        ) from error
    lead = len(shape) - len(batch_shape)
    axes = [lead + axis for axis, size in enumerate(batch_shape) if size != 1]
    front = list(range(len(axes)))
    moved = value.expand(shape).movedim(axes, front)
    count = batch_shape.numel()
    return moved.reshape(count, moved.numel() // max(count, 1)), lambda x: x.reshape(moved.shape).movedim(front, axes)


def as_levels(value: Any, name: str, device: torch.device) -> Tensor:
    """Probabilities as a tensor. A floating tensor keeps its dtype, which says how exact it is."""
    keep = isinstance(value, Tensor) and value.is_floating_point()
    levels = value.to(device) if keep else to_tensor(value, name, device)
    if not bool(((levels >= 0) & (levels <= 1)).all()):
        raise ValueError(f"{name} must lie between 0 and 1 (write 5% as 0.05)")
    return levels


class ReturnDistribution(Distribution):
    """A batch of finitely supported distributions.

    Args:
        atoms: support points, shape (..., M), or (M,) for a support that the batch shares. Any order.
        probs: their weights, shape (..., M). They sum to 1; zeros are padding.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real
    atoms: Tensor
    probs: Tensor
    labels: Sequence[Hashable] | None = None

    def __init__(self, atoms: Any, probs: Any) -> None:
        given = [x for x in (probs, atoms) if isinstance(x, Tensor) and x.is_floating_point()]
        dtype = torch.float32 if given and all(x.dtype != F64 for x in given) else F64
        device = given[0].device if given else None
        atoms, probs = to_tensor(atoms, "atoms", device), to_tensor(probs, "probs", device)
        try:
            atoms, probs = torch.broadcast_tensors(torch.atleast_1d(atoms), torch.atleast_1d(probs))
        except RuntimeError as error:
            raise ValueError(f"atoms {tuple(atoms.shape)} and probs {tuple(probs.shape)} need one shape") from error
        if not bool(atoms.isfinite().all()):
            raise ValueError("atoms must be finite")
        probs = without_rounding(probs)
        total = probs.sum(-1, keepdim=True)
        if not bool((probs >= 0).all() & ((total - 1).abs() <= _SUM_TOLERANCE).all()):
            raise ValueError("probs must be non-negative and sum to 1 along the last axis; apply softmax to logits")
        atoms, order = atoms.sort(dim=-1, stable=True)
        self._set(atoms.to(dtype), (probs / total).gather(-1, order).to(dtype))

    def _set(self, atoms: Tensor, probs: Tensor) -> None:
        self.atoms, self.probs = atoms, probs
        super().__init__(probs.shape[:-1], validate_args=False)

    @staticmethod
    def unchecked(atoms: Tensor, probs: Tensor, labels: Sequence[Hashable] | None = None) -> "ReturnDistribution":
        """Wrap tensors known to be sorted and normalised. Shared atoms stay one row in memory."""
        self = ReturnDistribution.__new__(ReturnDistribution)
        self._set(atoms.expand_as(probs), probs)
        self.labels = labels
        return self

    @property
    def device(self) -> torch.device:
        return self.probs.device

    @property
    def dtype(self) -> torch.dtype:
        return self.probs.dtype

    @property
    def size(self) -> int:
        """M."""
        return self.probs.shape[-1]

    @property
    def shared_atoms(self) -> Tensor | None:
        """The one row of atoms (M,) of a batch (S,), if all its members view the same row."""
        return self.atoms[0] if len(self.atoms) == 1 or self.atoms.stride(0) == 0 else None

    @cached_property
    def sums(self) -> Tensor | None:
        """`cumulative` of a batch (S,) that is small enough to keep it, since a step needs it several times."""
        return cumulative(self.probs.detach()) if self.probs.numel() <= block_size(self.probs.device) else None

    @cached_property
    def slice_sums(self) -> Tensor:
        """The integral of each state's quantile function over slices of equal probability."""
        levels = torch.linspace(0, 1, _SLICES + 1, dtype=F64, device=self.probs.device)
        levels = levels.expand(len(self), -1).contiguous()

        def read(atoms: Tensor, probs: Tensor, levels: Tensor) -> Tensor:
            sums = cumulative(probs) if self.sums is None else self.sums
            after = torch.searchsorted(sums, levels).clamp_(1, atoms.shape[1])
            index = after - 1
            whole = torch.cumsum(atoms * probs, 1, dtype=F64).gather(1, index)
            return whole.addcmul_(levels - sums.gather(1, after), atoms.gather(1, index)).diff(dim=1).nan_to_num_(0.0)

        return by_rows(read, self.atoms, self.probs, levels, cost=self.probs.shape[1])

    def tail_quantiles(self, level: float) -> Tensor:
        """The quantiles at `level` and at 1 - `level` of a batch (S,): shape (S, 2)."""
        slack = 1 - _LEVEL_SLACK[self.probs.dtype]
        goals = [max(level * slack, 1e-300), (1 - level) * slack if level else 1.0]
        goal = self.probs.new_tensor(goals, dtype=F64).expand(self.probs.shape[0], 2).contiguous()

        def read(atoms: Tensor, probs: Tensor, goal: Tensor) -> Tensor:
            index = torch.searchsorted(cumulative(probs) if self.sums is None else self.sums, goal)
            return atoms.gather(1, index.sub_(1).clamp_(0, atoms.shape[1] - 1))

        return by_rows(read, self.atoms, self.probs, goal, cost=self.probs.shape[1])

    def __repr__(self) -> str:
        return f"ReturnDistribution(batch_shape={tuple(self.batch_shape)}, size={self.size})"

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("a single distribution has no length")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "ReturnDistribution":
        """Index the batch by position, like a tensor. A string is looked up among the state labels."""
        return self._indexed(by_position(self.labels, index, len(self.batch_shape)))

    def at(self, label: Hashable) -> "ReturnDistribution":
        """The state with this label, whatever its position."""
        return self._indexed((position_of(self.labels, label),))

    def _indexed(self, index: tuple[Any, ...]) -> "ReturnDistribution":
        where = (*index, slice(None))
        return self.unchecked(self.atoms[where], self.probs[where])

    def to(self, device: Any = None, dtype: torch.dtype | None = None) -> "ReturnDistribution":
        """The same distributions on another device or in another dtype."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        shared = self.shared_atoms if len(self.batch_shape) == 1 else None
        atoms = self.atoms if shared is None else shared
        return self.unchecked(
            atoms.to(device=device, dtype=dtype), self.probs.to(device=device, dtype=dtype), self.labels
        )

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ReturnDistribution":
        return self.unchecked(self.atoms, self.probs.expand(*batch_shape, -1))

    def flat(self) -> tuple[Tensor, Tensor]:
        size = self.atoms.shape[-1]
        return self.atoms.reshape(-1, size), self.probs.reshape(-1, size)

    def _reduce(self, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        return by_rows(function, *self.flat()).reshape(self.batch_shape).to(self.probs.dtype)

    def _read(self, name: str, value: Tensor) -> Tensor:
        """One of `_READERS` at `value`, in float64."""
        value, restore = rows_last(value, self.batch_shape)
        return restore(by_rows(_READERS[name], *self.flat(), value))

    @property
    def mean(self) -> Tensor:
        return self._reduce(mean_of)

    @property
    def variance(self) -> Tensor:
        return self._reduce(variance_of)

    @property
    def median(self) -> Tensor:
        return self.icdf(0.5)

    def cdf(self, value: Any) -> Tensor:
        """P(return <= value)."""
        return self._read("cdf", to_tensor(value, "value", self.device)).to(self.dtype)

    def sf(self, value: Any) -> Tensor:
        """P(return > value)."""
        return self._read("sf", to_tensor(value, "value", self.device)).to(self.dtype)

    def prob(self, value: Any) -> Tensor:
        """P(return == value), up to the rounding of a sum."""
        x = to_tensor(value, "value", self.device).detach().to(self.dtype)
        slack = x.abs().nan_to_num(0.0, 0.0, 0.0) * ROUNDING
        below = torch.nextafter(x - slack, x.new_tensor(-math.inf))
        return (self._read("cdf", (x + slack).to(F64)) - self._read("cdf", below.to(F64))).to(self.dtype)

    def log_prob(self, value: Any) -> Tensor:
        """The log of the mass at `value`. For a density use `Result.smoothed`."""
        return self.prob(value).log()

    def icdf(self, value: Any) -> Tensor:
        """The least x with cdf(x) >= value."""
        return self._read("quantiles", as_levels(value, "quantile levels", self.device)).to(self.dtype)

    def quantile(self, levels: Any) -> Tensor:
        """Every one of `levels` (N,) in every state: shape (N, *batch_shape)."""
        levels = as_levels(levels, "quantile levels", self.device)
        return self.icdf(levels.reshape(levels.shape + (1,) * len(self.batch_shape)))

    def cvar(self, alpha: Any, *, upper: bool = False) -> Tensor:
        """The mean of the lowest `alpha` share, or of the highest. An atom on the boundary counts in part."""
        alpha = as_levels(alpha, "alpha", self.device)
        if not bool((alpha > 0).all()):
            raise ValueError("alpha must be above 0")
        return (self._read("integrated_upper_quantile" if upper else "integrated_quantile", alpha) / alpha).to(
            self.dtype
        )

    def sample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        return self.icdf(torch.rand(shape, dtype=F64, device=self.device, generator=generator)).detach()

    def mix(self, weights: Any) -> "ReturnDistribution":
        """The mixture over the first batch axis: the return when the start state is drawn from `weights` (S,)."""
        weights = to_tensor(weights, "weights", self.device)
        if not self.batch_shape or weights.shape != self.batch_shape[:1]:
            raise ValueError(f"weights has shape {tuple(weights.shape)}; it needs {tuple(self.batch_shape[:1])}")
        if not bool((weights >= 0).all() & ((weights.sum() - 1).abs() <= _SUM_TOLERANCE)):
            raise ValueError("weights must be non-negative and sum to 1")
        weights = (weights / weights.sum()).to(self.probs.dtype)
        if self.atoms.stride(0) == 0:
            return self.unchecked(self.atoms[0], (self.probs.movedim(0, -1) * weights).sum(-1))
        used = (weights > 0) | weights.requires_grad
        probs = (self.probs[used].movedim(0, -1) * weights[used]).flatten(-2)
        atoms, order = self.atoms[used].movedim(0, -1).flatten(-2).sort(-1)
        return self.unchecked(atoms, probs.gather(-1, order))


def largest_change(before: ReturnDistribution, after: ReturnDistribution) -> Tensor:
    """The Wasserstein distance (S,) between the means of slices of equal probability: cheap, and never too large."""
    return (after.slice_sums - before.slice_sums).abs_().sum(1)


def pin_to_zero(particles: ReturnDistribution, rows: Tensor) -> ReturnDistribution:
    """`particles` (S,) with an exact point mass at 0 in `rows` (a mask), which a shared grid may have no atom for."""
    if not bool(rows.any()):
        return particles
    shared = particles.shared_atoms
    has_zero = shared is not None and bool((shared == 0).any())
    place = int((shared == 0).long().argmax()) if shared is not None and has_zero else 0
    point = (torch.arange(particles.atoms.shape[1], device=rows.device) == place).to(particles.probs.dtype)
    atoms = particles.atoms if has_zero else particles.atoms.masked_fill(rows[:, None], 0.0)
    return ReturnDistribution.unchecked(atoms, torch.where(rows[:, None], point, particles.probs))
