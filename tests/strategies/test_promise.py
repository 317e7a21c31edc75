"""The default's promise (docs/accuracy.md), against listing, simulation and closed forms."""

import awkward
import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, d, loop
from torch.distributions import Normal

import torchddp as ddp
from torchddp import gallery, metrics
from torchddp._core.limits import LIMITS
from torchddp.solver import automatic
from torchddp.strategies import grid, ordered

# Seeds whose solves are quick, and some that are hard. scripts/benchmarks/promise.py runs them all.
SEEDS = [*range(7), 8, 9, 11, 13, 15, 16, 18, 19, 20, 21, 23, 26, 28, 29, 41, 42, 46]
SEEDS += [51, 101, 164, 204, 295, 369, 457, 549, 561, 576, 1640, 1706, 1996]


@pytest.mark.parametrize("seed", SEEDS)
def test_awkward_models_alone_and_among_thousands_of_states(seed):
    model = awkward.draw(seed)
    state = seed % model.states
    truth = awkward.truth(model, state, 30_000)
    for mdp in (model.mdp(), model.among(3000)) if seed % 3 == 0 else (model.mdp(),):
        result, warnings = awkward.solve(mdp, model)
        assert result.converged and not warnings
        assert awkward.broken_promises(result, model, state, truth) == []


STEPS = awkward.Model([(0, 0, 0.8, None, -1.0, 0.0, False), (0, 0, 0.2, None, 3.0, 0.0, True)], 1, 1.0, None)
NOISY = awkward.Model([(0, 0, 0.5, "normal", 1.0, 1.0, False), (0, 0, 0.5, None, 3.0, 0.0, True)], 1, 0.9, None)
BLENDING = awkward.Model([(0, 0, 1 / 3, None, x, 0.0, False) for x in (0.0, 1.0, 2**0.5)], 1, 0.9, None)


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        *((kind, STEPS) for kind in ("Levels", "Lattice", "Durations", "Paths", "General")),
        *((kind, STEPS._replace(horizon=7)) for kind in ("Lattice", "Durations", "General")),
        *(
            (kind, NOISY._replace(gamma=gamma, horizon=horizon))
            for kind in ("Spectrum", "General")
            for gamma, horizon in ((0.9, None), (1.0, None), (0.9, 5))
        ),
        *((kind, BLENDING) for kind in ("Spectrum", "EvenGrid", "General")),
    ],
)
def test_each_strategy_that_applies(kind, model, monkeypatch):
    monkeypatch.setattr(automatic, "STRATEGIES", [x for x in ordered.STRATEGIES if type(x).__name__ == kind])
    monkeypatch.setattr(grid, "_LEAST_EDGES", 0)
    result, warnings = awkward.solve(model.mdp(), model)
    assert not warnings and awkward.broken_promises(result, model, 0, awkward.truth(model, 0)) == []


@pytest.mark.parametrize(("stay", "gamma"), [(0.74, 1.0), (0.86, 1.0), (0.8, 0.97)])
def test_a_tail_that_one_long_run_of_rewards_makes(stay, gamma):
    rows = [(0, 0, stay, None, 1.0, 0.0, False), (0, 1, 0.008, None, -(2**0.5), 0.0, False)]
    rows += [(0, 0, 0.992 - stay, None, -2.0, 0.0, True), (1, 1, 0.6, None, 0.3, 0.0, False)]
    model = awkward.Model([*rows, (1, 1, 0.4, None, np.pi, 0.0, True)], 2, gamma, None)
    (result, warnings), truth = awkward.solve(model.mdp(), model), awkward.listed(model, 0)
    levels = np.logspace(-6, -2, 200)
    x, shift = result.returns[0].quantile(1 - levels).numpy(), 1e-3 * model.unit(0)
    assert not warnings and (1 - truth.cdf(x + shift) <= 1.1 * levels).all()
    assert (1 - truth.cdf(x - shift) >= 0.9 * levels).all()


