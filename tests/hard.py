"""Ordinary models of the kinds that are hard to get right, with a truth in NumPy that sees a level of 1e-6.

The truth shares no code with torchddp. Under light tails it is a Fourier series, from characteristic functions that
are summed forwards from the start. Under one-sided heavy tails it is Abate and Whitt's inversion of the Laplace
transform. On a lattice it is a table of all totals.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.interpolate
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.special
import scipy.stats as st

import torchddp as ddp

ACCURACY = 1e-3
# The oracles' own error in a level.
NOISE = 1e-8


class Reward(NamedTuple):
    law: Any
    #: E exp(i t R); for a heavy law, 1 - E exp(-s R) instead.
    transform: Callable
    mean: float
    variance: float
    #: As in the promise: the size of a fixed reward, or the interquartile range.
    unit: float
    #: The whole values and their probabilities, if it has only such.
    table: tuple | None = None


def _of(law, transform, table=None):
    return Reward(law, transform, law.mean(), law.var(), np.ptp(law.ppf([0.25, 0.75])) or 1.0, table)


def fixed(value):
    table = (np.array([int(value)]), np.ones(1)) if value == int(value) else None
    return Reward(float(value), lambda t: np.exp(1j * t * value), value, 0.0, abs(value), table)


def normal(mean, sd):
    return _of(st.norm(mean, sd), lambda t: np.exp(1j * t * mean - (sd * t) ** 2 / 2))


def gamma(shape, scale, loc=0.0):
    return _of(st.gamma(shape, loc, scale), lambda t: np.exp(1j * t * loc) * (1 - 1j * t * scale) ** -shape)


def uniform(low, width):
    return _of(st.uniform(low, width), lambda t: np.exp(1j * t * (low + width / 2)) * np.sinc(t * width / 2 / np.pi))


def _count(law, transform):
    values = np.arange(law.ppf(1e-15), law.isf(1e-15) + 1).astype(int)
    return _of(law, transform, (values, law.pmf(values)))


def poisson(rate):
    return _count(st.poisson(rate), lambda t: np.exp(rate * np.expm1(1j * t)))


def binomial(n, p):
    return _count(st.binom(n, p), lambda t: (1 + p * np.expm1(1j * t)) ** n)


def sums(first, second):
    """Every sum of one value from each list, all equally likely."""
    values = np.add.outer(first, second).ravel()

    def transform(t):
        return math.prod(np.exp(1j * t[..., None] * part).mean(-1) for part in (first, second))

    return Reward(ddp.empirical(values), transform, values.mean(), values.var(), np.abs(values).min())


def levy(scale):
    return _of(st.levy(scale=scale), lambda s: -np.expm1(-np.sqrt(2 * scale * s)))


def lomax(power, scale):
    """For the powers 0.5 and 1.5."""

    def transform(s):
        half = np.sqrt(np.pi * s * scale) * scipy.special.erfcx(np.sqrt(s * scale))
        return half if power == 0.5 else 2 * s * scale * (1 - half)

    return _of(st.lomax(power, scale=scale), transform)


def half_cauchy(scale):
    def scaled_e1(z):
        near = np.where(np.abs(z) < 60, z, 1.0)
        series = sum(math.factorial(k) * (-1 / np.where(np.abs(z) < 60, 60, z)) ** k for k in range(14)) / z
        return np.where(np.abs(z) < 60, np.exp(near) * scipy.special.exp1(near), series)

    def transform(s):
        z = s * scale
        small = 2 / np.pi * z * (1 - np.euler_gamma - np.log(z)) + z * z / 2
        return np.where(np.abs(z) < 1e-5, small, 1 - 1j / np.pi * (scaled_e1(1j * z) - scaled_e1(-1j * z)))

    return _of(st.halfcauchy(scale=scale), transform)


def exponential_by_laplace(scale):
    return _of(st.expon(scale=scale), lambda s: s * scale / (1 + s * scale))


class Model(NamedTuple):
    """Rows are (state, next state, probability, Reward, done). A heavy model's rewards count with its `sign`."""

    rows: list
    gamma: float
    horizon: int | None = None
    sign: int | None = None

    def mdp(self):
        laws = {id(row[3]): ddp.law(row[3].law) * (self.sign or 1) for row in self.rows}
        return ddp.MDP.from_table([(s, 0, n, p, laws[id(r)], done) for s, n, p, r, done in self.rows], self.gamma)

    def columns(self):
        return (np.array([row[k] for row in self.rows]) for k in (0, 1, 2, 4))

    def unit(self):
        return min(row[3].unit for row in self.rows if row[3].unit > 0)

    def moments(self):
        source, target, prob, done = self.columns()
        paid, noise = np.array([(row[3].mean, row[3].variance) for row in self.rows]).T
        size, discount = source.max() + 1, self.gamma * ~done

        def total(values):
            return np.bincount(source, prob * values, size)

        def solve(power, right):
            matrix = np.eye(size)
            np.subtract.at(matrix, (source, target), prob * discount**power)
            return np.linalg.solve(matrix, right)

        if self.horizon is None:
            mean = solve(1, total(paid))
            return mean, solve(2, total(noise + (paid + discount * mean[target] - mean[source]) ** 2))
        mean, variance = np.zeros((2, size))
        for _ in range(self.horizon):
            later, mean = mean, total(paid + discount * mean[target])
            variance = total(
                noise + (paid + discount * later[target] - mean[source]) ** 2 + discount**2 * variance[target]
            )
        return mean, variance

    def transforms(self, t):
        """Each edge's, (E, N)."""
        known = {id(row[3]): row[3] for row in self.rows}
        known = {key: reward.transform(t) for key, reward in known.items()}
        return np.stack([known[id(row[3])] for row in self.rows])


