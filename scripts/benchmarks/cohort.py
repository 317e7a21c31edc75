"""A cohort of 480 monthly cycles, beside a simulation of 100,000 paths in NumPy."""

import numpy as np
from common import arguments, begin, timed, verdict

import torchddp as ddp

PATHS = 100_000


def simulated(moves: np.ndarray, paid: np.ndarray, gamma: float) -> np.ndarray:
    """From the cumulative probabilities (T, S, S) and the rewards (S, S). Only the living are stepped."""
    rng, totals = np.random.default_rng(0), np.zeros(PATHS)
    path, state = np.arange(PATHS), np.zeros(PATHS, int)
    for step, table in enumerate(moves):
        draws = rng.random(len(path))
        later = sum(draws > column[state] for column in table.T[:-1])
        totals[path] += gamma**step * paid[state, later]
        path, state = path[later < 3], later[later < 3]
    return totals


def main() -> None:
    device = arguments(__doc__).parse_args().device
    begin(device)
    mdp = ddp.gallery.cohort(40, cycles_a_year=12)
    moves, paid = np.zeros((len(mdp.steps), 4, 4)), np.zeros((4, 4))
    for table, model in zip(moves, mdp.steps):
        where = model.pairs.source.numpy(), model.pairs.target.numpy()
        table[where], paid[where] = model.pairs.prob, model.pairs.rewards.loc
    ours, result = timed(lambda: ddp.evaluate(mdp, start="well", device=device), 3)
    theirs, totals = timed(lambda: simulated(moves.cumsum(2), paid, mdp.gamma), 3)
    levels = np.linspace(0.01, 0.99, 99)
    gap = np.abs(result.returns[0].cdf(np.quantile(totals, levels) + 1e-9).cpu().numpy() - levels).max()
    verdict(f"{ours:.2f} s by {result.strategy}, over the simulation, {gap:.1g} away", ours / theirs, at_most=1)


if __name__ == "__main__":
    main()
