"""Time and memory of `Auto` against the number of states. Each size runs in a process of its own."""

import math
import subprocess
import sys

import release
import torch
from common import arguments, begin, peak_gigabytes, timed, verdict

import torchddp as ddp


def solve(states: int, dtype: str, device: str, readings: bool) -> None:
    """Prints the edges, the seconds, the atoms, the steps, and the peak gigabytes before and after."""
    side, baseline = round(math.sqrt(states)), peak_gigabytes()
    ddp.evaluate(ddp.gallery.grid_world(48), "uniform", device=device).action_returns()  # loads the compiled loops
    mdp = ddp.gallery.grid_world(side)
    seconds, result = timed(lambda: ddp.evaluate(mdp, "uniform", dtype=dtype, device=device))
    figures = [4 * side * side, seconds, result.history[-1].size, result.iterations, baseline, peak_gigabytes()]
    if readings:
        returns, x = result.returns, torch.tensor([[-30.0], [-20.0]])
        for read in (
            lambda: (returns.mean, returns.stddev, returns.median, returns.cvar(0.05)),
            lambda: result.smoothed.cdf(x),
            result.action_returns if states <= 100_000 else int,
        ):
            figures.append(timed(read)[0])
        figures.append(peak_gigabytes())
    print(*figures)


def measure(states: int, dtype: str, device: str) -> list[float]:
    command = [sys.executable, __file__, "--device", device, "--child", str(states), dtype]
    figures = [float(word) for word in subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()]
    edges, seconds, size, steps, baseline, peak, summaries, smoothed, actions, last_peak = figures
    print(
        f"{states:>9,} states, {dtype}: {seconds:7.2f} s ({seconds / edges * 1e6:.0f} us an edge), "
        f"{size:.0f} frequencies, "
        f"{steps:.0f} steps, {peak:.2f} GB ({(peak - baseline) / edges * 1e6:.1f} kB an edge)\n"
        f"          summaries {summaries:.1f} s, "
        f".smoothed at 2 points {smoothed:.1f} s, action_returns() {actions:.1f} s, {last_peak:.2f} GB with them",
        flush=True,
    )
    return figures


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--million", action="store_true", help="also solve a million states, which takes minutes")
    parser.add_argument("--child", nargs=2, help="solve STATES in DTYPE and print raw figures")
    options = parser.parse_args()
    if options.child:
        return solve(int(options.child[0]), options.child[1], options.device, readings=True)
    begin(options.device)
    for states in (1_000, 10_000, 100_000):
        figures = measure(states, "float64", options.device)
    verdict("action_returns() over the solve", figures[8] / figures[1], at_most=2)
    if options.million:
        ours = measure(1_000_000, "float64", options.device)
        theirs = [float(word) for word in release.printed(__file__, "--child", "1000000", "float64").split()]
        verdict(f"the release's time ({theirs[1]:.0f} s) over ours", theirs[1] / ours[1], at_least=4)
        verdict(f"the release's memory ({theirs[5]:.1f} GB) over ours", theirs[5] / ours[5], at_least=3)


if __name__ == "__main__":
    main()
