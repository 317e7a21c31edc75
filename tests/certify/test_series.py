"""The intervals of the Fourier series alone, against closed forms, and each lemma where it is nearly tight."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.stats as st
import torch
from helpers import close, d, holds, loop, rough, until_an_end
from imitation import imitated_cuda

import torchddp as ddp
from torchddp._core.limits import LIMITS
from torchddp.certify import light_tails, series, sums, untilted
from torchddp.certify.centred import plain
from torchddp.certify.characteristic import Characteristic, Rungs
from torchddp.certify.chernoff import Chernoff
from torchddp.certify.series import Series
from torchddp.certify.transform import Transform
from torchddp.model.policy import policy_edges
from torchddp.rewards.transforms import log_transform

LEVELS = np.array([1e-6, 1e-3, 0.05, 0.5, 0.7, 0.999])


def transform_of(mdp, horizon=None):
    return Transform(plain(policy_edges(mdp, None).merged(), horizon), horizon)


def normal(mean, gamma, horizon=None):
    left = 0.0 if horizon is None else gamma**horizon
    return st.norm(mean * (1 - left) / (1 - gamma), math.sqrt((1 - left**2) / (1 - gamma**2)))


def tail_mean(law, alpha, upper):
    """Of a Normal or a Gamma law."""
    x = law.isf(alpha) if upper else law.ppf(alpha)
    if law.dist.name == "norm":
        return law.mean() + (1 if upper else -1) * law.var() * law.pdf(x) / alpha
    biased = st.gamma(law.args[0] + 1, 0, law.args[2])
    return law.mean() * (biased.sf(x) if upper else biased.cdf(x)) / alpha


CLOSED = {
    "no discount left": (loop(st.norm(3), 0.0), None, st.norm(3)),
    **{f"gamma {gamma}": (loop(st.norm(-2), gamma), None, normal(-2, gamma)) for gamma in (0.1, 0.7, 0.8, 0.97, 0.999)},
    "far from 0": (loop(st.norm(1e4), 0.875), None, normal(1e4, 0.875)),
    "a horizon": (loop(st.norm(5), 0.9), 7, normal(5, 0.9, 7)),
    "a long horizon": (loop(st.gamma(0.5, 0, 3), 1.0), 300, st.gamma(150, 0, 3)),
    "a linear system": (
        ddp.MDP.from_table([(k, 0, min(k + 1, 5), 1.0, st.gamma(2, 0, 0.1), k == 5) for k in range(6)], 1.0),
        None,
        st.gamma(12, 0, 0.1),
    ),
}


@pytest.mark.parametrize("name", CLOSED)
def test_closed_forms(name, alone, is_compiled):
    mdp, horizon, law = CLOSED[name]
    result, width = ddp.evaluate(mdp, horizon=horizon, start=[0]), 1e-5 * law.std()
    holds(result.quantile_interval(LEVELS[1:, None]), law.ppf(LEVELS[1:]), width)
    holds(result.cdf_interval(law.ppf(LEVELS)[:, None]), law.cdf(law.ppf(LEVELS)), 1e-7)
    for upper in (False, True):
        holds(result.cvar_interval(LEVELS[2:5, None], upper=upper), tail_mean(law, LEVELS[2:5], upper), width)


@pytest.mark.parametrize("name", CLOSED)
def test_a_chance_of_1e_12_to_a_hundredth(name, alone):
    mdp, horizon, law = CLOSED[name]
    result = ddp.evaluate(mdp, horizon=horizon, start=[0])
    holds(result.cdf_interval(x := law.ppf(1e-12), width=1e-14), law.cdf(x), 1e-14)
    holds(result.cdf_interval(x := law.isf(1e-12), width=1e-14), 1 - law.sf(x), 1e-14)
    holds(result.quantile_interval(1e-12, width=1e-4 * law.std()), law.ppf(1e-12), 1e-4 * law.std())


@rough
@pytest.mark.parametrize("name", CLOSED)
@pytest.mark.parametrize("fault", ["few terms", "a short period", "a bad tilt", "few nodes"])
def test_bad_choices_widen_the_bounds_and_never_lie(name, fault, alone, monkeypatch):
    choose = series._tilt_and_period
    monkeypatch.setattr(sums, "_USEFUL", math.inf)
    monkeypatch.setattr(LIMITS, "blurred_terms", 30)
    monkeypatch.setattr(light_tails, "_ROUNDS", (0, 0))
    if fault == "few terms":
        monkeypatch.setattr(LIMITS, "series_terms", 4)
    elif fault == "a short period":
        monkeypatch.setattr(light_tails, "_GOAL", 0.03)
    elif fault == "a bad tilt":
        monkeypatch.setattr(light_tails, "light", lambda *_: {})
        monkeypatch.setattr(series, "_tilt_and_period", lambda *given: (choose(*given)[0] // 2, choose(*given)[1]))
    else:
        monkeypatch.setattr(Characteristic, "rungs", lambda line, *_: Rungs(1, 1, 4) if line.has_ladder else None)
        monkeypatch.setattr(light_tails, "_GOAL", 1e-2)
    mdp, horizon, law = CLOSED[name]
    result, x = ddp.evaluate(mdp, horizon=horizon, start=[0]), law.mean() + law.std() * np.linspace(-30, 30, 601)
    holds(result.cdf_interval(x[:, None]), law.cdf(x))
    holds(result.quantile_interval(LEVELS[:, None]), law.ppf(LEVELS))
    holds(result.cvar_interval(LEVELS[1:, None]), tail_mean(law, LEVELS[1:], False))


@pytest.mark.parametrize("seed", range(12))
def test_random_models_against_their_inverted_characteristic_function(seed, alone):
    rng = np.random.default_rng(seed)
    makers = [
        lambda: oracle.normal(rng.normal(), rng.uniform(0.5, 2)),
        lambda: oracle.gamma(rng.uniform(1, 4), rng.uniform(0.5, 2)),
        lambda: oracle.negated(oracle.gamma(rng.uniform(1, 4), 1.0)),
        lambda: oracle.laplace(rng.normal(), 1.0),
        lambda: oracle.uniform(-2.0, rng.uniform(0, 3)),
        lambda: oracle.mixed([oracle.poisson(1.5), oracle.fixed(-1.0), oracle.normal(0.0, 2.0)], [0.2, 0.2, 0.6]),
    ]
    gamma, rows = (0.75, 0.9, 0.96)[seed % 3], oracle.random_rows(rng, 5, lambda *_: makers[rng.integers(6)]())
    result = ddp.evaluate(oracle.build(rows, gamma))
    x = result.returns.quantile(np.linspace(0.01, 0.99, 9))
    (low, high), true = result.cdf_interval(x), d(oracle.cdf(rows, gamma, x.numpy(), 40.0))
    assert ((low - 1e-10 <= true) & (true <= high + 1e-10) & (high - low < 1e-5)).all()


def test_six_disks_that_bear_two_losses():
    """A chain in continuous time, whose chance is an entry of a matrix exponential."""
    rates, rows = np.zeros((4, 4)), []
    for lost in range(3):
        failing, mending = (6 - lost) * 0.02 / 365, float(lost)
        total = failing + mending
        rates[lost, lost + 1], rates[lost, lost], rates[lost, lost - 1] = failing, -total, mending
        rows.append((lost, 0, min(lost + 1, 2), failing / total, st.expon(0, 1 / total), lost == 2))
        rows += [(lost, 0, lost - 1, mending / total, st.expon(0, 1 / total), False)] * (lost > 0)
    result = ddp.evaluate(ddp.MDP.from_table(rows, 1.0), start=[0])
    for reading in (result.returns, result.smoothed):
        with pytest.warns(ddp.AccuracyWarning, match="chance beyond 365 is below the 1e-06 .* cdf_interval"):
            reading.cdf(365)
        # Outside the support 0 is exact, and the points of a picture ask for no rare event.
        assert reading.cdf(-1) == 0 and reading.cdf([[365], [1e12]])[1] > 0.99
    with pytest.warns(ddp.AccuracyWarning, match="chance beyond 1e\\+13"):
        result.returns.sf(1e13)
    for days in (365, 3650):
        true = scipy.linalg.expm(rates * days)[0, 3]
        holds(result.cdf_interval(days, width=0.01 * true), true, 0.01 * true)


def test_a_uniform_over_500_steps_and_a_mean_of_1e9():
    law, result = st.irwinhall(500), ddp.evaluate(loop(st.uniform(), 1.0), horizon=500)
    holds(result.cdf_interval(240.0), law.cdf(240.0), 1e-7)
    gamma = 0.999
    low, high = (float(end) for end in ddp.evaluate(loop(st.norm(1e9), gamma)).quantile_interval(0.05))
    sd = (1 - gamma**2) ** -0.5
    assert low <= 10**9 / (1 - Fraction(gamma)) + Fraction(st.norm.ppf(0.05) * sd) <= high < low + 1e-4 * sd


def test_a_jump_of_the_density_and_an_atom(alone):
    """Exponential rewards until an end are exponential. A first step that ends at once adds an atom."""
    rows = [(0, 0, 0, 0.9, st.expon(), False), (0, 0, 0, 0.1, st.expon(), True), (1, 0, 0, 1 - 1e-5, 0.0, False)]
    result = ddp.evaluate(ddp.MDP.from_table([*rows, (1, 0, 1, 1e-5, 3.0, True)], 1.0))
    x = np.array([[-1.0], [0.0], [1e-3], [3 - 1e-9], [3.0], [40.0]])
    smooth = st.expon(0, 10).cdf(x)
    holds(result.cdf_interval(x), np.c_[smooth, (1 - 1e-5) * smooth + 1e-5 * (x >= 3)], 1e-2)


@pytest.mark.parametrize("name", ["gamma 0.7", "gamma 0.97", "a linear system"])
def test_on_a_device(name, alone):
    mdp, _, law = CLOSED[name]
    with imitated_cuda():
        holds(ddp.evaluate(mdp, start=[0], device="cuda").cvar_interval(0.05), tail_mean(law, 0.05, False), 1e-5)


FAMILIES = [
    st.norm(1, 2),
    st.expon(-1, 0.5),
    st.gamma(0.3, 2, 0.5),
    st.laplace(1, 0.5),
    st.logistic(-1, 0.5),
    st.uniform(2, 3),
    st.poisson(2.5),
    st.binom(7, 0.3),
    st.nbinom(2, 0.9),
]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("law", FAMILIES, ids=lambda law: law.dist.name)
def test_the_formulas_and_lemma_9s_envelopes(law, sign):
    rewards, t = transform_of(loop(sign * ddp.law(law), 0.5)).laws, np.linspace(0, 9, 91)
    if hasattr(law, "pmf"):
        x, mass = np.arange(200), law.pmf(np.arange(200))
    else:  # Gauss rules on pieces that shrink towards both ends
        nodes, weights = np.polynomial.legendre.leggauss(40)
        levels = np.r_[np.geomspace(1e-40, 0.5, 400)]
        u = (levels[:-1, None] + np.diff(levels)[:, None] * (nodes + 1) / 2).ravel()
        x, mass = np.r_[law.ppf(u), law.isf(u)], np.tile((np.diff(levels)[:, None] * weights / 2).ravel(), 2)
    for tilt in (-1.0, 1e-9, 0.7):
        true, given = np.exp((tilt + 1j * t[:, None]) * sign * x) @ mass, (d([[[tilt]]]), d(t[None, None]))
        size = abs(true[0])
        close(torch.complex(*log_transform(rewards, *given)).exp()[0, 0], true, atol=1e-11 * size)
        envelope, later = (
            log_transform(rewards, *given, True)[0].exp()[0, 0].numpy(),
            np.maximum.accumulate(abs(true)[::-1]),
        )
        assert (envelope >= later[::-1] - 1e-11 * size).all() and (np.diff(envelope) <= 1e-15 * size).all()
        close(envelope[0], size, rtol=1e-11)


@pytest.mark.parametrize("gamma", [0.01, 0.5])
def test_lemma_7_bounds_the_first_guess(gamma):
    kappa, growth, drift = transform_of(loop(st.norm(3), gamma)).moment_bound
    true = math.expm1(kappa**2 / (1 - gamma**2) / 2)
    assert true <= growth <= 2.1 * true * (1 + gamma) / (1 - gamma) and drift < 1e-11


@pytest.mark.parametrize("precision", [1e-2, 1e-13])
def test_lemma_8_bounds_the_steps(precision):
    law, t = normal(40, 0.9), d([0.0, 0.3, 2.0])
    log, radius, values = transform_of(loop(st.norm(40), 0.9)).at(0.5, t, precision)
    offset = float(transform_of(loop(st.norm(40), 0.9)).offset)
    z = 0.5 + 1j * t
    true = (z * (law.mean() - offset) + z * z * law.var() / 2 - log).exp()
    assert float((values - true).abs().max()) <= float(radius) <= 2 * precision + 1e-10


def test_lemma_10_bounds_a_linear_system_and_sees_its_pole():
    transform, t = transform_of(until_an_end(st.expon(), 0.01)), d([0.0, 0.1, 30.0])
    log, radius, values = transform.at(0.0099, t, 0.0)
    assert float((values - 1 / (1 - 100 * (0.0099 + 1j * t)) / log.exp()).abs().max()) <= float(radius) < 1e-6
    tilts, (_, upper) = transform.log_bounds(1e-4, 0.5)
    assert upper[0, tilts >= 0.01].isinf().all()
    close(upper[0, tilts < 0.01], -(-100 * tilts[tilts < 0.01]).log1p(), atol=1e-6)


def exact_series(period):
    """Of a standard Normal law with the tilt 1, with no error but that of its copies."""
    z, tilts = 1 + 2j * math.pi / period * torch.arange(60.0).double(), torch.arange(1, 200).double() / 10
    zero, chernoff = d([[0.0]]), Chernoff(tilts, tilts[None] ** 2 / 2)
    return Series(1.0, period, zero, zero, (z * z / 2).exp()[None], d([[-math.inf] * 3]), zero, zero + 1, chernoff)


def test_lemma_11_the_copies_from_below_fill_their_bound():
    own, true = exact_series(9.0), st.norm.sf(0.5)
    low, high = map(float, own.tail(d([[0.5]])))
    assert 0 <= true - low < 0.01 * (high - low)
    low, high = map(float, own.stop_loss(d([[0.5]])))
    assert 0 <= st.norm.pdf(0.5) - 0.5 * true - low < 0.1 * (high - low)


def test_lemma_12_a_tail_mean_from_a_rough_quantile():
    own = replace(exact_series(30.0), radius=d([[1e-3]]))
    holds(own.tail_mean(d([[0.1]])), st.norm.pdf(st.norm.isf(0.1)) / 0.1, 1e-2)


def test_lemma_13_beyond_the_period():
    transform, law = transform_of(loop(st.norm(), 0.99)), normal(0, 0.99)
    own = untilted.light(Characteristic(transform), Chernoff.of(transform, 0.0), torch.tensor([0]), 1e-4)[1]
    y = np.linspace(-3, 3, 301) * own.period
    holds(own.tail(d(y[None])), law.sf(y), 1e-3)
    holds(own.stop_loss(d(y[None])), law.var() * law.pdf(y) - y * law.sf(y))


def test_lemma_14_is_tight_at_low_frequencies():
    transform, variance, t = transform_of(loop(st.norm(), 0.9)), normal(0, 0.9).var(), d([0.03, 0.05, 0.4])
    fourth = d([[3 * variance**2]]).log()
    values, radius = Characteristic(transform).interpolated(t, 1e-13, Rungs(1, 2, 4), lambda *_: fourth)
    share = (values - (-t * t * variance / 2).exp()).abs() / radius
    assert (share <= 1).all() and share[0, 1] > 0.9


@pytest.mark.parametrize("gamma", [0.95, 0.999])
def test_lemma_15_is_tight_for_one_state(gamma):
    transform = transform_of(loop(st.norm(0.1), gamma))
    tilts, (lower, upper) = transform.log_bounds(0.01, 3.0, is_far=False)
    law = normal(0.1, gamma)
    for sign, logs in ((-1, lower), (1, upper)):
        share = (logs[0] - sign * tilts * law.mean()) / (tilts**2 * law.var() / 2)
        assert (share >= 1).all() and share[-1] < 1.05


@pytest.mark.parametrize("is_far", [False, True])
def test_a_pass_that_starts_from_lemma_15(is_far):
    """A chain of Normal rewards, whose first is far wider than the rest."""
    rows = [(k, 0, min(k + 1, 2), 1.0, st.norm(k, scale), False) for k, scale in enumerate([30, 1, 0.5])]
    tilts, (_, upper) = transform_of(ddp.MDP.from_table(rows, 0.98)).log_bounds(1e-3, 2.0, is_far)
    mean, variance = 1 + 0.98 * 2 / 0.02, 1 + 0.98**2 * 0.25 / (1 - 0.98**2)
    gap = upper[1] - (tilts * mean + tilts**2 * variance / 2)
    assert (gap >= 0).all() and (gap < 0.41).all()


@pytest.mark.parametrize(("gamma", "horizon"), [(0.9, None), (0.9, 7), (1.0, None)])
def test_lemma_17_is_tight_at_low_frequencies(gamma, horizon):
    mdp, variance = loop(st.norm(2), gamma), 0.0 if gamma == 1 else normal(2, gamma, horizon).var()
    if gamma == 1:  # a geometric number of rewards
        mdp, variance = until_an_end(st.norm(2), 0.1), 10 + 4 * 90
    line = Characteristic(transform_of(mdp, horizon))
    assert variance <= float(line.norm[0]) ** 2 * (1 + 1e-15) <= variance * (1 + 1e-9) and line.drift < 1e-9
    if horizon is None and gamma < 1:
        t, law = d([0.01, 0.1]), normal(2, gamma)
        values, radius = line.at(t, 1e-4)
        share = (values - (1j * t * law.mean() - t * t * variance / 2).exp()).abs() / radius
        assert (share <= 1).all() and (share > 0.9).all()


def test_a_far_mean_under_a_horizon(alone):
    for gamma in (1.0, 0.875):
        result, law = ddp.evaluate(loop(st.norm(1e9), gamma), horizon=12), st.norm(0, 12**0.5)
        law = law if gamma == 1 else normal(0, gamma, 12)
        true = sum(10**9 * Fraction(gamma) ** k for k in range(12)) + Fraction(law.ppf(0.05))
        low, high = map(float, result.quantile_interval(0.05))
        assert low <= true <= high < low + 1e-5 * law.std()


@rough
def test_a_table_whose_tail_was_cut_is_not_taken_for_the_law():
    count, k = st.logser(0.9), np.arange(1, 2000)
    mdp = ddp.MDP.from_table([(0, 0, 1, 1.0, -ddp.law(count), False), (1, 0, 1, 1.0, st.norm(), True)], 1.0)
    for x in (-224.0, -393.0):
        holds(ddp.evaluate(mdp, start=[0]).cdf_interval(x), count.pmf(k) @ st.norm.cdf(x + k))


def test_no_levels_and_a_very_high_discount():
    result = ddp.evaluate(loop(st.norm(1), 0.9999))
    assert (
        result.quantile_interval(torch.zeros(0, 1))[0].shape
        == result.cvar_interval(torch.zeros(0, 1))[1].shape
        == (0, 1)
    )
    holds(result.quantile_interval(0.05), normal(1, 0.9999).ppf(0.05))
    assert not result.solved.inverted.halves
