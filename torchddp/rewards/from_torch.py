"""Laws from `torch.distributions`. Only their parameters are used, so torch's gaps and wrong values do not matter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from .._core.tensors import F64, interpolate, to_tensor
from ..laws.distribution import ReturnDistribution, rows_last
from . import chances
from .discrete import Count, Table
from .family import Family
from .half_line import BETA
from .law import Law, Part, finite, mix
from .mapped_counts import with_tail
from .named import named_law
from .real_line import LOGISTIC
from .transformed import MAPS, Transformed

# torch's class name: our name, then the attributes that are its parameters
_TWINS = {
    "Normal": ("normal", "loc", "scale"),
    "Cauchy": ("cauchy", "loc", "scale"),
    "Laplace": ("laplace", "loc", "scale"),
    "Gumbel": ("gumbel", "loc", "scale"),
    "StudentT": ("studentt", "df", "loc", "scale"),
    "Uniform": ("uniform", "low", "high"),
    "Exponential": ("exponential", "rate"),
    "Gamma": ("gamma", "concentration", "rate"),
    "Chi2": ("gamma", "concentration", "rate"),
    "InverseGamma": ("invgamma", "concentration", "rate"),
    "LogNormal": ("lognormal", "loc", "scale"),
    "Weibull": ("weibull", "scale", "concentration"),
    "Pareto": ("pareto", "scale", "alpha"),
    "GeneralizedPareto": ("genpareto", "loc", "scale", "concentration"),
    "HalfNormal": ("halfnormal", "scale"),
    "HalfCauchy": ("halfcauchy", "scale"),
    "Beta": ("beta", "concentration1", "concentration0"),
    "Poisson": ("poisson", "rate"),
}
_MAP_NAMES = {td.ExpTransform: "exp", td.SigmoidTransform: "sigmoid", td.TanhTransform: "tanh"}
_MAP_NAMES[td.SoftplusTransform] = "softplus"  # type: ignore[index]
# Laws with no closed CDF in torch are tabulated at this many points, by the trapezoid rule on their density.
_TABULATED_POINTS = 1 << 14


def from_torch(source: Any, convert: Callable[[Any], Law]) -> Law | None:
    """None for a class that is not known here. `convert` handles the laws inside a transform or a mixture."""
    if source.event_shape:
        raise ValueError(
            f"{type(source).__name__} has event shape {tuple(source.event_shape)}, but a reward is one number; "
            "use a scalar family with batched parameters"
        )
    if isinstance(source, ReturnDistribution):
        return finite(source.atoms, source.probs)
    # A subclass stands for its parent unless it brings a CDF of its own. torch 2.6 cannot compile a look at `object`.
    known = next(cls for cls in type(source).__mro__[:-1] if cls.__module__.startswith("torch.distributions"))
    if type(source).cdf is not known.cdf:  # type: ignore[attr-defined]
        return None
    if known.__name__ in _TWINS:
        name, *attributes = _TWINS[known.__name__]
        return named_law(name, *(getattr(source, attribute) for attribute in attributes))
    if known is td.Independent:
        return convert(source.base_dist)
    if known is td.Bernoulli:
        yes, no = chances.binary(source)
        return finite([0.0, 1.0], torch.stack([no, yes], -1))
    if known is td.Categorical:
        weights = chances.categorical(source)
        return finite(list(range(weights.shape[-1])), weights)
    if known is td.Binomial:
        return chances.successes(source.total_count, *chances.binary(source))
    if known is td.Geometric:
        return chances.failures(None, *chances.binary(source))
    if known is td.NegativeBinomial:
        return chances.failures(source.total_count, *reversed(chances.binary(source)))
    if known is td.ContinuousBernoulli and source.probs.dtype != F64:
        return convert(td.ContinuousBernoulli(logits=chances.log_odds(source), validate_args=False))
    if known is td.Kumaraswamy:
        return _mapped(
            Law.of_family(BETA, 0.0, 1.0, 1.0, source.concentration0), "power", 1 / source.concentration1.to(F64)
        )
    if known is td.FisherSnedecor:
        a, b = source.df1.to(F64), source.df2.to(F64)
        return _mapped(_mapped(Law.of_family(BETA, 0.0, 1.0, a / 2, b / 2), "logit"), "exp") * (b / a)
    if known.__name__ == "LogitRelaxedBernoulli":
        return Law.of_family(LOGISTIC, chances.log_odds(source)) / source.temperature
    if known is td.VonMises:
        return convert(_Tabulated(source, -torch.pi, torch.pi))
    if known is td.MixtureSameFamily:
        components, weights = convert(source.component_distribution), chances.categorical(source.mixture_distribution)
        return mix([_last_axis(components, k) for k in range(weights.shape[-1])], weights)
    if issubclass(known, td.TransformedDistribution):
        result: Law | None = convert(source.base_dist)
        for transform in td.ComposeTransform(source.transforms).parts:
            result = result and _apply(transform, result)
        return result
    return None


def _last_axis(batch: Law, index: int) -> Law:
    return Law([p.with_tensors([x.expand(batch.batch_shape)[..., index] for x in p.tensors]) for p in batch.parts])


def _lowest(source: Law) -> float:
    return float(source.icdf(0.0).min())


def _apply(transform: Any, source: Law) -> Law | None:
    """`source` through one transform; None if the transform is not known here."""
    if isinstance(transform, td.ComposeTransform):
        result: Law | None = source
        for part in transform.parts:
            result = result and _apply(part, result)
        return result
    kind = type(transform)
    if kind is td.AffineTransform:
        return source * transform.scale + transform.loc
    if kind in _MAP_NAMES:
        return _mapped(source, _MAP_NAMES[kind])
    inverse = transform.inv if kind.__name__ == "_InverseTransform" else None
    if type(inverse) is td.AffineTransform:
        return (source - inverse.loc) / inverse.scale
    if type(inverse) is td.SigmoidTransform and _lowest(source) >= 0 and _lowest(1 - source) >= 0:
        return _mapped(source, "logit")
    if kind in (td.AbsTransform, td.PowerTransform) or type(inverse) in (td.ExpTransform, td.PowerTransform):
        if _lowest(source) < 0:
            raise ValueError(
                f"{transform!r} is not monotone on a law that takes negative values; "
                "for |X| use HalfNormal or HalfCauchy, or pass an object with cdf and icdf"
            )
        if kind is td.AbsTransform:
            return source
        if type(inverse) is td.ExpTransform:
            return _mapped(source, "log")
        power = to_tensor((inverse or transform).exponent, "exponent") ** (-1 if inverse else 1)
        if bool((power > 0).all()):
            return _mapped(source, "power", power)
        if bool((power < 0).all()):
            return -_mapped(source, "-1/power", -power)
        raise ValueError("the exponents of a PowerTransform must be all positive or all negative")
    return None


def _mapped(source: Law, name: str, parameter: Any = 0.0) -> Law:
    """`source` through one of the increasing `MAPS`."""
    parameter, forward = to_tensor(parameter, name, source.device), MAPS[name][0]
    zero, one = parameter.new_zeros(()), parameter.new_ones(())
    parts = []
    for part in source.parts:
        if part.family.fixed:
            parts.append(replace(part, loc=forward(part.loc, parameter)))
        elif part.family.discrete:
            columns = torch.broadcast_tensors(part.loc, part.scale, parameter, *part.shapes)
            values, probs = _mapped_outcomes(part.family, name, *(x.reshape(-1, 1) for x in columns))
            rows = torch.arange(len(values), dtype=F64, device=values.device).reshape(columns[0].shape)
            parts.append(Part(Table(values, probs), part.weight, zero, one, (rows,)))
        else:
            shapes = [part.loc, part.scale, parameter, *part.shapes]
            parts.append(Part(Transformed(part.family, name), part.weight, zero, one, tuple(shapes)))
    return Law(parts)


def _mapped_outcomes(
    family: Family, name: str, loc: Tensor, scale: Tensor, parameter: Tensor, *shapes: Tensor
) -> tuple[Tensor, Tensor]:
    """Of L discrete laws, whose columns are (L, 1)."""
    counts, probs = family.outcomes(torch.zeros_like(loc[:, 0]), *(x[:, 0] for x in shapes))
    values = MAPS[name][0](loc + scale * counts, parameter)
    if not bool(values.isfinite().all()):
        raise ValueError(f"{name} of {family.name} takes infinite values; shift the law first")
    if name not in ("exp", "power") or not isinstance(family, Count):
        return values, probs

    def log_mass(k: Tensor) -> Tensor:
        return family.log_mass(k, *shapes) - family.log_mass(counts, *shapes).logsumexp(1, keepdim=True)

    def log_value(k: Tensor) -> Tensor:
        return loc + scale * k if name == "exp" else (loc + scale * k).log() * parameter

    return with_tail(values, probs, counts[:, -1:], log_mass, log_value, f"{name} of {family.name}")


class _Tabulated:
    """`cdf` and `icdf` of a torch law on a bounded interval, from its density."""

    def __init__(self, source: Any, low: float, high: float) -> None:
        self.loc = source.loc
        self.points = torch.linspace(low, high, _TABULATED_POINTS, dtype=F64, device=self.loc.device)
        self.batch_shape = source.batch_shape
        density = source.log_prob(self.points.reshape(-1, *[1] * len(self.batch_shape))).exp()
        density = density.reshape(_TABULATED_POINTS, -1).T
        area = torch.nn.functional.pad(density[:, 1:] + density[:, :-1], (1, 0)).cumsum(1)
        self.levels = area / area[:, -1:]

    def _read(self, x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
        flat, restore = rows_last(x, self.batch_shape)
        return restore(interpolate(flat, knots, values))

    def cdf(self, x: Tensor) -> Tensor:
        return self._read(x, self.points.expand_as(self.levels), self.levels)

    def icdf(self, u: Tensor) -> Tensor:
        return self._read(u, self.levels, self.points.expand_as(self.levels))
