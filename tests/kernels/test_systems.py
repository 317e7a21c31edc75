"""Both versions of the kernels with a sparse matrix, against NumPy."""

import numpy as np
import pytest
import scipy.special
import torch
from helpers import close, d

from torchddp._core.tensors import sparse
from torchddp.kernels.even_grid import Readings
from torchddp.kernels.krylov import bicgstab, powers, stepped
from torchddp.kernels.tilts import HUGE
from torchddp.kernels.tilts import stepped as tilted


def weights(rng, rows, columns):
    dense = rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.2)
    dense[:, 0] += 0.01
    dense /= dense.sum(1, keepdims=True)
    return dense, sparse(*map(torch.from_numpy, (*dense.nonzero(), dense[dense > 0])), dense.shape)


@pytest.mark.parametrize("stretch", [1.0, 1 / 0.99, 3.7])
def test_readings_on_an_even_grid(stretch, is_compiled, rng):
    (dense, mixing), places = weights(rng, 6, 30), np.arange(97.0)
    table = ((places - rng.uniform(2, 60, (6, 1))) / rng.uniform(0.1, 30, (6, 1))).clip(0, 1) ** 2
    target, shift = rng.integers(6, size=30), np.r_[0, -400, 400, -3, rng.uniform(-150, 60, 26)]
    out = torch.full((6, 97), np.nan, dtype=torch.float64)
    Readings(mixing, torch.from_numpy(target), d(shift), stretch)(d(table), out, is_compiled)
    close(out, dense @ [np.interp(places * stretch + x, places, table[row]) for row, x in zip(target, shift)])


@pytest.mark.parametrize("gamma", [0.0, 0.9, 0.999])
def test_a_linear_system(gamma, is_compiled, rng):
    (dense, moves), right = weights(rng, 80, 80), np.eye(80)[3]
    close(bicgstab(moves * gamma, d(right), 1e-13), np.linalg.solve(np.eye(80) - gamma * dense, right), atol=1e-9)


def test_a_system_without_a_solution_gets_none(is_compiled):
    assert bicgstab(sparse(torch.arange(2), torch.arange(2), d([1.0, 1.0]), (2, 2)), d([1.0, 2.0]), 1e-9) is None


@pytest.mark.parametrize("size", [1, 8, 9, 61])
def test_rows_of_very_different_lengths(size, is_compiled, rng):
    dense = rng.random((size, size)) * (rng.random((size, size)) < rng.choice([0, 0.05, 1], (size, 1)))
    dense *= 0.9 / dense.sum(1, keepdims=True).clip(min=1e-9)
    moves = sparse(*map(torch.from_numpy, (*dense.nonzero(), dense[dense > 0])), dense.shape)
    right, start = rng.normal(size=(2, size))
    true, power = np.linalg.solve(np.eye(size) - dense, right), np.linalg.matrix_power(dense, 11)
    close(bicgstab(moves, d(right), 1e-13), true, atol=1e-11)
    close(stepped(moves, d(right), d(start), 11), true + power @ (start - true))
    for matrix in (moves, d(dense)):
        close(powers(matrix, d(start), 11)[[0, 11]], [start, power @ start])


@pytest.mark.parametrize("lanes", [3, 8, 13])
def test_steps_in_logarithms(lanes, is_compiled, rng):
    source = np.sort(np.r_[np.arange(6), rng.integers(6, size=20)])
    target, law, prob = rng.integers(7, size=26), rng.integers(4, size=26), rng.random(26)
    paid, logs = rng.normal(size=(4, 5, lanes)) * np.geomspace(0.01, 900, lanes), rng.normal(size=(6, lanes))
    paid[0, 1, 0], paid[1, 4, 1] = HUGE, np.nan
    found = tilted(*map(torch.from_numpy, (source, target, prob, law, paid, logs)), is_compiled)
    for own in paid.swapaxes(0, 1):
        terms = np.r_[logs, [np.zeros(lanes)]][target] + own[law] + np.log(prob)[:, None]
        logs = np.array([scipy.special.logsumexp(terms[source == state], 0) for state in range(6)])
    close(found, logs, rtol=1e-14)
