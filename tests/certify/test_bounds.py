import math

import numpy as np
import oracle
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.stats as st
import torch
from families import CONTINUOUS
from helpers import close, cycle, d, loop, rough
from torch.distributions import Cauchy, Normal

import torchddp as ddp
from torchddp import gallery, metrics

NAMES = ("wasserstein", "cramer", "kolmogorov")
METHODS = [ddp.PPA, ddp.ADP, ddp.QSP, ddp.QDP, ddp.CDP, ddp.Auto]


def assert_bounded(result, truth, names=NAMES, **options):
    for name in names:
        assert (result.error_bounds(name, **options) >= getattr(metrics, name)(result.returns, truth)).all(), name


@rough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("family", [Normal, Cauchy])
def test_never_below_the_true_error_on_random_cycles(method, dtype, family):
    rng = np.random.default_rng([METHODS.index(method), dtype.itemsize, family is Normal])
    for steps in (0, 1, 3, 25):
        gamma, power = rng.uniform(0.1, 0.95), 2 if family is Normal else 1
        loc, scale = d(rng.normal(size=2) * 10 ** rng.uniform(-1, 2)), d(10 ** rng.uniform(-2, 1, 2))
        total = (scale**power + (gamma * scale.flip(0)) ** power) / (1 - gamma ** (2 * power))
        truth = family((loc + gamma * loc.flip(0)) / (1 - gamma**2), total ** (1 / power))
        mdp = cycle(family(loc, scale), gamma, states=2)
        result = ddp.evaluate(mdp, method=method(int(rng.choice([1, 5, 60]))), iterations=steps, dtype=dtype)
        assert_bounded(result, truth)
        assert result.error_bound("cramer") < math.inf and (result.error_bound() < math.inf) == (family is Normal)


@rough
@pytest.mark.parametrize("name", CONTINUOUS)
def test_every_tail_is_counted(name):
    source, truth = CONTINUOUS[name]
    result = ddp.evaluate(loop(source, 0.0), method=ddp.QSP(6), iterations=1)
    for metric in NAMES[:2]:
        error = float(getattr(metrics, metric)(result.returns, source))
        assert error <= result.error_bound(metric) <= 2 * error


@rough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_finite_rewards(method, dtype):
    for steps in (2, 30):
        result = ddp.evaluate(gallery.coin_toss(), method=method(33), iterations=steps, dtype=dtype)
        assert_bounded(result, st.uniform(0, 2), density_bound=0.5)
        assert result.error_bound("kolmogorov") == math.inf


@rough
@pytest.mark.parametrize("seed", range(4))
def test_mixed_models_against_the_oracle(seed):
    rng = np.random.default_rng(seed)
    laws = [oracle.normal(1.0, 0.5), oracle.gamma(3.0, 1.0), oracle.laplace(-2.0, 1.0), oracle.student(4.0, 0.0, 1.0)]
    rows = oracle.random_rows(rng, 3, lambda: laws[rng.integers(4)], done=0.15)
    x = np.linspace(-25, 35, 1501)
    # The bounds are within 0.1% of the errors, so those must be integrated more finely than that.
    spline, x = scipy.interpolate.CubicSpline(x, oracle.cdf(rows, 0.6, x, 30)), np.linspace(-25, 35, 600_001)
    truth = spline(x)
    for method, steps in ((ddp.QSP(20), 3), (ddp.CDP(40), 20), (ddp.Auto(100), None)):
        result = ddp.evaluate(oracle.build(rows, 0.6), method=method, iterations=steps)
        gap = np.abs(ddp.ReturnDistribution(result.returns.atoms, result.returns.probs).cdf(x[:, None]).numpy() - truth)
        errors = (
            scipy.integrate.trapezoid(gap, x, axis=0),
            scipy.integrate.trapezoid(gap**2, x, axis=0) ** 0.5,
            gap.max(0),
        )
        for name, error in zip(NAMES, errors):
            assert (result.error_bounds(name).numpy() >= error).all()


@rough
@pytest.mark.parametrize("method", [ddp.ADP(), ddp.QSP(), ddp.Auto()], ids=repr)
def test_tight_on_the_papers_model(method):
    result, truth = ddp.evaluate(gallery.normal_cycle(), method=method, iterations=40), gallery.cycle_returns("normal")
    for name in NAMES[:2]:
        assert 1 <= result.error_bound(name) / getattr(metrics, name)(result.returns, truth).max() <= 10


