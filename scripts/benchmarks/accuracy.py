"""The accuracy of `Auto` with its defaults, against independent truth."""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from common import arguments, begin, timed, verdict
from torch.distributions import Normal

import torchddp as ddp
from torchddp import gallery, metrics

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import oracle  # noqa: E402


def random_models(name: str, laws: list, top: float, device: str) -> float:
    rng, worst, longest = np.random.default_rng(0), 0.0, 0.0
    for states in (4, 40, 400):
        for gamma, done in ((0.5, 0.0), (0.9, 0.1), (0.99, 0.0)):
            rows = oracle.random_rows(rng, states, lambda: laws[rng.integers(len(laws))], done=done)
            mdp = oracle.build(rows, gamma)
            seconds, result = timed(lambda: ddp.evaluate(mdp, device=device))  # noqa: B023
            error = oracle.smoothed_error(result, rows, gamma, top / 5 if gamma > 0.9 else top, range(min(states, 8)))
            worst, longest = max(worst, error), max(longest, seconds)
    print(f"     {name}: 9 models of 4 to 400 states, gamma 0.5 to 0.99; the slowest took {longest:.1f} s")
    return worst


def offset_cycle(offset: float, unit: float, gamma: float, device: str) -> float:
    truth = gallery.cycle_returns("normal", gamma)
    loc, scale = (unit * oracle.d(values) for values in ([-3, 5, 0], [1, 2**0.5, 0.5**0.5]))
    result = ddp.evaluate(ddp.MDP(torch.eye(3).roll(1, 1)[:, None], Normal(offset + loc, scale), gamma), device=device)
    exact = Normal(offset / (1 - gamma) + unit * truth.mean, unit * truth.stddev)
    return float(metrics.kolmogorov(result.smoothed, exact).max())


def gymnasium_models(device: str) -> tuple[float, float]:
    worst = np.zeros(2)
    for name in ("FrozenLake", "FrozenLake8x8", "CliffWalking", "CliffWalkingSlippery", "Taxi"):
        for gamma in (0.9, 0.99):
            mdp = ddp.MDP.from_gymnasium(name, gamma)
            for epsilon in (1.0, 0.05):
                policy = ddp.optimal_policy(mdp, epsilon)
                mean, variance = ddp.moments(mdp, policy)
                seconds, result = timed(lambda: ddp.evaluate(mdp, policy, device=device))  # noqa: B023
                found, sd = result.returns.to("cpu"), variance.sqrt()
                errors = [float(x.abs().max() / sd.max()) for x in (found.mean - mean, found.stddev - sd)]
                worst = np.maximum(worst, errors)
                print(f"     {name}, gamma {gamma}, epsilon {epsilon}: {seconds:.1f} s, {result}", flush=True)
    return worst[0], worst[1]


def large_episodic(reward: Callable[[np.ndarray, np.ndarray], np.ndarray], device: str) -> float:
    """700 states, 36 actions and 30 successors: 756,000 edges. The truth is a Fourier inversion of linear solves."""
    rng, states = np.random.default_rng(0), 700
    state, action, slot = (index.ravel() for index in np.indices((states, 36, 30)))
    after = (state + 1 + (slot * (1 + action % 5) + action) % 200) % states
    prob = rng.dirichlet(np.ones(30), states * 36).ravel()
    done, paid = slot < 3, reward(state, after)
    mdp = ddp.MDP.from_edges(state, action, after, prob, paid, 1.0, done=done)
    seconds, result = timed(lambda: ddp.evaluate(mdp, "uniform", device=device))
    print(f"     {mdp}: {seconds:.1f} s, {result}")
    count, spectrum = 1024, []
    for frequency in 2 * np.pi * np.arange(count // 2 + 1) / count:
        terms = prob / 36 * np.exp(-1j * frequency * paid)
        onward = scipy.sparse.coo_array((terms * ~done, (state, after)), shape=(states, states)).toarray()
        ending = scipy.sparse.coo_array((terms * done, (state, state * 0)), shape=(states, 1)).toarray()
        spectrum.append(np.linalg.solve(np.eye(states) - onward, ending)[:, 0])
    truth = np.fft.fftshift(np.fft.irfft(np.array(spectrum), axis=0), axes=0)
    return np.abs(result.returns.prob(torch.arange(-count // 2, count // 2)[:, None]).cpu().numpy() - truth).max()


def main() -> None:
    device = arguments(__doc__).parse_args().device
    begin(device)
    o = oracle
    light = [
        o.normal(1.0, 0.3),
        o.normal(-3.0, 2.0),
        o.negated(o.gamma(2.0, 0.5)),
        o.uniform(-1.0, 2.0),
        o.laplace(2.0, 1.0),
    ]
    heavy = [o.cauchy(3.0, 0.1), o.cauchy(0.0, 5.0), o.negated(o.pareto(1.0, 1.5)), o.student(2.5, -2.0, 0.5)]
    verdict("light tails, KS of .smoothed", random_models("light tails", light, 100, device), at_most=1e-3)
    cases = [(offset, unit, gamma) for offset, unit in ((1e6, 1.0), (0.0, 1e-5)) for gamma in (0.7, 0.99)]
    verdict("rewards of 1e6 +- 1 and of 1e-5, KS", max(offset_cycle(*case, device) for case in cases), at_most=1e-3)
    verdict("heavy tails, KS of .smoothed", random_models("heavy tails", heavy, 50, device), at_most=5e-3)
    returns = ddp.evaluate(gallery.cauchy_cycle(), method=ddp.Auto(size=5506), device=device).returns
    truth = gallery.cycle_returns("cauchy")
    verdict("Cauchy cycle, size 5506, KS", float(metrics.kolmogorov(returns, truth).max()), at_most=3e-4)
    verdict("Cauchy cycle, size 5506, Cramér", float(metrics.cramer(returns, truth).max()), at_most=4e-3)
    mean, sd = gymnasium_models(device)
    verdict("Gymnasium models, error of the mean over the largest sd", mean, at_most=1e-4)
    verdict("Gymnasium models, error of the sd over the largest sd", sd, at_most=1e-2)
    error = large_episodic(lambda state, after: (state + 3 * after) % 7 - 3, device)
    verdict("gamma 1 and integer rewards, error of any outcome's probability", error, at_most=1e-4)


if __name__ == "__main__":
    main()
