"""Models from a simulator, against their size; and 1000 draws of a logged model, against a loop over `evaluate`."""

import subprocess
import sys

import numpy as np
from common import arguments, begin, peak_gigabytes, timed, verdict
from torch.distributions import Normal

import torchddp as ddp

DRAWS, LOOPED = 1000, 50


def search(edges: int, has_laws: bool) -> None:
    """Prints the seconds and the gigabytes. Each state has two actions of two outcomes."""
    count = edges // 4

    def step(state: int, action: int) -> list[tuple[float, int, object]]:
        later = ((state + 1) % count, (7 * state + action) % count)
        return [(0.5, x, Normal(x / count, 1.0, validate_args=False) if has_laws else x / count) for x in later]

    ddp.MDP.from_simulator(lambda state, action: [(1.0, 0, Normal(0.0, 1.0))], gamma=0.9)
    before = peak_gigabytes()
    seconds, mdp = timed(lambda: ddp.MDP.from_simulator(step, 0, [0, 1], 0.9, progress=False))
    assert mdp.num_edges == edges
    print(seconds, peak_gigabytes() - before)


def searches() -> None:
    for what, has_laws in (("fixed rewards", False), ("a new law on each edge", True)):
        commands = ([sys.executable, __file__, "--search", str(edges), str(int(has_laws))] for edges in (10**5, 10**6))
        small, large = (np.array(subprocess.check_output(command).split(), float) for command in commands)
        print(f"     a simulator with {what}: a million edges take {large[0]:.1f} s and {large[1]:.2f} GB")
        for name, ratio in zip(("time", "memory"), large / small):
            verdict(f"its {name} over that of a tenth", ratio, at_most=15)


def draws(device: str) -> None:
    generator = np.random.default_rng(0)
    state, anywhere = generator.integers(0, 10, (2, 2000))
    near, ends = (state + generator.integers(-1, 2, 2000)) % 10, generator.random(2000) < 0.1
    logs = {
        "three successors, a reward a state": (near, state, 0.9, None),
        "ten successors, a reward a state": (anywhere, state, 0.9, None),
        "the same until an end, at gamma 1": (anywhere, state, 1.0, ends),
        "the same until an end, at gamma 0.9": (anywhere, state, 0.9, ends),
        "a reward a next state, the last of which ends, at gamma 0.9": (anywhere, anywhere, 0.9, anywhere == 9),
        "Poisson rewards": (anywhere, generator.poisson(3, 2000), 0.9, None),
        "each reward different": (anywhere, generator.normal(state), 0.9, None),
    }
    for name, (later, reward, gamma, done) in logs.items():
        mdp = ddp.MDP.from_samples(state, None, later, reward, gamma, done)
        ddp.evaluate_many(mdp.resample(200), device=device)
        loop = timed(lambda: [ddp.evaluate(x, device=device) for x in mdp.resample(LOOPED)], 2)[0] * DRAWS / LOOPED  # noqa: B023
        batch = timed(lambda: ddp.evaluate_many(mdp.resample(DRAWS), device=device), 2)[0]  # noqa: B023
        print(f"     {name}, {mdp.num_edges} outcomes: {DRAWS} draws take {batch:.2f} s")
        verdict(f"a loop's time ({loop:.0f} s, from {LOOPED} of them) over that", loop / batch, at_least=20)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--search"]:
        search(int(sys.argv[2]), sys.argv[3] == "1")
    else:
        begin(device := arguments(__doc__).parse_args().device)
        searches()
        draws(device)
