"""Pieces of messages. Nothing here imports torch."""

import difflib
from collections.abc import Sequence


class Faults(ValueError):
    """All that is wrong with one input, a line each."""

    def __init__(self, messages: Sequence[str]) -> None:
        super().__init__(messages)
        self.messages = list(dict.fromkeys(messages))

    def __str__(self) -> str:
        return "\n".join(self.messages)


def messages_of(error: Exception) -> list[str]:
    if isinstance(error, OSError) and error.filename:
        return [f"{error.filename}: {error.strerror}"]
    return error.messages if isinstance(error, Faults) else [str(error)]


def brief(value: object) -> str:
    """`repr`, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(word: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, 1)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(known)}"


def printable(label: object) -> str:
    return "".join(char if char.isprintable() else "?" for char in str(label))
