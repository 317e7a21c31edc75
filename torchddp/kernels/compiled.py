"""Loading the compiled loops. Each is compiled once and cached on disk; where that fails, the torch version runs."""

import contextlib
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import CPU
from .._core.threads import side_by_side

#: Takes arrays and numbers, as the signature in its module says.
Loop = Callable[..., Any]
#: The floats in one of `loops/vectors.py`.
WIDTH = 8
_WORTH_THREADS, _LEAST_PIECES, _MOST_A_PIECE = 1 << 16, 4, 1 << 19

_lock = threading.Lock()
_loaded: dict[tuple[str, str], Loop | None] = {}
_said: set[str] = set()
_whole_table = ContextVar("whole_table", default=0)


def loop(module: str, name: str, like: Tensor) -> Loop | None:
    """The function `name` of `loops/<module>.py`. None if `like` is not on the CPU, or if Numba does not work."""
    if like.device.type != "cpu":
        return None
    if (module, name) in _loaded:
        return _loaded[module, name]
    with _lock:
        if (module, name) not in _loaded:
            try:
                _loaded[module, name] = _built(module, name)
            except Exception as error:  # a broken Numba or LLVM may raise anything
                reason = str(error).partition("\n")[0]
                _say(f"Numba does not work here ({type(error).__name__}: {reason}), so large solves are slower")
                _loaded[module, name] = None
        return _loaded[module, name]


def table_loop(module: str, name: str, table: Tensor) -> Loop | None:
    """`loop`, if `table` is large enough to repay loading it, or is a piece of one that is."""
    is_large = max(table.numel(), _whole_table.get()) >= LIMITS.plain_table_entries
    return loop(module, name, table) if is_large and not table.requires_grad else None


@contextlib.contextmanager
def pieces_of(entries: int) -> Iterator[None]:
    """The tables within the block are pieces of one with so many `entries`."""
    token = _whole_table.set(max(entries, _whole_table.get()))
    try:
        yield
    finally:
        _whole_table.reset(token)


def array(tensor: Tensor) -> np.ndarray:
    """In one piece, and without a copy if it is."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def table(tensor: Tensor) -> np.ndarray:
    """In float64, with each row in one piece."""
    own = (tensor.detach() if tensor.requires_grad else tensor).numpy()
    return own if own.dtype == np.float64 and own.strides[-1] == own.itemsize else np.array(own, np.float64, order="C")


def whole_vectors(count: int) -> int:
    return count + -count % WIDTH


def padded(values: np.ndarray, size: int) -> np.ndarray:
    """With zeros up to `size` along the last axis, so that a loop may read whole vectors."""
    out = np.zeros((*values.shape[:-1], size), values.dtype)
    out[..., : values.shape[-1]] = values
    return out


def over_rows(function: Loop, rows: int, work: float, *arguments: object, is_timed: bool = False) -> list[Any]:
    """`function(first, last, *arguments)` on pieces of the rows, side by side if the `work` in elements is large.

    If it `is_timed`, the time limit is looked at between pieces.
    """
    pieces = min(rows, 1 if work < _WORTH_THREADS else max(_LEAST_PIECES, int(work // _MOST_A_PIECE)))

    def run(piece: int) -> object:
        if is_timed:
            check_time()
        return function(rows * piece // pieces, rows * (piece + 1) // pieces, *arguments)

    return side_by_side(run, range(pieces), CPU)


def _built(module: str, name: str) -> Loop | None:
    import numba
    from numba.core import event

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None

    class Announcer(event.Listener):
        def on_start(self, _: event.Event) -> None:
            _say("compiling loops for this CPU, which takes some seconds; they are cached for later runs")

        def on_end(self, _: event.Event) -> None:
            pass

    source = importlib.import_module(f"{__package__}.loops.{module}")
    function, options = getattr(source, name), {"nogil": True, **source.OPTIONS}
    try:
        with event.install_listener("numba:compile", Announcer()):
            return numba.njit(source.SIGNATURES[name], cache=True, **options)(function)
    except numba.core.errors.NumbaError:
        raise
    except Exception:  # there is no folder to write to, or the cache is damaged
        _say("compiled loops cannot be cached; set NUMBA_CACHE_DIR to an empty folder that you can write to")
        return numba.njit(source.SIGNATURES[name], **options)(function)


def _say(message: str) -> None:
    if message not in _said:
        _said.add(message)
        print(f"torchddp: {message}", file=sys.stderr)
