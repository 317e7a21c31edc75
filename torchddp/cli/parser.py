"""The command's flags. Nothing here imports torch, so that --help answers at once."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from .._version import __version__
from .optimize_flags import optimize_flags

_NEGATIVE = re.compile(r"-(inf|infinity|[\d.]+e[-+]?\d+|\d+\.)", re.IGNORECASE)
#: Each flag that stands for a key of a config, and overrides it.
CONFIG_KEYS = {
    "gamma": "model.gamma",
    "start": "model.start",
    "horizon": "stop.horizon",
    "accuracy": "method.accuracy",
    "intervals": "report.intervals",
    "minimize": "policy.minimize",
    "sheet": "model.sheet",
    "columns": "model.columns",
    "goal": "model.goal",
    "missed": "model.missed",
    "reward": "model.reward",
    "constants": "model.constants",
    "policy_sheet": "policy.sheet",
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
    "side": "report.side",
    "at_most": "report.at_most",
    "step": "model.step",
    "draws": "draws",
}
_METHODS = ("auto", "ppa", "adp", "qsp", "qdp", "cdp")
PLOT_KINDS = ("cdf", "density", "convergence", "heatmap", "sweep")


def _compute_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu (default), cuda or cuda:N")
    parser.add_argument("--dtype", choices=("float64", "float32"), help="float64 by default")


class _Pairs(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: object, option: str | None = None
    ) -> None:
        assert isinstance(values, list)
        pairs = [
            pair.partition("=") for value in values for pair in (value.split(",") if value.count("=") > 1 else [value])
        ]
        if not all(sign for _, sign, _ in pairs):
            parser.error(f"{option} takes pairs such as state=From reward=Profit")
        setattr(namespace, self.dest, {key.strip(): heading for key, _, heading in pairs})


def _model_flags(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("model (these override a config)")
    model.add_argument("--gamma", type=float, help="the discount, from 0 to 1")
    model.add_argument("--start", nargs="+", metavar="STATE", help="the labels to start from, or: initial")
    model.add_argument("--horizon", type=int, help="the return is the sum of this many rewards")
    model.add_argument(
        "--minimize", action="store_true", default=None, help="the rewards are costs: the highest are the worst"
    )
    model.add_argument("--step", type=float, metavar="TIME", help="see a chain in continuous time this often")
    tables = parser.add_argument_group("CSV files and workbooks")
    tables.add_argument("--terminal", nargs="+", metavar="STATE", help="states where the return is 0")
    tables.add_argument("--normalize", action="store_true", default=None, help="rescale probabilities to sum to 1")
    tables.add_argument("--encoding", help="of the CSV files, such as cp1251")
    tables.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="their decimal mark, . or ,")
    tables.add_argument("--sheet", help="the model's sheet in a workbook")
    tables.add_argument("--columns", nargs="+", action=_Pairs, metavar="COLUMN=HEADING", help="such as reward=Profit")
    storm = parser.add_argument_group("PRISM, JANI and DRN files")
    storm.add_argument("--goal", help="where the return ends: a label, or an expression such as s=7")
    storm.add_argument("--missed", type=float, metavar="COST", help="of never reaching the goal; inf by default")
    storm.add_argument("--reward", metavar="NAME", help="the reward structure")
    storm.add_argument("--constants", metavar="N=4,p=0.5", help="the undefined constants")


def _solve_flags(parser: argparse.ArgumentParser, has_several: bool = False) -> None:
    _model_flags(parser)
    policy = parser.add_argument_group("policy")
    kinds = "uniform, optimal, or a table of state, action[, probability]"
    if has_several:
        policy.add_argument(
            "--policy",
            dest="policies",
            nargs="+",
            action="append",
            metavar="FILE",
            help=f"{kinds}; several stand side by side",
        )
    else:
        policy.add_argument("--policy", metavar="FILE", help=kinds)
    policy.add_argument("--policy-sheet", metavar="SHEET", help="its sheet in a workbook")
    policy.add_argument("--epsilon", type=float, help="take a random action this often")
    solve = parser.add_argument_group("solving")
    solve.add_argument("--method", type=str.lower, choices=_METHODS, help="auto by default")
    solve.add_argument("--accuracy", type=float, help="of each state's CDF under auto; 0.001 by default")
    solve.add_argument("--size", type=int, help="particles a state")
    solve.add_argument("--iterations", type=int, help="run exactly this many steps")
    solve.add_argument("--tol", type=float, help="refine until the guaranteed error is below this")
    solve.add_argument("--time-limit", type=float, metavar="SECONDS", help="return the last whole step by then")
    solve.add_argument("--kernel", choices=("auto", "direct", "fast"), help="changes the speed, not the answer")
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

    run = command("run", "solve the model of a config, a table, or a PRISM, JANI or DRN file")
    run.add_argument("source", type=Path, metavar="CONFIG.toml|MODEL").required = False  # see `parse`
    _solve_flags(run, has_several=True)
    output = run.add_argument_group("output")
    output.add_argument("--quantiles", type=float, nargs="+", metavar="LEVEL", help="0.05 0.25 0.75 0.95 by default")
    output.add_argument("--cvar", type=float, nargs="+", metavar="ALPHA", help="the share to average; 0.05 by default")
    output.add_argument("--side", choices=("worst", "best", "both"), help="of the CVaR's share; worst by default")
    output.add_argument("--at-most", type=float, nargs="+", metavar="X", help="add P(return <= X)")
    output.add_argument(
        "--draws", type=int, metavar="N", help="of a config's parameters that are laws; 1000 by default"
    )
    output.add_argument("--bound", choices=("wasserstein", "cramer", "kolmogorov"), help="add the guaranteed error")
    output.add_argument("--intervals", action="store_true", default=None, help="add guaranteed intervals")
    output.add_argument("--json", action="store_true", help="print every state as JSON instead of a table")
    output.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="a report (.html), every state (.xlsx, .csv, .json), or the whole result (.npz)",
    )

    best = command("optimize", "find the policy with the best risk")
    best.add_argument("source", type=Path, metavar="CONFIG.toml|MODEL")
    optimize_flags(best)
    _model_flags(best)
    _compute_flags(best)

    _compute_flags(
        command("selfcheck", "solve models with known answers by every strategy, on a device and on the CPU")
    )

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
    plot.add_argument("--band", action="store_true", help="shade the guaranteed band around each CDF")
    plot.add_argument("--shape", type=int, nargs=2, metavar=("ROWS", "COLUMNS"), help="of a grid world's heat map")
    plot.add_argument("--x", metavar="KEY", help="the swept key on the horizontal axis")
    plot.add_argument("--y", metavar="KEY", help="the swept key on the vertical axis of a heat map")
    _solve_flags(plot)
    return parser


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """`--policy` takes a list, which swallows a model that follows it. That is given back."""
    parser = build_parser()
    # argparse takes -inf and -1e6 for flags, unless a space precedes them.
    words = sys.argv[1:] if arguments is None else arguments
    options = parser.parse_args([f" {word}" if _NEGATIVE.fullmatch(word) else word for word in words])
    if options.command == "run":
        lists = options.policies or []
        if options.source is None:
            if not (longer := [names for names in lists if len(names) > 1]):
                parser.error("run: the following arguments are required: CONFIG.toml|MODEL")
            options.source = Path(longer[-1].pop())
        options.policies = list(dict.fromkeys(name for names in lists for name in names))
    return options
