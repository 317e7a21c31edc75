"""Both versions of the kernels on curves and spectra, against SciPy's laws and splines."""

import numpy as np
import pytest
import scipy.special
import scipy.stats as st
import torch
from helpers import close, d
from scipy.interpolate import CubicHermiteSpline

from torchddp.kernels import curves, spectra
from torchddp.kernels.bands import Bands

KNOTS = 2 * np.sinh(np.linspace(-2.9, 2.9, 401))
LAW = st.logistic(np.array([[-1.0], [0.0], [2.0]]), np.array([[0.4], [0.7], [0.5]]))


def cubics():
    return curves.monotone(d(KNOTS), d(LAW.cdf(KNOTS)), d(LAW.pdf(KNOTS)), d([[1e-10]] * 3))


def test_moments_quantiles_and_their_integrals(is_compiled):
    levels = np.tile([1e-6, 0.01, 0.3, 0.5, 0.97, 1 - 1e-6], (3, 1))
    close(curves.moments(cubics(), True), np.c_[LAW.mean(), LAW.var()], atol=1e-6)
    x, sums = curves.quantiles(cubics(), d(levels), 5, True)
    close(x, LAW.ppf(levels), atol=1e-4)
    entropy = scipy.special.entr(levels) + scipy.special.entr(1 - levels)
    close(sums, LAW.args[0] * levels - LAW.args[1] * entropy, atol=1e-6)


def test_a_noisy_table_becomes_a_cdf(is_compiled, rng):
    noise = 1e-8 * rng.normal(size=(2, 3, len(KNOTS)))
    found = curves.monotone(d(KNOTS), d(LAW.cdf(KNOTS) + noise[0]), d(LAW.pdf(KNOTS) + noise[1]), d([[2e-8]] * 3))
    x = np.linspace(KNOTS[0], KNOTS[-1], 50_000)
    cdf = CubicHermiteSpline(KNOTS, found.levels.numpy(), found.slopes.numpy(), axis=1)(x)
    assert np.diff(cdf).min() >= -1e-15
    close(cdf, LAW.cdf(x), atol=2e-7)


def test_a_tilt_adds_to_the_mean_up_to_its_limit(is_compiled):
    found = curves.tilted(cubics(), d([[1e-3], [-2e-3], [5.0]]), 0.02)
    # For a logistic law, F (1 - F) is the scale times the density.
    close(curves.moments(found, False), LAW.mean() + [[1e-3], [-2e-3], [0.02 * 0.5]], atol=1e-6)


def test_moved_curves_add_up(is_compiled):
    rows, shift, weight, place = [2, 0, 0, 1], [0.3, -4.0, 30.0, 0.0], [0.2, 0.7, 0.1, 1.0], [1, 1, 1, 0]
    x, out = np.linspace(-25, 25, 333), torch.zeros(2, 2, 333, dtype=torch.float64)
    curves.add_moved(out, d(x), cubics(), torch.tensor(rows), d(shift), d(weight), torch.tensor(place))
    for found, function in zip(out, (LAW.cdf, LAW.pdf)):
        terms = [share * function(x + moved)[row] for row, moved, share in zip(rows, shift, weight)]
        close(found, [terms[3], sum(terms[:3])], atol=2e-6)


def test_coarseness_is_near_the_true_error_of_the_cubics(is_compiled):
    knots, x = np.linspace(-12, 12, 81), np.linspace(-12, 12, 9999)
    true = np.abs(CubicHermiteSpline(knots, LAW.cdf(knots), LAW.pdf(knots), axis=1)(x) - LAW.cdf(x)).max(1)
    found = spectra.coarseness(d(knots), d(LAW.cdf(knots)), d(LAW.pdf(knots)), d([[4e-6]] * 3), d([[1e-5]] * 3))
    close(found * 1e-5, true, rtol=0.3)


REFERENCE = spectra.Reference(d([[1.0], [0.3]]), d([[0.5], [-2.0]]), d([[2.0], [0.1]]), torch.tensor([[False], [True]]))


@pytest.mark.parametrize("is_centred", [False, True])
def test_gaps_from_a_normal_and_a_cauchy_law(is_centred, is_compiled, rng):
    t, centre = np.geomspace(1e-3, 300, 50)[None], np.array([[3.0], [-700.0]])
    values = rng.normal(size=(2, 50)) + 1j * rng.normal(size=(2, 50))
    own = np.r_[np.exp(-2 * t**2), 0.3 * np.exp(-0.1 * t)] * np.exp(1j * t * [[0.5], [-2.0]] * (not is_centred))
    real, imaginary = spectra.gaps(torch.from_numpy(values), d(t), d(centre), REFERENCE, is_centred)
    close(torch.complex(real, imaginary), values * np.exp(-1j * t * centre) - own, atol=1e-9)


