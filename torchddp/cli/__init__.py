"""The `torchddp` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from .._core.warnings import AccuracyWarning
from .parser import build_parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if runs of a sweep or the self-check failed, 2 for an error and 130 after Ctrl-C."""
    options = build_parser().parse_args(arguments)
    from .commands import COMMANDS  # after --help and --version, since it imports torch

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label must not crash a console that cannot show it
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", AccuracyWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            code = COMMANDS[options.command](options)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        print("interrupted" + ("; the same command resumes" if options.command == "sweep" else ""), file=sys.stderr)
        return 130
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except (ValueError, ImportError) as error:
        message = str(error)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "memory" not in str(error):
            raise
        message = "the memory ran out; solve fewer states with --start, lower --size, or raise --accuracy"
    print(f"error: {message}", file=sys.stderr)
    return 2