class Truth(NamedTuple):
    """Of state 0."""

    cdf: Callable
    #: E(x - G)+, and the mean.
    stop_loss: Callable | None
    mean: float
    #: The heavy outcomes and their probabilities, where those are known.
    atoms: tuple = ((), ())
    #: How far the oracle may have moved mass, and how far its CDF may be off for that reason near x.
    blur: float = 0.0
    doubt: Callable = np.zeros_like

    def between(self, x, shift):
        """Bounds on the CDF at x - shift from below, and at x + shift from above."""
        low, high = np.split(self.cdf(np.r_[x - shift, x + shift]), 2)
        if not self.blur:
            return low, high
        far_low, far_high = np.split(self.cdf(np.r_[x - shift - self.blur, x + shift + self.blur]), 2)
        return np.maximum(far_low, low - self.doubt(x)), np.minimum(far_high, high + self.doubt(x))


def _characteristic(model, t, mean, variance):
    """A frequency is dropped once nothing is left of it, or its rest is as good as Normal."""
    source, target, prob, done = model.columns()
    size = len(mean)
    arrive = scipy.sparse.csr_array((prob * ~done, (target, np.arange(len(prob)))), shape=(size, len(prob)))
    running, live, out = np.zeros((size, len(t)), complex), np.arange(len(t)), np.zeros(len(t), complex)
    running[0], factors = 1, model.transforms(t)
    for k in range(model.horizon or 10**6):
        if model.gamma < 1:
            factors = model.transforms(t[live] * model.gamma**k)
        moved = running[source] * factors
        out[live] += (prob * done) @ moved
        running, later = arrive @ moved, t[live] * model.gamma ** (k + 1)
        is_over = np.abs(running).sum(0) < 1e-11
        if model.horizon is None:
            is_low = later * np.sqrt(variance.max()) < 3e-4
            rest = np.exp(1j * np.outer(mean, later[is_low]) - np.outer(variance, later[is_low] ** 2) / 2)
            out[live[is_low]] += (running[:, is_low] * rest).sum(0)
            is_over |= is_low
        if is_over.any():
            running, live, factors = running[:, ~is_over], live[~is_over], factors[:, ~is_over]
        if not len(live):
            break
    out[live] += running.sum(0)
    return out


