"""The paper's plot of QDP's error bound e(n) against time, for constant and exponential sizes at gamma 0.7."""

import argparse
import math
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np

from torchddp import sizes, theory

GAMMA, LONGEST = 0.7, 1e6


def curve(size: Callable[[int], int]) -> tuple[list[float], list[float]]:
    """The paper's time, the sum of M log M, after each step; and the bound, for returns in [0, 1]."""
    times: list[float] = [0.0]
    while times[-1] < LONGEST and len(times) <= 150:
        times.append(times[-1] + size(len(times)) * math.log(size(len(times))))
    bounds = [theory.qdp_error_bound(steps, size, GAMMA, 0, 1 - GAMMA) for steps in range(len(times))]
    return [*times, max(LONGEST, times[-1])], [*bounds, bounds[-1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="schedules.png")
    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    families = (
        ("Blues", "M = {:g}", [50, 100, 200, 500, 1000, 2000], sizes.Constant),
        ("Oranges", "M = ceil({:g}^-k)", [0.75, 0.8, 0.85, 0.9], sizes.Exponential),
    )
    for colours, label, values, make in families:
        for value, shade in zip(values, np.linspace(0.35, 1, len(values))):
            ax.step(*curve(make(value)), where="post", color=plt.get_cmap(colours)(shade), label=label.format(value))
    ax.set(xscale="log", yscale="log", xlim=(10, LONGEST), xlabel="time T", ylabel="error bound e(n(T))")
    ax.legend(fontsize=8, ncols=2)
    figure.savefig(parser.parse_args().out, dpi=130)


if __name__ == "__main__":
    main()
