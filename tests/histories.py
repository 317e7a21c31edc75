"""Tiny models, and the return's law under every policy that may use the whole history."""

import itertools
import math

import numpy as np
import scipy.optimize
import scipy.special
import torch

import torchddp as ddp
from torchddp import risk


def measure(objective, values, probs):
    """The objective of a finite law, from its definition."""
    order = np.argsort(values)
    values, probs = np.asarray(values)[order], np.asarray(probs)[order]

    def entropic(beta):
        return -scipy.special.logsumexp(-beta * values, b=probs) / beta

    match objective:
        case risk.CVaR(alpha=alpha):
            return values @ np.diff(np.minimum(np.r_[0, probs.cumsum()], alpha)) / alpha
        case risk.Quantile(alpha=alpha):
            return values[np.argmax(probs.cumsum() >= alpha - 1e-12)]
        case risk.Threshold(x=x):
            return probs[values >= x - 1e-12].sum()
        case risk.Entropic(beta=beta):
            return entropic(beta)
        case risk.EVaR(alpha=alpha):
            found = scipy.optimize.minimize_scalar(
                lambda u: -entropic(math.exp(u)) - math.log(alpha) / math.exp(u), bounds=(-8, 18), method="bounded"
            )
            return -found.fun
        case risk.Utility(f=f):
            return f(torch.tensor(values)).numpy() @ probs
        case risk.Blend():
            own = measure(objective.risk, values, probs) if objective.risk else 0.0
            return objective.mean_weight * (values @ probs) + objective.risk_weight * own
    return values @ probs


def random_table(rng, is_whole):
    def reward():
        return float(rng.integers(-3, 4)) if is_whole else float(rng.normal())

    return {
        (state, action): [(int(rng.integers(3)), p, reward(), rng.random() < 0.15) for p in rng.dirichlet([2, 2])]
        for state in range(3)
        for action in "ab"
    }


def as_mdp(table, gamma, sign=1):
    return ddp.MDP.from_table([(*key, s, p, sign * r, d) for key, rows in table.items() for s, p, r, d in rows], gamma)


def every_law(table, gamma, state, steps, final=(0, 0, 0)):
    """The return's law under every policy that may use the whole history."""
    for action in "ab":
        rows = table[state, action]
        laters = [
            [[(0.0 if d else final[s], 1.0)]] if d or steps == 1 else list(every_law(table, gamma, s, steps - 1, final))
            for s, _, _, d in rows
        ]
        for laws in itertools.product(*laters):
            yield [(r + gamma * x, p * q) for (_, p, r, _), law in zip(rows, laws) for x, q in law]


def played(table, gamma, policy, steps, sign=1, state=0, step=0, total=0.0, prob=1.0):
    for s, p, r, done in table[state, policy(state, step, sign * total)]:
        if done or step + 1 == steps:
            yield total + gamma**step * r, prob * p
        else:
            yield from played(table, gamma, policy, steps, sign, s, step + 1, total + gamma**step * r, prob * p)
