"""How much memory and how many cores this process may use, and going on when the memory runs out."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import torch

A = TypeVar("A")
B = TypeVar("B")
#: How many processes share the machine's memory. The workers of a sweep are told through the environment.
SHARERS = "TORCHDDP_WORKERS"


def _cgroup_folders(controller: str, root: Path) -> Iterator[Path]:
    """This process's own group and all above it, in both versions of cgroups. A limit at any level binds."""
    paths = {"": "/", controller: "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= {name: path for name in controllers.split(",") if name in paths}
    for name, path in paths.items():
        own = Path(path.lstrip("/"))
        yield from (root / "sys/fs/cgroup" / name / part for part in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def host_memory(root: Path = Path("/")) -> int:
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [16 << 30]  # no sysconf on Windows
    for folder in _cgroup_folders("memory", root):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits)


def cores(root: Path = Path("/")) -> int:
    """Within this process's affinity and its CPU quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu", root):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us") + _numbers(
            folder / "cpu.cfs_period_us"
        )
        if len(quota) == 2 and min(quota) > 0:
            count = min(count, max(1, quota[0] // quota[1]))
    return count


def total_memory(device: torch.device) -> int:
    """The bytes that this process can still count on. On a GPU: what is free, and what torch has cached."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    sharers = os.environ.get(SHARERS, "")
    return _HOST_MEMORY // (max(1, int(sharers)) if sharers.isdecimal() else 1)


_HOST_MEMORY = host_memory()


def check_memory(needed: float, device: torch.device, what: str, mend: str) -> None:
    if needed > (memory := total_memory(device)):
        raise ValueError(f"{what} needs about {needed / 1e9:.3g} GB, but {device} has {memory / 1e9:.3g} GB; {mend}")


class OutOfMemory(torch.OutOfMemoryError, MemoryError):
    """Caught by whoever catches torch's error or Python's."""


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)


def halving(work: Callable[[Sequence[A]], list[B]], items: Sequence[A]) -> list[B]:
    """`work(items)`; or, if the memory runs out, the same for each half."""
    try:
        return work(items)
    except (MemoryError, RuntimeError) as error:
        if len(items) == 1 or not is_out_of_memory(error):
            raise
    # Outside the handler, the failed attempt's tensors are free.
    return halving(work, items[: len(items) // 2]) + halving(work, items[len(items) // 2 :])
