"""`Law`: a batch of reward laws that can be shifted, scaled and mixed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._core.roots import invert_cdf
from .._core.tensors import F64, any_on_host, common_device, kept_in_order, to_tensor, without_rounding
from ..laws.distribution import as_levels, rows_last
from .discrete import CONSTANT, Table
from .family import Family, linearised, reflect
from .table import Rewards
from .window import NO_LIMIT, Window

# Up to this many values, separate edges with fixed rewards are cheaper than a table.
_LISTED_VALUES = 8
_SUM_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Part:
    """With probability `weight`, the reward is loc + scale * X. The tensors are float64 and broadcast together."""

    family: Family
    weight: Tensor
    loc: Tensor
    scale: Tensor
    shapes: tuple[Tensor, ...] = ()

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.weight, self.loc, self.scale, *self.shapes

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Part":
        return Part(self.family, tensors[0], tensors[1], tensors[2], tuple(tensors[3:]))


class Law:
    """A batch of reward laws. Make one with `law`, `mixture`, `finite` or `empirical`.

    `-x`, `x + c`, `x - c`, `x * c` and `x / c` shift and scale it by numbers or arrays.
    """

    __array_ufunc__ = None  # makes `array * law` call __rmul__

    def __init__(self, parts: Sequence[Part]) -> None:
        tensors = [tensor for part in parts for tensor in part.tensors]
        try:
            self.batch_shape = torch.broadcast_tensors(*tensors)[0].shape
        except RuntimeError as error:
            shapes = sorted({tuple(tensor.shape) for tensor in tensors})
            raise ValueError(f"a law's parameters have shapes that do not broadcast: {shapes}") from error
        self.device = common_device(*[tensor.device for tensor in tensors])
        self.parts = [part.with_tensors([tensor.to(self.device) for tensor in part.tensors]) for part in parts]

    @classmethod
    def of_family(cls, family: Family, loc: Any = 0.0, scale: Any = 1.0, *shapes: Any) -> "Law":
        loc, scale, *rest = (to_tensor(value, "a reward") for value in (loc, scale, *shapes))
        return cls([Part(family, loc.new_ones(()), loc, scale, tuple(rest))])

    def __repr__(self) -> str:
        names = ", ".join(dict.fromkeys(part.family.name for part in self.parts))
        return f"Law({names}, batch_shape={tuple(self.batch_shape)})"

    def _operand(self, value: Any) -> Tensor:
        if hasattr(value, "cdf"):
            raise ValueError("a law can be shifted and scaled by numbers only; to choose between laws use mixture()")
        return to_tensor(value, "a law's shift or factor")

    def __add__(self, shift: Any) -> "Law":
        shift = self._operand(shift)
        device = common_device(shift.device, self.device)
        return Law([replace(part, loc=part.loc.to(device) + shift.to(device)) for part in self.parts])

    def __mul__(self, factor: Any) -> "Law":
        factor = self._operand(factor)
        masks = {1: ~(factor <= 0), -1: factor < 0, 0: factor == 0}
        factor = factor.to(common_device(factor.device, self.device))
        size = torch.where(factor == 0, 1.0, factor.abs())
        signs = [(sign, mask.to(factor.device)) for sign, mask in masks.items() if any_on_host(mask, otherwise=True)]
        parts = []
        for part in self.parts:
            part = part.with_tensors([tensor.to(factor.device) for tensor in part.tensors])
            if part.family.fixed:
                parts.append(replace(part, loc=part.loc * factor))
                continue
            for sign, mask in signs:
                family = {1: part.family, -1: reflect(part.family), 0: CONSTANT}[sign]
                scale, shapes = (part.scale * size, part.shapes) if sign else (torch.ones_like(part.scale), ())
                parts.append(Part(family, part.weight * mask, part.loc * factor, scale, shapes))
        return Law(parts)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Law":
        return self * -1.0

    def __sub__(self, shift: Any) -> "Law":
        return self + -self._operand(shift)

    def __rsub__(self, shift: Any) -> "Law":
        return -self + shift

    def __truediv__(self, divisor: Any) -> "Law":
        return self * (1 / self._operand(divisor))

    def clip(self, low: object = None, high: object = None) -> "Law":
        """The law of min(max(x, low), high), with an exact atom at each limit. Either may be left out.

        What an insurer pays of a claim with a deductible of 2 and a cap of 50 is `(claim - 2).clip(0, 50)`.
        """
        least, most = (
            self._operand(default if x is None else x).to(self.device)
            for x, default in ((low, -math.inf), (high, math.inf))
        )
        if any_on_host(~(least <= most), otherwise=False):
            raise ValueError("clip needs numbers with low at most high")
        parts = [piece for part in self.parts for piece in _clipped(part, least, most)]
        return Law([part for part in parts if any_on_host(part.weight > 0, otherwise=True)])

    def columns(self, index: Tensor | None = None) -> list[tuple[Tensor, Rewards]]:
        """Each part's weights and laws at the flat batch positions `index` (all by default)."""
        out = []
        for part in self.parts:
            flat = [tensor.expand(self.batch_shape).reshape(-1) for tensor in part.tensors]
            weight, loc, scale, *shapes = flat if index is None else [x.to(index.device)[index] for x in flat]
            stacked = torch.stack(shapes, 1) if shapes else loc.new_zeros(len(loc), 0)
            out.append((weight, Rewards((part.family,), torch.zeros_like(loc, dtype=torch.long), loc, scale, stacked)))
        return out

    def outcomes_at(self, index: Tensor) -> tuple[Tensor, Tensor, Rewards]:
        """The mixture parts of the laws at `index` (E,): each part's position in `index`, weight and law."""
        weights, rewards = zip(*self.columns(index))
        origin = torch.arange(len(index), device=index.device)
        if len(weights) == 1 and not any_on_host(weights[0] == 0, otherwise=True):
            return origin, weights[0], rewards[0]
        origin, weight = origin.repeat(len(weights)), torch.cat(weights)
        keep = kept_in_order(origin, (weight != 0) | weight.requires_grad)
        return origin[keep], weight[keep], Rewards.concat(rewards)[keep]

    def members(self, index: Tensor) -> "Law":
        """The laws at the flat batch positions `index`."""
        shape = self.batch_shape
        return Law([p.with_tensors([x.expand(shape).reshape(-1)[index] for x in p.tensors]) for p in self.parts])

    def tail_powers(self) -> tuple[Tensor, Tensor]:
        parts = [torch.where(weight > 0, torch.stack(rewards.tails), torch.inf) for weight, rewards in self.columns()]
        lower, upper = torch.stack(parts).amin(0)
        return lower, upper

    def _mixed(self, method: str, x: Tensor) -> Tensor:
        parts = [weight[:, None] * getattr(rewards, method)(x) for weight, rewards in self.columns()]
        return torch.stack(parts).sum(0)

    def cdf(self, value: Any) -> Tensor:
        x, restore = rows_last(to_tensor(value, "value", self.device), self.batch_shape)
        return restore(self._mixed("cdf", x))

    def icdf(self, value: Any) -> Tensor:
        levels, restore = rows_last(as_levels(value, "quantile levels", self.device).to(F64), self.batch_shape)
        with torch.no_grad():
            low, high = torch.full_like(levels, torch.inf), torch.full_like(levels, -torch.inf)
            for weight, rewards in self.columns():
                family = rewards.families[0]
                standard = family.icdf(levels, *(column[:, None] for column in rewards.shape_columns(family)))
                point, used = rewards.loc[:, None] + rewards.scale[:, None] * standard, weight[:, None] > 0
                low, high = torch.where(used, low.minimum(point), low), torch.where(used, high.maximum(point), high)
            if len(self.parts) == 1:
                return restore(high)
            inner = invert_cdf(lambda x: self._mixed("cdf", x), levels, low.clamp(min=-1e300), high, noise=2e-16)
            return restore(torch.where(levels == 0, low, torch.where(levels == 1, high, inner)))

    def _average(self, read: Any) -> Tensor:
        terms = [torch.where(weight > 0, weight * read(rewards), 0.0) for weight, rewards in self.columns()]
        return torch.stack(terms).sum(0).detach().reshape(self.batch_shape)

    @property
    def mean(self) -> Tensor:
        """Infinite or NaN where there is none."""
        return self._average(lambda rewards: rewards.mean)

    @property
    def variance(self) -> Tensor:
        mean = self.mean.reshape(-1)
        variance = self._average(lambda rewards: rewards.variance + (rewards.mean - mean) ** 2)
        return variance.nan_to_num(torch.inf, torch.inf)


