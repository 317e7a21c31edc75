"""The usual parameters of each named family, and what they may be. Nothing here imports torch."""

from collections.abc import Callable
from typing import Any

# What a parameter may be: the words for a message, and a test that works on floats and on tensors.
Rule = tuple[str, Callable[[Any], Any]]
REAL: Rule = ("a finite number", lambda x: abs(x) < float("inf"))
POSITIVE: Rule = ("above 0", lambda x: (x > 0) & (x < float("inf")))
NON_NEGATIVE: Rule = ("0 or more", lambda x: (x >= 0) & (x < float("inf")))
WHOLE: Rule = ("a whole number, 0 or more", lambda x: (x >= 0) & (x % 1 == 0))
CHANCE: Rule = ("between 0 and 1", lambda x: (x >= 0) & (x <= 1))
POSITIVE_CHANCE: Rule = ("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))

PARAMETERS: dict[str, dict[str, Rule]] = {
    "normal": {"mean": REAL, "sd": POSITIVE},
    **{name: {"loc": REAL, "scale": POSITIVE} for name in ("cauchy", "laplace", "logistic", "gumbel")},
    "studentt": {"df": POSITIVE, "loc": REAL, "scale": POSITIVE},
    "uniform": {"low": REAL, "high": REAL},
    "exponential": {"rate": POSITIVE},
    "gamma": {"shape": POSITIVE, "rate": POSITIVE},
    "chi2": {"df": POSITIVE},
    "invgamma": {"shape": POSITIVE, "scale": POSITIVE},
    "lognormal": {"mu": REAL, "sigma": POSITIVE},
    "weibull": {"scale": POSITIVE, "shape": POSITIVE},
    "pareto": {"scale": POSITIVE, "alpha": POSITIVE},
    "genpareto": {"loc": REAL, "scale": POSITIVE, "shape": REAL},
    "halfnormal": {"scale": POSITIVE},
    "halfcauchy": {"scale": POSITIVE},
    "beta": {"a": POSITIVE, "b": POSITIVE},
    "bernoulli": {"p": CHANCE},
    "binomial": {"n": WHOLE, "p": CHANCE},
    "poisson": {"rate": NON_NEGATIVE},
    "geometric": {"p": POSITIVE_CHANCE},
    "negativebinomial": {"n": POSITIVE, "p": POSITIVE_CHANCE},
}
