"""Awkward small models, their truth by listing or simulation in NumPy, and the checks of what we promise about them."""

import math
import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats as st
import torch

import torchddp as ddp
from torchddp._core.warnings import far_tails_quietly

ACCURACY = 1e-3
# name: (the SciPy law, a sampler of it)
NOISES = {
    "normal": (st.norm, lambda rng, n: rng.standard_normal(n)),
    "exponential": (st.expon, lambda rng, n: rng.standard_exponential(n)),
    "uniform": (st.uniform, lambda rng, n: rng.random(n)),
    "cauchy": (st.cauchy, lambda rng, n: rng.standard_cauchy(n)),
}


class Model(NamedTuple):
    """Rows are (state, next state, probability, noise or None, loc, scale, done)."""

    rows: list
    states: int
    gamma: float
    horizon: int | None

    def table(self, copy=0):
        """Copies differ a little in their probabilities, so that they are not twins."""
        out, shift = [], copy * self.states
        for index, (state, target, prob, noise, loc, scale, done) in enumerate(self.rows):
            law = loc if noise is None else NOISES[noise][0](loc, scale)
            out.append((state + shift, 0, target + shift, prob * (1 + 1e-5 * copy * (index % 2)), law, done))
        return out

    def mdp(self):
        return ddp.MDP.from_table(self.table(), self.gamma)

    def among(self, states):
        """The same model first, and then a ring of other states with rewards on another scale."""
        law, ring = ddp.law(st.norm(300.0, 100.0)), range(self.states, self.states + states)
        rows = [(s, 0, ring[(s * 7 + k) % states], 0.45, law, False) for s in ring for k in (1, 2)]
        return ddp.MDP.from_table([*self.table(), *rows, *((s, 0, 0, 0.1, law, True) for s in ring)], self.gamma)

    def reach(self, state):
        seen = {state}
        for _ in range(self.states):
            seen |= {row[1] for row in self.rows if row[0] in seen and not row[6]}
        return [row for row in self.rows if row[0] in seen]

    def unit(self, state):
        def size(noise, loc, scale):
            return abs(loc) if noise is None else scale * float(np.ptp(NOISES[noise][0].ppf([0.25, 0.75])))

        return min([x for row in self.reach(state) if (x := size(*row[3:6])) > 0], default=0.0)

    def means(self):
        """By elimination in fractions, so that no state gets another's rounding; NaN where Cauchy may be met."""
        paid, onward = np.full(self.states, Fraction()), np.full((self.states, self.states), Fraction())
        for state, target, prob, noise, loc, scale, done in self.rows:
            share = Fraction(prob) / sum(Fraction(row[2]) for row in self.rows if row[0] == state)
            paid[state] += share * Fraction(loc + (0 if noise in (None, "cauchy") else scale * NOISES[noise][0].mean()))
            onward[state, target] += share * Fraction(self.gamma) * (not done)
        mean = paid * 0
        for _ in range(self.horizon or 0):
            mean = paid + onward.dot(mean)
        if self.horizon is None:
            table = np.column_stack([np.eye(self.states, dtype=object) - onward, paid])
            for k in range(self.states):
                row = table[k] / table[k, k]
                table -= np.outer(table[:, k], row)
                table[k] = row
            mean = table[:, -1]
        mean = mean.astype(float)
        return np.where([any(row[3] == "cauchy" for row in self.reach(s)) for s in range(self.states)], np.nan, mean)


