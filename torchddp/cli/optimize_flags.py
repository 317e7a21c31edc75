"""The flags that only `torchddp optimize` has. Nothing here imports torch."""

import argparse
from pathlib import Path


def optimize_flags(best: argparse.ArgumentParser) -> None:
    best.add_argument(
        "--objective",
        metavar="NAME[:VALUE]",
        help="mean, cvar:0.05, evar:0.05, quantile:0.05, threshold:10, entropic:0.5, or '0.5*mean + 0.5*cvar:0.1'",
    )
    best.add_argument("--subject-to", metavar="LIMIT", help="the best mean under a limit, such as 'cvar:0.1 >= -12'")
    best.add_argument(
        "--frontier",
        nargs="?",
        const="",
        metavar="RISK",
        help="list the policies from the best mean to the best of this risk; by default, of the objective",
    )
    best.add_argument("--tol", type=float, help="the gap between value and bound to reach")
    best.add_argument("--time-limit", type=float, metavar="SECONDS", help="return the best policy by then")
    best.add_argument("--json", action="store_true", help="print JSON instead of a table")
    best.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="write the policy for run --policy, as a table (.csv) or whole (.npz); or the frontier (.csv)",
    )
    best.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the best CVaR against the level, or the frontier: .png, .svg or .pdf",
    )
    best.add_argument("--plot-policy", type=Path, metavar="FILE", help="draw what the policy does")
