"""The `torchddp` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from .._core.text import messages_of
from .._core.warnings import AccuracyWarning
from ..io.wording import in_flags
from .parser import parse

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if runs of a sweep or the self-check failed, 2 for an error and 130 after Ctrl-C."""
    options = parse(arguments)
    from .checks import check  # after --help and --version, which need none of this

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label must not crash a console that cannot show it
    try:
        check(options)
        from .commands import COMMANDS  # which imports torch

        with warnings.catch_warnings():
            warnings.simplefilter("always", AccuracyWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {in_flags(str(message))}", file=sys.stderr
            )
            code = COMMANDS[options.command](options)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        print("interrupted" + ("; the same command resumes" if options.command == "sweep" else ""), file=sys.stderr)
        return 130
    except (OSError, ValueError, ImportError) as error:
        messages = [line for message in messages_of(error) for line in message.splitlines()]
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "memory" not in str(error):
            raise
        messages = ["the memory ran out; solve fewer states with --start, lower --size, or raise --accuracy"]
    for message in messages:
        print(f"error: {in_flags(message)}", file=sys.stderr)
    return 2
