"""The library's warnings."""

import contextlib
import contextvars
import inspect
import os
import warnings
from collections.abc import Iterator
from types import FrameType


class AccuracyWarning(UserWarning):
    """A result is less accurate than its user would assume. The message says what to change."""


def note(message: str) -> None:
    """Warn that an input may not mean what its author thinks."""
    warn(message, UserWarning)


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the caller's line, however deep the library is."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = inspect.currentframe()
    level = 1
    # Decorators put frames of Python's and torch's contextlib between ours.
    while frame is not None and (
        (name := frame.f_code.co_filename).startswith(package) or name.endswith("contextlib.py")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


are_tails_quiet = contextvars.ContextVar("are_tails_quiet", default=False)


@contextlib.contextmanager
def far_tails_quietly() -> Iterator[None]:
    """For work that needs a CDF only to its absolute accuracy."""
    token = are_tails_quiet.set(True)
    try:
        yield
    finally:
        are_tails_quiet.reset(token)