def draw(seed):
    rng = np.random.default_rng([seed, 10])
    states, gamma = int(rng.integers(1, 5)), float(rng.choice([0.3, 0.5, 0.7, 0.9, 0.95, 1.0]))
    horizon = int(rng.integers(1, 13)) if rng.random() < 0.25 else None
    noisy, has_ends = rng.choice([0.0, 0.5, 1.0]), rng.random() < 0.5 or (gamma == 1 and horizon is None)
    noise = str(rng.choice(list(NOISES), p=[0.6, 0.15, 0.15, 0.1]))
    scales = np.where(rng.random(states) < 0.15, 10.0 ** rng.choice([-2, 3], states), 1.0)

    def reward(size):
        loc = size * float(rng.choice([rng.integers(-3, 4), round(rng.normal(), 1), rng.normal()]))
        return (noise, loc, size * float(rng.uniform(0.2, 2))) if rng.random() < noisy else (None, loc, 0.0)

    rows = []
    for state in range(states):
        shock = 10 ** rng.uniform(-4, -1) * (rng.random() < 0.3)
        end = rng.uniform(0.05, 0.5) * (has_ends and (gamma == 1 or rng.random() < 0.6))
        for prob in rng.dirichlet(np.ones(rng.integers(1, 3))) * (1 - shock - end):
            rows.append((state, int(rng.integers(states)), float(prob), *reward(scales[state]), False))
        if end:
            rows.append((state, state, float(end), *reward(scales[state]), True))
        if shock:
            size = -(10.0 ** rng.integers(1, 6))
            rows.append((state, int(rng.integers(states)), float(shock), None, size, 0.0, bool(rng.random() < 0.5)))
    return Model(rows, states, gamma, horizon)


class Truth(NamedTuple):
    """A mixture of Normal laws and atoms: all paths, or `samples` simulated ones."""

    means: np.ndarray
    sds: np.ndarray
    weights: np.ndarray
    samples: float

    def cdf(self, x):
        is_atom, out = self.sds == 0, np.zeros(len(x))
        order = self.means[is_atom].argsort()
        out += np.r_[0, self.weights[is_atom][order].cumsum()][self.means[is_atom][order].searchsorted(x, "right")]
        return (
            out + scipy.special.ndtr((x[:, None] - self.means[~is_atom]) / self.sds[~is_atom]) @ self.weights[~is_atom]
        )

    def noise(self, level):
        """Far more than sampling, or the paths left out, can move a level."""
        return 5 * np.sqrt(np.abs(level * (1 - level)) / self.samples) + 12 / self.samples + 2e-8

    def atoms(self, least):
        values, index = np.unique(self.means[self.sds == 0], return_inverse=True)
        weights = np.bincount(index, self.weights[self.sds == 0])
        return values[weights >= least]


def _columns(model):
    state, target, prob, noise, loc, scale, done = (np.array(x) for x in zip(*model.rows))
    return state, target, prob, next((x for x in noise if x), None), loc.astype(float), scale.astype(float), done


def listed(model, start):
    """None if the paths are too many, or their laws are not Normal."""
    source, target, prob, noise, loc, scale, done = _columns(model)
    if noise not in (None, "normal"):
        return None
    paths, weights, ended = np.array([[start, 0.0, 0.0]]), np.ones(1), []
    for k in range(model.horizon or 400):
        path, edge = np.nonzero(paths[:, :1] == source)
        sums = [paths[path, 1] + model.gamma**k * loc[edge], paths[path, 2] + (model.gamma**k * scale[edge]) ** 2]
        paths, weights = np.column_stack([target[edge], *sums]), weights[path] * prob[edge]
        ended.append((paths[done[edge]], weights[done[edge]]))
        is_kept = ~done[edge] & (weights > 1e-14)
        paths, index = np.unique(paths[is_kept], axis=0, return_inverse=True)
        weights = np.bincount(index.ravel(), weights[is_kept], len(paths))
        if len(paths) > 20_000 or sum(len(x) for x, _ in ended) > 100_000:
            return None
        if weights.sum() < 1e-9:
            break
    if model.horizon is None and weights.sum() > 1e-9:
        return None
    paths, weights = (np.concatenate(x) for x in zip(*ended, (paths, weights)))
    return Truth(paths[:, 1], np.sqrt(paths[:, 2]), weights, math.inf)


