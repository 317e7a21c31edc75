"""`optimize` and `optimal_policy`, beside a hand-written NumPy recursion and SciPy's policy iteration."""

import subprocess
import sys
from functools import partial

import baselines
import numpy as np
import scipy.sparse
from common import arguments, begin, peak_gigabytes, timed, verdict

import torchddp as ddp
from torchddp import gallery, risk


def betting_by_hand() -> float:
    """The least expected excess of the cost over each budget, for each amount of money."""
    money, budgets = np.arange(101), np.arange(101)
    excess = np.maximum(100.0 - money[:, None] - budgets, 0)
    for _ in range(9):
        options = [
            sum(p * excess[np.clip(money + factor * bet, 0, 100)] for factor, p in ((1, 0.7), (-1, 0.25), (10, 0.05)))
            + np.where(money < bet, np.inf, 0)[:, None]
            for bet in range(6)
        ]
        excess = np.min(options, 0)
    return float((budgets + excess[5] / 0.2).min())


def betting_in_general(mdp: ddp.MDP) -> float:
    """The same on the model's table, as one would write it for any model that pays only at its end."""
    pairs, budgets, states = mdp.pairs, np.arange(101), mdp.num_states
    source, target, prob, goes_on = (x.numpy() for x in (pairs.source, pairs.target, pairs.prob, pairs.discount))
    mixing = scipy.sparse.csr_array((prob, (source, np.arange(len(prob)))), shape=(pairs.rows, len(prob)))
    last, excess = np.maximum(pairs.rewards.loc.numpy()[:, None] - budgets, 0), np.zeros((states, 101))
    for _ in range(9):
        options = (mixing @ np.where(goes_on[:, None] > 0, excess[target], last)).reshape(states, -1, 101)
        excess = np.where(mdp.available.numpy()[:, :, None], options, 1e9).min(1)
    return float((budgets + excess[0] / 0.2).min())


def grid(side: int, device: str) -> None:
    mdp, start = gallery.grid_world(side), side * side // 2 + side // 2
    seconds, best = timed(lambda: ddp.optimize(mdp, risk.CVaR(0.05), start=start, device=device))
    print(f"     {side}x{side}: {seconds:.0f} s, {peak_gigabytes():.1f} GB, {best}")
    verdict("the gap, in standard deviations", (best.bound - best.value) / float(best.returns.stddev), at_most=0.01)


def means() -> None:
    for states, gamma in ((10_000, 0.99), (10_000, 0.999), (10_000, 0.9999), (100_000, 0.9999)):
        mdp = gallery.random_sparse(states, 4, 3, gamma=gamma, rewards="fixed")
        pairs = mdp.pairs
        moves = scipy.sparse.csr_array(
            (pairs.prob.numpy(), (pairs.source.numpy(), pairs.target.numpy())), shape=(pairs.rows, states)
        )
        theirs, expected = timed(
            partial(baselines.policy_iteration, moves, pairs.total(pairs.rewards.loc).numpy(), gamma), 3
        )
        ours, policy = timed(partial(ddp.optimal_policy, mdp), 3)
        assert (policy.argmax(1).numpy() == expected).all()
        verdict(f"optimal_policy, {states} states, gamma {gamma}: {ours:.3f} s over SciPy's", ours / theirs, at_most=2)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sides", type=int, nargs="*", default=[48, 152], help="of the grids")
    parser.add_argument("--grid", type=int, help="only solve the grid of this side")
    options = parser.parse_args()
    if options.grid:
        return grid(options.grid, options.device)
    begin(options.device)
    game = gallery.betting_game()
    ours, best = timed(lambda: ddp.optimize(game, risk.CVaR(0.2), minimize=True, device=options.device), 5)
    for name, recursion in (
        ("on the model's table", partial(betting_in_general, game)),
        ("for this game alone", betting_by_hand),
    ):
        theirs, value = timed(recursion, 5)
        assert abs(value - best.value) < 1e-9
        verdict(
            f"the betting game, {ours:.3f} s over a NumPy recursion {name} ({theirs:.3f} s)", ours / theirs, at_most=1
        )
    means()
    for side in options.sides:
        subprocess.run([sys.executable, __file__, "--grid", str(side), "--device", options.device], check=True)


if __name__ == "__main__":
    main()
