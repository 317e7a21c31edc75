"""Using the cores without spinning on them."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from ._memory import cores

A = TypeVar("A")
B = TypeVar("B")
# Below this many elements an operation, a second thread gains little. And when another process wants the cores, each
# of thousands of such operations waits a whole time slice for a thread that is not running.
_WORTH_THREADS = 1 << 19
# Python's lock lets about this many threads of small operations run side by side.
_MAX_WORKERS = min(8, cores())
#: `threads` is how many the caller allowed, while we use one.
_spare = threading.local()


@contextlib.contextmanager
def threads_for(elements: float) -> Iterator[None]:
    """Run the block on one CPU thread if its operations are small. The caller's setting is put back."""
    before = torch.get_num_threads()
    if before == 1 or elements >= _WORTH_THREADS:
        yield
        return
    torch.set_num_threads(1)
    _spare.threads = before
    try:
        yield
    finally:
        _spare.threads = 1
        torch.set_num_threads(before)


def side_by_side(work: Callable[[A], B], items: Iterable[A], device: torch.device) -> list[B]:
    """`work` of each item, without gradients. On a CPU, whole items go to the threads, which then never spin."""
    items = list(items)
    workers = min(len(items), _MAX_WORKERS, max(torch.get_num_threads(), getattr(_spare, "threads", 1)))
    if workers < 2 or device.type != "cpu":
        return [work(item) for item in items]
    with threads_for(0):
        pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))
        try:
            return list(pool.map(torch.no_grad()(work), items))
        finally:
            pool.shutdown(cancel_futures=True)
