"""A model from logged transitions, and the models that the same log might as well have come from."""

import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.labels import plain
from .._core.tensors import CPU, brief, first, to_tensor
from ..rewards.convert import law
from . import checks
from .adapters import EdgeData
from .edges import Edges

#: A state and action that was seen fewer times is named as rare.
RARE = 10
_MAX_NAMED = 8


def _labels(column: Any, name: str) -> list[Hashable]:
    """A row of a two-dimensional array is a tuple."""
    if isinstance(column, str) or not isinstance(column, Iterable):
        raise ValueError(f"{name} is {brief(column)}; it must have an entry for each logged step")
    values = column.tolist() if hasattr(column, "tolist") else [plain(value) for value in column]
    values = [
        tuple(x.tolist() if hasattr(x, "tolist") else x) if isinstance(x, list | np.ndarray | Tensor) else x
        for x in values
    ]
    try:
        distinct = set(values)
    except TypeError as error:
        raise ValueError(f"the labels in {name} must be hashable ({error}); use tuples") from None
    if missing := [x for x in distinct if x is None or type(x).__name__ == "NAType" or x != x]:
        row = next(row for row, x in enumerate(values) if any(x is gap for gap in missing))
        raise ValueError(f"{name}[{row}] is missing; fill it in, or drop that step")
    # A column of whole numbers often arrives as floats.
    is_whole = all(isinstance(x, float) and x.is_integer() for x in distinct)
    return [int(x) for x in values] if is_whole else values


def _numbered(labels: Sequence[Hashable]) -> dict[Hashable, int]:
    """Numbers in ascending order, and other labels as they appear."""
    distinct: list[Any] = list(dict.fromkeys(labels))
    is_numeric = all(isinstance(label, numbers.Real) for label in distinct)
    return {label: index for index, label in enumerate(sorted(distinct) if is_numeric else distinct)}


def counted(
    state: object, action: object, next_state: object, reward: object, done: object, terminal: Iterable[Hashable]
) -> EdgeData:
    """An edge for each distinct logged step, whose `prob` is its count."""
    here, later = _labels(state, "state"), _labels(next_state, "next_state")
    chosen = [0] * len(here) if action is None else _labels(action, "action")
    paid = to_tensor(reward, "reward", CPU).detach()
    flags = torch.zeros(len(here)) if done is None else to_tensor(done, "done", CPU)
    if not here:
        raise ValueError("the log is empty; give at least one step")
    shapes = {"action": (len(chosen),), "next_state": (len(later),), "reward": paid.shape, "done": flags.shape}
    for name, shape in shapes.items():
        if tuple(shape) != (len(here),):
            raise ValueError(f"{name} has shape {tuple(shape)}; it needs ({len(here)},), one entry a logged step")
    if not bool(paid.isfinite().all()):
        raise ValueError(
            f"reward[{(row := first(~paid.isfinite()))}] is {float(paid[row])}; fill it in, or drop that step"
        )
    if not bool(((flags == 0) | (flags == 1)).all()):
        raise ValueError("done must hold booleans, or 0 and 1")
    states, actions = _numbered([*here, *later]), _numbered(chosen)
    if len(states) * len(actions) > checks.MAX_PAIRS:
        raise ValueError(f"{len(states)} states times {len(actions)} actions is too many; round them into fewer")
    ends = [terminal] if isinstance(terminal, str) else list(terminal)
    if unknown := [label for label in ends if label not in states]:
        raise ValueError(f"terminal names {unknown[0]!r}, which is not a state of the log")
    source, choice, target = (
        np.fromiter(map(index.__getitem__, labels), np.int64)
        for index, labels in ((states, here), (actions, chosen), (states, later))
    )
    columns = [source, choice, target, flags.numpy() > 0, paid.numpy()]
    order = np.lexsort(columns[::-1])
    starts = np.flatnonzero(np.r_[True, np.any([x[order][1:] != x[order][:-1] for x in columns], axis=0)])
    edge_state, edge_action, edge_target, is_done, rewards = (torch.from_numpy(x[order[starts]]) for x in columns)
    data = EdgeData(
        list(states),
        list(actions),
        edge_state,
        edge_action,
        edge_target,
        to_tensor(np.diff(np.r_[starts, len(order)]), "the counts"),
        is_done,
        law(rewards),
        torch.arange(len(starts), device=CPU),
        checks.terminal_mask([states[label] for label in ends], len(states), CPU),
    )
    _check_left(data, is_done)
    return data


def _check_left(data: EdgeData, is_done: Tensor) -> None:
    is_left = data.terminal.index_fill(0, data.state, True)
    stuck = data.next_state[~is_left[data.next_state] & ~is_done & ~data.terminal[data.state]].unique().tolist()
    if stuck:
        raise ValueError(
            f"the log enters but never leaves "
            f"{_some([f'state {data.states[x]!r}' for x in stuck[:_MAX_NAMED]], len(stuck))}, "
            "so the return there is unknown; mark the steps into it as done, list it under terminal=, or drop them"
        )


def _some(names: Sequence[str], count: int) -> str:
    return "; ".join(names) + (f"; and {count - len(names)} more" if count > len(names) else "")


def visits_of(data: EdgeData) -> Tensor:
    """How often each state and action (S, A) was seen."""
    visits = torch.zeros(len(data.states), len(data.actions), dtype=torch.long, device=CPU)
    return visits.index_put_((data.state, data.action), data.prob.long(), accumulate=True)


def thin_spots(data: EdgeData, visits: Tensor) -> str | None:
    """What to say of the pairs that were seen rarely or never."""
    is_live, parts = ((visits.sum(1) > 0) & ~data.terminal)[:, None], []
    for is_thin, words in (
        (is_live & (visits == 0), "never seen, and so not available"),
        (is_live & (visits > 0) & (visits < RARE), f"seen fewer than {RARE} times"),
    ):
        pairs = is_thin.nonzero()[visits[is_thin].argsort(stable=True)]
        names = [
            f"state {data.states[x]!r}, action {data.actions[y]!r}"
            + (f" ({int(visits[x, y])})" if visits[x, y] else "")
            for x, y in pairs[:_MAX_NAMED].tolist()
        ]
        parts += [f"{words}: {_some(names, len(pairs))}"] if names else []
    return (
        f"{'. Also '.join(parts)}. mdp.visits has every count, and mdp.resample shows what they leave open"
        if parts
        else None
    )


def redrawn(pairs: Edges, visits: Tensor, draws: int, seed: int) -> Tensor:
    """Probabilities (draws, E) by the Bayesian bootstrap (Rubin, 1981).

    Each logged step weighs Exponential(1), so an edge that was seen n times weighs Gamma(n).
    """
    counts = (pairs.prob.detach() * visits.reshape(-1)[pairs.source]).round().cpu().numpy()
    drawn = np.random.default_rng(seed).standard_gamma(counts, (draws, len(counts)))
    weights = to_tensor(drawn, "the weights", pairs.device).clamp_(min=1e-300)
    return weights / weights.new_zeros(draws, pairs.rows).index_add_(1, pairs.source, weights)[:, pairs.source]
