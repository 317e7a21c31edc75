"""Checks on the pieces of a model."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import brief, first, to_tensor, without_rounding
from ..rewards.table import Rewards
from .sums import SUM_TOLERANCE

# The (S, A) table of which actions exist must fit; a larger one means that labels were passed as indices.
MAX_PAIRS = 1 << 31


def check_gamma(gamma: Any) -> Tensor:
    value = to_tensor(gamma, "gamma")
    if value.numel() != 1 or not 0 <= float(value.detach()) <= 1:
        raise ValueError(f"gamma is {brief(gamma)}; it must be one number from 0 to 1")
    return value.reshape(())


def check_indices(value: Any, name: str, device: torch.device | None) -> Tensor:
    is_whole = isinstance(value, Tensor) and value.dtype == torch.long
    numbers = value.to(device or value.device) if is_whole else to_tensor(value, name, device).detach()
    if numbers.dim() != 1:
        raise ValueError(f"{name} has shape {tuple(numbers.shape)}; it must be a flat list of indices")
    bad = ~((numbers >= 0) & (numbers < MAX_PAIRS) & (is_whole or numbers == numbers.floor()))
    if bool(bad.any()):
        index = first(bad)
        raise ValueError(f"{name}[{index}] is {float(numbers[index]):g}; it must be an index 0, 1, 2, ...")
    return numbers.long()


def terminal_mask(terminal: Any, states: int, device: torch.device) -> Tensor:
    """From indices or from a boolean mask."""
    mask = torch.zeros(states, dtype=torch.bool, device=device)
    if terminal is None:
        return mask
    if isinstance(terminal, set | frozenset):
        terminal = sorted(terminal)
    values = torch.atleast_1d(to_tensor(terminal, "terminal", device))
    if (terminal.dtype == torch.bool) if isinstance(terminal, Tensor) else (np.asarray(terminal).dtype == bool):
        if values.shape != (states,):
            raise ValueError(f"the terminal mask has shape {tuple(values.shape)}; it needs ({states},)")
        return values > 0
    indices = check_indices(
        torch.where((values < 0) & (values >= -states), values + states, values), "terminal", device
    )
    if bool((indices >= states).any()):
        raise ValueError(f"terminal names state {int(indices.max())}, but the states are 0 to {states - 1}")
    if len(indices) == states > 2 and int(indices.max()) <= 1:
        raise ValueError("terminal looks like a mask of 0 and 1; pass booleans, or the indices of the terminal states")
    return mask.index_fill_(0, indices, True)


def check_probabilities(prob: Tensor, place: Callable[[int], str]) -> Tensor:
    """`prob`, without the negative rounding errors that 1 - 0.8 - 0.2 leaves."""
    prob = without_rounding(prob)
    bad = ~((prob >= 0) & prob.isfinite())
    if bool(bad.any()):
        index = first(bad)
        raise ValueError(
            f"{place(index)}: the probability is {float(prob.detach().reshape(-1)[index]):g}; it must be from 0 to 1"
        )
    return prob


def check_sums(
    sums: Tensor, counted: Tensor, place: Callable[[int], str], mend: Callable[[int], str] | None = None
) -> None:
    bad = counted & ((sums - 1).abs() > SUM_TOLERANCE)
    if bool(bad.any()):
        index = first(bad)
        total = float(sums.detach().reshape(-1)[index])
        raise ValueError(
            f"{place(index)}: probabilities sum to {total:.7g}; {mend(index) if mend else 'make them sum to 1'}"
        )


def check_rewards(rewards: Rewards, place: Callable[[int], str]) -> None:
    usable = rewards.loc.isfinite() & rewards.shapes.isfinite().all(1)
    if not bool(usable.all()):
        raise ValueError(f"{place(first(~usable))}: the reward is NaN or infinite; give a finite number")
    if rewards.loc.device.type != "cpu":  # where a law's parameters were not checked when it was made
        usable = ~rewards.quantile(0.5).isnan()
        if not bool(usable.all()):
            raise ValueError(f"{place(first(~usable))}: the reward law has invalid parameters")
    usable = (rewards.scale > 0) & rewards.scale.isfinite()
    if not bool(usable.all()):
        index = first(~usable)
        raise ValueError(f"{place(index)}: the reward's scale is {rewards.scale[index]:g}; it must be above 0")


def index_labels(labels: Sequence[Hashable]) -> dict[Hashable, int]:
    """Number labels in order of appearance; the labels 0..n-1 keep their own number."""
    distinct = list(dict.fromkeys(labels))
    if set(distinct) == set(range(len(distinct))):
        distinct = list(range(len(distinct)))
    return {label: index for index, label in enumerate(distinct)}


def mend_for_endless(is_continuous: bool) -> str:
    """What to do where the return does not exist, because an episode may go on for ever."""
    if is_continuous:
        return "make a state terminal, or build the model with step= and then give horizon="
    return "lower gamma, or give a finite horizon with horizon="
