"""`optimize` and `optimal_policy`, beside NumPy recursions, SciPy's policy iteration, Storm and a release."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import baselines
import numpy as np
import scipy.sparse
from common import arguments, begin, peak_gigabytes, timed, verdict

import torchddp as ddp
from torchddp import gallery, risk

# From MonkieDein/DRA-Q-LA, with the most that our time may be of the baseline's.
TABLES = {"inventory1.csv": 0.2, "cliff.csv": 8.0}
# From the Quantitative Verification Benchmark Set: the constants, the goal, the reward and a limit on it.
CHECKED = {
    "consensus.2.prism": ("K=16", '"finished"', "steps", 3000),
    "csma.2-4.prism": ("", '"all_delivered"', "time", 80),
    "csma.2-6.prism": ("", '"all_delivered"', "time", 80),
}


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


def betting(device: str) -> None:
    game = gallery.betting_game()
    ours, best = timed(lambda: ddp.optimize(game, risk.CVaR(0.2), minimize=True, device=device), 5)
    for name, recursion in (
        ("on the model's table", partial(betting_in_general, game)),
        ("for this game alone", betting_by_hand),
    ):
        theirs, value = timed(recursion, 5)
        assert abs(value - best.value) < 1e-9
        verdict(
            f"the betting game, {ours:.3f} s over a NumPy recursion {name} ({theirs:.3f} s)", ours / theirs, at_most=1
        )


def solved(mdp: ddp.MDP, objective: object, repeats: int = 2, **options: object) -> tuple[float, object]:
    """The warm time of the whole call, with the law of the return. It must converge."""

    def whole() -> object:
        best = ddp.optimize(mdp, objective, **options)
        assert best.converged and best.returns.size
        return best

    return timed(whole, repeats)


def beside_budget_iteration(name: str, mdp: ddp.MDP, at_most: float, device: str) -> None:
    """CVaR(0.1) over 100 steps from the first state."""
    pairs = mdp.action_edges()
    source, target, prob, reward = (x.numpy() for x in (pairs.source, pairs.target, pairs.prob, pairs.rewards.loc))
    exists = mdp.available.flatten().numpy()[source]
    table = *np.divmod(source[exists], mdp.num_actions), target[exists], prob[exists], reward[exists]
    theirs, value = timed(partial(baselines.budget_iteration, *table, mdp.gamma, 100, 0, 0.1))
    ours, best = solved(mdp, risk.CVaR(0.1), start=0, horizon=100, device=device)
    print(f"     {name}: {best}; the baseline has {value:.6g}")
    verdict(f"{name}, {ours:.2f} s over budget_iteration's {theirs:.2f} s", ours / theirs, at_most=at_most)


def table_model(path: Path) -> ddp.MDP:
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return ddp.MDP.from_edges(*(table[:, :3].T.astype(int) - 1), table[:, 3], table[:, 4], 0.9, normalize=True)


def beside_storm(path: Path, constants: str, goal: str, reward: str, limit: int, device: str) -> None:
    """Building the model counts for neither."""
    import stormpy

    program = stormpy.parse_prism_program(path)
    program = stormpy.instantiate_constants(program, constants)[0] if constants else program
    mdp = ddp.MDP.from_storm(path, goal=goal, reward=reward, constants=constants)
    for objective, text in (
        (risk.Threshold(limit), f'Pmax=? [F{{"{reward}"}}<={limit} {goal}]'),
        (risk.Quantile(0.05), f'quantile(A, Pmax>0.95 [F{{"{reward}"}}<=A {goal}])'),
    ):
        question = stormpy.parse_property(text, program)
        model = stormpy.build_model(program, [question])
        theirs, answer = timed(partial(stormpy.model_checking, model, question, only_initial_states=True), 2)
        ours, best = solved(mdp, objective, minimize=True, device=device)
        assert abs(best.value - answer.get_value(model.initial_states[0])) < 1e-6
        what = f"{path.stem}, {objective} = {best.value:.6g}: {ours:.2f} s over Storm's {theirs:.2f} s"
        verdict(what, ours / theirs, at_most=3)


def one_grid(side: int, device: str) -> None:
    """Prints the seconds, the gigabytes beyond the warm start, the edges and the optimum."""
    ddp.optimize(gallery.grid_world(12), risk.CVaR(0.05), start=0, tol=1.0, device=device)
    before, mdp = peak_gigabytes(), gallery.grid_world(side)
    seconds, best = solved(mdp, risk.CVaR(0.05), 1, start=side * side // 2 + side // 2, device=device)
    print(json.dumps([seconds, peak_gigabytes() - before, mdp.num_edges, repr(best)]))


def grids(sides: list[int], release: Path | None, device: str) -> None:
    def measured(side: int, package: Path | None = None) -> list:
        command = [sys.executable, __file__, "--grid", str(side), "--device", device]
        environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
        found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout)
        print(f"     {side}x{side}{' in the release' * bool(package)}: {found[0]:.1f} s, {found[1]:.2f} GB, {found[3]}")
        return found

    first, *others = map(measured, sides)
    if release is not None:
        verdict(
            f"{sides[0]}x{sides[0]}, times faster than the release",
            measured(sides[0], release)[0] / first[0],
            at_least=10,
        )
    for side, found in zip(sides[1:], others):
        for index, what in enumerate(("time", "memory")):
            growth = found[index] / first[index] / (found[2] / first[2])
            verdict(f"{side}x{side}, {what} an edge over that of {sides[0]}x{sides[0]}", growth, at_most=1.25)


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
    parser.add_argument("--models", type=Path, help="a folder with " + ", ".join([*TABLES, *CHECKED]))
    parser.add_argument("--release", type=Path, help="a folder with the package of 415a822, to time on the first grid")
    parser.add_argument("--sides", type=int, nargs="*", default=[48, 152], help="of the grids")
    parser.add_argument("--grid", type=int, help="only solve the grid of this side")
    options = parser.parse_args()
    if options.grid:
        return one_grid(options.grid, options.device)
    begin(options.device)
    betting(options.device)
    means()
    for name, mdp in (
        ("a 6x6 grid of fixed rewards", gallery.grid_world(6, gamma=0.9, rewards="fixed")),
        ("30 random states", gallery.random_sparse(30, 3, 3, rewards="fixed")),
    ):
        beside_budget_iteration(name, mdp, 8, options.device)
    for gamma in (1.0, 0.99):
        seconds, best = solved(ddp.MDP.from_gymnasium("FrozenLake8x8-v1", gamma), risk.CVaR(0.1), device=options.device)
        verdict(f"FrozenLake 8x8 at gamma {gamma}, {best}, seconds", seconds, at_most=1)
    if options.models is not None:
        for name, at_most in TABLES.items():
            beside_budget_iteration(name, table_model(options.models / name), at_most, options.device)
        for name, question in CHECKED.items():
            beside_storm(options.models / name, *question, options.device)
    if options.sides:
        grids(options.sides, options.release, options.device)


if __name__ == "__main__":
    main()
