"""Small, ordinary models that no single representation suits, each beside the latest release. Times are warm."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import release
import scipy.stats as st
from common import arguments, begin, timed, verdict

import torchddp as ddp


def chain(steps: int = 200) -> ddp.MDP:
    rows = [(k, 0, k + 1, 1.0, 1.0) for k in range(steps)]
    return ddp.MDP.from_table([*rows, (steps, 0, steps, 1.0, st.uniform(), True)], 1.0)


def ring(states: int = 33) -> ddp.MDP:
    laws = [st.lognorm(0.3 + 0.02 * k, scale=1 + 0.1 * k) for k in range(states)]
    return ddp.MDP.from_table([(k, 0, (k + 1) % states, 1.0, law) for k, law in enumerate(laws)], 0.95)


def until_an_end(law: object) -> ddp.MDP:
    return ddp.MDP.from_table([(0, 0, 0, 0.99, law), (0, 0, 0, 0.01, law, True)], 1.0)


def claims() -> ddp.MDP:
    return ddp.MDP.from_table([(0, 0, 0, 0.8, 1.0), (0, 0, 0, 0.2, 1 - ddp.law(st.pareto(1.5)).clip(0, 20))], 0.95)


def blurred_walk() -> ddp.MDP:
    return ddp.MDP.from_table([(0, 0, 0, 0.5, st.norm(step, 1e-3)) for step in (-1, 1)], 1.0)


def many_rewards(states: int = 520, degree: int = 8) -> ddp.MDP:
    rng, source = np.random.default_rng(0), np.repeat(np.arange(states), degree)
    target, prob = rng.integers(states, size=len(source)), rng.dirichlet(np.ones(degree), states).ravel()
    return ddp.MDP.from_edges(source, source * 0, target, prob, rng.normal(size=len(source)), 0.99)


def ruin(goal: int = 100) -> ddp.MDP:
    money, way = np.repeat(np.arange(1, goal), 2), np.tile([-1, 1], goal - 1)
    return ddp.MDP.from_edges(money, money * 0, money + way, way * 0 + 0.5, way, 1.0, terminal=[0, goal])


def maze(side: int = 10) -> ddp.MDP:
    """A random walk to a corner. A step costs 1, but a tenth of the cells pay 3."""
    cell = np.repeat(np.arange(side * side), 4)
    down, right = np.tile([[-1, 0, 1, 0], [0, 1, 0, -1]], side * side)
    entered = np.clip(cell // side + down, 0, side - 1) * side + np.clip(cell % side + right, 0, side - 1)
    paid = np.where(np.random.default_rng(0).random(side * side) < 0.1, 3.0, -1.0)[entered]
    return ddp.MDP.from_edges(cell, cell * 0, entered, cell * 0 + 0.25, paid, 1.0, terminal=[side * side - 1])


def oscillators(folder: Path) -> ddp.MDP:
    """From the Quantitative Verification Benchmark Set."""
    path, goal = folder / "oscillators.6-6-0.1-1.prism", "order_parameter >= lambda"
    return ddp.MDP.from_storm(path, goal=goal, reward="power_consumption", constants="mu=0.1,lambda=1.0")


#: The model, its horizon, and the seconds that it may take.
CASES: dict[str, tuple[Callable[[], ddp.MDP], int | None, float]] = {
    "200 fixed steps, then a Uniform": (chain, None, 1),
    "a ring of 33 lognormals": (ring, None, 1),
    "Uniform until an end": (partial(until_an_end, st.uniform()), None, 1),
    "Pareto until an end": (partial(until_an_end, st.pareto(2.5)), None, 1),
    "Weibull until an end": (partial(until_an_end, st.weibull_min(0.5)), None, 1),
    "a clipped Normal until an end": (partial(until_an_end, ddp.law(st.norm()).clip(0, 2)), None, 1),
    "a ruin of 100 states": (ruin, None, 1),
    "a maze with prizes": (maze, None, 1),
    "a clipped Pareto claim": (claims, None, 1),
    "a blurred walk": (blurred_walk, 500, 1),
    "4160 fixed rewards": (many_rewards, 100, 3),
}


def solve(name: str, device: str = "cpu") -> ddp.Result:
    build, horizon, _ = CASES[name]
    return ddp.evaluate(build(), horizon=horizon, device=device)


def main() -> None:
    if sys.argv[1:2] == ["--seconds"]:
        print(timed(partial(solve, sys.argv[2]))[0])
        return
    parser = arguments(__doc__)
    parser.add_argument("--release", type=float, default=60, help="the seconds allowed the release a case; 0 skips it")
    parser.add_argument("--models", type=Path, metavar="FOLDER", help="a folder with oscillators.6-6-0.1-1.prism")
    options = parser.parse_args()
    begin(options.device)
    for name, (_, _, allowed) in CASES.items():
        seconds, result = timed(partial(solve, name, options.device), 2)
        before = f" (the release: {release.seconds(__file__, name, limit=options.release)})" if options.release else ""
        how = f"by {result.strategy}{'' if result.converged else ', NOT converged'}"
        verdict(f"{name}, {how}{before}, seconds", seconds, at_most=allowed)
    if options.models:
        mdp = oscillators(options.models)
        seconds, result = timed(partial(ddp.evaluate, mdp, start=mdp.start, device=options.device), 2)
        verdict(f"oscillators, by {result.strategy}, seconds", seconds, at_most=1)


if __name__ == "__main__":
    main()