def _clipped(part: Part, low: Tensor, high: Tensor) -> list[Part]:
    if part.family.fixed:
        return [replace(part, loc=part.loc.clamp(low, high))]
    weight, loc, scale, low, high, *shapes = torch.broadcast_tensors(*part.tensors[:3], low, high, *part.shapes)
    flat, family = [shape.reshape(-1) for shape in shapes], part.family
    if family.discrete:
        values, probs = (x.reshape(*loc.shape, -1) for x in family.outcomes(loc.new_zeros(loc.numel()), *flat))
        values = (loc[..., None] + scale[..., None] * values).clamp(low[..., None], high[..., None])
        return [replace(piece, weight=piece.weight * weight) for piece in finite(values, probs).parts]
    limits = [
        ((end.clamp(-1e150, 1e150) - loc) / scale).where(end.isfinite(), end.sign() * NO_LIMIT) for end in (low, high)
    ]
    below, above = (
        (linearised(side, x.reshape(-1), *flat, slope=slope) * (x.abs() < NO_LIMIT).reshape(-1)).reshape(x.shape)
        for side, slope, x in zip((family.cdf, family.sf), (family.pdf, lambda *x: -family.pdf(*x)), limits)
    )
    middle, one = (1 - below - above).clamp(min=0) * (low < high), torch.ones_like(loc)
    # A law that the limits leave whole stays as it is, and one of no weight needs usable limits.
    is_whole = (below + above == 0) | (middle == 0)
    inner = Part(
        Window(family),
        weight * middle * ~is_whole,
        loc,
        scale,
        (*(x.where(~is_whole, end) for x, end in zip(limits, (-NO_LIMIT, NO_LIMIT))), *shapes),
    )
    ends = [
        Part(CONSTANT, weight * mass, end.nan_to_num(0.0, 0.0, 0.0), one) for mass, end in ((below, low), (above, high))
    ]
    return [replace(part, weight=weight * middle * is_whole), inner, *ends]