@pytest.mark.parametrize(("end", "horizon", "noise"), [(0.05, None, 0.0), (0.05, None, 0.002), (0.06, 60, 0.0)])
def test_heavy_outcomes_that_many_light_paths_make(end, horizon, noise):
    stay = (1 - end - noise) / 2
    rows = [(0, 0, 0, stay, 1.0), (0, 0, 0, stay, -(2**0.5)), (0, 0, 0, end, 3.0, True), (0, 0, 0, noise, st.norm())]
    returns = ddp.evaluate(ddp.MDP.from_table(rows, 1), horizon=horizon).returns[0]
    ups, downs = np.indices((30, 30)).reshape(2, -1)
    weights = end * (2 * stay) ** (ups + downs) * st.binom.pmf(ups, ups + downs, 0.5)
    values, weights = (3 + ups - downs * 2**0.5)[weights >= 1e-3], weights[weights >= 1e-3]
    close(returns.cdf(values + 1e-11) - returns.cdf(values - 1e-11), weights, atol=5e-4)


def test_a_rare_large_loss():
    result = ddp.evaluate(ddp.MDP.from_table([(0, 0, 0, 0.99, 1), (0, 0, 0, 0.01, -1e6, True)], 0.9))
    first = next(k for k in range(999) if 10 * (1 - 0.9**k) > 1e6 * 0.9**k)
    close(result.returns.sf(0), 0.99**first, atol=1e-9)


def test_noise_and_shocks_in_many_states():
    means = 1 + np.arange(600) % 3 / 100
    rows = [
        row for s, mean in enumerate(means) for row in ((s, 0, s, 1 - 1e-4, Normal(d(mean), 1)), (s, 0, s, 1e-4, -1e6))
    ]
    returns = ddp.evaluate(ddp.MDP.from_table(rows, 1), horizon=20).returns
    close(returns.sf(15), (1 - 1e-4) ** 20 * st.norm.sf(15, 20 * means, 20**0.5), atol=1e-3)


def test_an_atom_beside_noise_in_many_states():
    states = torch.arange(3000).repeat(2)
    law = ddp.law(Normal(d(0.0), 1)) * (torch.arange(6000) < 3000) + torch.cat(
        [1 + torch.rand(3000) / 9, torch.full((3000,), 3)]
    )
    mdp = ddp.MDP.from_edges(states, states * 0, states, [0.5] * 6000, law, 0.9, done=torch.arange(6000) >= 3000)
    close(ddp.evaluate(mdp).returns.prob(3), 0.5, atol=1e-9)


@pytest.mark.parametrize("method", [ddp.Auto(), ddp.QDP(3)], ids=repr)
def test_three_tenths_are_0_3_in_every_reading(method):
    result = ddp.evaluate(ddp.MDP.from_table([(s, 0, s + 1, 1, 0.1, s == 2) for s in range(3)], 1), method=method)
    assert result.smoothed[0].cdf(0.3) == result.action_returns()[0].cdf(0.3) == result.returns[0].prob(0.3) == 1


def test_far_tails_and_heavy_means():
    returns = ddp.evaluate(loop(st.cauchy(), 0.99)).returns
    close(st.cauchy.cdf(returns.icdf(1e-6), scale=100), 1e-6, rtol=0.1)
    close(st.cauchy.sf(returns.icdf(1 - 1e-6), scale=100), 1e-6, rtol=0.1)
    with pytest.warns(ddp.AccuracyWarning, match="farther out"):
        returns.icdf(1e-9)
    returns = ddp.evaluate(loop(st.pareto(1.1), 0)).returns
    close([returns.mean[0], (returns.atoms * returns.probs).sum()], 11, rtol=1e-6)


