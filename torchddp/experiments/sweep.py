"""A grid over config values: its runs, and how a chunk of them is solved."""

import hashlib
import itertools
import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._core.tensors import brief
from .._core.warnings import AccuracyWarning
from ..io.report import Summary, summarise
from ..io.tables import MAX_TABLE_BYTES, read_bytes
from ..solver.advice import cut_off
from ..solver.arguments import Settings, Task
from ..solver.many import solve_many
from ..solver.result import Result
from .answers import answers_of, asked_of
from .build import settings_of, task_of
from .config import Config, UnknownKey, expanded, validated, with_value

MAX_RUNS = 100_000
# Runs that can be batched are solved this many together, unless their states exceed the second figure. Chunks
# depend on the config alone, so the table is the same however a sweep is spread or interrupted.
_CHUNK_RUNS, _CHUNK_STATES, _AUTO_CHUNKS = 64, 100_000, 8
#: The content of each file that the config names, or why it could not be read.
Files = dict[str, bytes | str]
Record = dict[str, Any]


@dataclass(frozen=True)
class Run:
    id: str
    values: dict[str, Any]
    #: None if these values make the config invalid, as `error` then says.
    config: Config | None
    error: str = ""


def canonical(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=str, ensure_ascii=False)


def _axes(table: Any, name: str, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    if not isinstance(table, dict) or not table:
        raise ValueError(f'{name}: a sweep needs a [sweep] table with lists, such as "model.gamma" = [0.9, 0.99]')
    for key, values in table.items():
        if isinstance(values, dict):
            yield from _axes(values, name, f"{prefix}{key}.")
        elif not isinstance(values, list) or not values or len(set(map(canonical, values))) < len(values):
            raise ValueError(f"{name}: sweep.{prefix}{key} is {brief(values)}; give a list of distinct values")
        else:
            yield prefix + key, values


class Sweep:
    """Every combination of the lists in `[sweep]`, the last varying fastest."""

    def __init__(self, raw: dict[str, Any], path: Path) -> None:
        self.raw, name = raw, str(path)
        self.axes = dict(_axes(raw.get("sweep"), name))
        if (count := math.prod(map(len, self.axes.values()))) > MAX_RUNS:
            raise ValueError(f"{name}: the sweep has {count} runs; the limit is {MAX_RUNS}, so split it")
        base = {key: value for key, value in raw.items() if key != "sweep"}
        for key in self.axes:
            if key.startswith("parameters.") and key[11:] not in base.get("parameters", {}):
                raise UnknownKey(f"{name}: the sweep varies {key}, which [parameters] does not have; add it there")
            if key in ("compute", "compute.device"):
                raise ValueError(f"{name}: a sweep runs on one kind of device; vary compute.dtype or compute.kernel")
        stem = hashlib.sha256(canonical({**base, "compute": _without_device(base)}).encode()).hexdigest()
        self.runs = [
            _run(base, stem, dict(zip(self.axes, values)), name) for values in itertools.product(*self.axes.values())
        ]
        configs = [run.config for run in self.runs if run.config]
        if not configs:
            raise ValueError(self.runs[0].error)
        self.first = configs[0]
        names = {
            file
            for config in configs
            for file in (config.model.csv, config.model.storm, config.policy.file)
            if file is not None
        }
        self.files: Files = {file: _content(path.parent / file) for file in sorted(names)}

    def identity(self) -> dict[str, Any]:
        """What must be the same for results to belong together. The device may change."""
        config = self.raw | {"sweep": [list(axis) for axis in self.axes.items()], "compute": _without_device(self.raw)}
        files = {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items() if isinstance(data, bytes)}
        return json.loads(canonical({"config": config, "files": files}))

    def chunks(self) -> list[list[Run]]:
        groups: dict[Any, list[Run]] = {}
        for run in self.runs:
            groups.setdefault(_batch_key(run), []).append(run)
        chunks = []
        for runs in groups.values():
            # Auto may have to solve a chunk's runs one by one, so there are enough chunks to spread over workers.
            is_auto = runs[0].config is not None and runs[0].config.method.name == "auto"
            size = max(1, min(_CHUNK_RUNS, len(runs) // _AUTO_CHUNKS)) if is_auto else _CHUNK_RUNS
            chunks += [runs[i : i + size] for i in range(0, len(runs), size)]
        return chunks


def _without_device(raw: dict[str, Any]) -> Any:
    compute = raw.get("compute", {})
    return {key: value for key, value in compute.items() if key != "device"} if isinstance(compute, dict) else compute


def _run(base: dict[str, Any], stem: str, values: dict[str, Any], name: str) -> Run:
    identifier = "r" + hashlib.sha256((stem + canonical(values)).encode()).hexdigest()[:12]  # the r keeps it text
    for key in sorted(values, key=lambda key: key.count(".")):  # whole sections first, then keys within them
        try:
            base = expanded(with_value(base, key, values[key]))
        except UnknownKey as error:
            raise UnknownKey(f"{name}: cannot sweep {key[:200]}: {error}") from None
    try:
        return Run(identifier, values, validated(base, name))
    except UnknownKey:
        raise
    except ValueError as error:
        return Run(identifier, values, None, str(error))


def _content(path: Path) -> bytes | str:
    try:
        return read_bytes(path, MAX_TABLE_BYTES)
    except (OSError, ValueError) as error:
        return f"{path}: {error.strerror}" if isinstance(error, OSError) else str(error)


def _batch_key(run: Run) -> Any:
    config = run.config
    if config is None or config.has_laws or config.stop.tol or config.stop.time_limit:
        return run.id
    if config.method.name == "auto" and (config.method.size or config.stop.horizon or config.stop.iterations):
        return run.id
    return config.method, config.stop, config.compute


def failure(run: Run, error: BaseException | str) -> Record:
    plain = isinstance(error, ValueError | ImportError | str)
    return {"run": run.id, "error": str(error) if plain else f"{type(error).__name__}: {error}"}


def solve_chunk(runs: list[Run], files: Files, device: str) -> Iterator[Record]:
    """A record for each run. Nothing here touches a disk, and a run that fails does not take others with it."""

    def opener(name: str) -> bytes:
        if isinstance(content := files[name], str):
            raise ValueError(content)
        return content

    waiting: list[tuple[Run, Task, list[str]]] = []
    for run in runs:
        try:
            if run.config is None:
                raise ValueError(run.error)
            notes: list[str] = []
            settings = settings_of(run.config, device)
            if run.config.has_laws:
                (answer,) = answers_of([("", run.config)], settings, opener, notes.append)
                yield _record(run, answer.result, [*answer.warnings, *notes], answer.summary)
            else:
                task = task_of(run.config, settings, opener, notes.append)
                waiting.append((run, task, [*notes, *filter(None, [cut_off(task, settings)])]))
        except Exception as error:
            yield failure(run, error)
        if waiting and (run is runs[-1] or sum(task.edges.rows for _, task, _ in waiting) > _CHUNK_STATES):
            yield from _solve_together(waiting, settings)
            waiting = []


def _solve_together(entries: list[tuple[Run, Task, list[str]]], settings: Settings) -> Iterator[Record]:
    left = dict(enumerate(entries))
    try:
        for index, (result, doubts) in solve_many([task for _, task, _ in entries], settings):
            record = _record(entries[index][0], result, [*doubts, *entries[index][2]])
            del left[index]
            yield record
    except Exception as error:
        if len(entries) == 1:
            yield failure(left.pop(0)[0], error)
    for entry in left.values():
        yield from _solve_together([entry], settings)


def _record(run: Run, result: Result, notes: list[str], summary: Summary | None = None) -> Record:
    assert run.config is not None
    with warnings.catch_warnings(record=True) as far:
        warnings.simplefilter("always", AccuracyWarning)
        summary = summary or summarise(result, asked_of(run.config))
    facts = {"strategy": result.strategy, "particles": result.returns.size, "iterations": result.iterations}
    facts |= {
        "converged": result.converged,
        "warning": " ".join([*notes, *(str(x.message) for x in far), *summary.notes]),
    }
    return {
        "run": run.id,
        "states": summary.states,
        "columns": summary.columns,
        "facts": facts,
        "side": summary.asked.side,
    }
