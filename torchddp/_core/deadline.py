"""A time limit that long loops look at, so that it holds within a step too."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

_END = ContextVar("deadline", default=math.inf)


class TimeIsUp(Exception):
    pass


@contextlib.contextmanager
def deadline(seconds: float) -> Iterator[None]:
    token = _END.set(time.perf_counter() + seconds)
    try:
        yield
    finally:
        _END.reset(token)


def check_time() -> None:
    """Call it only where no record of progress is half updated."""
    if time.perf_counter() > _END.get():
        raise TimeIsUp