def simulated(model, start, samples):
    source, target, prob, noise, loc, scale, done = _columns(model)
    rng, keys = np.random.default_rng(start), prob.cumsum()
    path, state, totals = np.arange(samples), np.full(samples, start), np.zeros(samples)
    fade = 1e-5 * model.unit(start) / max(np.abs(loc).max(), scale.max(), 1e-300) * (1 - model.gamma)
    steps = 10**6 if model.gamma == 1 else math.ceil(math.log(max(fade, 1e-17)) / math.log(model.gamma))
    for k in range(model.horizon or steps):
        edge = keys.searchsorted(state + rng.random(len(path)) * (1 - 1e-12) + 1e-13)
        paid = loc[edge] if noise is None else loc[edge] + scale[edge] * NOISES[noise][1](rng, len(path))
        totals[path] += model.gamma**k * paid
        path, state = path[~done[edge]], target[edge][~done[edge]]
        if not len(path):
            break
    # What a path that is cut short still earns is far below a unit, but enough to move it off an atom.
    totals[path] += 0 if model.horizon else 1e-6 * model.unit(start) * rng.uniform(-1, 1, len(path))
    return Truth(totals, np.zeros(samples), np.full(samples, 1 / samples), samples)


def truth(model, start, samples=100_000):
    return listed(model, start) or simulated(model, start, samples)


