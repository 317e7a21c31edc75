"""Both versions of the kernels on atoms, against lists that NumPy sorts."""

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, d

from torchddp.kernels import merge, reading
from torchddp.kernels.condense import Rule
from torchddp.laws.spacing import Spacing

BOUNDS = Spacing.enough_for(0.02).bounds(torch.device("cpu"))


def lists(rng, rows, size, draw):
    """Rows of unequal lengths, padded, and with some weights of 0 inside."""
    atoms, probs = np.sort(draw((rows, size)), 1), rng.exponential(size=(rows, size)) ** 3
    probs[:, 1:] *= rng.random((rows, size - 1)) < 0.9
    for row, length in enumerate(rng.integers(1, size + 1, rows)):
        atoms[row, length:], probs[row, length:] = atoms[row, length - 1], 0
    return atoms, probs / probs.sum(1, keepdims=True)


def problem(rng, size, draw, has_more):
    """The arguments of `merged`, and each row's outcomes."""
    degree = np.r_[1, 2, 3, 37, rng.integers(1, 8, 8)]
    starts, count = np.r_[0, degree.cumsum()], degree.sum()
    target, shift, scale = rng.integers(5, size=count), draw(count), rng.choice([0.0, 0.5, 1.0], count)
    prob, later = rng.random(count), lists(rng, 5, size, draw)
    more = lists(rng, len(degree), 9, draw) if has_more else None
    rows = []
    for row, edges in enumerate(np.split(np.arange(count), starts[1:-1])):
        x = (shift[edges, None] + scale[edges, None] * later[0][target[edges]]).ravel()
        w = (prob[edges, None] * later[1][target[edges]]).ravel()
        x, w = (np.r_[x, more[0][row]], np.r_[w, more[1][row]]) if more else (x, w)
        rows.append((x[w > 0], w[w > 0] / w.sum()))
    runs = merge.Runs(torch.from_numpy(starts), torch.from_numpy(target), d(shift), d(scale))
    return (runs, d(prob), tuple(map(d, later)), more and tuple(map(d, more))), rows


@pytest.mark.parametrize("has_more", [False, True])
@pytest.mark.parametrize("size", [1, 2, 50])
def test_few_outcomes_are_kept_exactly(size, has_more, is_compiled, rng):
    given, rows = problem(rng, size, lambda shape: rng.integers(-9, 9, shape).astype(float), has_more)
    atoms, probs, is_exact = merge.merged(*given, Rule(BOUNDS, 100, True, 1.0), is_compiled)
    assert is_exact and (atoms.diff(dim=1) >= 0).all()
    for own, weights, (x, w) in zip(atoms, probs, rows):
        values, index = np.unique(x, return_inverse=True)
        close(own[weights > 0], values, atol=0)
        close(weights[weights > 0], np.bincount(index, w), atol=1e-15)


@pytest.mark.parametrize("isolates", [False, True])
@pytest.mark.parametrize("law", [st.norm(), st.lognorm(2), st.norm(1e6, 1), st.poisson(3000)], ids=range(4))
def test_condensing_keeps_three_moments_and_each_level_to_a_cell(law, isolates, is_compiled, rng):
    given, rows = problem(rng, 900, lambda shape: law.rvs(shape, rng).astype(float), True)
    atoms, probs, is_exact = merge.merged(*given, Rule(BOUNDS, 30, isolates, 1.0), is_compiled)
    assert not is_exact and (atoms.diff(dim=1) >= 0).all()
    cell = float(BOUNDS.diff().max())
    for own, weights, (x, w) in zip(atoms.numpy(), probs.numpy(), rows):
        mean, sd = x @ w, np.sqrt((x - x @ w) ** 2 @ w)
        close(
            [((own - mean) / sd) ** k @ weights for k in range(4)], [((x - mean) / sd) ** k @ w for k in range(4)], 1e-7
        )
        values, index = np.unique(x, return_inverse=True)
        mass = np.bincount(index, w)
        found = np.r_[0, weights.cumsum()][own.searchsorted(values, "right")]
        assert np.abs(found - mass.cumsum()).max() <= cell + (not isolates) * mass.max()
        for value, weight in zip(values[mass >= cell] if isolates else (), mass[mass >= cell]):
            close(weights[own == value].sum(), weight, atol=1e-12)


def test_runs_that_are_not_sorted_lose_nothing(is_compiled):
    runs = merge.Runs(torch.tensor([0, 2]), torch.tensor([0, 0]), d([0.0, 0.5]), d([1.0, 1.0]))
    later = d([[3.0, 1.0, 2.0]]), d([[0.5, 0.25, 0.25]])
    atoms, probs, _ = merge.merged(runs, d([0.5, 0.5]), later, None, Rule(BOUNDS, 9, True, 1.0), is_compiled)
    close(atoms[0], [1, 1.5, 2, 2.5, 3, 3.5])
    close(probs[0], np.array([1, 1, 1, 1, 2, 2]) / 8)


