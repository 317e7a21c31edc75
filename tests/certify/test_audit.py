"""The audit passes laws that SciPy says are right, and catches each kind of damage to them."""

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, d, loop

import torchddp as ddp
from torchddp.certify import audit
from torchddp.laws.atoms import Atoms
from torchddp.laws.spacing import Spacing
from torchddp.model.policy import policy_edges
from torchddp.solver import automatic
from torchddp.strategies.base import Answer, Job, Strategy

BOUNDS = Spacing.enough_for(1e-4).bounds(torch.device("cpu")).numpy()
LEVELS, WEIGHTS = (BOUNDS[1:] + BOUNDS[:-1]) / 2, np.diff(BOUNDS)
Z = st.norm.ppf(LEVELS)
# The return is standard Normal.
BELL = loop(st.norm(0, 0.6), 0.8), None
COUNTS = st.binom(100, 0.5)
LEVY = st.levy(scale=(1 - 0.5**0.5) ** -2)


def errors(model, atoms, probs=WEIGHTS):
    """By each check, as a multiple of the accuracy."""
    mdp, horizon = model
    edges, order = policy_edges(mdp, None).merged(), np.argsort(atoms)
    job = Job(edges, torch.ones(1, dtype=torch.bool), horizon=horizon)
    found = audit.findings(job, Atoms(d(atoms[order])[None], d(probs[order])[None]), job.states(), 1e8)
    return {name: float(error) / job.accuracy for name, error in found.items()}


def coins():
    return loop(st.bernoulli(0.5), 1.0), 100


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (BELL, (Z,)),
        ((loop(st.norm(2e8, 0.6), 0.8), None), (Z + 1e9,)),
        (coins(), (np.arange(101.0), COUNTS.pmf(np.arange(101)))),
        ((loop(st.expon(), 1.0), 7), (st.gamma(7).ppf(LEVELS),)),
        ((loop(st.cauchy(), 0.5), None), (st.cauchy(0, 2).ppf(LEVELS),)),
        ((loop(st.levy(), 0.5), None), (LEVY.ppf(LEVELS),)),
        (
            (ddp.MDP.from_table([(0, 0, 0, 0.9, st.expon()), (0, 0, 0, 0.1, st.expon(), True)], 1.0), None),
            (st.expon(scale=10).ppf(LEVELS),),
        ),
    ],
    ids=["normal", "far", "binomial", "gamma", "cauchy", "levy", "episodes"],
)
def test_right_laws_pass(model, law):
    assert max(errors(model, *law).values()) < 0.5


def standardised(x):
    x = x - x @ WEIGHTS
    return x / np.sqrt(x**2 @ WEIGHTS)


@pytest.mark.parametrize(
    ("check", "atoms"),
    [
        ("mean", Z + 0.005),
        ("variance", Z * 1.015),
        ("variance", Z * 0.985),
        ("third moment", standardised(Z + 0.02 * Z**2)),
        ("fourth moment", standardised(Z + 0.01 * Z**3)),
        ("tails", standardised(Z + 0.4 * (Z - 3.5).clip(min=0))),
        ("tails", standardised(Z.clip(min=-3.6))),
        ("waves", standardised(Z + 0.04 * np.sin(6 * Z))),
    ],
    ids=["shifted", "wide", "narrow", "skewed", "peaked", "a long tail", "a cut tail", "rippled"],
)
def test_damage_to_a_bell_is_caught(check, atoms):
    assert errors(BELL, atoms)[check] > 1


def test_a_lattice_that_was_smoothed_over_is_caught():
    found = errors(coins(), 50 + 5 * standardised(Z))
    assert found["waves"] > 10 and found["variance"] < 1


def test_noise_outside_the_support_is_caught():
    assert errors((loop(st.levy(), 0.5), None), np.where(LEVELS < 3e-6, -1e9, LEVY.ppf(LEVELS)))["support"] > 1


def test_a_heavy_law_of_the_wrong_scale_is_caught():
    assert errors((loop(st.cauchy(), 0.5), None), st.cauchy(0, 2.1).ppf(LEVELS))["waves"] > 1


def test_a_law_that_is_not_a_number_is_caught():
    assert max(errors(BELL, np.where(LEVELS > 0.7, np.nan, Z)).values()) == np.inf


class Boastful(Strategy):
    """Claims a proof for a law that is too wide, until its effort `mended_at`."""

    name = "boastful"

    def __init__(self, mended_at):
        self.mended_at, self.tried = mended_at, []

    def efforts(self, job):
        return 2

    def applies(self, job):
        return job.wanted

    def solve(self, job, slot):
        yield from ()
        self.tried.append(job.effort)
        atoms = Z * (1 if job.effort >= self.mended_at else 1.05)
        return Answer(Atoms(d(atoms)[None], d(WEIGHTS)[None]), d([1e-4]), 1e-6, proved=job.wanted)


def test_a_refused_state_is_refined(monkeypatch):
    monkeypatch.setattr(automatic, "STRATEGIES", (first := Boastful(1), *automatic.STRATEGIES))
    result = ddp.evaluate(BELL[0])
    assert first.tried == [0, 1] and result.strategy == "boastful"
    close(result.returns.stddev, 1, atol=1e-4)


def test_a_refused_state_is_passed_on(monkeypatch):
    monkeypatch.setattr(automatic, "STRATEGIES", (Boastful(2), *automatic.STRATEGIES))
    result = ddp.evaluate(BELL[0])
    assert result.strategy == "spectrum" and result.converged
    close(result.returns.stddev, 1, atol=1e-4)


def test_a_state_that_nothing_mends_warns(monkeypatch):
    monkeypatch.setattr(automatic, "STRATEGIES", (Boastful(2),))
    with pytest.warns(ddp.AccuracyWarning, match="state 0 reached an accuracy of about"):
        result = ddp.evaluate(BELL[0])
    assert not result.converged and not result.proved.any() and float(result.accuracy) > 1e-3
