"""Laws from SciPy's frozen distributions, and from its random variables."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import torch

from .external import BlackBox, SciPyFamily
from .law import Law, finite, mix
from .named import named_law

# SciPy's name: the same law here, from SciPy's shapes at loc 0 and scale 1
_TWINS: dict[str, Callable[..., Law]] = {
    "norm": lambda: named_law("normal", 0, 1),
    "cauchy": lambda: named_law("cauchy", 0, 1),
    "laplace": lambda: named_law("laplace", 0, 1),
    "logistic": lambda: named_law("logistic", 0, 1),
    "gumbel_r": lambda: named_law("gumbel", 0, 1),
    "gumbel_l": lambda: -named_law("gumbel", 0, 1),
    "t": lambda df: named_law("studentt", df, 0, 1),
    "uniform": lambda: named_law("uniform", 0, 1),
    "expon": lambda: named_law("exponential", 1),
    "gamma": lambda a: named_law("gamma", a, 1),
    "erlang": lambda a: named_law("gamma", a, 1),
    "chi2": lambda df: named_law("chi2", df),
    "invgamma": lambda a: named_law("invgamma", a, 1),
    "levy": lambda: named_law("invgamma", 0.5, 0.5),
    "lognorm": lambda s: named_law("lognormal", 0, s),
    "weibull_min": lambda c: named_law("weibull", 1, c),
    "weibull_max": lambda c: -named_law("weibull", 1, c),
    "rayleigh": lambda: named_law("weibull", 2**0.5, 2),
    "pareto": lambda b: named_law("pareto", 1, b),
    "lomax": lambda c: named_law("pareto", 1, c) - 1,
    "genpareto": lambda c: named_law("genpareto", 0, 1, c),
    "halfnorm": lambda: named_law("halfnormal", 1),
    "halfcauchy": lambda: named_law("halfcauchy", 1),
    "beta": lambda a, b: named_law("beta", a, b),
    "bernoulli": lambda p: named_law("bernoulli", p),
    "binom": lambda n, p: named_law("binomial", n, p),
    "poisson": lambda mu: named_law("poisson", mu),
    "geom": lambda p: named_law("geometric", p) + 1,
    "nbinom": lambda n, p: named_law("negativebinomial", n, p),
}
_CLASSES: dict[str, Callable[[Any], Law]] = {
    "Normal": lambda x: named_law("normal", x.mu, x.sigma),
    "StandardNormal": lambda x: named_law("normal", 0, 1),
    "Uniform": lambda x: named_law("uniform", x.a, x.b),
    "Logistic": lambda x: named_law("logistic", 0, 1),
    "Binomial": lambda x: named_law("binomial", x.n, x.p),
}
# A discrete law is listed outcome by outcome if this many values hold all but 1e-15 of it.
_MAX_LISTED = 1 << 20


def from_scipy(frozen: Any) -> Law:
    generator = frozen.dist
    shapes, loc, scale = generator._parse_args(*frozen.args, **frozen.kwds)
    if np.isnan(frozen.support()).any():
        raise ValueError(f"scipy.stats.{generator.name}{frozen.args or frozen.kwds} has invalid parameters")
    if hasattr(generator, "xk"):
        return finite(generator.xk, generator.pk) + loc
    # Freezing copies the generator; SciPy's own is the same for all laws of a family, so they share a batched call.
    stock: Any = getattr(scipy.stats, generator.name or "", None)
    if type(stock) is type(generator):
        generator = stock
        if generator.name == "poisson_binom":  # its one vector arrives as many shapes, which it does not take back
            counts = np.arange(len(shapes) + 1)
            return finite(counts, generator.pmf(counts, np.stack(shapes, -1)[..., None, :])) + loc
        if generator.name in _TWINS:
            return _TWINS[generator.name](*shapes) * scale + loc
    if isinstance(generator, scipy.stats.rv_discrete):
        return _listed(generator, shapes) + loc
    return Law.of_family(SciPyFamily(generator), loc, scale, *shapes)


def _listed(generator: Any, shapes: tuple[Any, ...]) -> Law:
    """A discrete law as a table, if it is short enough."""
    columns = [np.asarray(shape)[..., None] for shape in shapes]
    if (found := _table(lambda x: generator.pmf(x, *columns), np.asarray(generator.ppf(0.5, *shapes)))) is not None:
        return found
    if type(generator)._cdf is scipy.stats.rv_discrete._cdf:
        raise ValueError(
            f"scipy's {generator.name} has a long tail and no CDF but a term-by-term sum, which would never finish "
            "there; cut it off with finite(values, probs), or pass an object with a closed cdf and icdf"
        )
    return Law.of_family(SciPyFamily(generator), 0.0, 1.0, *shapes)


def _table(pmf: Callable[[np.ndarray], np.ndarray], median: np.ndarray) -> Law | None:
    """Found by doubling a window around the median. `pmf` takes values of shape (..., K)."""
    reach, median = 16, median[..., None]
    while reach * median.size <= _MAX_LISTED:
        values = median + np.arange(-reach, reach + 1)
        probs = pmf(values)
        outer = np.abs(values - median) > reach / 2
        if np.all((probs * outer).sum(-1) < 1e-15) and np.all(probs.sum(-1) > 1 - 1e-9):
            used = np.any(probs > 1e-18, axis=tuple(range(probs.ndim - 1)))
            return finite(values[..., used], probs[..., used])
        reach *= 2
    return None


def is_random_variable(source: object) -> bool:
    """One of the classes that SciPy has had since 1.15, such as `scipy.stats.Normal`."""
    return any(kind.__module__ == "scipy.stats._probability_distribution" for kind in type(source).__mro__)


def from_random_variable(source: Any) -> Law:
    """As our own families, as far as SciPy's wrappers can be seen through."""
    kinds = {kind.__name__ for kind in type(source).__mro__ if kind.__module__.startswith("scipy.")}
    name, inner = type(source).__name__ if type(source).__name__ in kinds else "", getattr(source, "_dist", None)
    if name != "Mixture" and np.isnan(source.support()).any():
        raise ValueError(f"scipy.stats: {source} has invalid parameters")
    if name in _CLASSES:
        return _CLASSES[name](source)
    if name == "Mixture":
        return mix([from_random_variable(part) for part in source.components], source.weights)
    if name == "ShiftedScaledDistribution" and inner is not None:
        return from_random_variable(inner) * source.scale + source.loc
    if name == "TruncatedDistribution" and inner is not None:
        parts = [part for part in from_random_variable(inner).clip(source.lb, source.ub).parts if not part.family.fixed]
        total = sum(part.weight for part in parts)
        if parts and float(torch.as_tensor(total).min()) > 1e-6:
            return Law([replace(part, weight=part.weight / total) for part in parts])
    if "DiscreteDistribution" in kinds:
        table = _table(lambda x: np.moveaxis(source.pmf(np.moveaxis(x, -1, 0)), 0, -1), np.asarray(source.median()))
        if table is None:
            raise ValueError(
                f"scipy.stats: {source} has too long a tail to list; cut it off with finite(values, probs)"
            )
        return table
    return boxed(source, is_continuous=True)


def boxed(source: object, is_continuous: bool = False) -> Law:
    """Any object with `cdf` and `icdf`."""
    box = BlackBox(source, is_continuous)
    return Law.of_family(box, 0.0, 1.0, torch.arange(box.size, device=box.device).reshape(box.batch_shape))