def by_series(model, waves=3e5):
    """The law is blurred by a sixth of the promised shift, or as much more as `waves` edges times frequencies need."""
    mean, variance = model.moments()
    has_ends, sd = any(row[4] for row in model.rows), np.sqrt(variance[0])
    length = (70 if has_ends else 24) * sd + 40 * max(row[3].variance for row in model.rows) ** 0.5
    most = max(waves / len(model.rows), 250 * length / sd)
    blur = max(ACCURACY * model.unit() / 6, 6 * length / (2 * np.pi * most))
    t = 2 * np.pi / length * np.arange(1, 6 * length / (2 * np.pi * blur))
    values = np.concatenate(
        [
            _characteristic(model, part, mean, variance)
            for part in np.array_split(t, 1 + len(t) * len(model.rows) // 10**6)
        ]
    )
    terms = np.r_[0, (values * np.exp(-1j * t * (mean[0] - length / 2) - (blur * t) ** 2 / 2)).conj() / (1j * t)]
    size = scipy.fft.next_fast_len(8 * len(terms), True)
    ripple, x = scipy.fft.irfft(terms, size, norm="forward") / length, np.arange(size) / size
    levels = x + ripple - ripple[0]
    # What twice the blur changes is a measure of what the blur did.
    change = scipy.fft.irfft(terms * np.r_[0, np.expm1(-1.5 * (blur * t) ** 2)], size, norm="forward") / length
    doubt = 5 * scipy.ndimage.maximum_filter1d(np.abs(change), math.ceil(12 * blur / length * size))
    assert max(levels[size // 20], 1 - levels[-size // 20]) < NOISE, "the window is too short"
    spline = scipy.interpolate.CubicSpline(mean[0] + (x - 0.5) * length, levels)
    # It does not see a lattice that both blurs hide.
    lattices = 2 * np.pi * np.outer([1, 2, 10], model.gamma ** -np.arange(3.0)).ravel()
    if (np.abs(_characteristic(model, lattices, mean, variance)) * (lattices * blur > 1)).max() > 1e-3:
        doubt += 1
    return Truth(
        lambda x: spline(np.clip(x, *spline.x[[0, -1]])),
        spline.antiderivative(),
        mean[0],
        blur=5 * blur,
        doubt=lambda x: np.interp(x, spline.x, doubt),
    )


def by_table(model):
    """For whole rewards of one sign, without a discount."""
    running, ended = {0: np.ones(1)}, np.zeros(1)

    def added(first, second):
        return np.polynomial.polynomial.polyadd(first, second)

    for _ in range(model.horizon or 10**6):
        after = {}
        for state, target, prob, reward, done in (row for row in model.rows if row[0] in running):
            values, weights = reward.table
            moved = np.r_[np.zeros(values[0]), prob * scipy.signal.convolve(running[state], weights)]
            if done:
                ended = added(ended, moved)
            else:
                after[target] = added(after.get(target, 0), moved)
        running = after
        if sum(part.sum() for part in running.values()) < 1e-10:
            break
    for part in running.values():
        ended = added(ended, part)
    x, sums = np.arange(len(ended)), np.r_[0, ended.cumsum()]
    heavy = ended >= ACCURACY

    def stop_loss(at):
        return np.maximum(np.subtract.outer(at, x), 0) @ ended

    return Truth(lambda at: sums[x.searchsorted(at, "right")], stop_loss, x @ ended, (x[heavy], ended[heavy]))


def by_laplace(model, terms=160, averaged=14):
    source, target, prob, done = model.columns()
    mixing = scipy.sparse.csr_array((prob, (source, np.arange(len(prob)))))

    def lost(s):
        """1 - E exp(-s G), which keeps its digits in a far tail."""
        depth = model.horizon or 1500
        if model.gamma < 1:
            depth = min(
                model.horizon or math.inf, math.ceil((45 + max(0, np.log(np.abs(s).max()))) / -math.log(model.gamma))
            )
        rest = np.zeros((mixing.shape[0], len(s)), complex)
        for k in range(depth - 1, -1, -1):
            own, later = model.transforms(s * model.gamma**k), rest[target] * ~done[:, None]
            rest = mixing @ (own + later - own * later)
        return rest[0]

    def inverse(x, function):
        k = np.arange(terms + averaged + 1)
        s = (21 + 2j * np.pi * k) / (2 * np.maximum(x, 1e-9)[:, None])
        series = (function(s, lost(s.ravel()).reshape(s.shape)).real * (-1.0) ** k * np.where(k, 1, 0.5)).cumsum(1)
        return np.exp(10.5) / np.maximum(x, 1e-9) * (series[:, terms:] @ st.binom.pmf(k[: averaged + 1], averaged, 0.5))

    def sf(x):
        return np.where(x < 0, 1.0, inverse(x, lambda s, lost: lost / s))

    def stop_loss(x):
        return inverse(x, lambda s, lost: (1 - lost) / s**2)

    has_mean = all(np.isfinite(row[3].mean) for row in model.rows)
    mean = (
        model.sign
        * model._replace(rows=[(*r[:3], r[3]._replace(variance=0.0), r[4]) for r in model.rows]).moments()[0][0]
        if has_mean
        else math.nan
    )
    if model.sign > 0:
        return Truth(lambda x: 1 - sf(x), stop_loss, mean)
    return Truth(lambda x: sf(-x), None, mean)


def truth(model):
    if model.sign:
        return by_laplace(model)
    is_whole = model.gamma == 1 and all(row[3].table and row[3].table[0][0] >= 0 for row in model.rows)
    return by_table(model) if is_whole else by_series(model)


def _chain(rng, states, reward, end=0.0, last=None, successors=2):
    """State s leads to s + 1 among others, so state 0 reaches all."""
    rows = []
    for state in range(states):
        targets = [(state + 1) % states, *rng.integers(states, size=successors - 1).tolist()]
        shares = rng.dirichlet(np.full(successors, 2.0)) * (1 - end)
        rows += [(state, target, float(share), reward(), False) for target, share in zip(targets, shares)]
        rows += [(state, state, end, (last or reward)(), True)] * (end > 0)
    return rows


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _plain_rewards(rng):
    """A maker of rewards of one style."""
    narrow = _pick(rng, 0.003, 0.02, 0.1)
    return _pick(
        rng,
        lambda: fixed(int(rng.integers(0, 6))),
        lambda: fixed(round(rng.normal(), 1)),
        lambda: fixed(rng.normal()),
        lambda: normal(int(rng.integers(-3, 9)), narrow),
        lambda: fixed(int(rng.integers(-2, 3))) if rng.random() < 0.7 else normal(0.0, narrow),
        lambda: _pick(rng, normal(rng.normal(), 1.0), uniform(rng.normal(), 1.0), gamma(2.0, 0.5)),
        lambda: binomial(_pick(rng, 1, 5), _pick(rng, 0.02, 0.5)),
    )


def long_horizon(rng):
    rows = _chain(rng, int(rng.integers(1, 4)), _plain_rewards(rng), successors=int(rng.integers(2, 4)))
    return Model(rows, _pick(rng, 0.9, 0.99, 0.999, 0.9999, 1.0), _pick(rng, 40, 100, 250, 500))


def counts_and_noise(rng):
    def count():
        return _pick(rng, poisson(_pick(rng, 2, 20, 150, 500, 4000)), binomial(_pick(rng, 10, 200), 0.3))

    def noise():
        width = _pick(rng, 0.02, 0.1, 0.25)
        return _pick(rng, normal(0.0, width), normal(0.5, width), uniform(0.0, 2 * width), gamma(3.0, width / 2))

    discount, shape = _pick(rng, 0.5, 0.9, 0.999, 1.0, 1.0), rng.integers(4)
    if shape == 0:
        laws = [count(), noise(), *(_pick(rng, count, noise)() for _ in range(rng.integers(2)))]
        laws = laws[:: _pick(rng, 1, -1)]
        return Model(
            [(s, min(s + 1, len(laws) - 1), 1.0, law, s == len(laws) - 1) for s, law in enumerate(laws)], discount
        )
    if shape == 1:
        return Model([(0, 1, 1.0, count(), False), (1, 0, 1.0, noise(), False)], discount, _pick(rng, 4, 10, 30))
    if shape == 2:
        return Model([(0, 0, 0.7, count(), False), (0, 0, 0.3, noise(), True)], discount)
    return Model(_chain(rng, int(rng.integers(1, 3)), count), 1.0, _pick(rng, 3, 30))


def heavy_tails(rng):
    def reward():
        scale = _pick(rng, 0.1, 1.0, 1.0, 30.0)
        return _pick(rng, levy(scale), half_cauchy(scale), lomax(0.5, scale), lomax(1.5, scale))

    def any_reward():
        return reward() if rng.random() < 0.6 else exponential_by_laplace(1.0)

    discount = _pick(rng, 0.5, 0.9, 0.95, 0.99, 1.0)
    horizon = _pick(rng, None, None, 5, 60)
    end = 0.1 * (horizon is None and (discount == 1 or rng.random() < 0.3))
    rows = _chain(rng, int(rng.integers(1, 4)), any_reward, end)
    return Model([(*rows[0][:3], reward(), False), *rows[1:]], discount, horizon, _pick(rng, 1, 1, -1))


def gamma_near_one(rng):
    end = _pick(rng, 0.0, 0.0, 0.003, 0.03)
    return Model(_chain(rng, int(rng.integers(1, 5)), _plain_rewards(rng), end), _pick(rng, 0.99, 0.995, 0.999))


def many_states(rng):
    make, states = _plain_rewards(rng), int(rng.integers(100, 400))
    laws = [make() for _ in range(12)]
    discount, horizon, end = _pick(
        rng, (0.9, None, 0.0), (0.97, None, 0.02), (0.99, 40, 0.0), (1.0, 25, 0.0), (1.0, None, 0.1)
    )
    return Model(_chain(rng, states, lambda: _pick(rng, *laws), end, successors=3), discount, horizon)


def grid(rng):
    """Thousands of fixed rewards, with a horizon or an end."""

    def reward():
        first, second = rng.normal(size=(2, 7)) * [[1.0], [_pick(rng, 0.2, 1.0)]]
        return sums(_pick(rng, first, first, np.exp(first / 2)), second + 0.3)

    laws, last = [reward() for _ in range(2)], sums(*rng.normal(size=(2, 14)))
    discount, horizon, end = _pick(
        rng, (0.9, 12, 0.0), (0.97, 8, 0.0), (0.5, 10, 0.0), (0.8, 20, 0.0), (0.7, None, 0.002)
    )
    return Model(_chain(rng, 30, lambda: _pick(rng, *laws), end, lambda: last, 3), discount, horizon)


KINDS = {
    kind.__name__: kind for kind in (long_horizon, counts_and_noise, heavy_tails, gamma_near_one, many_states, grid)
}


def draw(kind, seed):
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))


def broken_promises(result, model, true):
    """What is wrong with state 0 of a converged result: the promise, its CVaR, and the accuracy that it reports."""
    returns, faults, shift = result.returns.at(0), [], ACCURACY * model.unit()
    tails = np.logspace(-6, -2, 9)
    levels = np.r_[tails, np.linspace(0.02, 0.98, 25 if model.sign else 481), 1 - tails[::-1]]
    x = returns.quantile(levels).numpy()
    low, high = true.between(x, shift)
    for name, reading in (("returns", returns), ("smoothed", result.smoothed.at(0))):
        found = reading.cdf(x).numpy()
        error = np.maximum(low - found, found - high).max() - NOISE
        if error > ACCURACY:
            faults.append(f"the CDF of {name} is off by {error:.2g}")
        elif name == "returns" and error > (reported := float(result.accuracy[result.states.index(0)])):
            faults.append(f"the CDF is off by {error:.2g}, but the result says {reported:.2g}")
    miss = (np.maximum(low - levels, levels - high) - NOISE) / np.minimum(levels, 1 - levels)
    if miss.max() > 0.1:
        faults.append(f"the quantile at {levels[miss.argmax()]:.7g} is off by {miss.max():.0%} of its level")
    values, weights = true.atoms
    if len(values) and (error := np.abs(returns.prob(values).numpy() - weights).max()) > ACCURACY / 2:
        faults.append(f"a heavy outcome is off by {error:.2g}")
    spread = float(returns.quantile(0.9) - returns.quantile(0.1)) + model.unit()
    if abs(float(returns.mean) - true.mean) > 1e-4 * spread:
        faults.append(f"the mean is {float(returns.mean):.9g}, not {true.mean:.9g}")
    if true.stop_loss:
        at = returns.quantile([0.05]).numpy()
        if (
            abs((found := float(returns.cvar(0.05))) - (cvar := (at - true.stop_loss(at) / 0.05)[0]))
            > 4 * ACCURACY * spread
        ):
            faults.append(f"the CVaR is {found:.7g}, not {cvar:.7g}")
    return faults
