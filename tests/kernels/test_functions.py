"""The polynomials of the compiled loops, on floats and on vectors, against SciPy."""

import numba
import numpy as np
import pytest
import scipy.stats as st
from helpers import close

from torchddp.kernels.loops import functions
from torchddp.kernels.loops.vectors import WIDTH, load, store

X = np.r_[np.geomspace(1e-9, 60, 4000), np.linspace(0.5, 2, 399), np.nan]


@pytest.mark.parametrize(
    ("name", "x", "true", "atol", "rtol"),
    [
        ("decay", -X, np.exp(-X), 0, 1e-15),
        ("logarithm", X, np.log(X), 1e-16, 1e-15),
        ("arctan", X - 3, np.arctan(X - 3), 1e-14, 0),
        ("cos_sin", X - 30, np.sin(X - 30), 1e-14, 0),
        ("normal_tail", X, st.norm.sf(X), 1e-14, 0),
    ],
)
def test_a_function(name, x, true, atol, rtol):
    function = getattr(functions, name)
    if (index := {"cos_sin": 1, "normal_tail": 0}.get(name)) is not None:
        pair = function
        function = numba.njit(lambda x: pair(x)[index])

    @numba.njit
    def both_ways(x, out):
        for i in range(len(x)):
            out[0, i] = function(x[i])
        for i in range(0, len(x), WIDTH):
            store(out, len(x) + i, function(load(x, i)))

    both_ways(x, out := np.empty((2, len(x))))
    close(out, [true, true], atol, rtol)
