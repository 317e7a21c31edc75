"""Pieces of messages. Nothing here imports torch."""

import difflib
from collections.abc import Sequence


def brief(value: object) -> str:
    """`repr`, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(word: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, 1)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(known)}"
