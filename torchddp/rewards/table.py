"""The laws of many edges, as columns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.memory import check_memory
from .._core.tensors import F64, block_size, by_rows, picked, row_ids, slices
from .discrete import CONSTANT, Table
from .external import BlackBox
from .family import Family, Reflected, linearised, reflect, shape_step

# Numerical moments take about this many quantiles of each law.
_QUADRATURE_COST = 2048
_KEPT_QUANTILES = 4
_BYTES_AN_OUTCOME = 300
# Down to this level, 1 - level keeps ten of its digits.
_ROUND_LEVEL = 1e-6


@dataclass(frozen=True)
class Rewards:
    """Law e is loc[e] + scale[e] * X, with X from families[kind[e]] at shapes[e]. All numbers are float64."""

    families: tuple[Family, ...]
    kind: Tensor  # (E,)
    loc: Tensor  # (E,)
    scale: Tensor  # (E,)
    shapes: Tensor  # (E, the largest arity)

    @classmethod
    def constant(cls, values: Tensor) -> "Rewards":
        kind = torch.zeros_like(values, dtype=torch.long)
        return cls((CONSTANT,), kind, values, torch.ones_like(values), values.new_zeros(len(values), 0))

    @classmethod
    def concat(cls, parts: Sequence["Rewards"]) -> "Rewards":
        index: dict[Family, int] = {}
        kinds = []
        for part in parts:
            codes = [index.setdefault(family, len(index)) for family in part.families]
            kinds.append(part.kind if codes == list(range(len(codes))) else part.kind.new_tensor(codes)[part.kind])
        width = max(part.shapes.shape[1] for part in parts)
        shapes = [part.shapes for part in parts]
        shapes = [x if x.shape[1] == width else torch.nn.functional.pad(x, (0, width - x.shape[1])) for x in shapes]
        loc, scale = torch.cat([part.loc for part in parts]), torch.cat([part.scale for part in parts])
        return cls(tuple(index), torch.cat(kinds), loc, scale, torch.cat(shapes))

    def __len__(self) -> int:
        return len(self.kind)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Rewards":
        return Rewards(self.families, *map(function, (self.kind, self.loc, self.scale, self.shapes)))

    def __getitem__(self, index: Tensor | slice) -> "Rewards":
        return self._map(lambda column: picked(column, index))

    def to(self, device: torch.device) -> "Rewards":
        return self._map(lambda column: column.to(device))

    def detach(self) -> "Rewards":
        return self._map(Tensor.detach)

    @property
    def requires_grad(self) -> bool:
        tables = [family for family in self._bases() if isinstance(family, Table)]
        tensors = [self.loc, self.scale, self.shapes, *(x for table in tables for x in (table.values, table.probs))]
        return any(tensor.requires_grad for tensor in tensors) or bool(self.opaque_to_grad)

    @property
    def opaque_to_grad(self) -> list[str]:
        """Names of the user's own laws whose parameters require grad."""
        return [family.name for family in self._bases() if isinstance(family, BlackBox) and family.requires_grad]

    def _bases(self) -> list[Family]:
        return [family.base if isinstance(family, Reflected) else family for family in self.families]

    @cached_property
    def groups(self) -> list[tuple[Family, Tensor | slice]]:
        """The families in use, each with its laws' positions."""
        if len(self.families) == 1:
            return [(self.families[0], slice(None))] if len(self) else []
        kinds, counts = self.kind.unique(return_counts=True)
        if len(kinds) == 1:
            return [(self.families[int(kinds)], slice(None))]
        positions = self.kind.argsort(stable=True).split(counts.tolist())
        return [(self.families[kind], index) for kind, index in zip(kinds.tolist(), positions)]

    def shape_columns(self, family: Family, index: Tensor | slice = slice(None)) -> tuple[Tensor, ...]:
        return self.shapes[index, : family.arity].unbind(1)

    def _each(self, x: Tensor) -> Iterator[tuple[Any, Family, Tensor, Tensor, list[Tensor]]]:
        """Each family with its positions, and its loc, scale and shapes laid out to broadcast with `x` (E, ...)."""
        view = (-1,) + (1,) * (x.dim() - 1)
        for family, index in self.groups:
            columns = (self.loc[index], self.scale[index], *self.shape_columns(family, index))
            loc, scale, *shape = (column.reshape(view).to(x.dtype) for column in columns)
            yield index, family, loc, scale, shape

    def cdf(self, x: Tensor) -> Tensor:
        """`x` has shape (E, ...), here and in the methods below."""
        out = torch.empty_like(x, memory_format=torch.contiguous_format)
        for index, family, loc, scale, shape in self._each(x):
            out[index] = linearised(family.cdf, (x[index] - loc) / scale, *shape, slope=family.pdf)
        return out

    def pdf(self, x: Tensor) -> Tensor:
        out = x.new_empty(x.shape)
        for index, family, loc, scale, shape in self._each(x):
            out[index] = family.pdf((x[index] - loc) / scale, *shape) / scale
        return out

    def log_cf(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The log modulus and the phase (K, E, J) of the characteristic functions, at `t` (K, E, J) or (K, 1, J)."""
        if not len(self):
            return t[:, :0], t[:, :0]
        parts = []
        for family, index in self.groups:
            own, loc = t if t.shape[1] == 1 else t[:, index], self.loc[index, None]
            shape = [column[:, None] for column in self.shape_columns(family, index)]
            modulus, phase = family.log_cf(own * self.scale[index, None], *shape)
            parts.append((index, modulus, own * loc if phase is None else phase.addcmul_(own, loc)))
        return self.of_groups(parts)

    def of_groups(self, parts: Sequence[tuple[Tensor | slice, Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """The log modulus and the phase (K, E, J) of all laws, from the positions and those two of each group."""
        if len(parts) == 1:
            return parts[0][1:]
        like = parts[0][1]
        out = like.new_empty(2, len(like), len(self), like.shape[2])
        for index, modulus, phase in parts:
            out[0][:, index], out[1][:, index] = modulus, phase
        return out[0], out[1]

    def log_mgf(self, t: Tensor) -> Tensor:
        """log E exp(t R) at `t` (N,): shape (E, N), and inf where it does not exist."""
        out = t.new_empty(len(self), len(t))
        for index, family, loc, scale, shape in self._each(out):
            out[index] = loc * t + family.log_mgf(scale * t, *shape)
        return out

    def stop_loss(self, x: Tensor, far: float | None) -> Tensor:
        """E(x - R)+ at `x` (E, N), counted from -`far`. Without `far`, up to a constant, which needs no mean."""
        out = x.new_empty(x.shape)
        for index, family, loc, scale, shape in self._each(x):
            t = (x[index] - loc) / scale
            floor = 0.0 if far is None else family.excess(torch.full_like(loc, -far), *shape)
            out[index] = (family.excess(t, *shape) - floor + t.clamp(min=0)) * scale
        return out

    def negated(self) -> "Rewards":
        families = tuple(family if family.fixed else reflect(family) for family in self.families)
        return replace(self, families=families, loc=0.0 - self.loc)

    @cached_property
    def has_cf(self) -> Tensor:
        """Which laws `log_cf` serves."""
        out = torch.empty_like(self.kind, dtype=torch.bool)
        for family, index in self.groups:
            out[index] = family.has_cf(len(self._distinct_shapes[family][1]))
        return out

    def cell_cdf(self, points: Tensor) -> Tensor:
        """The mean of the CDF between neighbouring float64 `points` (E, ..., K): shape (E, ..., K - 1)."""
        out = points.new_empty((*points.shape[:-1], points.shape[-1] - 1))
        for index, family, loc, scale, shape in self._each(points):
            out[index] = family.cell_cdf((points[index] - loc) / scale, *shape)
        return out

    def quantiles(self, levels: Tensor, *, upper: bool = False) -> Tensor:
        """Every law's quantiles at `levels` (K,), counted from the top if `upper`: shape (E, K)."""
        out = levels.new_empty(len(self), len(levels))
        for index, family, loc, scale, shape in self._each(out):
            function = family.isf if upper else family.icdf
            if not shape:
                standard = function(levels[None])
            elif self.shapes.requires_grad and torch.is_grad_enabled():
                standard = linearised(function, levels.expand(len(loc), -1), *shape)
            else:
                ids, heads = self._distinct_shapes[family]
                standard = function(levels.expand(len(heads), -1), *(column[heads] for column in shape))[ids]
            out[index] = loc + scale * standard
        return out

    def quantile(self, level: float, *, upper: bool = False) -> Tensor:
        return self.tail_quantiles(level)[:, int(upper)]

    def tail_quantiles(self, level: float) -> Tensor:
        """The quantiles at `level` and at 1 - `level`, shape (E, 2). A solve asks for the same few at every step."""
        cache = self.__dict__.setdefault("_quantiles", {})
        if level not in cache:
            if len(cache) >= _KEPT_QUANTILES:
                cache.clear()
            if level >= _ROUND_LEVEL:
                both = self.quantiles(self.loc.new_tensor([level, 1 - level]))
            else:
                both = torch.cat(
                    [self.quantiles(self.loc.new_tensor([level]), upper=side) for side in (False, True)], 1
                )
            cache[level] = both.detach()
        return cache[level]

    def sample(self, which: Tensor, generator: torch.Generator, dtype: torch.dtype) -> Tensor:
        """One draw from each of the laws `which` (N,)."""
        out = torch.empty(which.shape, dtype=dtype, device=which.device)
        kind = self.kind[which] if len(self.groups) > 1 else None
        for family, _ in self.groups:
            where = slice(None) if kind is None else (kind == self.families.index(family)).nonzero()[:, 0]
            laws = which[where]
            if len(laws):
                shape = [column.to(dtype)[laws] for column in self.shape_columns(family)]
                standard = family.sample(out[where], generator, *shape)
                out[where] = torch.addcmul(self.loc.to(dtype)[laws], self.scale.to(dtype)[laws], standard)
        return out

    @cached_property
    def _distinct_shapes(self) -> dict[Family, tuple[Tensor, Tensor]]:
        def number(family: Family, index: Tensor | slice) -> tuple[Tensor, Tensor]:
            kind = self.kind[index]
            return row_ids(*self.shape_columns(family, index)) if family.arity else (kind * 0, kind[:1] * 0)

        return {family: number(family, index) for family, index in self.groups}

    @cached_property
    def distinct(self) -> tuple[Tensor, "Rewards"]:
        """The distinct laws, and for each edge the position of its own among them."""
        ids, heads = row_ids(self.kind, self.loc, self.scale, *self.shapes.unbind(1))
        return ids, self[heads]

    def standardised(self) -> tuple[Tensor, "Rewards"]:
        """The distinct X, and for each edge the position of its own among them."""
        return replace(self, loc=torch.zeros_like(self.loc), scale=torch.ones_like(self.scale)).distinct

    def agree(self, other: Tensor) -> bool:
        """True if each law is the same as the one at its position in `other` (E,)."""
        columns = (self.kind, self.loc, self.scale, *self.shapes.unbind(1))
        return bool(torch.stack([(column == picked(column, other)).all() for column in columns]).all())

    def _standard(self, read: Callable[..., Tensor | float]) -> Tensor:
        """read(family, like, *shape) of every X, computed once for each distinct shape."""
        out = torch.empty_like(self.loc)
        for family, index in self.groups:
            ids, heads = self._distinct_shapes[family]
            shape = [column.detach()[heads] for column in self.shape_columns(family, index)]

            def block(like: Tensor, *columns: Tensor, family: Family = family) -> Tensor:
                return like + read(family, like, *columns)

            found = by_rows(block, out.new_zeros(len(heads)), *shape, cost=_QUADRATURE_COST).detach()
            out[index] = found if len(found) == 1 else found[ids]
        return out

    @cached_property
    def tails(self) -> tuple[Tensor, Tensor]:
        """The powers of the lower and the upper tail: moments below them exist."""
        return self._standard(lambda f, *args: f.tails(*args)[0]), self._standard(lambda f, *args: f.tails(*args)[1])

    @cached_property
    def tail_powers(self) -> tuple[float, float]:
        """Those of the heaviest lower tail, and of the heaviest upper one."""
        lower, upper = torch.stack([powers.min() for powers in self.tails]).tolist()
        return lower, upper

    @property
    def tail_power(self) -> float:
        return min(self.tail_powers)

    @cached_property
    def is_heavy(self) -> bool:
        """True if the mean and variance say little about the bulk: power tails, or those of a wide LogNormal."""
        if all(family.fixed for family, _ in self.groups):
            return False
        if self.tail_power < 8:
            return True
        reach = self.quantile(1e-7, upper=True) - self.quantile(1e-7)
        return bool(((reach > 60 * self.variance.sqrt()) & ~self.flag("discrete")).any())

    @cached_property
    def mean(self) -> Tensor:
        """+-inf where one tail has no mean, and NaN where both have none."""
        lower, upper = (power <= 1 for power in self.tails)
        mean = self.loc.detach() + self.scale.detach() * self._standard(lambda f, *args: f.mean(*args))
        return mean.masked_fill(upper, math.inf).masked_fill(lower, -math.inf).masked_fill(lower & upper, math.nan)

    @cached_property
    def variance(self) -> Tensor:
        variance = self.scale.detach() ** 2 * self._standard(lambda f, *args: f.variance(*args))
        return variance.masked_fill(torch.minimum(*self.tails) <= 2, math.inf)

    def tracked_mean(self) -> Tensor:
        """`mean`, differentiable in the columns. Where there is none, that of X counts as 0."""
        return self.loc + self.scale * self._tracked_standard("mean", 1)

    def tracked_variance(self) -> Tensor:
        """`variance`, differentiable in the columns, and 0 where there is none."""
        return self.scale**2 * self._tracked_standard("variance", 2)

    def _tracked_standard(self, moment: str, order: int) -> Tensor:
        """A moment of every X, with central differences in the shapes as its gradient."""
        exists = torch.minimum(*self.tails) > order

        def of_shapes(column: int, sign: int) -> Tensor:
            def read(family: Family, like: Tensor, *shape: Tensor) -> Tensor | float:
                moved = [x + sign * shape_step(x) if index == column else x for index, x in enumerate(shape)]
                return getattr(family, moment)(like, *moved)

            return torch.where(exists, self._standard(read), 0.0).nan_to_num(0.0, 0.0, 0.0)

        out = of_shapes(-1, 0)
        for column, shape in enumerate(self.shapes.unbind(1) if self.shapes.requires_grad else ()):
            slope = (of_shapes(column, 1) - of_shapes(column, -1)) / (2 * shape_step(shape.detach()))
            out = out + slope * (shape - shape.detach())
        return out

    @cached_property
    def peak(self) -> Tensor:
        return self._standard(lambda f, *args: f.peak(*args)) / self.scale.detach()

    @cached_property
    def holder(self) -> Tensor:
        return self._standard(lambda f, *args: f.holder(*args))

    @cached_property
    def blend_width(self) -> Tensor:
        return self._standard(lambda f, *args: f.blend(*args)) * self.scale.detach()

    def flag(self, attribute: str) -> Tensor:
        """A class attribute of each law's family."""
        values = [getattr(family, attribute) for family in self.families]
        dtype = torch.bool if isinstance(values[0], bool) else F64
        if len(set(values)) == 1:
            return torch.full_like(self.kind, values[0], dtype=dtype)
        return torch.tensor(values, dtype=dtype, device=self.kind.device)[self.kind]

    def _counted(self, count: Callable[..., int]) -> int:
        """The sum over the laws of count(family, like, *shape), which is one figure for all laws of a family."""
        total = 0
        for family, index in self.groups:
            like, shape = torch.zeros_like(self.loc[index]), self.shape_columns(family, index)
            total += len(like) * count(family, like, *shape)
        return total

    @cached_property
    def listed_size(self) -> int:
        """How many laws `listed` would return, at most."""
        return self._counted(lambda f, *args: f.outcome_count(*args) if f.discrete else 1)

    @cached_property
    def mgf_terms(self) -> int:
        """About how many terms `log_mgf` sums for each tilt."""
        return self._counted(lambda f, *args: f.mgf_terms(*args))

    @cached_property
    def cf_terms(self) -> int:
        """The time of `log_cf` for each frequency, as a multiple of that for one formula."""
        return self._counted(lambda f, *args: f.cf_terms(*args))

    def listed(self) -> tuple[Tensor, Tensor, "Rewards"]:
        """Split each discrete law into fixed rewards. Returns each part's origin (ascending), weight and law."""
        what = f"listing the {self.listed_size:.3g} outcomes of the discrete rewards"
        check_memory(_BYTES_AN_OUTCOME * self.listed_size, self.kind.device, what, "use a continuous law instead")
        positions = torch.arange(len(self), device=self.kind.device)
        origins, weights, parts = [], [], []
        for family, index in self.groups:
            group, origin = self[index], positions[index]
            if not family.discrete or family.fixed:
                origins.append(origin)
                weights.append(torch.ones_like(group.loc))
                parts.append(group)
                continue
            like, shape = torch.zeros_like(group.loc), group.shape_columns(family)
            for rows in slices(len(like), family.outcome_count(like, *shape), block_size(like.device)):
                values, probs = family.outcomes(like[rows], *(column[rows] for column in shape))
                keep = (probs > 0) | probs.requires_grad
                origins.append(origin[rows, None].expand_as(keep)[keep])
                weights.append(probs[keep])
                parts.append(Rewards.constant((group.loc[rows, None] + group.scale[rows, None] * values)[keep]))
        origin, order = torch.cat(origins).sort(stable=True)
        return origin, torch.cat(weights)[order], Rewards.concat(parts)[order]

    def with_constants_as(self, family: Family, scale: Tensor) -> "Rewards":
        """Replace each fixed reward r by r + scale * X, with X from a family without shapes."""
        fixed = self.flag("fixed")
        families = self.families if family in self.families else (*self.families, family)
        kind = self.kind.masked_fill(fixed, families.index(family))
        return replace(self, families=families, kind=kind, scale=torch.where(fixed, scale, self.scale))