def solve(mdp, model, **options):
    """The result, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ddp.AccuracyWarning)
        result = ddp.evaluate(mdp, horizon=model.horizon, **options)
    return result, [str(warning.message) for warning in caught if warning.category is ddp.AccuracyWarning]


def any_way(seed, model):
    """Arguments of a solve: any method and dtype, and often far too few particles or steps."""
    rng = np.random.default_rng([seed, 12])
    method = [ddp.Auto, ddp.Auto, ddp.Auto, ddp.PPA, ddp.ADP, ddp.QSP, ddp.QDP, ddp.CDP][rng.integers(8)]
    size = int(rng.choice([3, 40])) if method is not ddp.Auto or rng.random() < 0.3 else None
    options = {"method": method(size), "dtype": torch.float32 if rng.random() < 0.3 else torch.float64}
    return options | ({"iterations": int(rng.integers(25))} if model.horizon is None and size else {})


def either_side(returns, value, near):
    """The CDF just below and above `value`. Only their difference is wanted, however far out they lie."""
    with far_tails_quietly():
        return returns.cdf(np.array([value - near, value + near]))


def broken_promises(result, model, state, true):
    """What is wrong with `state` of a converged result: the five points of docs/accuracy.md."""
    returns, unit, faults = result.returns[state], model.unit(state), []
    tails = np.logspace(-6, -2, 9)
    levels = np.r_[tails, np.linspace(0.02, 0.98, 97), 1 - tails[::-1]]
    x = returns.quantile(levels).numpy()
    shift = ACCURACY * unit + 1e-13 * np.abs(x) + 1e-300
    low, high = true.cdf(x - shift), true.cdf(x + shift)
    readings = {"returns": returns, "particles": ddp.ReturnDistribution(returns.atoms, returns.probs)}
    readings |= {"smoothed": result.smoothed[state], "action_returns": result.action_returns()[state, 0]}
    for name, reading in readings.items():
        found = reading.cdf(x).numpy()
        if (miss := np.maximum(low - found, found - high) - true.noise(found)).max() > ACCURACY:
            faults.append(f"the CDF of {name} is off by {miss.max():.2g} at the level {levels[miss.argmax()]:.3g}")
    for value in true.atoms(1.02 * ACCURACY + true.noise(ACCURACY)):
        # The truth is a sum of doubles too, so large rewards that cancel leave their rounding in it.
        near = 1e-12 * (abs(value) + unit) + 1e-16 * max(abs(row[4]) for row in model.reach(state)) + 1e-300
        weight = np.ptp(true.cdf(value + np.array([-near, near])))
        if abs((found := float(either_side(returns, value, near).diff())) - weight) > ACCURACY / 2 + true.noise(weight):
            faults.append(f"the atom at {value:.12g} has {found:.5g}, not {weight:.5g}")
    tail = np.minimum(levels, 1 - levels)
    miss = (np.maximum(low - levels, levels - high) - true.noise(levels)) / tail
    if miss.max() > 0.1:
        faults.append(f"the quantile at {levels[miss.argmax()]:.7g} is off by {miss.max():.0%} of its level")
    mean, scale = model.means()[state], float((returns.atoms.abs() * returns.probs).sum())
    for name in ("returns", "particles"):
        if abs(float(readings[name].mean) - mean) > 1e-4 * unit + 1e-6 * scale:
            faults.append(f"the mean of {name} is {float(readings[name].mean):.9g}, not {mean:.9g}")
    return faults


def broken_guarantees(result, model, state, true):
    """The intervals and bounds of `state` that the truth contradicts."""
    faults, levels, tiny = [], np.array([0.001, 0.05, 0.5, 0.9]), 2e-5 * model.unit(state) * (true.samples < math.inf)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ddp.AccuracyWarning)
        x = result.returns[state].quantile(np.linspace(0.01, 0.99, 25)).double().numpy()
        quantiles, cdfs = result.quantile_interval(levels[:, None]), result.cdf_interval(x[:, None])
        cvars, means = result.cvar_interval(levels[:, None]), result.mean_interval()

    def own(interval):
        return (end[..., state].numpy() for end in interval)

    def nudged(x, sign):
        return np.clip(x, -1e200, 1e200) + sign * (tiny + 1e-13 * np.abs(np.clip(x, -1e200, 1e200)) + 1e-15)

    low, high = own(quantiles)
    if (np.maximum(true.cdf(nudged(low, -1)) - levels, levels - true.cdf(nudged(high, 1))) > true.noise(levels)).any():
        faults.append("quantile_interval")
    (low, high), under, over = own(cdfs), true.cdf(nudged(x, -1)), true.cdf(nudged(x, 1))
    if (np.maximum(low - over - true.noise(low), under - high - true.noise(high)) > 0).any():
        faults.append("cdf_interval")
    (low, high), mean = own(means), model.means()[state]
    if mean < low - 1e-13 * abs(mean) or mean > high + 1e-13 * abs(mean):
        faults.append("mean_interval")
    if true.samples == math.inf:
        exact, (low, high) = np.array([_cvar(true, level) for level in levels]), own(cvars)
        slack = (2e-9 * np.abs(true.means).max() + 1e-15) / levels
        faults += ["cvar_interval"] * bool(((exact < low - slack) | (exact > high + slack)).any())
        atoms, probs = (x.double() for x in (result.returns[state].atoms, result.returns[state].probs))
        grid = np.unique(np.quantile(atoms.numpy(), np.linspace(0, 1, 200)))
        ours, theirs = ddp.ReturnDistribution(atoms, probs).cdf(torch.from_numpy(grid)).numpy(), true.cdf(grid)
        # Both CDFs rise, so each piece has at least this much area between them.
        area = np.maximum(np.maximum(ours[:-1] - theirs[1:], theirs[:-1] - ours[1:]) - 2e-8, 0) @ np.diff(grid)
        area = max(area, abs(float(atoms @ probs / probs.sum()) - mean) - 1e-13 * abs(mean))
        faults += ["error_bound"] * bool(area > float(result.error_bounds()[state]))
    elif not math.isnan(mean):
        faults += _broken_by_stop_loss(result, model, state, true, levels, *own(cvars))
    return faults


def stop_loss(model, state, top, bottom, terms=1024):
    """E(x - G)+ and its error, as a function of x from `bottom` on, if few returns lie above `top`.

    It inverts the Laplace transform of E(G - x)+, which rare losses of any size do not disturb.
    """
    rows = model.reach(state)
    source, target, prob, noise, loc, scale, done = _columns(model._replace(rows=rows))
    prob = prob / np.bincount(source, prob)[source]
    logs = {
        "exponential": lambda u: -np.log(1 - u + 0j) + np.where(u.real < 0.9, 0, np.inf),
        "uniform": lambda u: np.where(u == 0, 0, np.log(np.expm1(u + 0j) / np.where(u == 0, 1, u))),
    }.get(noise, lambda u: u * u / 2)
    weights = prob * (source == np.arange(model.states)[:, None])

    def transform(z):
        def paid(k):
            return np.exp(model.gamma**k * z * loc[:, None] + logs(model.gamma**k * z * scale[:, None]))

        if model.gamma == 1 and model.horizon is None:
            onward = np.einsum("se,ek,et->kst", weights * ~done, paid(0), np.eye(model.states)[target])
            is_finite = np.isfinite(onward).all() and abs(np.linalg.eigvals(onward[0])).max() < 1
            right = (weights * done @ paid(0)).T[:, :, None]
            return np.linalg.solve(np.eye(model.states) - onward, right)[:, state, 0] if is_finite else z * np.inf
        later, size = np.ones((model.states, len(z))), abs(z).max() * (abs(loc) + scale).max() / (1.0001 - model.gamma)
        for k in reversed(range(model.horizon or math.ceil(math.log(1e-11 / size, model.gamma)))):
            later = weights @ (paid(k) * np.where(done[:, None], 1, later[target]))
        return later[state]

    tilt = min(3 / (top - bottom), 100 / max(abs(top), abs(bottom)))
    with np.errstate(all="ignore"):
        while not abs(transform(np.array([2 * tilt + 0j]))[0]) < 1e3 * np.exp(2 * tilt * bottom):
            tilt /= 2
        z = tilt * (1 + 2j * np.pi * np.arange(terms) / 30)
        values = transform(z) / z**2 * np.r_[1, [2] * (terms - 1)] * tilt / 30
    mean = model.means()[state]

    def function(x):
        own = values * np.exp(-z * x)
        # Terms that fall like 1 / k^2, as those of an atom do, leave as much as the later half of them has.
        return own.real.sum() - mean + x, 2 * abs(own[terms // 2 :]).sum() + 1e-9 / tilt + 1e-13 * abs(mean)

    return function


def _broken_by_stop_loss(result, model, state, true, levels, low, high):
    """Rockafellar and Uryasev's maximum lies between two quantiles of the sample."""
    samples, faults, returns = np.sort(true.means), [], result.returns[state]
    atoms, probs, bound = returns.atoms.double().numpy(), returns.probs.double().numpy(), result.error_bounds()[state]
    for level, least, most in zip(levels[1:3], low[1:3], high[1:3]):
        ends = np.quantile(samples, [level - true.noise(level), level + true.noise(level)])
        ends += np.array([-1e-4, 1e-4]) * (model.unit(state) or 1)
        function = stop_loss(model, state, max(samples[-1], ends[1]), ends[0])
        best = scipy.optimize.minimize_scalar(
            lambda u, f=function, a=level, x=ends: f(y := x[0] + u * (x[1] - x[0]))[0] / a - y,
            bounds=(0, 1),
            options={"xatol": 1e-10},
        )
        error = (function(ends[0])[1] + 1e-7 * (ends[1] - ends[0])) / level
        faults += ["cvar_interval"] * (not least - error <= -best.fun <= most + error)
        # No stop-loss differs by more than the Wasserstein distance.
        value, error = function(ends[0])
        faults += ["error_bound"] * bool(
            abs(np.maximum(ends[0] - atoms, 0) @ probs / probs.sum() - value) > bound + error
        )
    return faults


def _cvar(true, alpha):
    """Rockafellar and Uryasev's formula, at the quantile found by bisection."""
    low, high = (true.means - 9 * true.sds).min() - 1, (true.means + 9 * true.sds).max()
    for _ in range(70):
        middle = (low + high) / 2
        low, high = (low, middle) if true.cdf(np.array([middle]))[0] >= alpha else (middle, high)
    gap, sds = high - true.means, np.maximum(true.sds, 1e-100)
    return high - true.weights @ (gap * scipy.special.ndtr(gap / sds) + sds * st.norm.pdf(gap / sds)) / alpha
