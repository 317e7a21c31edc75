"""The spectrum's later passes, which cover only the states near a sharp feature."""

import numpy as np
import oracle
import pytest
import scipy.stats as st
import torch

import torchddp as ddp
from torchddp._core.limits import LIMITS
from torchddp.bellman.spectrum.boundary import Boundary
from torchddp.bellman.spectrum.inversion import Spectra
from torchddp.strategies import spectrum
from torchddp.strategies.spectrum import climb

STATES, GAMMA = 90, 0.93


def corridor(step, last):
    """A walk that may end at the right, by way of two rewards `last`."""
    rows = [(s, max(0, s + way), 0.5, step) for s in range(STATES - 2) for way in (-1, 1)]
    rows += [(STATES - 2, STATES - 3, 0.5, step), (STATES - 2, STATES - 1, 0.5, last)]
    return [*rows, (STATES - 1, STATES - 2, 0.25, step), (STATES - 1, STATES - 1, 0.75, last, True)]


@pytest.fixture
def passes(monkeypatch):
    """The number of states in each pass."""
    sizes, run = [], climb.Climb.run
    monkeypatch.setattr(climb.Climb, "run", lambda self: sizes.append(self.setup.count) or run(self))
    return sizes


@pytest.mark.parametrize(
    ("step", "last", "top"),
    [
        (oracle.normal(-2.0, 0.7), oracle.normal(4.0, 0.5), 14),
        (oracle.normal(-2.0, 0.7), oracle.fixed(4.0), 14),
        (oracle.gamma(2.0, 1.0), oracle.normal(-3.0, 1.0), 20),
    ],
    ids=["normal", "atoms", "gamma"],
)
def test_a_later_pass_stays_near_the_end_and_is_right(step, last, top, passes, is_compiled):
    rows = corridor(step, last)
    result = ddp.evaluate(oracle.build(rows, GAMMA))
    assert result.strategy == "spectrum" and passes[0] == STATES and 0 < passes[1] < STATES / 2
    has_atoms = isinstance(last.law, float)
    states = range(STATES - passes[1] - 2, STATES - 2 * has_atoms, 2)
    assert oracle.smoothed_error(result, rows, GAMMA, top, states) < 2e-5
    if has_atoms:
        assert result.returns[-2:].prob([4 + 4 * GAMMA, 4.0]).tolist() == pytest.approx([0.375, 0.75])


def test_the_boundary_outlasts_the_freeing_of_solved_states(monkeypatch, passes):
    monkeypatch.setattr(spectrum, "_HELD", 2000)
    rows = corridor(oracle.normal(-2.0, 0.7), oracle.normal(4.0, 0.5))
    result = ddp.evaluate(oracle.build(rows, GAMMA))
    assert result.strategy == "spectrum" and passes[1] < STATES / 2
    assert oracle.smoothed_error(result, rows, GAMMA, 14, range(2, STATES, 5)) < 2e-5


def test_a_narrow_pass_resumes_on_a_device(resumed, passes):
    rows = corridor(oracle.normal(-2.0, 0.7), oracle.normal(4.0, 0.5))
    result = resumed(oracle.build(rows, GAMMA), lambda: len(passes) > 1)
    assert passes[2] == passes[1] < STATES / 2
    assert oracle.smoothed_error(result, rows, GAMMA, 14, [STATES - 5]) < 2e-5


def test_the_boundary_is_known_between_and_beyond_its_frequencies():
    def cf(t):  # a Gamma law of shape 40, moved by 100
        return (100j * t).exp() * (1 - 1j * t) ** -40

    t, one = 3e-4 * (torch.arange(180, dtype=torch.float64) * 0.05).exp(), torch.ones(1, 1, dtype=torch.float64)
    spectra = Spectra.fitted(t[None], cf(t)[None], one, 140 * one, one < 0)
    boundary = Boundary(spectra.gaps(True), spectra.centre, spectra.width, spectra.is_cauchy, 3e-4, 0.05)
    probes = torch.cat([t, torch.from_numpy(np.geomspace(1e-5, 100, 999))])
    assert (boundary.at(probes)[0] - cf(probes)).abs().max() < 1e-8


@pytest.mark.parametrize("accuracy", [1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("family", [st.norm, st.cauchy])
def test_a_finer_pass_resolves_two_narrow_peaks(family, accuracy, passes, monkeypatch):
    monkeypatch.setattr(LIMITS, "waves", 0)  # an even pass would do as well
    peaks = family(-5.0, 0.5), family(10.0, 1.0)
    mdp = ddp.MDP.from_table([(0, 0, 0, 0.3, peaks[0], True), (0, 0, 0, 0.7, peaks[1], True)], 0.9)
    result = ddp.evaluate(mdp, method=ddp.Auto(accuracy=accuracy))
    assert result.strategy == "spectrum" and len(passes) > 1
    x = np.concatenate([np.linspace(-40, 40, 801), *(peak.ppf(np.geomspace(1e-5, 0.5, 50)) for peak in peaks)])
    cdf, pdf = (0.3 * getattr(peaks[0], name)(x) + 0.7 * getattr(peaks[1], name)(x) for name in ("cdf", "pdf"))
    assert (np.abs(result.returns[0].cdf(x).numpy() - cdf) <= np.minimum(0.03 * accuracy, 0.02 * cdf + 1e-7)).all()
    assert np.abs(result.smoothed[0].log_prob(x).exp().numpy() - pdf).max() < 1e-3