def test_high_discounts_and_episodes():
    result = ddp.evaluate(gallery.normal_cycle(0.99))
    assert result.strategy == "spectrum"
    assert_bounded(result, gallery.cycle_returns("normal", 0.99))
    episodes = ddp.MDP.from_table([(0, 0, 0, 0.8, st.expon()), (0, 0, 0, 0.2, st.expon(), True)], 1)
    assert_bounded(ddp.evaluate(episodes), st.expon(scale=5))


def test_an_exact_answer_has_a_tiny_bound():
    mdp = ddp.MDP.from_table([(0, 0, 1, 0.5, 1), (0, 0, 1, 0.5, -3), (1, 0, 1, 1, 2, True)], 0.9)
    assert ddp.evaluate(mdp).error_bound() < 1e-11


@rough
def test_horizons():
    assert_bounded(ddp.evaluate(loop(st.expon(), 1), method=ddp.QSP(50), iterations=5), st.gamma(5), NAMES[:2])
    result = ddp.evaluate(loop(st.norm(1), 0.5), iterations=2)
    assert_bounded(result, st.norm(1.5, 1.25**0.5), NAMES[:2], horizon=True)
    assert result.error_bound(horizon=True) < 0.01 < 0.5 < result.error_bound()


@rough
def test_the_bound_is_not_amplified_after_one_coarse_step():
    method = ddp.QDP(lambda k: 4 if k == 12 else 300)
    result = ddp.evaluate(gallery.coin_toss(), method=method, iterations=12)
    assert 0.125 <= result.error_bound() < 0.15


def test_intervals_hold_the_true_mean_and_cvar():
    result, truth = ddp.evaluate(gallery.normal_cycle(), method=ddp.Auto(300)), gallery.cycle_returns("normal")
    shortfall = truth.stddev * st.norm.pdf(st.norm.ppf(0.1)) / 0.1
    intervals = result.mean_interval(), result.cvar_interval(0.1), result.cvar_interval(0.1, upper=True)
    for (low, high), value in zip(intervals, (truth.mean, truth.mean - shortfall, truth.mean + shortfall)):
        assert ((low <= value) & (value <= high) & (high - low < 2)).all()


@pytest.mark.parametrize(
    ("mdp", "method", "tol", "truth"),
    [
        (gallery.normal_cycle(), None, 5e-4, gallery.cycle_returns("normal")),
        (gallery.normal_cycle(0.95), None, 1e-2, gallery.cycle_returns("normal", 0.95)),
        (gallery.normal_cycle(), ddp.ADP(), 1e-2, gallery.cycle_returns("normal")),
        (gallery.normal_cycle(), ddp.CDP(), 2e-2, gallery.cycle_returns("normal")),
        (gallery.cauchy_cycle(), None, 2e-2, gallery.cycle_returns("cauchy")),
        (gallery.coin_toss(), None, 5e-5, st.uniform(0, 2)),
    ],
)
def test_solving_to_a_tolerance(mdp, method, tol, truth):
    result, name = ddp.evaluate(mdp, method=method, tol=tol), "cramer" if isinstance(truth, Cauchy) else "wasserstein"
    assert result.converged and getattr(metrics, name)(result.returns, truth).max() <= result.error_bound(name) <= tol


@pytest.mark.parametrize(
    ("mdp", "options", "reason"),
    [
        (gallery.normal_cycle(), {"time_limit": 0.3}, "time limit"),
        (gallery.normal_cycle(), {"method": ddp.QSP(40)}, "size is fixed"),
        (gallery.normal_cycle(), {"iterations": 5}, "5 steps"),
        (loop(st.levy(), 0.2), {}, "too heavy"),
    ],
)
def test_a_tolerance_out_of_reach(mdp, options, reason):
    with pytest.warns(ddp.AccuracyWarning, match=f"{reason}.*bound reached is"):
        assert not ddp.evaluate(mdp, tol=1e-7, **options).converged


def test_a_tolerance_beyond_the_memory(monkeypatch):
    monkeypatch.setattr("torchddp.methods.plan.total_memory", lambda device: 10**7)
    with pytest.warns(ddp.AccuracyWarning, match="memory"):
        result = ddp.evaluate(gallery.normal_cycle(), tol=1e-9)
    close(result.returns.mean, gallery.cycle_returns("normal").mean, atol=1e-5)
