"""Torch laws that are given by probabilities or by logits, with all the digits of a chance near 0 or 1.

Torch derives the one from the other in the user's dtype, and clamps it. Here both come from what was given, in float64.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions.utils import probs_to_logits

from .._core.tensors import F64, to_tensor
from .law import Law, finite
from .named import named_law

# Below this chance, 1 - chance keeps fewer than ten of its digits.
_RARE = 1e-6
# With fewer rare failures than this on average, the first few counts hold all but 1e-28 of the law.
_FEW_FAILURES, _LISTED_FAILURES = 1e-3, 8


def _has_logits(source: Any, is_binary: bool) -> bool:
    """True if `source` was given logits. Torch keeps what it derives after what it was given, except in `expand`."""
    first, *others = (name for name in vars(source) if name in ("probs", "logits"))
    if first == "logits" or not others:
        return first == "logits"
    return not torch.allclose(source.logits, probs_to_logits(source.probs, is_binary), rtol=1e-6, atol=1e-6)


def binary(source: Any) -> tuple[Tensor, Tensor]:
    """`source.probs`, and 1 minus that."""
    if _has_logits(source, is_binary=True):
        logits = source.logits.to(F64)
        return logits.sigmoid(), (-logits).sigmoid()
    probs = source.probs.to(F64)
    return probs, 1 - probs


def log_odds(source: Any) -> Tensor:
    return source.logits.to(F64) if _has_logits(source, is_binary=True) else source.probs.to(F64).logit(1e-16)


def categorical(source: Any) -> Tensor:
    return source.logits.to(F64).softmax(-1) if _has_logits(source, is_binary=False) else source.probs.to(F64)


def successes(trials: Tensor, success: Tensor, failure: Tensor) -> Law:
    """The binomial law. Where failures are rare, it is they that are counted."""
    usual, is_rare = named_law("binomial", trials, success), (failure > 0) & (failure < _RARE)
    if not bool(is_rare.any()):
        return usual
    return _where(is_rare, trials - named_law("binomial", trials, failure), usual)


def failures(count: Tensor | None, success: Tensor, failure: Tensor) -> Law:
    """The failures before the `count`-th success, or the first. Where they are rare, the law is listed."""
    usual = named_law("geometric", success) if count is None else named_law("negativebinomial", count, success)
    count = to_tensor(1.0 if count is None else count, "total_count", failure.device)
    is_rare = (failure > 0) & (failure < _RARE) & (count * failure < _FEW_FAILURES)
    if not bool(is_rare.any()):
        return usual
    values = torch.arange(_LISTED_FAILURES, dtype=F64, device=failure.device)
    ratios = (count[..., None] + values[:-1]) / values[1:] * (failure * is_rare)[..., None]
    weights = torch.nn.functional.pad(ratios, (1, 0), value=1.0).cumprod(-1)
    return _where(is_rare, finite(values, weights / weights.sum(-1, keepdim=True)), usual)


def _where(mask: Tensor, chosen: Law, other: Law) -> Law:
    sides = [(side, law) for side, law in ((mask, chosen), (~mask, other)) if bool(side.any())]
    return Law([replace(part, weight=part.weight * side) for side, law in sides for part in law.parts])
