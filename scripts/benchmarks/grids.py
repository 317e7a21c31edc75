"""`Auto` on slippery grid worlds and Taxi, beside hand-written torch and Monte Carlo."""

import sys
from pathlib import Path

import numpy as np
import torch
from common import arguments, begin, timed, verdict
from torch import Tensor

import torchddp as ddp

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import oracle  # noqa: E402

GAMMA, SIDE = 0.95, 48
RIVAL_ATOMS, RIVAL_STEPS = 512, 170
REWARDS = {
    "normal": oracle.normal,
    "cauchy": oracle.cauchy,
    "gamma": lambda loc, scale: oracle.shifted(oracle.negated(oracle.gamma(2.0, 2**0.5 / scale)), loc + 2**0.5 * scale),
}


def grid_rows(family: str, distinct: bool) -> tuple[list, np.ndarray, list]:
    """A grid under the uniform policy, as the oracle's rows; each cell's law; and the laws."""
    rng, cells = np.random.default_rng(0), SIDE * SIDE
    if distinct:
        kind, parameters = np.arange(cells), zip(rng.uniform(-5, 2, cells), rng.uniform(0.5, 2, cells))
    else:
        kind, parameters = rng.choice(3, cells, p=[0.7, 0.2, 0.1]), zip([-1.0, -5.0, 2.0], [0.5, 2.0, 1.0])
    laws = [REWARDS[family](float(loc), float(scale)) for loc, scale in parameters]
    rows = []
    for cell in range(cells):
        for down, right in ((-1, 0), (0, 1), (1, 0), (0, -1)):
            entered = min(max(cell // SIDE + down, 0), SIDE - 1) * SIDE + min(max(cell % SIDE + right, 0), SIDE - 1)
            rows.append((cell, entered, 0.25, laws[kind[entered]]))
    return rows, kind, laws


def rival(rows: list, kind: np.ndarray, laws: list, low: float, high: float, device: str) -> tuple[Tensor, Tensor]:
    """One shared grid, one matrix for each law, sparse mixing. Returns the bin edges and the CDF there."""
    atoms = torch.linspace(low, high, RIVAL_ATOMS, dtype=torch.float64, device=device)
    edges, zero = (atoms[1:] + atoms[:-1]) / 2, atoms.new_zeros(RIVAL_ATOMS, 1)
    cdfs = [ddp.law(reward.law).cdf((edges - GAMMA * atoms[:, None]).cpu()).to(device) for reward in laws]
    matrices = [cdf.diff(dim=1, prepend=zero, append=zero + 1) for cdf in cdfs]
    matrices = [matrix * (matrix > 1e-30) for matrix in matrices]  # denormal numbers would slow it unfairly
    # With states sorted by law, each law works on one block of rows, without a gather.
    rank, bounds = np.argsort(np.argsort(kind, kind="stable")), np.cumsum([0, *np.bincount(kind)])
    source, target, prob = (np.array([row[column] for row in rows]) for column in range(3))
    mixing = torch.sparse_coo_tensor(np.stack([rank[source], rank[target]]), prob, check_invariants=False)
    mixing = mixing.to(device).coalesce().to_sparse_csr()
    weights = atoms.new_zeros(len(kind), RIVAL_ATOMS)
    weights[:, atoms.abs().argmin()] = 1
    moved = torch.empty_like(weights)
    for _ in range(RIVAL_STEPS):
        for matrix, start, stop in zip(matrices, bounds, bounds[1:]):
            torch.mm(weights[start:stop], matrix, out=moved[start:stop])
        weights = mixing @ moved
    return edges.cpu(), weights[rank].cumsum(1)[:, :-1].T.cpu()


def copies_a_step(result: ddp.Result) -> float:
    """The median time of a step at the final size, over that of copying the weights once."""
    probs, last = result.returns.probs, result.history[-1].size
    spare = torch.empty_like(probs)
    return (
        np.median([step.time for step in result.history if step.size == last])
        / timed(lambda: spare.copy_(probs), 50)[0]
    )


def monte_carlo_seconds(mdp: ddp.MDP, x: Tensor, truth: np.ndarray, error: float, device: str) -> float:
    """Measured at 2000 paths a state, and scaled by (its error / `error`)^2."""
    seconds, samples = timed(lambda: ddp.monte_carlo(mdp, samples=2000, steps=RIVAL_STEPS, device=device))
    return seconds * (np.abs(samples.cdf(x[:, None]).cpu().numpy() - truth).max() / error) ** 2


def grid(family: str, distinct: bool, device: str) -> tuple[float, float, float | None]:
    rows, kind, laws = grid_rows(family, distinct)
    mdp = oracle.build(rows, GAMMA)
    seconds, result = timed(lambda: ddp.evaluate(mdp, device=device), 3)
    ends = result.returns.quantile([0.1, 0.9] if family == "cauchy" else [1e-3, 1 - 1e-3]).cpu()
    x = torch.linspace(ends.min(), ends.max(), 161, dtype=torch.float64)
    truth = oracle.cdf(rows, GAMMA, x.numpy(), 5.0)
    error = np.abs(result.smoothed.cdf(x[:, None]).cpu().numpy() - truth).max()
    print(f"{family}, {'a law a cell' if distinct else 'three laws'}:")
    print(f"  Auto         {seconds:8.2f} s  KS {error:.1e}  {result}, a step is {copies_a_step(result):.0f} copies")
    rival_seconds = None
    if not distinct:
        # The rival is handed a tight range, and is judged at its bin edges, where it is best.
        ends = result.returns.quantile([0.02, 0.98] if family == "cauchy" else [1e-6, 1 - 1e-6])
        low, high = float(ends.min()), float(ends.max())
        rival_seconds, (edges, cdf) = timed(lambda: rival(rows, kind, laws, low, high, device), 3)
        keep = (edges >= x[0]) & (edges <= x[-1])
        rival_error = np.abs(cdf[keep].numpy() - oracle.cdf(rows, GAMMA, edges[keep].numpy(), 5.0)).max()
        print(
            f"  rival        {rival_seconds:8.2f} s  KS {rival_error:.1e}  ({rival_seconds / seconds:.1f}x Auto's time)"
        )
        print(f"  Monte Carlo  {monte_carlo_seconds(mdp, x, truth, 1e-3, device):8.0f} s  KS 1.0e-03  (extrapolated)")
    return seconds, error, rival_seconds


def categorical_dp(rows: list, states: int, gamma: float, steps: int, device: str) -> ddp.ReturnDistribution:
    """Plain categorical DP with 512 atoms on [r_min, r_max] / (1 - gamma), by the usual floor and ceil."""
    source, target, prob, reward, done = (torch.tensor(np.array(column), device=device) for column in zip(*rows))
    atoms = torch.linspace(reward.min(), reward.max(), RIVAL_ATOMS, dtype=torch.float64, device=device) / (1 - gamma)
    position = (reward[:, None] + gamma * ~done[:, None] * atoms - atoms[0]) / (atoms[1] - atoms[0])
    lower = position.floor().clamp(0, RIVAL_ATOMS - 2)
    share, index = position - lower, (lower.long() + source[:, None] * RIVAL_ATOMS).flatten()
    weights = atoms.new_zeros(states, RIVAL_ATOMS)
    weights[:, atoms.abs().argmin()] = 1
    for _ in range(steps):
        mass = weights[target] * prob[:, None]
        weights = atoms.new_zeros(states * RIVAL_ATOMS).index_add_(0, index, (mass * (1 - share)).flatten())
        weights = weights.index_add_(0, index + 1, (mass * share).flatten()).view(states, -1)
    return ddp.ReturnDistribution(atoms, weights.clamp(min=0))


def taxi(epsilon: float, gamma: float, device: str) -> None:
    import gymnasium

    env = gymnasium.make(next(name for name in gymnasium.registry if name.startswith("Taxi")))
    mdp = ddp.MDP.from_gymnasium(env, gamma)
    policy = ddp.optimal_policy(mdp, epsilon)
    rows = [
        (state, after, p * float(policy[state, action]), float(reward), done)
        for state, actions in env.unwrapped.P.items()
        for action, outcomes in actions.items()
        for p, after, reward, done in outcomes
    ]
    mean, variance = ddp.moments(mdp, policy)
    seconds, result = timed(lambda: ddp.evaluate(mdp, policy, device=device), 2)
    steps = RIVAL_STEPS if epsilon == 1 else 60
    plain = timed(lambda: categorical_dp(rows, len(mean), gamma, steps, device), 2)
    simulated = timed(lambda: ddp.monte_carlo(mdp, policy, 2000, device=device))
    print(f"Taxi, epsilon {epsilon}, gamma {gamma}: {result}, a step is {copies_a_step(result):.0f} copies")
    for name, (time, returns) in {
        "Auto": (seconds, result.returns),
        "categorical": plain,
        "Monte Carlo": simulated,
    }.items():
        errors = (returns.mean.cpu() - mean).abs().max(), (returns.stddev.cpu() - variance.sqrt()).abs().max()
        print(f"  {name:12} {time:8.2f} s  error of the mean {errors[0]:.1e}, of the sd {errors[1]:.1e}")
    needed = simulated[0] * (float((simulated[1].mean.cpu() - mean).abs().max() / variance.sqrt().max()) / 1e-4) ** 2
    print(f"  Monte Carlo needs {needed:.1e} s for a mean within 1e-4 of the largest sd (extrapolated)")


def main() -> None:
    device = arguments(__doc__).parse_args().device
    begin(device)
    few, few_error, rival_seconds = grid("normal", False, device)
    many, many_error, _ = grid("normal", True, device)
    assert rival_seconds is not None
    verdict("KS on both", max(few_error, many_error), at_most=1e-3)
    verdict("three laws, the rival's time over Auto's", rival_seconds / few, at_least=3)
    verdict("a law a cell, Auto's time over the rival's on three laws", many / rival_seconds, at_most=1)
    for family, distinct in (("gamma", False), ("gamma", True), ("cauchy", False), ("cauchy", True)):
        grid(family, distinct, device)
    for epsilon in (1.0, 0.1):
        taxi(epsilon, GAMMA, device)


if __name__ == "__main__":
    main()
