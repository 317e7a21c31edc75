"""Using the cores without spinning on them."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import torch

from .memory import cores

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


def _workers(device: torch.device) -> int:
    allowed = max(torch.get_num_threads(), getattr(_spare, "threads", 1))
    return min(_MAX_WORKERS, allowed) if device.type == "cpu" else 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """The other threads. They stay, asleep, since starting one takes as long as many a piece of work."""
    count = _MAX_WORKERS - 1
    pool, ready = ThreadPoolExecutor(count, "torchddp"), threading.Barrier(count)

    def start(_: int) -> None:
        torch.get_num_threads()  # a thread's first call would undo the setting
        torch.set_num_threads(1)
        ready.wait()

    before = torch.get_num_threads()
    list(pool.map(start, range(count)))
    torch.set_num_threads(before)  # what new threads of the caller's begin with
    return pool


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def one_ahead(work: Callable[[A], B], items: Iterable[A], device: torch.device) -> Iterator[B]:
    """`work` of each item, without gradients. If a CPU thread is spare, it does the next while the caller uses one."""
    items = list(items)
    if len(items) < 3 or _workers(device) <= torch.get_num_threads():
        yield from map(work, items)
        return
    # With one more waiting, the thread need not be woken for each.
    ready = collections.deque(_pool().submit(torch.no_grad()(work), item) for item in items[:2])
    for item in items[2:]:
        found = ready.popleft().result()
        ready.append(_pool().submit(torch.no_grad()(work), item))
        yield found
    while ready:
        yield ready.popleft().result()


def side_by_side(work: Callable[[A], B], items: Iterable[A], device: torch.device) -> list[B]:
    """`work` of each item, without gradients. On a CPU, whole items go to the threads, which then never spin."""
    items = list(items)
    if (workers := min(len(items), _workers(device))) < 2:
        return [work(item) for item in items]
    found, waiting = dict[int, B](), collections.deque(enumerate(items))

    def take_turns() -> None:
        try:
            with torch.no_grad():
                while True:
                    try:
                        index, item = waiting.popleft()
                    except IndexError:
                        return
                    found[index] = work(item)
        finally:
            waiting.clear()

    with threads_for(0):
        # Each thread gets the caller's context, which holds its deadline.
        others = [_pool().submit(contextvars.copy_context().run, take_turns) for _ in range(workers - 1)]
        spare, _spare.threads = getattr(_spare, "threads", 1), 1
        try:
            take_turns()
        finally:
            _spare.threads = spare
            # A thread that has not begun is busy with another caller's work, and nothing is left for it.
            others = [other for other in others if not other.cancel()]
            wait(others)
        for other in others:
            other.result()
    return [found[index] for index in range(len(items))]
