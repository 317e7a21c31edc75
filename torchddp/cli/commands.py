"""What each subcommand does."""

import importlib.util
import json
import sys
import zipfile
from argparse import Namespace
from collections.abc import Callable, Collection
from pathlib import Path

from tqdm.auto import tqdm

from .._core.extras import require
from .._core.files import write_text
from .._core.tensors import CPU, resolve_device, whole_number
from ..certify.distances import tolerance_metric
from ..experiments import selfcheck
from ..experiments.build import settings_of, task_of
from ..experiments.cluster import solve_on_cluster
from ..experiments.config import Config, read_toml
from ..experiments.demo import demo
from ..experiments.folder import Folder
from ..experiments.sweep import Sweep, canonical, solve_chunk
from ..io import report
from ..io.tables import write_table
from ..solver.advice import cut_off
from ..solver.evaluate import solve
from ..solver.result import Result, load
from .files import PICTURES, check_output, config_of, note, save_figure, with_flags
from .optimize import run_optimize

_CHECKPOINT_SECONDS, _LISTED = 60.0, 50


def _solved(options: Namespace, suffixes: Collection[str]) -> tuple[Config, Result, list[str]]:
    config, opener = config_of(options, suffixes)
    if config.policy.minimize and config.policy.kind != "optimal":
        note("minimize only chooses the policy, so it does nothing without --policy optimal")
    settings = settings_of(config)
    task = task_of(config, settings, opener, note)
    result, warnings = solve(task, settings, sys.stderr.isatty(), options.checkpoint, _CHECKPOINT_SECONDS)
    if remark := cut_off(task, settings):
        note(remark)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return config, result, warnings


def run_demo(options: Namespace) -> int:
    for family in ("normal", "cauchy"):
        print(demo(family, options.device, options.dtype), flush=True)
    return 0


def run(options: Namespace) -> int:
    config, result, warnings = _solved(options, (".csv", ".json", ".npz"))
    bound: str | None = config.report.bound
    if bound is None and config.stop.tol is not None:
        bound = tolerance_metric(result.solved.edges)
    summary = report.summarise(result, config.report.quantiles, config.report.cvar, bound, config.report.intervals)
    if bound is not None:
        summary.notes.append(f"error_bound is a guaranteed bound on each state's {bound} error.")
    suffix = options.out and options.out.suffix.lower()
    as_json = (
        json.dumps(report.as_json(result, summary, warnings), indent=1) if options.json or suffix == ".json" else ""
    )
    try:
        if suffix == ".npz":
            result.save(options.out)
        elif suffix == ".json":
            write_text(options.out, as_json + "\n")
        elif suffix == ".csv":
            write_table(options.out, ["state", *summary.columns], zip(summary.states, *summary.columns.values()))
    finally:
        print(as_json if options.json else report.as_text(result, summary))
    return 0


def run_selfcheck(options: Namespace) -> int:
    text, is_right = selfcheck.selfcheck(options.device, options.dtype)
    print(text)
    return 0 if is_right else 1


def run_sweep(options: Namespace) -> int:
    if options.out is None and not options.dry_run:
        raise ValueError("say where the results go, with --out DIR")
    sweep = Sweep(with_flags(read_toml(options.source, note), options), options.source)
    folder = None if options.out is None else Folder(options.out, sweep)
    if options.dry_run or folder is None:
        return _list_runs(sweep, folder if folder and folder.check() else None)
    workers, device = options.workers, sweep.first.compute.device
    if workers is not None and whole_number(workers, "--workers") and importlib.util.find_spec("distributed") is None:
        note("Dask is not installed (pip install '.[dask]' in the checkout), so the sweep runs in this process")
        workers = None
    if options.scheduler is None:
        resolve_device(device, CPU)
    with folder.opened(device):
        waiting = {run.id for run in sweep.runs if not folder.is_done(run)}
        chunks = [chunk for chunk in sweep.chunks() if any(run.id in waiting for run in chunk)]
        solved = (solve_chunk(chunk, sweep.files, device) for chunk in chunks)
        total = len(sweep.runs)
        with tqdm(total=total, initial=total - len(waiting), unit="run", leave=False, disable=None) as bar:
            on_cluster = chunks and (workers or options.scheduler)
            for records in (
                solve_on_cluster(chunks, sweep.files, device, workers, options.scheduler) if on_cluster else solved
            ):
                for record in records:
                    if record["run"] in waiting:
                        folder.store(record)
                        bar.update()
        failures = folder.write_tables()
    resumed = f" ({total - len(waiting)} from before)" if len(waiting) < total else ""
    print(f"{total - len(failures)} of {total} runs done{resumed}: {options.out / 'results.csv'}")
    for failed, message in failures[:3]:
        print(f"error: run {failed.id} {canonical(failed.values)}: {message}", file=sys.stderr)
    if failures:
        print(f"error: {len(failures)} runs failed; see {options.out / 'failures.csv'}", file=sys.stderr)
    return 1 if failures else 0


def _list_runs(sweep: Sweep, folder: Folder | None) -> int:
    rows = [["run", *sweep.axes, "status"]]
    for entry in sweep.runs[:_LISTED]:
        status = "invalid" if entry.error else "done" if folder and folder.is_done(entry) else "to do"
        rows.append([entry.id, *(x if isinstance(x, str) else canonical(x) for x in entry.values.values()), status])
    print(report.aligned(rows))
    print(f"\n{len(sweep.runs)} runs" + (f", of which {_LISTED} are shown" if len(sweep.runs) > _LISTED else ""))
    problems = [entry.error for entry in sweep.runs if entry.error] + [
        x for x in sweep.files.values() if isinstance(x, str)
    ]
    for problem in list(dict.fromkeys(problems))[:3]:
        print(f"error: {problem}", file=sys.stderr)
    return 1 if problems else 0


def run_plot(options: Namespace) -> int:
    require("matplotlib", "plot").use("Agg")
    from .. import plots

    source: Path = options.source
    check_output(options.out, PICTURES, source)
    if source.is_dir() or (source.name == "results.csv" or options.kind == "sweep"):
        if options.kind not in (None, "sweep", "heatmap") or len(options.states or ()) > 1:
            raise ValueError("a sweep is drawn for one state, with --kind sweep or --kind heatmap")
        state = options.states and options.states[0]
        if options.kind == "heatmap" or options.y:
            figure = plots.sweep_heatmap(source, options.x, options.y, options.stat, state=state)
        else:
            figure = plots.sweep(source, options.x, options.stat, state=state)
    else:
        is_saved = source.suffix.lower() == ".npz" or (
            zipfile.is_zipfile(source) and "header.npy" in zipfile.ZipFile(source).namelist()
        )
        result = load(source, options.device) if is_saved else _solved(options, PICTURES)[1]
        if options.kind == "heatmap":
            figure = plots.heatmap(result, options.stat, shape=options.shape and tuple(options.shape))
        elif options.kind == "convergence":
            figure = plots.convergence(result)
        elif options.kind == "density":
            figure = plots.density(result, options.states)
        else:
            figure = plots.cdf(result, options.states, band=options.band)
    save_figure(figure, options.out)
    print(options.out)
    return 0


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "demo": run_demo,
    "run": run,
    "optimize": run_optimize,
    "selfcheck": run_selfcheck,
    "sweep": run_sweep,
    "plot": run_plot,
}