def _check_weights(weights: Tensor, name: str) -> Tensor:
    weights = without_rounding(weights)
    total = weights.sum(-1, keepdim=True)
    if any_on_host(~(weights >= 0), otherwise=False):
        raise ValueError(f"{name} must be non-negative numbers")
    if any_on_host((total - 1).abs() > _SUM_TOLERANCE, otherwise=False):
        worst = total.reshape(-1)[(total - 1).abs().argmax()]
        raise ValueError(f"{name} sum to {float(worst.detach()):.7g}; make them sum to 1")
    return weights / torch.where((total - 1).abs() <= _SUM_TOLERANCE, total, 1.0)


def mix(laws: Sequence[Law], weights: Any) -> Law:
    weights = to_tensor(weights, "mixture weights")
    if not laws or weights.shape[-1:] != (len(laws),):
        raise ValueError(f"a mixture of {len(laws)} laws needs weights of shape (..., {len(laws)})")
    shares = _check_weights(weights, "mixture weights").unbind(-1)
    parts = []
    for law, share in zip(laws, shares):
        device = common_device(share.device, law.device)
        parts += [replace(part, weight=part.weight.to(device) * share.to(device)) for part in law.parts]
    return Law(parts)


def finite(values: Any, probs: Any) -> Law:
    """The law with `values` (..., K) at probabilities `probs` (..., K); leading axes are the batch."""
    values, probs = to_tensor(values, "values"), to_tensor(probs, "probs")
    device = common_device(values.device, probs.device)
    if values.dim() == 0 or values.shape[-1:] != probs.shape[-1:] or values.shape[-1] == 0:
        raise ValueError(f"values {tuple(values.shape)} and probs {tuple(probs.shape)} need the same last axis (K,)")
    if any_on_host(~values.isfinite(), otherwise=False):
        raise ValueError("values holds NaN or an infinity; remove them")
    values, probs = torch.broadcast_tensors(values.to(device), _check_weights(probs, "probs").to(device))
    if values.shape[-1] <= _LISTED_VALUES:
        one = values.new_ones(())
        return Law([Part(CONSTANT, p, v, one) for v, p in zip(values.unbind(-1), probs.unbind(-1))])
    values, order = values.sort(-1)
    table = Table(values.reshape(-1, values.shape[-1]), probs.gather(-1, order).reshape(-1, values.shape[-1]))
    return Law.of_family(table, 0.0, 1.0, torch.arange(len(table.values), device=device).reshape(values.shape[:-1]))


def empirical(samples: Any) -> Law:
    """The law that gives each of `samples` (..., N) the same probability; leading axes are the batch."""
    samples = torch.atleast_1d(to_tensor(samples, "samples"))
    if samples.shape[-1] == 0 or not bool(samples.isfinite().all()):
        raise ValueError("samples must be one or more finite numbers; remove NaN and infinities")
    if samples.dim() == 1 and not samples.requires_grad:
        values, counts = samples.unique(return_counts=True)
        return finite(values, counts.to(F64) / len(samples))
    return finite(samples, torch.full_like(samples, 1 / samples.shape[-1]))
