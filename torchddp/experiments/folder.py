"""A sweep's folder. Every file in it is written atomically, so a kill at any moment leaves a state to resume from."""

import contextlib
import json
import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy
import scipy
import torch

from .._core.files import PARTIAL_SUFFIX, write_text
from .._version import __version__
from ..io.tables import write_table
from .sweep import Record, Run, Sweep, canonical

FOLDER_VERSION = 1
_FACTS = ("strategy", "particles", "iterations", "converged", "warning")


class Folder:
    def __init__(self, path: Path, sweep: Sweep) -> None:
        self.path, self.sweep, self.manifest = path, sweep, path / "sweep.json"

    def check(self) -> dict[str, Any] | None:
        """The manifest, if the folder has one. Raises if the folder holds the results of anything else."""
        if not self.manifest.exists():
            if (self.path / "results.csv").exists() or any((self.path / "runs").glob("*.json")):
                raise ValueError(f"{self.path} holds results but no sweep.json; choose another --out, or empty it")
            return None
        try:
            manifest = json.loads(self.manifest.read_bytes())
            version, old = int(manifest["version"]), manifest["identity"]
            if version > FOLDER_VERSION:
                raise NotImplementedError
            new = self.sweep.identity()
            changed = [
                key
                for key in sorted({*old["config"], *new["config"]})
                if old["config"].get(key) != new["config"].get(key)
            ]
            # A file that was missing had no results, so it may appear.
            changed += [name for name, digest in old["files"].items() if new["files"].get(name) != digest]
        except NotImplementedError:
            raise ValueError(f"{self.path} was written by a newer torchddp; upgrade") from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{self.manifest} is damaged; choose another --out, or empty the folder") from error
        if changed:
            raise ValueError(
                f"{self.path} holds a sweep with a different {' and '.join(changed)}; "
                "choose another --out, or delete the folder to start again"
            )
        return manifest

    @contextlib.contextmanager
    def opened(self, device: str) -> Iterator[None]:
        """Lock the folder and record what is about to run."""
        self.check()
        (self.path / "runs").mkdir(parents=True, exist_ok=True)
        with open(self.path / ".lock", "wb") as lock:
            if sys.platform != "win32":
                import fcntl

                # Some network file systems have no locks; atomic writes still keep the folder whole there.
                with contextlib.suppress(OSError):
                    try:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    except BlockingIOError:
                        raise ValueError(f"another sweep is running in {self.path}; wait for it, or stop it") from None
            for folder in (self.path, self.path / "runs"):
                for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
                    leftover.unlink()
            environments = (self.check() or {}).get("environments", [])
            here = {"torchddp": __version__, "torch": str(torch.__version__), "numpy": numpy.__version__}
            here |= {"scipy": scipy.__version__, "python": platform.python_version(), "device": device}
            manifest = {
                "format": "torchddp sweep",
                "version": FOLDER_VERSION,
                "seed": self.sweep.first.seed,
                "environments": environments if here in environments else [*environments, here],
                "config": self.sweep.first.model_dump(exclude_none=True) | {"sweep": self.sweep.axes},
                "identity": self.sweep.identity(),
            }
            write_text(self.manifest, json.dumps(manifest, indent=1, default=str))
            yield

    def record(self, run: Run) -> Record | None:
        """None if the run has not been tried, or its record was damaged from outside."""
        try:
            record = json.loads((self.path / "runs" / f"{run.id}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return record if isinstance(record, dict) and record.get("run") == run.id else None

    def is_done(self, run: Run) -> bool:
        """Under `minimize`, a record without a side has the CVaR of the cheapest share, and is made again."""
        record = self.record(run) or {}
        return "columns" in record and ("side" in record or not (run.config and run.config.policy.minimize))

    def store(self, record: Record) -> None:
        write_text(self.path / "runs" / f"{record['run']}.json", json.dumps(record))

    def write_tables(self) -> list[tuple[Run, str]]:
        """Write results.csv and, if any run failed, failures.csv. Returns the failures."""
        names: dict[str, None] = dict.fromkeys(("mean", "sd", "median"))
        failures, done = [], []
        for run in self.sweep.runs:
            record = self.record(run) or {"error": "it left no record"}
            if "columns" in record:
                names.update(dict.fromkeys(record["columns"]))
                done.append(run)
            else:
                failures.append((run, record["error"]))

        def rows() -> Iterator[list[Any]]:
            for run in done:
                record = self.record(run) or {}
                start, facts = [run.id, *_cells(run)], [record["facts"][name] for name in _FACTS]
                columns = [record["columns"].get(name, [None] * len(record["states"])) for name in names]
                yield from ([*start, *row, *facts] for row in zip(record["states"], *columns))

        write_table(self.path / "results.csv", ["run", *self.sweep.axes, "state", *names, *_FACTS], rows())
        if failures:
            lines = ([run.id, *_cells(run), error] for run, error in failures)
            write_table(self.path / "failures.csv", ["run", *self.sweep.axes, "error"], lines)
        else:
            (self.path / "failures.csv").unlink(missing_ok=True)
        return failures


def _cells(run: Run) -> list[Any]:
    return [canonical(value) if isinstance(value, dict | list) else value for value in run.values.values()]
