"""Solving a sweep's chunks on Dask. Workers get everything in their arguments, and return records."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator
from typing import Any

import torch

from .._core.extras import require
from .._core.memory import SHARERS, cores
from .._version import __version__
from ..io.tables import Notify
from .sweep import Files, Record, Run, failure, solve_chunk

_CONNECT_SECONDS, _WATCH_SECONDS = 15, 5
#: Dask gives up a worker that is absent 15 s after it died, as one is that died twice and is still importing torch.
PATIENCE = {"distributed.deploy.lost-worker-timeout": "1 day"}


@contextlib.contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    distributed = require("distributed", "dask")
    with contextlib.ExitStack() as stack:
        stack.enter_context(require("dask", "dask").config.set(PATIENCE))
        address = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False, "allowed_failures": 1},
                env={SHARERS: str(workers)},
                memory_limit=0,  # a solve checks its own memory
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(f"no Dask scheduler answers at {scheduler}; check the address ({error})") from None
        stack.enter_context(client)
        if scheduler is None:
            client.run(_ignore_interrupts)
        yield client


@contextlib.contextmanager
def _watched(client: Any, scheduler: str | None, notify: Notify) -> Iterator[None]:
    """Say so whenever a scheduler has no workers. They may yet come, as from a queue, so the sweep waits."""
    is_over = threading.Event()

    def watch() -> None:
        had_workers = True
        with contextlib.suppress(Exception):  # a lost connection is the sweep's to report
            while not is_over.is_set():
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    notify(f"the scheduler has no workers, so the sweep waits; start one with: dask worker {scheduler}")
                had_workers = has_workers
                is_over.wait(_WATCH_SECONDS)

    if scheduler is not None:
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of the terminal. The command closes its own workers, so they need not react."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def worker_device(device: str, name: Any) -> str:
    """The workers of a local cluster are numbered, and take the GPUs in turn. Others use the first that they see."""
    if device == "cuda" and str(name).isdecimal() and torch.cuda.device_count():
        return f"cuda:{int(name) % torch.cuda.device_count()}"
    return device


def _on_worker(runs: list[Run], files: Files, device: str, threads: int | None, version: str) -> list[Record]:
    if version != __version__:
        raise ValueError(f"a worker has torchddp {__version__}, not {version}; install the same everywhere")
    if threads:
        torch.set_num_threads(threads)
    return list(solve_chunk(runs, files, worker_device(device, require("distributed", "dask").get_worker().name)))


def _copy(pairs: list[Any]) -> Files:
    return dict(pairs)


def solve_on_cluster(
    chunks: list[list[Run]], files: Files, device: str, workers: int | None, scheduler: str | None, notify: Notify
) -> Iterator[list[Record]]:
    """Each chunk's records, as they finish. Dask gives the work of a lost worker to another."""
    distributed = require("distributed", "dask")
    threads = None if scheduler else max(1, cores() // (workers or 1))
    with _client(workers, scheduler) as client, _watched(client, scheduler, notify):
        # As a task, not scattered data, the files can be sent again when the worker that held them dies.
        shared = client.submit(_copy, list(files.items()), pure=False)
        pending = {
            client.submit(_on_worker, chunk, shared, device, threads, __version__, pure=False): chunk
            for chunk in chunks
        }
        suspects: list[Run] = []
        for future in distributed.as_completed(list(pending), loop=client.loop):
            chunk = pending.pop(future)
            try:
                yield future.result()
            except distributed.KilledWorker:
                suspects += chunk
            except Exception as error:
                yield [failure(run, error) for run in chunk]
            future.release()
        # Dask also blames what only waited on a dying worker, so each suspect runs while nothing else does.
        for run in suspects:
            try:
                yield client.submit(
                    _on_worker,
                    [run],
                    client.submit(_copy, list(files.items()), pure=False),
                    device,
                    threads,
                    __version__,
                    pure=False,
                ).result()
            except distributed.KilledWorker:
                yield [failure(run, "it killed its worker, most likely by running out of memory; make it smaller")]
            except Exception as error:
                yield [failure(run, error)]
