"""Families by name and in their usual parameters. Text, torch and SciPy laws all come through this table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import scipy
import torch
from torch import Tensor

from .._core.tensors import any_on_host, first, to_tensor
from . import discrete, half_line, real_line
from .external import SciPyFamily
from .family import Family, Reflected
from .law import Law
from .parameters import PARAMETERS
from .transformed import MAPS, Transformed
from .window import Window


def _exp(x: Any) -> Any:
    return x.exp() if isinstance(x, Tensor) else 2.718281828459045 ** min(x, 700.0)


@dataclass(frozen=True)
class Named:
    """`standardise` turns the `PARAMETERS`, floats or tensors, into (loc, scale, *shapes) of `family`."""

    family: Family
    standardise: Callable[..., tuple[Any, ...]]


def _located(loc: Any, scale: Any) -> tuple[Any, ...]:
    return loc, scale


NAMED = {
    "normal": Named(real_line.NORMAL, _located),
    "cauchy": Named(real_line.CAUCHY, _located),
    "laplace": Named(real_line.LAPLACE, _located),
    "logistic": Named(real_line.LOGISTIC, _located),
    "gumbel": Named(real_line.GUMBEL, _located),
    "studentt": Named(real_line.STUDENT_T, lambda df, loc, scale: (loc, scale, df)),
    "uniform": Named(half_line.UNIFORM, lambda low, high: (low, high - low)),
    "exponential": Named(half_line.EXPONENTIAL, lambda rate: (0.0, 1 / rate)),
    "gamma": Named(half_line.GAMMA, lambda shape, rate: (0.0, 1 / rate, shape)),
    "chi2": Named(half_line.GAMMA, lambda df: (0.0, 2.0, df / 2)),
    "invgamma": Named(half_line.INVERSE_GAMMA, lambda shape, scale: (0.0, scale, shape)),
    "lognormal": Named(half_line.LOG_NORMAL, lambda mu, sigma: (0.0, _exp(mu), sigma)),
    "weibull": Named(half_line.WEIBULL, lambda scale, k: (0.0, scale, k)),
    "pareto": Named(half_line.GENERALIZED_PARETO, lambda scale, alpha: (scale, scale / alpha, 1 / alpha)),
    "genpareto": Named(half_line.GENERALIZED_PARETO, lambda loc, scale, shape: (loc, scale, shape)),
    "halfnormal": Named(half_line.HALF_NORMAL, lambda scale: (0.0, scale)),
    "halfcauchy": Named(half_line.HALF_CAUCHY, lambda scale: (0.0, scale)),
    "beta": Named(half_line.BETA, lambda a, b: (0.0, 1.0, a, b)),
    "bernoulli": Named(discrete.BINOMIAL, lambda p: (0.0, 1.0, 1.0, p)),
    "binomial": Named(discrete.BINOMIAL, lambda n, p: (0.0, 1.0, n, p)),
    "poisson": Named(discrete.POISSON, lambda rate: (0.0, 1.0, rate)),
    "geometric": Named(discrete.NEGATIVE_BINOMIAL, lambda p: (0.0, 1.0, 1.0, p)),
    "negativebinomial": Named(discrete.NEGATIVE_BINOMIAL, lambda n, p: (0.0, 1.0, n, p)),
}


def named_law(name: str, *values: Any) -> Law:
    """The law `name` at batched parameters. Off the CPU the model checks them, to avoid a stall here."""
    named = NAMED[name]
    tensors = [to_tensor(value, f"a parameter of {name}") for value in values]
    for (parameter, (words, test)), tensor in zip(PARAMETERS[name].items(), tensors):
        if any_on_host(~test(tensor), otherwise=False):
            index = first(~test(tensor))
            place = f" (entry {index} of the flattened batch)" if tensor.dim() else ""
            raise ValueError(f"{name} law: {parameter} is {tensor.reshape(-1)[index]:g}{place}; it must be {words}")
    return Law.of_family(named.family, *named.standardise(*tensors))


def rebuild(description: dict[str, Any], device: torch.device) -> Family:
    """The family that `Family.describe` described."""
    name = description["name"]
    if name == "reflected":
        return Reflected(rebuild(description["base"], device))
    if name == "transformed" and description["map"] in MAPS:
        return Transformed(rebuild(description["base"], device), description["map"])
    if name == "window":
        return Window(rebuild(description["base"], device))
    if name == "table":
        return discrete.Table(*(to_tensor(description[key], key, device) for key in ("values", "probs")))
    if name == "scipy":
        generator = getattr(scipy.stats, description["scipy"], None)
        if isinstance(generator, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
            return SciPyFamily(generator)
    known = {family.name: family for family in (discrete.CONSTANT, *(named.family for named in NAMED.values()))}
    if name not in known:
        raise ValueError(f"unknown reward family {description.get('scipy', name)!r}")
    return known[name]
