"""Keeping small work on one thread."""

import contextlib
from collections.abc import Iterator

import torch

# Below this many elements an operation, a second thread gains little. And when another process wants the cores, each
# of thousands of such operations waits a whole time slice for a thread that is not running.
_WORTH_THREADS = 1 << 19


@contextlib.contextmanager
def threads_for(elements: float) -> Iterator[None]:
    """Run the block on one CPU thread if its operations are small. The caller's setting is put back."""
    before = torch.get_num_threads()
    if before == 1 or elements >= _WORTH_THREADS:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
