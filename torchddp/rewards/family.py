"""The protocol behind every reward law, with numerical defaults for what a family has no formula for."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import CPU, F64, any_on_host, by_rows, row_ids
from .fourier import FourierTable, FourierTables, pays_to_compile
from .spline import Spline, fit
from .tails import Quadrature, Tail

# Levels 1 / (1 + e^t) for t in [0, 30] carry the numerical integrals of the CDF; the last is 1e-13.
_LOGIT_REACH, _LOGIT_STEPS = 30.0, 512
# In a cell this much narrower than its distance from 0, a difference of integrals has lost too many digits.
_THIN_CELL = 1e-7
_MAX_CACHED_TABLES = 64
_QUADRATURE_TERMS, _TABLE_TERMS = 500, 30
# With more distinct shapes than this in one call, each spline would serve too few values to pay.
_MAX_SPLINED_LAWS = 32
# A table of a characteristic function takes 0.3 MB.
_MAX_TABULATED_LAWS = 1024
#: The three-point Gauss rule on [0, 1].
GAUSS_NODES, GAUSS_WEIGHTS = (0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5), (5 / 18, 8 / 18, 5 / 18)
#: The log modulus and the phase of a characteristic function. None stands for a phase of 0.
LogCF = tuple[Tensor, Tensor | None]
#: A family as JSON.
Description = dict[str, Any]


class Family:
    """Laws of X that differ by `arity` shape parameters. A reward is loc + scale * X with scale > 0.

    Methods take the shapes as trailing tensors that broadcast with `x`, with one law for each index of the first
    axis. They are right on the whole real line and never change their arguments. Autograd does not run through
    them: see `linearised`. Methods without `x` take `like` (n,), which gives the size and the device.
    """

    name = "unnamed"
    arity = 0
    #: True where the law is known to have a density.
    continuous = True
    #: True where `outcomes` lists the whole law.
    discrete = False
    #: True for X = 0.
    fixed = False
    #: True where `mean` and `variance` are formulas, not quadrature.
    exact_moments = True
    #: True where `cdf` is plain torch, which `torch.compile` can fuse.
    traceable = True
    #: True if X and -X have one law.
    symmetric = False
    #: Set for a symmetric stable law, whose `log_cf` is a multiple of t to this power.
    stable_power: float | None = None
    #: True where `cdf` is slow enough that the kernels should use a spline through it.
    splined = False
    #: The kernels' time for this family, as a multiple of that for Normal. It guides the choice of kernel only.
    cost = 2.0
    #: The numerical moments use this many times the usual nodes.
    detail = 1
    #: False where quantiles are too slow to ask for at levels below the rounding of 1.
    has_far_quantiles = True
    #: Evenly spaced copies of X blend into a smooth density up to this spacing. The default suits a density that jumps.
    blend_width = 0.05

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        raise NotImplementedError

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        """Quantiles; levels 0 and 1 give the ends of the support."""
        raise NotImplementedError

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        """`cdf` for the kernels' inner loop: it may overwrite `x`, and needs absolute accuracy only."""
        if not self.splined:
            return self.cdf(x, *shape)
        columns = [value.expand(len(x), *value.shape[1:]).reshape(len(x)) for value in shape]
        ids, heads = row_ids(x.new_zeros(len(x)), *columns)
        if len(heads) > _MAX_SPLINED_LAWS:
            return self.cdf(x, *shape)
        values = [column[heads].tolist() for column in columns]
        for law in range(len(heads)):
            rows = slice(None) if len(heads) == 1 else ids == law
            spline = _spline(self, *(column[law] for column in values))
            x[rows] = spline(x[rows]) if spline else self.cdf(x[rows], *(value[rows] for value in shape))
        return x

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        """P(X > x)."""
        return 1 - self.cdf(x, *shape)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self.icdf(1 - u, *shape)

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        quarter = x.new_full((1,) * x.dim(), 0.25, dtype=F64)
        x64, shape64 = x.to(F64), [value.to(F64) for value in shape]
        step = 1e-5 * (self.isf(quarter, *shape64) - self.icdf(quarter, *shape64)) + 1e-12 * x64.abs() + 1e-300
        return ((self.cdf(x64 + step, *shape64) - self.cdf(x64 - step, *shape64)) / (2 * step)).to(x.dtype)

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        """log E exp(i t X) at float64 `t` > 0, with all its digits near t = 0. NaN where it is not known.

        Here `t` is (K, n, J) and each shape is (n, 1). By default it is read from a table, made once for each
        distinct shape by quadrature.
        """
        columns = [value.reshape(len(value)) for value in shape]
        law = torch.zeros(t.shape[1], dtype=torch.long, device=t.device)
        distinct: list[list[float]] = [[]]
        if columns:
            law, heads = row_ids(*columns)
            distinct = torch.stack(columns, 1)[heads].tolist()
        return _fourier_tables(self, tuple(map(tuple, distinct)), t.device).log_cf(t, law)

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        """log E exp(t X) at float64 `t` (n, N), with each shape (n, 1). inf where a tail is too heavy for it.

        By default by quadrature. That also gives inf where an unbounded tail matters beyond the level e^-20000.
        """
        ids, heads = row_ids(t.new_zeros(len(t)), *(value[:, 0] for value in shape))
        like, distinct = t.new_zeros(len(heads)), tuple(value[heads, 0] for value in shape)
        lower, upper = self._tails(like, distinct)
        rule = Quadrature.of(lower, upper, self._median(like, distinct), self.detail)
        offsets, log_weights = rule.outcomes
        out = log_mean_exp(t, rule.median, offsets, log_weights.expand_as(offsets), ids)
        ends = self.icdf(like.new_tensor([0.0, 1.0]).expand(len(like), 2), *(value[:, None] for value in distinct))

        def on_side(pair: Tensor) -> Tensor:
            return torch.where(t < 0, pair[ids, :1], pair[ids, -1:])

        is_cut_off = (on_side(rule.median + offsets) * t + log_weights[0] > out - 18) & on_side(ends.isinf())
        exists = on_side(torch.cat([lower.has_mgf, upper.has_mgf], 1) | ends.isfinite()) & ~is_cut_off
        return out.masked_fill_(~exists & (t != 0), math.inf)

    def mgf_terms(self, like: Tensor, *shape: Tensor) -> int:
        """About how many terms `log_mgf` sums for one tilt."""
        return _QUADRATURE_TERMS if type(self).log_mgf is Family.log_mgf else 1

    def cf_terms(self, like: Tensor, *shape: Tensor) -> int:
        """The time of one value of `log_cf`, as a multiple of that for a formula."""
        return _TABLE_TERMS if type(self).log_cf is Family.log_cf else 1

    def has_cf(self, shapes: int) -> bool:
        """True if `log_cf` serves a model with this many distinct shapes."""
        return type(self).log_cf is not Family.log_cf or (self.continuous and shapes <= _MAX_TABULATED_LAWS)

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        u = torch.rand(like.shape, dtype=F64, device=like.device, generator=generator).clamp_(min=1e-17)
        return self.icdf(u, *shape).to(like.dtype)

    def outcomes(self, like: Tensor, *shape: Tensor) -> tuple[Tensor, Tensor]:
        """Sorted values and their probabilities (n, K), for a discrete family."""
        raise NotImplementedError

    def outcome_count(self, like: Tensor, *shape: Tensor) -> int:
        """K of `outcomes`, without building them."""
        raise NotImplementedError

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        """Asked only of laws whose `tails` say that it exists, like `variance`."""
        return self._quadrature(like, shape).mean

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self._quadrature(like, shape).variance

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The powers at which the lower and the upper tail fall: moments below them exist. inf for a light tail."""
        lower, upper = self._tails(like, shape)
        return lower.power[:, 0], upper.power[:, 0]

    def peak(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        """The supremum of the density; inf where there is none or it is not known."""
        return math.inf

    def holder(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        """A Hölder exponent of the density, at most 1; 0 where there is none or it is not known."""
        return 0.0

    def blend(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        """`blend_width`, for families where it depends on the shape."""
        return self.blend_width

    def stop_loss_(self, x: Tensor, floor: Tensor, *shape: Tensor) -> Tensor:
        """E(x - X)+, where `floor` is `excess` at minus infinity. It may overwrite `x`."""
        return (self.excess(x, *shape) - floor).add_(x.clamp_(min=0))

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        """An antiderivative of F(x) - [x >= 0]. Leaving the step out keeps it small on both sides."""
        shape = tuple(value.expand(len(x), *value.shape[1:]).reshape(len(x)) for value in shape)
        ids, heads = row_ids(x.new_zeros(len(x)), *shape)
        knots, levels, areas, median = self._area_table(x.new_zeros(len(heads)), tuple(v[heads] for v in shape))
        flat = x.reshape(len(x), -1)
        if len(heads) == 1:
            inside = flat.clamp(knots[0, 0], knots[0, -1])
            index = torch.searchsorted(knots[0], inside, right=True)
        else:
            inside = flat.clamp(knots[ids, :1], knots[ids, -1:])
            index = torch.searchsorted(knots[ids], inside, right=True)
        index = index.clamp_(1, knots.shape[1] - 1) - 1 + ids[:, None] * knots.shape[1]
        left, width = knots.take(index), knots.take(index + 1) - knots.take(index)
        centre = median[ids]
        step = (left >= centre).to(x.dtype)
        slope0, slope1 = (levels.take(index) - step) * width, (levels.take(index + 1) - step) * width
        start, rise = areas.take(index), areas.take(index + 1) - areas.take(index)
        t = ((inside - left) / width).nan_to_num_(0.0)
        hermite = start + t * (slope0 + t * (3 * rise - 2 * slope0 - slope1 + t * (slope0 + slope1 - 2 * rise)))
        # (x - centre)+ - x+, without the cancellation at large x
        shift = -flat.clamp(centre.clamp(max=0), centre.clamp(min=0)) * centre.sign() - centre.clamp(max=0)
        return (hermite + shift).reshape(x.shape)

    def cell_cdf(self, points: Tensor, *shape: Tensor) -> Tensor:
        """The mean of the CDF between neighbouring `points` (n, ..., K), float64 and ascending: (n, ..., K - 1)."""
        left, right = points[..., :-1], points[..., 1:]
        width = right - left
        mean = (self.excess(points, *shape).diff(dim=-1) + (right.clamp(min=0) - left.clamp(min=0))) / width
        thin = width <= _THIN_CELL * left.abs()
        if not any_on_host(thin, otherwise=True):
            return mean.clamp_(0, 1)
        return torch.where(thin, self.cdf(left + width / 2, *shape), mean).clamp_(0, 1)

    def describe(self) -> dict[str, Any] | None:
        """What a saved file needs to rebuild this family; None if it is the user's own code."""
        return {"name": self.name}

    def _logit_quantiles(self, like: Tensor, shape: tuple[Tensor, ...]) -> Tensor:
        levels = torch.linspace(-_LOGIT_REACH, 0, _LOGIT_STEPS + 1, dtype=F64, device=like.device).sigmoid()
        columns, grid = [value[:, None] for value in shape], levels.expand(len(like), -1)
        values = torch.cat([self.icdf(grid, *columns), self.isf(grid[:, :-1], *columns).flip(-1)], -1)
        return values.clamp(-1e150, 1e150).cummax(-1).values

    def _tails(self, like: Tensor, shape: tuple[Tensor, ...]) -> tuple[Tail, Tail]:
        columns, facts = [value[:, None] for value in shape], (like, self.has_far_quantiles, self.continuous)
        lower = Tail(lambda u: -self.icdf(u, *columns), lambda x: self.cdf(-x, *columns), *facts)
        return lower, Tail(lambda u: self.isf(u, *columns), lambda x: self.sf(x, *columns), *facts)

    def _median(self, like: Tensor, shape: tuple[Tensor, ...]) -> Tensor:
        return self.icdf(like.new_full((len(like), 1), 0.5, dtype=F64), *(value[:, None] for value in shape))

    def _quadrature(self, like: Tensor, shape: tuple[Tensor, ...]) -> Quadrature:
        return Quadrature.of(*self._tails(like, shape), self._median(like, shape), 2 * self.detail)

    def _area_table(self, like: Tensor, shape: tuple[Tensor, ...]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Quantile knots, the CDF there, the integral of F - [x >= median] from the median, and the median."""
        cache = self.__dict__.setdefault("_tables", {})
        key = (like.device, *(value.cpu().numpy().tobytes() for value in shape))
        if key not in cache:
            knots = self._logit_quantiles(like, shape)
            columns, widths = [value[:, None] for value in shape], knots.diff(dim=-1)
            nodes = [(knots[:, :-1] + t * widths, weight) for t, weight in zip(GAUSS_NODES, GAUSS_WEIGHTS)]
            half = _LOGIT_STEPS
            lower = widths[:, :half] * sum(weight * self.cdf(x[:, :half], *columns) for x, weight in nodes)
            upper = widths[:, half:] * sum(weight * self.sf(x[:, half:], *columns) for x, weight in nodes)
            areas = -torch.cat([lower.flip(-1).cumsum(-1).flip(-1), like[:, None] * 0, upper.cumsum(-1)], -1)
            if len(cache) >= _MAX_CACHED_TABLES:
                cache.clear()
            cache[key] = knots, self.cdf(knots, *columns), areas, knots[:, half : half + 1]
        return cache[key]


def log_mean_exp(t: Tensor, centre: Tensor, offsets: Tensor, log_weights: Tensor, ids: Tensor) -> Tensor:
    """log E exp(t X) at `t` (n, N), for the outcomes `centre` (L, 1) + `offsets` (L, K) of the laws `ids` (n,)."""

    def block(t: Tensor, ids: Tensor) -> Tensor:
        check_time()
        own, powers = log_weights[ids, None], t[:, :, None] * offsets[ids, None]
        large = (powers + own).logsumexp(2)
        small = (powers.clamp_(max=700).expm1_() * own.exp()).sum(2).log1p()
        return torch.where(large.abs() < 0.1, small, large) + t * centre[ids]

    return by_rows(block, t, ids, cost=t.shape[1] * offsets.shape[1])


@functools.lru_cache(maxsize=1024)
def _spline(family: Family, *values: float) -> Spline | None:
    shape = [torch.full((1, 1), value, dtype=F64, device=CPU) for value in values]
    marks = family.icdf(torch.linspace(0, 1, 5, dtype=F64, device=CPU)[None], *shape)[0].tolist()
    return fit(lambda x: family.cdf(x, *shape), marks)


@functools.lru_cache(maxsize=8)
def _fourier_tables(family: Family, shapes: tuple[tuple[float, ...], ...], device: torch.device) -> FourierTables:
    is_compiled = pays_to_compile(len(shapes))
    with torch.inference_mode(False):
        return FourierTables([fourier_table(family, is_compiled, *values) for values in shapes], device)


@functools.lru_cache(maxsize=_MAX_TABULATED_LAWS)
def fourier_table(family: Family, is_compiled: bool, *values: float) -> FourierTable:
    """The table behind the default `log_cf`, for the shapes `values`."""
    check_time()
    shape = [torch.full((1, 1), value, dtype=F64, device=CPU) for value in values]

    def of_one_law(method: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda x: method(x.reshape(1, -1), *shape).reshape(x.shape)

    return FourierTable(of_one_law(family.icdf), of_one_law(family.isf), of_one_law(family.pdf), is_compiled)


class Reflected(Family):
    """-X for X in another family."""

    def __init__(self, base: Family) -> None:
        self.base, self.name, self.arity = base, f"-{base.name}", base.arity
        self.continuous, self.discrete, self.exact_moments = base.continuous, base.discrete, base.exact_moments
        self.traceable, self.blend_width, self.cost = base.traceable, base.blend_width, base.cost
        self.has_far_quantiles = base.has_far_quantiles

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reflected) and other.base == self.base

    def __hash__(self) -> int:
        return hash(("reflected", self.base))

    def _mirror(self, x: Tensor) -> Tensor:
        """The point whose survival function is P(-X <= x): just below -x, if X may have an atom there."""
        return -x if self.continuous else torch.nextafter(-x, x.new_tensor(-math.inf))

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.base.sf(self._mirror(x), *shape)

    def cdf_(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.base.cdf_(x.neg_() if self.continuous else self._mirror(x), *shape).neg_().add_(1)

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.base.cdf(self._mirror(x), *shape)

    def _past(self, u: Tensor, sign: float) -> Tensor:
        """Mirroring swaps the ends of a flat stretch of the CDF; moving the level a hair swaps them back."""
        return u if self.continuous else u + sign * 4e-12 * torch.minimum(u, 1 - u)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return -self.base.isf(self._past(u, -1), *shape)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return -self.base.icdf(self._past(u, 1), *shape)

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.base.pdf(-x, *shape)

    def log_cf(self, t: Tensor, *shape: Tensor) -> LogCF:
        modulus, phase = self.base.log_cf(t, *shape)
        return modulus, None if phase is None else -phase

    def log_mgf(self, t: Tensor, *shape: Tensor) -> Tensor:
        return self.base.log_mgf(-t, *shape)

    def mgf_terms(self, like: Tensor, *shape: Tensor) -> int:
        return self.base.mgf_terms(like, *shape)

    def cf_terms(self, like: Tensor, *shape: Tensor) -> int:
        return self.base.cf_terms(like, *shape)

    def has_cf(self, shapes: int) -> bool:
        return self.base.has_cf(shapes)

    def sample(self, like: Tensor, generator: torch.Generator, *shape: Tensor) -> Tensor:
        return -self.base.sample(like, generator, *shape)

    def outcomes(self, like: Tensor, *shape: Tensor) -> tuple[Tensor, Tensor]:
        values, probs = self.base.outcomes(like, *shape)
        return -values.flip(-1), probs.flip(-1)

    def outcome_count(self, like: Tensor, *shape: Tensor) -> int:
        return self.base.outcome_count(like, *shape)

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return -self.base.mean(like, *shape)

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self.base.variance(like, *shape)

    def tails(self, like: Tensor, *shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        lower, upper = self.base.tails(like, *shape)
        return upper, lower

    def peak(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self.base.peak(like, *shape)

    def holder(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self.base.holder(like, *shape)

    def blend(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self.base.blend(like, *shape)

    def excess(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self.base.excess(-x, *shape)

    def describe(self) -> dict[str, Any] | None:
        base = self.base.describe()
        return base and {"name": "reflected", "base": base}


def reflect(family: Family) -> Family:
    return family.base if isinstance(family, Reflected) else Reflected(family)


def shape_step(shape: Tensor) -> Tensor:
    """The step of a central difference in a shape."""
    return 1e-5 * shape.abs() + 1e-6 * (shape == 0)


def linearised(
    function: Callable[..., Tensor], x: Tensor, *shape: Tensor, slope: Callable[..., Tensor] | None = None
) -> Tensor:
    """`function(x, *shape)` with first derivatives attached: `slope` in x, central differences in the shapes.

    This is how every family gets gradients, also those that torch cannot differentiate, such as Gamma's shape.
    """
    point, fixed = x.detach(), [value.detach() for value in shape]
    out = function(point, *fixed)
    if not torch.is_grad_enabled():
        return out
    if x.requires_grad and slope is not None:
        out = out + slope(point, *fixed).nan_to_num(0.0, 0.0, 0.0) * (x - point).nan_to_num(0.0)
    for index, value in enumerate(shape):
        if value.requires_grad:
            exact = [other.to(F64) for other in fixed]
            step = shape_step(exact[index])
            ends = [
                function(point.to(F64), *exact[:index], exact[index] + sign * step, *exact[index + 1 :])
                for sign in (1, -1)
            ]
            derivative = ((ends[0] - ends[1]) / (2 * step)).nan_to_num(0.0, 0.0, 0.0)
            out = out + derivative.to(out.dtype) * (value - fixed[index])
    return out
