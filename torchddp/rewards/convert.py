"""From whatever a user calls a law to a `Law`."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from torch import Tensor
from torch.distributions import Distribution

from .._core.tensors import brief
from .discrete import CONSTANT
from .from_scipy import boxed, from_random_variable, from_scipy, is_random_variable
from .from_torch import from_torch
from .law import Law, mix


def law(source: Any) -> Law:
    """`source` as a `Law`, which can be shifted, scaled and negated: `10 - 2 * law(Gamma(2., 1.))`.

    `source` is a number or an array (fixed rewards), a `torch.distributions` object, a SciPy distribution,
    or any object with `cdf` and `icdf`.
    """
    if isinstance(source, Law):
        return source
    if isinstance(source, Distribution) and (known := from_torch(source, law)) is not None:
        return known
    # SciPy loads `stats` at its first use, which takes a second. Until then nobody can hold one of its laws.
    generators: tuple[Any, ...] = (
        (scipy.stats.rv_continuous, scipy.stats.rv_discrete) if "scipy.stats" in sys.modules else ()
    )
    if isinstance(source, generators):
        if source.numargs:
            raise ValueError(f"scipy.stats.{source.name} needs its parameters: call it with ({source.shapes})")
        return from_scipy(source())
    if isinstance(getattr(source, "dist", None), generators):
        return from_scipy(source)
    if is_random_variable(source):
        return from_random_variable(source)
    if hasattr(source, "cdf") and hasattr(source, "icdf"):
        return boxed(source)
    if isinstance(source, list | tuple) and source and hasattr(source[0], "cdf"):
        raise ValueError("a list of laws is not a law; batch the parameters, or use MDP.from_table for a law a row")
    if not isinstance(source, Tensor | np.ndarray | np.generic | list | tuple) and not (
        hasattr(source, "__float__") or hasattr(source, "__array__")
    ):
        raise ValueError(
            f"cannot use {brief(source)} as a reward; give a number, an array, a torch or frozen SciPy distribution, "
            "or an object with cdf and icdf"
        )
    return Law.of_family(CONSTANT, source)


def mixture(laws: Sequence[Any], weights: Any) -> Law:
    """Draw from `laws[k]` with probability `weights[..., k]`: `mixture([0, -law(Pareto(1., 2.))], [0.9, 0.1])`."""
    return mix([law(source) for source in laws], weights)
