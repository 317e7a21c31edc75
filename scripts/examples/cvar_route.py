"""Gradient ascent on a policy's CVaR finds a safer route along a cliff than the mean-optimal policy."""

import argparse

import torch
from torch import Tensor

import torchddp as ddp

ROWS, COLUMNS, ALPHA = 4, 6, 0.05
MODEL = ddp.gallery.cliff(ROWS, COLUMNS, slip=0.03, fall=20.0)
START = (ROWS - 1) * COLUMNS


def ascend(steps: int) -> Tensor:
    """The actions (S,) after `steps` steps from a softened mean-optimal policy."""
    logits = (2 * ddp.optimal_policy(MODEL)).requires_grad_()
    optimiser = torch.optim.Adam([logits], lr=0.3, maximize=True)
    for _ in range(steps):
        optimiser.zero_grad()
        # All states count, so that those off the present route learn where to go too.
        ddp.evaluate(MODEL, logits.softmax(1), ddp.Auto(128)).returns.cvar(ALPHA).sum().backward()
        optimiser.step()
    return logits.argmax(1)


def describe(name: str, actions: Tensor) -> None:
    returns = ddp.evaluate(MODEL, actions).returns[START]
    print(f"{name}: mean {returns.mean:.2f}, CVaR {ALPHA} {returns.cvar(ALPHA):.2f}")
    cells = ["#" if ends else "^>v<"[action] for action, ends in zip(actions.tolist(), MODEL.terminal.tolist())]
    cells[-1] = "G"
    for row in range(ROWS):
        print("   ", *cells[row * COLUMNS : (row + 1) * COLUMNS])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    steps = parser.parse_args().steps
    describe("best mean", ddp.optimal_policy(MODEL).argmax(1))
    describe("best CVaR", ascend(steps))
