"""The default on grids, long episodes and high discounts, beside SciPy's best and the last release.

Our time includes reading three quantiles and a CVaR for every state.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import baselines
import numpy as np
import release
import scipy.sparse
import scipy.stats as st
import torch
from common import arguments, begin, timed, verdict

import torchddp as ddp

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import oracle  # noqa: E402

LEVELS = [0.05, 0.5, 0.95]


def walk(side: int) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
    """The transitions of a slippery grid under the uniform policy, and the location and scale of each cell's reward."""
    cell, rng = np.repeat(np.arange(side * side), 4), np.random.default_rng(0)
    down, right = np.tile([[-1, 0, 1, 0], [0, 1, 0, -1]], side * side)
    entered = np.clip(cell // side + down, 0, side - 1) * side + np.clip(cell % side + right, 0, side - 1)
    moves = scipy.sparse.csr_array((np.full(len(cell), 0.25), (cell, entered)))
    return moves, rng.uniform(-5, 2, side * side), rng.uniform(0.5, 2, side * side)


def grid(side: int, gamma: float, family: str) -> ddp.MDP:
    moves, loc, scale = walk(side)
    (cell, entered), prob, terminal = moves.tocoo().coords, moves.tocoo().data, None
    if family == "walls":  # a tenth of the cells are walls, a third pay a fixed amount, and the last is the goal
        rng = np.random.default_rng(1)
        is_wall, is_fixed = rng.random(len(loc)) < 0.1, rng.random(len(loc)) < 1 / 3
        is_wall[-1] = False
        entered, terminal = np.where(is_wall[entered], cell, entered), [len(loc) - 1]
        law = ddp.law(st.norm()) * (scale * ~is_fixed)[entered] + loc[entered]
    else:
        standard = {"norm": st.norm(), "cauchy": st.cauchy(), "gamma": st.gamma(2, -(2**0.5), 0.5**0.5)}[family]
        law = ddp.law(standard) * scale[entered] + loc[entered]
    return ddp.MDP.from_edges(cell, cell * 0, entered, prob, law, gamma, terminal=terminal)


def toy(name: str, gamma: float) -> ddp.MDP:
    return ddp.MDP.from_gymnasium(name, gamma)


def ruin(size: int = 700, stakes: int = 350) -> ddp.MDP:
    """Rounds win or lose a random stake, until ruin or the goal: `size` times `stakes` pairs of reward and state."""
    money, stake, way = (index.ravel() for index in np.indices((size - 1, stakes, 2)))
    after = np.clip(money + 1 + (stake + 1) * (2 * way - 1), 0, size)
    prob = np.where(way, 0.48, 0.52) / stakes
    return ddp.MDP.from_edges(money + 1, money * 0, after, prob, after - money - 1, 1.0, terminal=[0, size])


CASES = {
    **{
        f"{family} {gamma}": partial(grid, 48, gamma, family)
        for family in ("norm", "cauchy", "gamma", "walls")
        for gamma in (0.95, 0.99, 0.995, 0.999)
    },
    "200x200": partial(grid, 200, 0.95, "norm"),
    **{name: partial(toy, name, 1.0) for name in ("Taxi", "CliffWalking")},
    "discounted Taxi": partial(toy, "Taxi", 0.95),
    "epsilon-greedy Taxi": partial(toy, "Taxi", 0.95),
    "cycle": ddp.gallery.normal_cycle,
    "coin 0.999": partial(ddp.gallery.coin_toss, 0.999),
    "one Normal 0.9999": lambda: ddp.MDP([[[1.0]]], st.norm(1), 0.9999),
    "Exponential until an end": lambda: ddp.MDP.from_table(
        [(0, 0, 0, 0.999, st.expon()), (0, 0, 0, 1e-3, st.expon(), True)], 1
    ),
    "ruin": ruin,
}


def policy_for(name: str, mdp: ddp.MDP) -> torch.Tensor | str:
    return ddp.optimal_policy(mdp, 0.1) if name.startswith("epsilon") else "uniform"


def solve(mdp: ddp.MDP, policy: torch.Tensor | str, device: str) -> ddp.Result:
    result = ddp.evaluate(mdp, policy, device=device)
    result.returns.quantile(LEVELS), result.returns.cvar(0.05)
    return result


def ours(name: str, options: object, repeats: int = 5) -> tuple[float, ddp.Result]:
    mdp = CASES[name]()
    seconds, result = timed(partial(solve, mdp, policy_for(name, mdp), options.device), repeats)
    before = f"; the release: {release.seconds(__file__, name, limit=options.release)}" if options.release else ""
    print(f"     {name}: {seconds:.3f} s by {result.strategy}{'' if result.converged else ', NOT converged'}{before}")
    return seconds, result


def beside_ladder(name: str, side: int, family: str, gamma: float, options: object) -> tuple[float, float]:
    """Our time, and that over the ladder's with its CDF at 256 points."""
    (seconds, result), (moves, loc, scale) = ours(name, options), walk(side)
    ends = result.returns.quantile([0.02, 0.98]).cpu()
    x = np.linspace(float(ends.min()), float(ends.max()), 256)
    theirs = timed(lambda: baselines.ladder(moves, loc, scale, gamma, family)(x), 5)[0]
    if side < 100:
        cdf = baselines.ladder(moves, loc, scale, gamma, family, lower=100, finer=4)(x)
        error = np.abs(result.smoothed.cdf(x[:, None]).cpu().numpy() - cdf).max()
        if gamma == 0.95:  # the oracle shares nothing with either, and is affordable here
            rewards, (cell, entered) = (
                list(map(oracle.normal if family == "norm" else oracle.cauchy, loc, scale)),
                moves.tocoo().coords,
            )
            rows = list(zip(cell, entered, moves.tocoo().data, (rewards[index] for index in entered)))
            error = oracle.smoothed_error(result, rows, gamma, 4.0 if family == "norm" else 0.9, range(0, len(loc), 97))
        verdict(f"{name}, KS from {'the oracle' if gamma == 0.95 else 'a finer ladder'}", error, at_most=1e-5)
    share = 1 / 3 if side < 100 and gamma < 0.999 else 1 / 4
    verdict(f"{name}, our time over the ladder's ({theirs:.3f} s)", seconds / theirs, at_most=share)
    return seconds, theirs


def grids(options: object) -> None:
    for gamma in (0.95, 0.99, 0.995, 0.999):
        normal = beside_ladder(f"norm {gamma}", 48, "norm", gamma, options)[0]
        beside_ladder(f"cauchy {gamma}", 48, "cauchy", gamma, options)
        for family in ("gamma", "walls"):
            verdict(
                f"{family} {gamma}, over the Normal grid", ours(f"{family} {gamma}", options, 2)[0] / normal, at_most=3
            )
    if options.release:
        before = release.seconds(__file__, "walls 0.999", limit=120)
        verdict(
            "walls 0.999, the release's time over ours",
            release.figure(before) / ours("walls 0.999", options, 2)[0],
            at_least=5,
        )
    beside_ladder("200x200", 200, "norm", 0.95, options)


def rung(options: object) -> None:
    """A rung beside the machine's limits: the arithmetic of a matrix product, and a copy of as many bytes."""
    from torchddp.bellman.spectrum.transfer import Transfer
    from torchddp.model.policy import policy_edges

    square = torch.rand(1000, 1000, dtype=torch.float64, device=options.device)
    peak = 2e9 / timed(partial(torch.mm, square, square), 5)[0]
    print(f"     a matrix product runs at {peak / 1e9:.0f} GFLOP/s")
    for side in (48, 300, 1000):
        edges = policy_edges(grid(side, 0.999, "norm"), None).merged().to(torch.device(options.device))
        transfer, phi = Transfer(edges, 1e-3), edges.prob.new_ones(edges.rows, 1, dtype=torch.complex128)
        count = 20_000_000 // edges.rows
        seconds = timed(partial(transfer.run, phi, edges.prob.new_zeros(1, count, 1)), 3)[0] / count
        memory = torch.zeros(12 * len(edges) + 48 * edges.rows, dtype=torch.uint8, device=options.device)
        reading = timed(partial(torch.empty_like(memory).copy_, memory), 50)[0]
        # An edge is two multiply-adds. A state's factor is polynomials for exp, cos and sin, and a complex product.
        share = (4 * len(edges) + 90 * edges.rows) / seconds / peak
        print(
            f"     a rung on {edges.rows} states takes {seconds * 1e6:.0f} us: {share:.0%} of that arithmetic, "
            f"and {seconds / reading:.1f} copies of its edges and states"
        )


def episodes(options: object) -> None:
    for name in ("Taxi", "CliffWalking"):
        seconds, result = ours(name, options, 1)
        pairs, mdp = CASES[name]().pairs, CASES[name]()
        columns = (
            pairs.source // mdp.num_actions,
            pairs.target,
            pairs.prob / mdp.num_actions,
            -pairs.rewards.loc.long(),
            pairs.discount == 0,
        )
        theirs, (low, table) = timed(partial(baselines.costs_by_level, mdp.num_states, *(x.numpy() for x in columns)))
        levels = np.unique(np.r_[np.arange(3000), np.linspace(0, len(table) - 1, 2000).astype(int)])
        error = np.abs(result.returns.prob(-(low + levels[:, None])).cpu().numpy() - table[levels]).max()
        verdict(f"{name}, our time over costs_by_level's ({theirs:.1f} s)", seconds / theirs, at_most=1)
        verdict(f"{name}, error of an outcome's probability", error, at_most=1e-6)
    ours("ruin", options, 1)
    ours("discounted Taxi", options, 1)
    ours("epsilon-greedy Taxi", options, 1)


def small(options: object) -> None:
    cycle = ours("cycle", options)[0]
    for name in ("coin 0.999", "one Normal 0.9999", "Exponential until an end"):
        verdict(f"{name}, over the cycle", ours(name, options)[0] / cycle, at_most=10)


def main() -> None:
    parts = {part.__name__: part for part in (grids, rung, episodes, small)}
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--release", type=float, default=20, help="the seconds allowed the release a case; 0 skips it")
    parser.add_argument("--seconds", choices=CASES, help="only print the time of this case")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "the environment cuts")
    if options.seconds:
        warnings.simplefilter("ignore")
        mdp = CASES[options.seconds]()
        solve(ddp.gallery.coin_toss(), "uniform", options.device)
        return print(timed(partial(solve, mdp, policy_for(options.seconds, mdp), options.device))[0])
    begin(options.device)
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