def test_a_table_without_gaps_is_the_reference(is_compiled):
    x = np.geomspace(1e-4, 1e4, 3000)
    cdf, pdf = spectra.table(REFERENCE, d(x), torch.zeros(2, 2, 2 * len(x), dtype=torch.float64))
    both, laws = np.r_[-x[::-1], x], (st.norm(0.5, 2), st.cauchy(-2, 0.1))
    close(cdf, [law.cdf(both) for law in laws], atol=1e-14)
    close(pdf, [law.pdf(both) for law in laws], atol=1e-14, rtol=1e-13)


def test_the_fast_part_of_a_wave(is_compiled):
    turn, index = np.array([[0.3], [2.0], [3.0]]), np.arange(120)
    found = spectra.fast_part(d(np.stack([np.cos(turn * index), 0 * turn * index])))
    true = np.sin(turn / 2) ** spectra.FILTER * np.abs(np.cos(turn * index[:: spectra.STRIDE]))
    close(found[:, 5:-5], true[:, 5:-5])


def test_resampling_a_slow_wave(is_compiled):
    warp, index = np.array([[1.0], [0.8], [0.8], [0.55]]), np.arange(200)
    found = spectra.resampled(d(np.stack([np.cos(0.2 * index * warp), np.sin(0.2 * index * warp)])), d(warp[:, 0]))
    close(
        found[:, :, 5:100],
        np.stack([np.cos(0.2 * index + 0 * warp), np.sin(0.2 * index + 0 * warp)])[:, :, 5:100],
        1e-9,
    )


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (8, 16), (19, 37)])
def test_products_with_waves_that_fade_out(rows, columns, is_compiled, rng):
    gaps, waves = rng.normal(size=(2, rows, 50)), rng.normal(size=(2, 44, columns))
    waves *= np.arange(44)[:, None] < np.linspace(44, -9, columns)
    gaps[:, :, 47:] *= 1e-9
    close(spectra.products(d(gaps), d(waves)), gaps[:, :, :44] @ waves)
    assert spectra.extent(d(gaps), 1e-6) == 47 and spectra.extent(d(gaps), 99.0) == 0


def test_a_table_adds_the_even_and_the_odd_gaps(is_compiled, rng):
    x, sums = np.linspace(0.1, 3, 11), rng.normal(size=(2, 2, 22))
    found = spectra.table(REFERENCE, d(x), d(sums)) - spectra.table(REFERENCE, d(x), d(sums * 0))
    (odd_cdf, even_pdf), (even_cdf, odd_pdf) = (np.split(part / [[1.0], [0.3]], 2, 1) for part in sums)
    for own, even, odd in zip(found, (even_cdf, even_pdf), (odd_cdf, odd_pdf)):
        close(own, np.c_[(even - odd)[:, ::-1], even + odd])


@pytest.mark.parametrize("cells", [1, 8, 27])
def test_ranges_of_powers(cells, is_compiled, rng):
    """The least mean has each cell's mass at its mean, and the greatest at its two ends."""
    bounds, share = np.sort(rng.normal(size=(5, cells + 1)), 1), rng.random((5, cells))
    bounds[0, 1] = bounds[0, 0]
    inner, (masses, band) = bounds[:, :-1] + share * np.diff(bounds), rng.random((2, cells + 2))
    shift, offset = rng.random((2, 5, 1))
    bands = Bands(d(bounds), d(np.pad(inner, ((0, 0), (1, 1)))), d(masses), d(band[:cells]), d(shift))
    powers = lambda x: (x - offset) ** 2, lambda x: x**4, lambda x: x.clip(0) ** 3, lambda x: (-x).clip(0) ** 3
    for (least, most, room), f in zip(bands.ranges_of_powers(d(offset), 0.4), powers):
        close(least, f(inner) @ masses[1:-1])
        close(most, ((1 - share) * f(bounds[:, :-1]) + share * f(bounds[:, 1:])) @ masses[1:-1])
        close(room, 0.4 * abs(np.diff(f(bounds))) @ band[:cells] + abs(f(inner + shift) - f(inner)) @ masses[1:-1])
