"""What each subcommand does."""

import importlib.util
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from tqdm.auto import tqdm

from .._core.extras import require
from .._core.tensors import CPU, resolve_device, whole_number
from ..experiments import selfcheck
from ..experiments.answers import CHECKPOINT_SECONDS
from ..experiments.build import settings_of, task_of
from ..experiments.cluster import solve_on_cluster
from ..experiments.config import read_toml
from ..experiments.demo import demo
from ..experiments.folder import Folder
from ..experiments.sweep import Sweep, canonical, solve_chunk
from ..io import report
from ..io.wording import in_flags
from ..solver.advice import cut_off
from ..solver.evaluate import solve
from ..solver.result import Result, load
from .files import PICTURES, check_output, config_of, is_saved, note, save_figure, with_flags
from .optimize import run_optimize
from .run import run

_LISTED = 50


def _solved(options: Namespace) -> Result:
    config, opener = config_of(options, PICTURES)
    settings = settings_of(config)
    task = task_of(config, settings, opener, note)
    result, warnings = solve(task, settings, sys.stderr.isatty(), options.checkpoint, CHECKPOINT_SECONDS)
    if remark := cut_off(task, settings):
        note(remark)
    for warning in warnings:
        print(f"warning: {in_flags(warning)}", file=sys.stderr)
    return result


def run_demo(options: Namespace) -> int:
    for family in ("normal", "cauchy"):
        print(demo(family, options.device, options.dtype), flush=True)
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
                solve_on_cluster(chunks, sweep.files, device, workers, options.scheduler, note)
                if on_cluster
                else solved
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
        result = load(source, options.device) if is_saved(source) else _solved(options)
        if options.kind == "heatmap":
            minimize = (
                bool(options.minimize)
                if is_saved(source)
                else config_of(options, PICTURES, notify=lambda _: None)[0].policy.minimize
            )
            figure = plots.heatmap(
                result, options.stat, shape=options.shape and tuple(options.shape), minimize=minimize
            )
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
