"""`Result.accuracy` and `Result.proved`."""

import json
import math

import numpy as np
import oracle
import pytest
import scipy.stats as st
import torch
from helpers import ROOT, close, loop, rough

import torchddp as ddp

COIN = st.bernoulli(0.5)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3])
@pytest.mark.parametrize(
    ("mdp", "horizon", "true", "is_proved"),
    [
        (loop(st.norm(0, 0.6), 0.8), None, st.norm(), False),
        (loop(st.cauchy(), 0.5), None, st.cauchy(0, 2), False),
        (loop(COIN, 0.5), None, st.uniform(0, 2), False),
        (loop(COIN, 0.5), 40, st.uniform(0, 2), False),
        (loop(COIN, 1.0), 40, st.binom(40, 0.5), True),
        (ddp.MDP.from_table([(0, 0, 0, 0.9, 1), (0, 0, 0, 0.1, 1, True)], 1.0), None, st.geom(0.1), False),
    ],
    ids=["normal", "cauchy", "particles", "particles with a horizon", "lattice", "a fitted tail"],
)
def test_the_accuracy_covers_the_true_error(mdp, horizon, true, is_proved, accuracy, tmp_path):
    result = ddp.evaluate(mdp, horizon=horizon, method=ddp.Auto(accuracy=accuracy))
    x = true.ppf(np.linspace(0.001, 0.999, 3001))
    assert np.abs(result.returns[0].cdf(x).numpy() - true.cdf(x)).max() <= float(result.accuracy) <= accuracy
    assert result.accuracy.shape == (1,) and result.proved.tolist() == [is_proved]
    result.save(tmp_path / "result")
    loaded = ddp.load(tmp_path / "result")
    assert torch.equal(loaded.accuracy, result.accuracy) and torch.equal(loaded.proved, result.proved)


def test_a_short_list_of_particles_reports_what_it_lost():
    result = ddp.evaluate(loop(st.norm(0, 0.6), 0.8), method=ddp.Auto(size=50))
    assert 0.01 <= float(ddp.metrics.kolmogorov(result.returns, st.norm())) <= float(result.accuracy) < 0.1


def test_they_follow_the_states_that_are_shown():
    rows = [(0, 0, 0, 1.0, st.norm()), (1, 0, 1, 1.0, 3.0, True)]
    result = ddp.evaluate(ddp.MDP.from_table(rows, 0.5), start=range(1, -1, -1))
    assert result.states == [1, 0] and result.proved.tolist() == [True, False]
    assert ddp.evaluate(ddp.MDP.from_table(rows, 0.5), start={0: 0.5, 1: 0.5}).accuracy.shape == (1,)


def test_each_result_of_a_batch_has_its_own():
    for result in ddp.evaluate_many([ddp.gallery.normal_cycle(gamma) for gamma in (0.7, 0.72)]):
        assert result.accuracy.shape == (3,) and 0 < result.accuracy.max() < 1e-3


@rough
def test_an_error_that_was_not_computed_is_infinite():
    mdp = ddp.gallery.normal_cycle()
    unmeasured = [ddp.evaluate(mdp, method=ddp.QSP(50)), ddp.evaluate(mdp, time_limit=1e-9)]
    for result in [*unmeasured, ddp.load(ROOT / "tests/data/v2/result_particles.npz")]:
        assert (result.accuracy == math.inf).all() and not result.proved.any()


def test_a_wrong_answer_in_an_old_checkpoint_is_mended(tmp_path):
    (path := tmp_path / "state").write_bytes((ROOT / "tests/data/v2/checkpoint_long_horizon_end.npz").read_bytes())
    mdp = ddp.MDP.from_table([(0, 0, 0, 0.5, 0), (0, 0, 0, 0.5, 1)], 0.999)
    close(ddp.evaluate(mdp, horizon=500, checkpoint=path).returns.cdf(197.5214), 0.53184, atol=1e-3)


def test_the_command_reports_both(command):
    code, out, _ = command("run", ROOT / "configs/machine.csv", "--gamma", 0.9, "--policy", "uniform", "--json")
    report = json.loads(out)
    assert code == 0 and 0 < report["accuracy"] <= 1e-3 and report["proved"] is False


def test_a_batch_of_far_discounts_in_any_order():
    gammas = [0.77, 0.1, 0.61, 0.98, 0.7, 0.95, 0.3, 0.2]
    rows = [(0, 0, 0.9, oracle.normal(0.0, 1.0)), (0, 0, 0.1, oracle.normal(12.0, 1.0))]
    table = [(0, 0, 0, prob, reward.law) for *_, prob, reward in rows]
    for result, gamma in zip(ddp.evaluate_many([ddp.MDP.from_table(table, gamma) for gamma in gammas]), gammas):
        assert oracle.smoothed_error(result, rows, gamma, 7.0) <= float(result.accuracy) <= 1e-4