def test_cells_and_waves_of_atoms(is_compiled, rng):
    atoms, probs = lists(rng, 7, 301, lambda shape: 40 * rng.normal(size=shape))
    levels, t = np.sort(rng.random(20)), np.geomspace(1e-3, 300, 9)
    bounds, sums, middle = reading.cells(d(atoms), d(probs), d(levels), is_compiled)
    for row, (x, w) in enumerate(zip(atoms, probs)):
        close(bounds[row], x[w.cumsum().searchsorted(levels)], atol=0)
        taken = np.diff(np.minimum(np.r_[0, w.cumsum()], levels[:, None]))
        close(sums[row] + middle[row] * d(levels), taken @ x, atol=1e-12)
    true = np.einsum("rm,rmj->rj", probs, np.exp(1j * atoms[:, :, None] * t))
    close(reading.characteristic(d(atoms), d(probs), d(t), is_compiled), true, atol=1e-9)


@pytest.mark.parametrize(
    ("shift", "slack", "cells"), [(0.0, 0.0, 0), (0.05, 0.0, 5), (-0.05, 0.02, 3), (0.05, 0.06, 0)]
)
def test_the_movement_of_a_uniform_law(shift, slack, cells, is_compiled):
    new, old = (((torch.arange(n).double()[None] + 0.5) / n, torch.full((1, n), 1 / n).double()) for n in (1000, 1300))
    bounds = torch.linspace(0, 1, 101, dtype=torch.float64)
    close(reading.movement((new[0] + shift, new[1]), old, bounds, 1e-6, slack, is_compiled), cells, atol=0.11)


@pytest.mark.parametrize("light", [1e-8, 1e-20])
def test_a_cell_whose_mass_lies_far_from_its_middle_outcome(light, is_compiled):
    x, w = np.r_[np.arange(7.0), 1e7 + np.arange(3)], np.r_[[light**2] * 7, 0.2, 0.5, 0.3]
    runs = merge.Runs(torch.tensor([0, 1]), torch.tensor([0]), d([0.0]), d([1.0]))
    atoms, probs, _ = merge.merged(runs, d([1.0]), (d(x[None]), d(w[None])), None, Rule(d([0, 1]), 2, False, 1), True)
    close((atoms[0] - x @ w) ** 2 @ probs[0], (x - x @ w) ** 2 @ w, rtol=1e-6)


@pytest.mark.parametrize("degree", range(1, 12))
def test_flat_lists_of_outcomes(degree, is_compiled, rng):
    heads = np.r_[0, 0, rng.integers(0, 30, 4).cumsum()]
    atoms = np.concatenate([np.sort(rng.integers(-9, 9, n)) for n in np.diff(heads)]) * 1.0
    probs, starts = rng.random(len(atoms)), np.array([0, degree, degree, 3 * degree])
    target, shift, prob = (
        rng.integers(5, size=3 * degree),
        rng.integers(-2, 2, 3 * degree) * -1.0,
        rng.random(3 * degree),
    )
    true = {}
    for edge, (state, moved) in enumerate(zip(target, shift)):
        for index in range(heads[state], heads[state + 1]):
            key = 2 * (edge >= degree), moved + atoms[index] / 2
            true[key] = true.get(key, 0) + prob[edge] * probs[index]
    runs = merge.Runs(torch.from_numpy(starts), torch.from_numpy(target), d(shift), d(prob * 0 + 0.5))
    row, value, weight = merge.flat(runs, d(prob), torch.from_numpy(heads), (d(atoms), d(probs)), is_compiled)
    assert list(zip(row.tolist(), value.tolist())) == sorted(true)
    close(weight, [true[key] for key in sorted(true)])


@pytest.mark.parametrize("values", [3, 10**9])
def test_two_runs_of_any_lengths(values, is_compiled, rng):
    """Around whole vectors, with ties and without."""
    lengths = [1, 7, 8, 9, 15, 16, 17, 33, 64]
    atoms = np.concatenate([np.sort(rng.integers(values, size=n)) for n in lengths]) * 1.0
    probs, heads, target = rng.random(len(atoms)), np.r_[0, np.cumsum(lengths)], np.indices((9, 9)).reshape(2, -1).T
    one = d(np.ones(target.size))
    runs = merge.Runs(torch.arange(0, target.size + 1, 2), torch.from_numpy(target.ravel()), one * 0, one)
    row, value, weight = merge.flat(runs, one, torch.from_numpy(heads), (d(atoms), d(probs)), is_compiled, 0.3)
    for index, pair in enumerate(target):
        own = np.concatenate([np.arange(heads[k], heads[k + 1]) for k in pair])
        true, place = np.unique(atoms[own], return_inverse=True)
        mass = np.bincount(place, probs[own])
        close(value[row == index], true[mass >= 0.3], atol=0)
        close(weight[row == index], mass[mass >= 0.3])


def test_tables_with_any_strides(is_compiled, rng):
    atoms, probs = np.sort(rng.normal(size=40)), np.full((3, 40), 1 / 40)
    runs = merge.Runs(torch.tensor([0, 2]), torch.tensor([0, 2]), d([0.0, 0.5]), d([1.0, 1.0]))
    later = d(np.tile(atoms, (3, 1)).T.copy()).T, d(1 / 40).expand(3, 40)
    found = merge.merged(runs, d([0.5, 0.5]), later, None, Rule(BOUNDS, 99, True, 1.0), is_compiled)
    close(found[0][0], np.sort(np.r_[atoms, atoms + 0.5]))
    close(found[1][0], probs[:2].ravel() / 2)
