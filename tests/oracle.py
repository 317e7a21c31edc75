"""Independent truth: the return's CDF from its characteristic function. It shares no code with torchddp.

phi_s(t) = sum over edges of p * phi_reward(t) * phi_next(gamma t). On frequencies that are even in log t, gamma t
is another frequency, so phi is built upwards from t near 0, where it is 1. Gil-Pelaez's formula gives the CDF.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate
import scipy.sparse
import scipy.special
import torch
from torch import distributions as td

import torchddp as ddp


class Reward(NamedTuple):
    law: Any
    cf: Callable


def d(x):
    return torch.tensor(x, dtype=torch.float64)


def fixed(value):
    return Reward(value, lambda t: np.exp(1j * t * value))


def normal(mean, sd):
    return Reward(td.Normal(d(mean), d(sd)), lambda t: np.exp(1j * t * mean - (sd * t) ** 2 / 2))


def cauchy(loc, scale):
    return Reward(td.Cauchy(d(loc), d(scale)), lambda t: np.exp(1j * t * loc - scale * t))


def laplace(loc, scale):
    return Reward(td.Laplace(d(loc), d(scale)), lambda t: np.exp(1j * t * loc) / (1 + (scale * t) ** 2))


def gamma(shape, rate):
    return Reward(td.Gamma(d(shape), d(rate)), lambda t: (1 - 1j * t / rate) ** -shape)


def uniform(low, high):
    return Reward(
        td.Uniform(d(low), d(high)), lambda t: np.exp(0.5j * t * (low + high)) * np.sinc(t * (high - low) / 2 / np.pi)
    )


def poisson(rate):
    return Reward(td.Poisson(d(rate)), lambda t: np.exp(rate * np.expm1(1j * t)))


def student(df, loc, scale):
    def cf(t):
        z = math.sqrt(df) * scale * t
        return (
            np.exp(1j * t * loc)
            * scipy.special.kv(df / 2, z)
            * z ** (df / 2)
            / (math.gamma(df / 2) * 2 ** (df / 2 - 1))
        )

    return Reward(td.StudentT(d(df), d(loc), d(scale)), cf)


def pareto(scale, alpha):
    def cf(t):
        # Along the imaginary axis the integrand does not oscillate, and the trapezoid rule in log u is exact.
        u = np.exp(np.arange(-40, 50, 0.2))
        terms = 1j * alpha * (1 + 1j * u) ** (-alpha - 1) * u * 0.2
        coarse = np.linspace(np.log(t.min()), np.log(t.max()), 2000)
        smooth = scipy.interpolate.CubicSpline(coarse, np.expm1(-np.outer(np.exp(coarse) * scale, u)) @ terms)
        return np.exp(1j * t * scale) * (1 + smooth(np.log(t)))

    return Reward(td.Pareto(d(scale), d(alpha)), cf)


def negated(reward):
    return Reward(-ddp.law(reward.law), lambda t: reward.cf(t).conj())


def shifted(reward, shift):
    return Reward(ddp.law(reward.law) + shift, lambda t: np.exp(1j * t * shift) * reward.cf(t))


def mixed(rewards, weights):
    law = ddp.mixture([reward.law for reward in rewards], weights)
    return Reward(law, lambda t: sum(weight * reward.cf(t) for reward, weight in zip(rewards, weights)))


def build(rows, discount):
    """The model of rows (state, next_state, probability, Reward[, done])."""
    return ddp.MDP.from_table([(row[0], 0, row[1], row[2], row[3].law, *row[4:]) for row in rows], discount)


def cdf(rows, discount, x, top, states=None):
    """The true CDF (N, len(states)) at `x` of that shape, or (N,). Above the frequency `top`, phi must vanish."""
    x = np.asarray(x, dtype=float)
    size = 1 + max(max(row[0], row[1]) for row in rows)
    states = list(range(size)) if states is None else list(states)
    # The step in log t must resolve e^(-i t x) up to `top`, at every distance of x from the mass.
    lap = math.ceil(-math.log(discount) * max(50.0, 0.7 * top * np.ptp(x, axis=0).max()))
    step = -math.log(discount) / lap
    laps = math.ceil(32 / (lap * step))
    t = top * np.exp(step * np.arange(1 - laps * lap, 1))
    index = {}
    law = np.array([index.setdefault(id(row[3]), (len(index), row[3]))[0] for row in rows])
    cfs = np.stack([reward.cf(t) for _, reward in index.values()])
    source, target, prob = (np.array([row[column] for row in rows]) for column in range(3))
    done = np.array([len(row) > 4 and bool(row[4]) for row in rows])
    mix = scipy.sparse.csr_array((prob, (source, np.arange(len(rows)))), shape=(size, len(rows)))
    phi, kept = np.ones((size, lap), dtype=complex), []
    for start in range(0, len(t), lap):
        phi = mix @ (cfs[law, start : start + lap] * np.where(done[:, None], 1, phi[target]))
        kept.append(phi[states])
    phi = np.concatenate(kept, 1)
    if x.ndim == 1:
        return 0.5 - step / np.pi * (np.exp(-1j * np.outer(x, t)) @ phi.T).imag
    waves = [(np.exp(-1j * np.outer(x[:, column], t)) @ phi[column]).imag for column in range(len(states))]
    return 0.5 - step / np.pi * np.stack(waves, 1)


def smoothed_error(result, rows, discount, top, states=None):
    """The largest error of the smoothed CDF, over 49 quantiles of each of `states`."""
    states = list(range(len(result.states))) if states is None else list(states)
    x = result.returns[states].quantile(np.linspace(0.01, 0.99, 49)).double()
    return np.abs(result.smoothed[states].cdf(x).numpy() - cdf(rows, discount, x.numpy(), top, states)).max()


def random_rows(rng, states, make_reward, successors=3, done=0.0):
    rows = []
    for state in range(states):
        for p in rng.dirichlet(np.ones(successors)):
            rows.append((state, int(rng.integers(states)), float(p), make_reward(), bool(rng.random() < done)))
    return rows
