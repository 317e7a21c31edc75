"""What the benchmarks share: timing, and printing a figure beside its target."""

import argparse
import platform
import time
import warnings
from collections.abc import Callable
from typing import TypeVar

import torch

import torchddp as ddp

T = TypeVar("T")


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu")
    return parser


def begin(device: str) -> None:
    """Name the machine. Several benchmarks run methods outside their range on purpose, so their warnings are off."""
    warnings.simplefilter("ignore", ddp.AccuracyWarning)
    warnings.filterwarnings("ignore", "Sparse")
    name = torch.cuda.get_device_name(device) if device != "cpu" else f"{platform.machine()} CPU"
    print(f"torch {torch.__version__}, {name}, {torch.get_num_threads()} threads\n")


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The best time of `repeats` runs, in seconds, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        best = min(best, time.perf_counter() - started)
    return best, result


def verdict(what: str, value: float, *, at_most: float | None = None, at_least: float | None = None) -> None:
    holds = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
    target = f"at most {at_most:g}" if at_most is not None else f"at least {at_least:g}"
    print(f"{'ok  ' if holds else 'MISS'} {what}: {value:.3g} (target: {target})", flush=True)


def peak_gigabytes() -> float:
    """The most memory that this process has held. Linux only."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
