"""Numbers as people write them in a cell: 0.25, 0,25, 1/4, 25%, $1,234.50."""

import math
import re
import unicodedata
from collections.abc import Iterable

from .._core.text import brief

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([ '{other}])\d{{3}}(\1\d{{3}})*(\{mark}\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_NEGATIVE = re.compile(
    r"\( ?([\d.,][\d.,' ]*(?:[eE][-+]?\d+)?%?) ?\)|([\d.,][\d.,' ]*(?:[eE][-+]?\d+)?%?) ?-", re.ASCII
)
_CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₫฿]|USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR"
_AMOUNT = r"[-+(]?[\d.,][\d.,' ]*\)?-?"
_MONEY = re.compile(rf"([-+(]? ?)({_CURRENCY}) *({_AMOUNT}|-)|({_AMOUNT}?) ?({_CURRENCY})([-)]?)")
_SHARES = {r"%|\bper ?cent|\bpct\b|\bper hundred\b(?! thousand)": 100, r"‰|\bper ?mille\b|\bper thousand\b": 1000}
_SHARES |= {r"\bper hundred thousand\b": 10**5, r"\bper million\b": 10**6}
_MINUS_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})


def tidy(text: str) -> str:
    """Plain spaces, digits and minus signs for their typographic forms, and an amount without its currency."""
    text = _plain(text)
    is_plain = (text[:1].isdigit() and text[-1].isdigit()) or text[:1].islower()
    if not is_plain and (money := _MONEY.fullmatch(text)):
        # Accountants write 0 as a dash.
        text = "0" if money[3] == "-" else money[1].strip() + money[3] if money[2] else money[4].strip() + money[6]
    return _signed(text)


def currencies_of(cells: Iterable[str]) -> dict[str, str]:
    """Each currency among the amounts of money in `cells`, with one that has it."""
    found = (_MONEY.fullmatch(_plain(cell)) for cell in cells if not cell[:1].islower())
    return {money[2] or money[5]: money[0] for money in found if money}


def share_of(heading: str) -> int:
    """What the numbers under `heading` are counted in: 100 for "% a year", 1000 for "per 1,000 hours", else 1."""
    if found := re.search(r"(?i)(?:\bper|/) ?(10{0,9}(?:[,.'\s]000)*)(?!\d)(k\b)?", heading):
        return int(re.sub(r"\D", "", found[1])) * (1000 if found[2] else 1)
    return next((share for words, share in _SHARES.items() if re.search(words, heading, re.IGNORECASE)), 1)


def _plain(text: str) -> str:
    if text.isascii():
        return text.strip()
    # Normalising would turn 10³ into 103 and 1½ into 11/2, so those stay, and are refused.
    kept = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return "".join(kept).translate(_MINUS_SIGNS).strip()


def _signed(text: str) -> str:
    """Accountants write a negative number as (2400.5) or 2400.5-."""
    negative = _NEGATIVE.fullmatch(text) if text.endswith((")", "-")) else None
    return f"-{(negative[1] or negative[2]).strip()}" if negative else text


def _with_mark(text: str, mark: str) -> float | None:
    """`text` read with the decimal mark `mark`; None if it is no number that way."""
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    if mark == ",":
        text = "?" if "." in text else text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    marks: set[str] = set()
    for cell in cells:
        if (("." in cell and "." not in marks) or ("," in cell and "," not in marks)) and not cell[0].islower():
            text = tidy(cell).rstrip("% ")
            readable = [mark for mark in ".," if _with_mark(text, mark) is not None]
            marks.update(readable if len(readable) == 1 else ())
    return marks


def parse_number(text: str, decimal: str | None) -> float:
    """`decimal` settles what 1.234 and 1,234 mean; where it is None, those are refused."""
    text = tidy(text)
    top, slash, bottom = text.removesuffix("%").partition("/")
    value = _unambiguous(top.strip(), decimal, text)
    if slash:
        divisor = _unambiguous(bottom.strip(), decimal, text)
        if divisor == 0:
            raise ValueError(f"{brief(text)} divides by 0")
        value /= divisor
    if not math.isfinite(value):
        raise ValueError(f"{brief(text)} is too large a number")
    return value / 100 if text.endswith("%") else value


def _unambiguous(text: str, decimal: str | None, cell: str) -> float:
    dot, comma = _with_mark(text, "."), _with_mark(text, ",")
    if dot is None or comma is None or dot == comma:
        if (value := comma if dot is None else dot) is not None:
            return value
        raise ValueError(
            f"{brief(cell)} is not a number; write it like -1.5, 1/3 or 25%" if cell else "the cell is empty"
        )
    if decimal is None:
        raise ValueError(
            f"{brief(cell)} may mean {dot:g} or {comma:g}; say which decimal mark the file uses, with --decimal "
            "(in a config: decimal in [model])"
        )
    return dot if decimal == "." else comma
