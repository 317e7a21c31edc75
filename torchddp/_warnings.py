"""The library's one warning."""

import os
import sys
import warnings
from types import FrameType


class AccuracyWarning(UserWarning):
    """A result is less accurate than its user would assume. The message says what to change."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's line, however deep the library is."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
