"""What each of Auto's strategies is worth: a model that it serves, solved with it and without it."""

import warnings
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import ordinary
import scipy.stats as st
import toy_text
from common import arguments, begin, timed

import torchddp as ddp
from torchddp.solver import automatic


def walk(side: int = 30) -> ddp.MDP:
    """Steps of +1 and -1, until one of two walls."""
    state, move = np.repeat(np.arange(1, side), 2), np.tile([-1, 1], side - 1)
    paid = move * (1 + state % 3)
    return ddp.MDP.from_edges(state, state * 0, state + move, state * 0 + 0.5, paid, 1.0, terminal=[0, side])


def cases() -> dict[str, tuple[str, Callable[..., ddp.Result]]]:
    cliff, lake = ddp.MDP.from_gymnasium("CliffWalking", 1.0), ddp.MDP.from_gymnasium("FrozenLake8x8", 0.99)
    cohort = ddp.gallery.cohort(40, cycles_a_year=12)
    return {
        "Levels": ("CliffWalking at gamma 1", partial(ddp.evaluate, cliff, "uniform")),
        "Lattice": ("a walk between walls", partial(ddp.evaluate, walk())),
        "Durations": ("FrozenLake 8x8", partial(ddp.evaluate, lake, "uniform")),
        "Layers": ("a cohort", partial(ddp.evaluate, cohort, start="well")),
        "Spectrum": ("a 12 x 12 grid", partial(ddp.evaluate, ddp.gallery.grid_world(12), "uniform")),
        "EvenGrid": ("10,000 rewards, 10 steps", partial(ddp.evaluate, ordinary.many_rewards(100, 100), horizon=10)),
        "Paths": ("an exploring rainy Taxi", partial(ddp.evaluate, *toy_text.model("rainy Taxi", 0.99, 0.1))),
        "Split": ("Uniform until an end", partial(ddp.evaluate, ordinary.until_an_end(st.uniform()))),
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--limit", type=float, default=20, help="the seconds allowed a solve")
    options = parser.parse_args()
    begin(options.device)
    warnings.simplefilter("ignore")
    for name, (model, solve) in cases().items():
        own, said = partial(solve, device=options.device, time_limit=options.limit), []
        own()
        for strategies in (automatic.STRATEGIES, [x for x in automatic.STRATEGIES if type(x).__name__ != name]):
            with mock.patch.object(automatic, "STRATEGIES", strategies):
                seconds, result = timed(own)
            said.append(f"{seconds:.2f} s by {result.strategy}, to {float(result.accuracy.max()):.0e}")
        print(f"     {name}, {model}: {said[0]}; without it {said[1]}", flush=True)


if __name__ == "__main__":
    main()
