import json

import awkward
import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import ROOT, close, loop, rough

import torchddp as ddp
from torchddp import gallery, metrics


def holds(interval, value, width):
    low, high = interval
    return bool(((low <= value) & (value <= high) & (high - low <= width)).all())


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 3, 4, 5, 8, 9, 11, 13, 15, 16, 18, 19, 21, 23, 26, 28, 30, 33, 41, 44, 45, 48, 59, 65, 68, 76]
)
def test_no_guarantee_is_broken_on_awkward_models(seed, tmp_path):
    model = awkward.draw(seed)
    result, state = awkward.solve(model.mdp(), model, **awkward.any_way(seed, model))[0], seed % model.states
    result.save(tmp_path / "result")
    result = ddp.load(tmp_path / "result") if seed % 2 else result
    assert awkward.broken_guarantees(result, model, state, awkward.truth(model, state, 20_000)) == []


@rough
@pytest.mark.parametrize("options", [{}, {"time_limit": 1e-9}, {"method": ddp.CDP(5), "iterations": 2}], ids=str)
def test_narrow_intervals_whatever_the_result(options):
    result, truth = ddp.evaluate(gallery.normal_cycle(0.95), **options), gallery.cycle_returns("normal", 0.95)
    sd, z = truth.stddev, st.norm.ppf(0.05)
    assert holds(result.mean_interval(), truth.mean, 1e-9)
    assert holds(result.cvar_interval(0.05), truth.mean - sd * st.norm.pdf(z) / 0.05, 1e-3 * sd)
    assert holds(result.cvar_interval(0.05, upper=True), truth.mean + sd * st.norm.pdf(z) / 0.05, 2e-3 * sd)
    assert holds(result.quantile_interval(0.05), truth.mean + z * sd, 0.03 * sd)
    assert holds(result.cdf_interval(truth.mean), 0.5, 0.01)


@rough
@pytest.mark.parametrize(
    ("method", "gamma"),
    [(ddp.Auto(), 0.7), (ddp.Auto(), 0.99), (ddp.ADP(), 0.7), (ddp.QSP(200), 0.95), (ddp.CDP(), 0.99)],
    ids=repr,
)
def test_the_wasserstein_bound_is_near_the_true_error(method, gamma):
    result = ddp.evaluate(gallery.normal_cycle(gamma), method=method)
    assert (
        1
        <= result.error_bound() / metrics.wasserstein(result.returns, gallery.cycle_returns("normal", gamma)).max()
        <= 1.5
    )


def test_without_a_mean():
    result, truth = ddp.evaluate(gallery.cauchy_cycle()), gallery.cycle_returns("cauchy")
    assert holds(result.quantile_interval(0.25), truth.loc - truth.scale, 0.2 * truth.scale)
    assert holds(result.cdf_interval(truth.loc), 0.5, 0.02)
    with pytest.warns(ddp.AccuracyWarning, match="infinite.*too heavy for a mean"):
        assert (result.cvar_interval(0.1)[0] == -torch.inf).all()


def test_on_a_lattice_the_intervals_close():
    result = ddp.evaluate(ddp.MDP.from_table([(0, 0, 0, 0.9, 0.1), (0, 0, 0, 0.1, 0.1, True)], 1))
    assert holds(result.cdf_interval(0.3), 1 - 0.9**3, 1e-6)
    assert holds(result.quantile_interval(0.5), 0.7, 0) and holds(result.cvar_interval(0.19), 0.028 / 0.19, 1e-6)


def test_a_width_is_reached_or_warned_of():
    result, truth = ddp.evaluate(loop(st.norm(), 0.9)), st.norm(0, 0.19**-0.5)
    assert holds(result.quantile_interval(0.1, width=5e-3), truth.ppf(0.1), 5e-3)
    with pytest.warns(ddp.AccuracyWarning, match="width=1e-14 was not reached"):
        assert holds(ddp.evaluate(loop(1.5, 0.9)).cvar_interval(0.1, width=1e-14), 15, 1e-9)


def test_a_tolerance_is_cheap_at_a_high_discount():
    result = ddp.evaluate(gallery.normal_cycle(0.99), tol=3e-3)
    assert (
        metrics.wasserstein(result.returns, gallery.cycle_returns("normal", 0.99)).max() <= result.error_bound() <= 3e-3
    )
    assert result.returns.size < 20_000


def test_the_command_prints_them(command):
    row = json.loads(
        command(
            "run",
            ROOT / "configs/inline.toml",
            "--intervals",
            "--json",
            "--horizon",
            1,
            "--quantiles",
            0.05,
            "--cvar",
            0.05,
        )[1]
    )["states"][0]
    assert all(
        row[f"{name}_low"] - 0.01 <= row[name] <= row[f"{name}_high"] + 0.01 for name in ("mean", "q05", "cvar05")
    )


def test_exact_samples_follow_the_true_law():
    draws = ddp.exact_sample(gallery.normal_cycle(), samples=20_000, start=1, seed=3)
    truth = gallery.cycle_returns("normal")
    assert draws.shape == (20_000,) and st.kstest(draws, "norm", (truth.mean[1], truth.stddev[1])).pvalue > 0.01
    close(
        ddp.exact_sample(gallery.normal_cycle(), samples=5, start=1),
        ddp.exact_sample(gallery.normal_cycle(), samples=5, start=1),
    )
    assert np.isfinite(draws.numpy()).all()


@pytest.mark.parametrize(
    ("mdp", "reason"), [(gallery.coin_toss(), "bounded density"), (gallery.cauchy_cycle(), "variance")]
)
def test_exact_sampling_is_refused_where_nothing_dominates(mdp, reason):
    with pytest.raises(ValueError, match=reason):
        ddp.exact_sample(mdp, samples=5, start=0)
