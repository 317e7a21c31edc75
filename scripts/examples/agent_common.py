"""What the agent scripts share: the model, the flags, and the report."""

import argparse
from collections.abc import Callable

import torch

import torchddp as ddp

# Three states, two actions and Pareto claims. The support holds more than 99% of every pair's return.
GAMMA = 0.6
MODEL = ddp.gallery.insurance(GAMMA, alpha=3.0)
SUPPORT = torch.linspace(-25.0, 4.0, 59)
# The task never ends, so episodes are cut off to visit every state.
MAX_STEPS = 20


def main(train: Callable[[int, int], ddp.agents.Score], description: str | None, steps: int, picture: str) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default=picture, help="the plot of learned against true distributions")
    options = parser.parse_args()
    torch.set_num_threads(1)  # the networks are too small to gain from more
    score = train(options.steps, options.seed)
    print(score)
    ddp.plots.agent(score).savefig(options.out, dpi=110)
    print(f"wrote {options.out}")