@pytest.mark.parametrize("rare", [1e-9, 1e-17])
@pytest.mark.parametrize("states", [1, 2])
def test_very_rare_ends(rare, states):
    rows = [
        row
        for s in range(states)
        for row in ((s, 0, (s + 1) % states, 1 - 4 * rare, 0), (s, 0, s, rare, 1, True), (s, 0, s, 3 * rare, 0, True))
    ]
    close(ddp.evaluate(ddp.MDP.from_table(rows, 1)).returns.prob(1), 0.25)


@pytest.mark.parametrize("method", [ddp.Auto(), ddp.QDP(4)], ids=repr)
@pytest.mark.parametrize("steps", ["iterations", "horizon"])
def test_terminal_values_count(method, steps):
    result = ddp.evaluate(ddp.MDP([[[0.5, 0.5]]] * 2, 0.0, 0.9), method=method, initial=[10.0, 4.0], **{steps: 2})
    close(result.returns.mean, 5.67)


@pytest.mark.parametrize("method", [ddp.Auto(), ddp.QSP(), ddp.PPA()], ids=repr)
@pytest.mark.parametrize("gamma", [0.5, 1.0])
def test_every_reading_respects_a_horizon(method, gamma, tmp_path):
    result, weights = ddp.evaluate(loop(st.norm(1), gamma), method=method, horizon=3), gamma ** np.arange(3)
    truth = st.norm(weights.sum(), np.linalg.norm(weights))
    result.save(tmp_path / "result")
    for each in (result, ddp.load(tmp_path / "result")):
        assert all(
            metrics.kolmogorov(x, truth).max() < 4e-3 for x in (each.returns, each.smoothed, each.action_returns())
        )
        low, high = each.quantile_interval(0.3)
        assert low <= truth.ppf(0.3) <= high and each.error_bound() < 0.02
        close(torch.cat(each.mean_interval()), truth.mean(), atol=1e-9)
    assert ddp.evaluate(loop(st.norm(1), gamma), method=method, horizon=0).smoothed.cdf(0) == 1


def test_a_finer_accuracy():
    for mdp, truth in (
        (gallery.coin_toss(), st.uniform(0, 2)),
        (gallery.normal_cycle(), gallery.cycle_returns("normal")),
    ):
        assert metrics.kolmogorov(ddp.evaluate(mdp, method=ddp.Auto(accuracy=5e-5)).returns, truth).max() <= 5e-5


def test_too_much_work_gives_the_accuracy_reached(monkeypatch):
    monkeypatch.setattr(LIMITS, "sorted_outcomes", 3e5)
    rows = [(s, 0, (s + k) % 40, 0.5, k * (1 + s / 99)) for s in range(40) for k in (0, 1)]
    with pytest.warns(ddp.AccuracyWarning, match="reached an accuracy of about"):
        assert not ddp.evaluate(ddp.MDP.from_table(rows, 0.4)).converged


def test_a_long_episode_is_exact_far_into_its_tail():
    result = ddp.evaluate(ddp.MDP.from_table([(0, 0, 0, 1 - 1e-5, -1), (0, 0, 0, 1e-5, -1, True)], 1))
    counts, truth = np.array([1, 77, 100_000, 1_000_000]), st.geom(1e-5)
    close(result.returns[0].prob(-counts), truth.pmf(counts), rtol=1e-6)
    assert result.strategy == "integers" and abs(result.returns.icdf(1e-6) + truth.isf(1e-6)) <= 1


def test_few_particles_after_a_merge_are_not_taken_for_exact():
    rows = [(0, 0, 0, 0.97, 1.0), *((0, 0, 0, 0.01, x) for x in (2**0.5, -(3**0.5), 0.3))]
    exact, merged = (ddp.evaluate(ddp.MDP.from_table(rows, 0.9), horizon=n).returns for n in (5, 6))
    close(exact.quantile(1e-11), [-(3**0.5) * (1 - 0.9**5) / 0.1])
    with pytest.warns(ddp.AccuracyWarning, match="farther out"):
        merged.quantile(1e-11)
