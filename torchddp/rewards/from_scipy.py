"""Laws from frozen SciPy distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats

from .external import SciPyFamily
from .law import Law, finite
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
        if generator.name in _TWINS:
            return _TWINS[generator.name](*shapes) * scale + loc
    if isinstance(generator, scipy.stats.rv_discrete):
        return _listed(generator, shapes) + loc
    return Law.of_family(SciPyFamily(generator), loc, scale, *shapes)


def _listed(generator: Any, shapes: tuple[Any, ...]) -> Law:
    """A discrete law as a table, found by doubling a window around its median."""
    columns = [np.asarray(shape)[..., None] for shape in shapes]
    median = np.asarray(generator.ppf(0.5, *shapes))[..., None]
    reach = 16
    while reach * median.size <= _MAX_LISTED:
        values = median + np.arange(-reach, reach + 1)
        probs = generator.pmf(values, *columns)
        outer = np.abs(values - median) > reach / 2
        if np.all((probs * outer).sum(-1) < 1e-15) and np.all(probs.sum(-1) > 1 - 1e-9):
            used = np.any(probs > 1e-18, axis=tuple(range(probs.ndim - 1)))
            return finite(values[..., used], probs[..., used])
        reach *= 2
    if type(generator)._cdf is scipy.stats.rv_discrete._cdf:
        raise ValueError(
            f"scipy's {generator.name} has a long tail and no CDF but a term-by-term sum, which would never finish "
            "there; cut it off with finite(values, probs), or pass an object with a closed cdf and icdf"
        )
    return Law.of_family(SciPyFamily(generator), 0.0, 1.0, *shapes)
