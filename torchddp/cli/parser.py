"""The command's flags."""

import argparse
from pathlib import Path

from .._version import __version__
from ..bellman.particles.step import KERNELS
from ..experiments.build import METHODS

#: Each flag that stands for a key of a config, and overrides it.
CONFIG_KEYS = {
    "gamma": "model.gamma",
    "terminal": "model.terminal",
    "normalize": "model.normalize",
    "encoding": "model.encoding",
    "decimal": "model.decimal",
    "epsilon": "policy.epsilon",
    "method": "method.name",
    "size": "method.size",
    "iterations": "stop.iterations",
    "tol": "stop.tol",
    "time_limit": "stop.time_limit",
    "device": "compute.device",
    "dtype": "compute.dtype",
    "kernel": "compute.kernel",
    "quantiles": "report.quantiles",
    "cvar": "report.cvar",
    "bound": "report.bound",
}
PLOT_KINDS = ("cdf", "density", "convergence", "heatmap", "sweep")


def _compute_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu (default), cuda or cuda:N")
    parser.add_argument("--dtype", choices=("float64", "float32"), help="float64 by default")


def _solve_flags(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("model and policy (these override a config)")
    model.add_argument("--gamma", type=float, help="the discount, from 0 to 1")
    model.add_argument("--policy", metavar="FILE", help="uniform, optimal, or a CSV of state, action[, probability]")
    model.add_argument("--epsilon", type=float, help="take a random action this often")
    model.add_argument("--terminal", nargs="+", metavar="STATE", help="states where the return is 0")
    model.add_argument("--normalize", action="store_true", default=None, help="rescale probabilities to sum to 1")
    model.add_argument("--encoding", help="of the CSV files, such as cp1251")
    model.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="their decimal mark, . or ,")
    solve = parser.add_argument_group("solving")
    solve.add_argument("--method", type=str.lower, choices=METHODS, help="auto by default")
    solve.add_argument("--size", type=int, help="particles a state")
    solve.add_argument("--iterations", type=int, help="run exactly this many steps")
    solve.add_argument("--tol", type=float, help="refine until the guaranteed error is below this")
    solve.add_argument("--time-limit", type=float, metavar="SECONDS", help="return the last whole step by then")
    solve.add_argument("--kernel", choices=KERNELS, help="changes the speed, not the answer")
    solve.add_argument("--checkpoint", type=Path, metavar="FILE", help="save the solve every minute, and resume it")
    _compute_flags(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchddp", description="The whole distribution of a policy's return in a finite MDP.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"torchddp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _compute_flags(command("demo", "solve the paper's two models, and compare with the exact answers"))

    run = command("run", "solve the model of a config or a CSV file")
    run.add_argument("source", type=Path, metavar="CONFIG.toml|MODEL.csv")
    _solve_flags(run)
    output = run.add_argument_group("output")
    output.add_argument("--quantiles", type=float, nargs="+", metavar="LEVEL", help="0.05 0.25 0.75 0.95 by default")
    output.add_argument("--cvar", type=float, nargs="+", metavar="ALPHA", help="0.05 by default")
    output.add_argument("--bound", choices=("wasserstein", "cramer", "kolmogorov"), help="add the guaranteed error")
    output.add_argument("--json", action="store_true", help="print every state as JSON instead of a table")
    output.add_argument("--out", type=Path, metavar="FILE", help="write every state to .csv or .json, or all to .npz")

    sweep = command("sweep", "run a grid over config values; the same command resumes it")
    sweep.add_argument("source", type=Path, metavar="CONFIG.toml")
    sweep.add_argument("--out", type=Path, metavar="DIR", help="the folder for results.csv")
    sweep.add_argument("--dry-run", action="store_true", help="list the runs, and write nothing")
    where = sweep.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="start a local Dask cluster, one device a worker")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    _compute_flags(sweep)

    plot = command("plot", "draw a saved result, a sweep, or the solution of a config or a CSV file")
    plot.add_argument("source", type=Path, metavar="RESULT.npz|DIR|CONFIG.toml|MODEL.csv")
    plot.add_argument("--kind", choices=PLOT_KINDS, help="cdf by default, or sweep for a sweep")
    plot.add_argument(
        "--out", type=Path, default=Path("plot.png"), metavar="FILE", help=".png (plot.png), .svg or .pdf"
    )
    plot.add_argument("--states", nargs="+", metavar="STATE", help="the states to draw; one for a sweep")
    plot.add_argument(
        "--stat", default="median", help="for heat maps and sweeps: median (default), mean, sd, q95, cvar05"
    )
    plot.add_argument("--shape", type=int, nargs=2, metavar=("ROWS", "COLUMNS"), help="of a grid world's heat map")
    plot.add_argument("--x", metavar="KEY", help="the swept key on the horizontal axis")
    plot.add_argument("--y", metavar="KEY", help="the swept key on the vertical axis of a heat map")
    _solve_flags(plot)
    return parser
