"""The flags that only `torchddp optimize` has. Nothing here imports torch."""

import argparse
from pathlib import Path


def optimize_flags(best: argparse.ArgumentParser) -> None:
    best.add_argument(
        "--objective",
        required=True,
        metavar="NAME[:VALUE]",
        help="mean, cvar:0.05, evar:0.05, quantile:0.05, threshold:10 or entropic:0.5",
    )
    best.add_argument("--tol", type=float, help="the gap between value and bound to reach")
    best.add_argument("--json", action="store_true", help="print JSON instead of a table")
    best.add_argument(
        "--out", type=Path, metavar="FILE", help="write the policy as a table (.csv), or for load_policy (.npz)"
    )
    best.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the best CVaR against the level: .png, .svg or .pdf"
    )
