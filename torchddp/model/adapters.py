"""From the forms in which people have their models to unchecked columns of edges."""

import numbers
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._core.labels import plain
from .._core.tensors import CPU, brief, ragged, to_tensor
from ..rewards.batches import batched
from ..rewards.convert import law
from ..rewards.law import Law
from ..rewards.table import Rewards
from . import checks, frames


@dataclass
class LawList:
    """Laws of different families. Entry i is the mixture of the parts from starts[i] up to starts[i + 1]."""

    starts: Tensor
    weight: Tensor
    rewards: Rewards

    def outcomes_at(self, index: Tensor) -> tuple[Tensor, Tensor, Rewards]:
        origin, part = ragged(self.starts, index)
        return origin, self.weight[part], self.rewards[part]


@dataclass
class EdgeData:
    """Edge e pays the law at position member[e] of `laws`. `origin` names where an edge came from, for messages."""

    states: Sequence[Hashable]
    actions: Sequence[Hashable]
    state: Tensor
    action: Tensor
    next_state: Tensor
    prob: Tensor
    done: Tensor | None
    laws: Law | LawList
    member: Tensor
    terminal: Tensor
    origin: Callable[[int], str] = lambda edge: ""
    grid_shape: tuple[int, int] | None = None
    start: dict[Hashable, float] | None = None
    max_steps: int | None = None
    #: True if a step is a jump in continuous time, so that neither a discount nor a horizon applies.
    is_continuous: bool = False

    def place(self, edge: int) -> str:
        state, action = self.states[int(self.state[edge])], self.actions[int(self.action[edge])]
        later = self.states[int(self.next_state[edge])]
        return f"{self.origin(edge)}state {state!r}, action {action!r}, next state {later!r}"

    def only(self, mask: Tensor) -> "EdgeData":
        """With the edges in `mask` (E,)."""
        kept = mask.nonzero()[:, 0]
        return replace(
            self,
            state=self.state[kept],
            action=self.action[kept],
            next_state=self.next_state[kept],
            prob=self.prob[kept],
            done=None if self.done is None else self.done[kept],
            member=self.member[kept],
            origin=lambda edge: self.origin(int(kept[edge])),
        )

    def _average(self, read: Callable[[Rewards], Tensor]) -> Tensor:
        origin, weight, rewards = self.outcomes(torch.arange(len(self.member), device=self.member.device))
        return weight.new_zeros(len(self.member)).index_add_(0, origin, weight.detach() * read(rewards))

    def means(self) -> Tensor:
        return self._average(lambda rewards: torch.where(rewards.mean.isfinite(), rewards.mean, rewards.loc.detach()))

    def barred(self) -> Tensor | None:
        """The edges (E,) whose reward is -inf; None if there is none."""
        places = [part.loc for part in self.laws.parts] if isinstance(self.laws, Law) else [self.laws.rewards.loc]
        if not any(bool((loc == -torch.inf).any()) for loc in places):
            return None
        return self._average(lambda rewards: (rewards.loc == -torch.inf).to(rewards.loc.dtype)) > 0.999

    def outcomes(self, edges: Tensor) -> tuple[Tensor, Tensor, Rewards]:
        return self.laws.outcomes_at(self.member[edges])


def from_arrays(
    state: Any, action: Any, next_state: Any, probability: Any, rewards: Any, done: Any, terminal: Any
) -> EdgeData:
    reward = law(rewards)
    device = next((x.device for x in (probability, state) if isinstance(x, Tensor)), reward.device)
    named = {"state": state, "action": action, "next_state": next_state}
    state, action, next_state = (checks.check_indices(value, name, device) for name, value in named.items())
    prob = to_tensor(probability, "probability", device)
    flags = torch.zeros_like(prob) if done is None else to_tensor(done, "done", device)
    if len(state) == 0:
        raise ValueError("the model has no edges; give at least one")
    for name, column in {"action": action, "next_state": next_state, "probability": prob, "done": flags}.items():
        if column.shape != state.shape:
            raise ValueError(f"{name} has shape {tuple(column.shape)}; it needs ({len(state)},), one entry an edge")
    if not bool(((flags == 0) | (flags == 1)).all()):
        raise ValueError("done must hold booleans, or 0 and 1")
    if tuple(reward.batch_shape) not in ((), (1,), (len(state),)):
        raise ValueError(f"rewards has batch shape {tuple(reward.batch_shape)}; it needs () or ({len(state)},)")
    states, actions = int(torch.maximum(state, next_state).max()) + 1, int(action.max()) + 1
    if states * actions > checks.MAX_PAIRS or states > max(1 << 20, 4 * len(state)):
        raise ValueError(
            f"the indices imply {states} states and {actions} actions for {len(state)} edges; "
            "number them from 0, or use MDP.from_table for labels"
        )
    member = torch.arange(len(state), device=device) * (reward.batch_shape.numel() > 1)
    ends = checks.terminal_mask(terminal, states, device)
    return EdgeData(
        range(states), range(actions), state, action, next_state, prob, flags > 0, reward, member, ends, _edge_number
    )


def _edge_number(edge: int) -> str:
    return f"edge {edge}, "


def from_labels(
    state: Sequence[Hashable],
    action: Sequence[Hashable],
    next_state: Sequence[Hashable],
    prob: Tensor,
    done: Sequence[bool],
    laws: LawList,
    member: Sequence[int],
    terminal: Iterable[Hashable],
    origin: Callable[[int], str],
    known_actions: Sequence[Hashable] = (),
) -> EdgeData:
    """Number the labels: states with edges first, in order of appearance."""
    try:
        states, actions = checks.index_labels([*state, *next_state]), checks.index_labels([*known_actions, *action])
    except TypeError as error:
        raise ValueError(f"state and action labels must be hashable ({error}); use tuples for lists") from error
    if len(states) * len(actions) > checks.MAX_PAIRS:
        raise ValueError(f"{len(states)} states times {len(actions)} action labels is too many; reuse action labels")
    terminal = [terminal] if isinstance(terminal, str) else list(terminal)
    if unknown := [label for label in terminal if label not in states]:
        raise ValueError(f"terminal names {unknown[0]!r}, which is not a state of the model")

    def column(values: Iterable[Any], kind: type = np.int64) -> Tensor:
        return torch.from_numpy(np.fromiter(values, dtype=kind)).to(prob.device)

    return EdgeData(
        list(states),
        list(actions),
        column(map(states.__getitem__, state)),
        column(map(actions.__getitem__, action)),
        column(map(states.__getitem__, next_state)),
        prob,
        column(done, bool),
        laws,
        column(member),
        checks.terminal_mask([states[label] for label in terminal], len(states), prob.device),
        origin,
    )


def _outcomes_of(source: object, count: int) -> tuple[Tensor, Tensor, Rewards]:
    reward = law(source)
    if reward.batch_shape.numel() != count:
        raise ValueError(f"the law has batch shape {tuple(reward.batch_shape)}; give one law")
    origin, weight, rewards = reward.outcomes_at(torch.arange(count, device=reward.device))
    return origin.bincount(minlength=count), weight, rewards


def _converted(
    sources: Sequence[object], place: Callable[[int], str]
) -> tuple[list[int], list[tuple[Tensor, Tensor, Rewards]]]:
    """Where each of `sources` stands among the laws, and those in runs: each law's count of parts, and the parts."""
    order, runs = list[int](), []
    for positions, source in batched(sources):
        try:
            runs.append(_outcomes_of(source, len(positions)))
        except ValueError as error:
            for position in positions:
                try:
                    _outcomes_of(sources[position], 1)
                except ValueError as own:
                    raise ValueError(f"{place(position)}: {own}") from own
            raise error
        order += positions
    return np.argsort(order).tolist(), runs


def from_table(
    rows: Iterable[Sequence[Any]],
    terminal: Iterable[Hashable],
    place: Callable[[int], str] = "row {}".format,
    known_actions: Sequence[Hashable] = (),
) -> EdgeData:
    rows = list(rows)
    if not rows:
        raise ValueError("the table has no rows; give at least one")
    fixed: list[Any] = []
    objects: dict[int, int] = {}
    member, first_rows = [], list[int]()
    for number, row in enumerate(rows):
        if not hasattr(row, "__len__") or len(row) not in (5, 6):
            raise ValueError(f"row {number} is {brief(row)}; it needs (state, action, next_state, probability, law)")
        if len(row) == 6 and row[5] not in (0, 1):
            raise ValueError(f"{place(number)}: done is {brief(row[5])}; it must be True or False")
        if isinstance(row[4], float | int | numbers.Real):
            fixed.append(row[4])
            member.append(-len(fixed))
            continue
        member.append(objects.setdefault(id(row[4]), len(objects)))
        if len(objects) > len(first_rows):
            first_rows.append(number)
    positions, parts = _converted([rows[number][4] for number in first_rows], lambda index: place(first_rows[index]))
    prob = to_tensor([row[3] for row in rows], "the probability column")
    if prob.shape != (len(rows),):
        raise ValueError("each row needs one number as its probability")
    device = next((weight.device for _, weight, _ in parts if weight.device != CPU), prob.device)
    constants = to_tensor(fixed[::-1], "rewards", device)  # last, and reversed, to match the negative positions
    counts = torch.tensor(
        [0, *(count for run, _, _ in parts for count in run.tolist()), *[1] * len(fixed)], device=device
    )
    laws = LawList(
        counts.cumsum(0),
        torch.cat([*(weight.to(device) for _, weight, _ in parts), torch.ones_like(constants)]),
        Rewards.concat([*(rewards.to(device) for _, _, rewards in parts), Rewards.constant(constants)]),
    )
    state, action, next_state = ([plain(row[column]) for row in rows] for column in range(3))
    done = [len(row) == 6 and bool(row[5]) for row in rows]
    member = [positions[index] if index >= 0 else len(counts) - 1 + index for index in member]
    return from_labels(
        state,
        action,
        next_state,
        prob.to(device),
        done,
        laws,
        member,
        terminal,
        lambda row: f"{place(row)}, ",
        known_actions,
    )


def _matrices(value: Any, name: str) -> list[Any] | None:
    """One matrix an action, or None if `value` has fewer than three axes."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if scipy.sparse.issparse(value) or not hasattr(value, "__len__") or not len(value):
        return None
    if not scipy.sparse.issparse(value[0]) and np.ndim(value[0]) != 2:
        return None
    return [item if scipy.sparse.issparse(item) else to_tensor(item, name, CPU).numpy() for item in value]


def from_mdptoolbox(transitions: Any, rewards: Any, terminal: object) -> EdgeData:
    transitions = [transitions] if frames.is_frame(transitions) else transitions
    labels = frames.states_of(transitions[0], "P") if isinstance(transitions, list | tuple) and transitions else None
    transitions, rewards = (
        [frames.aligned(item, labels, name) for item in value]
        if isinstance(value, list | tuple) and value and frames.is_frame(value[0])
        else value
        for value, name in ((transitions, "P"), (rewards, "R"))
    )
    rewards, terminal = frames.aligned(rewards, labels, "R", is_square=False), frames.positions(terminal, labels)
    matrices = [transitions] if scipy.sparse.issparse(transitions) else _matrices(transitions, "P")
    if matrices is None or any(item.shape != (matrices[0].shape[0],) * 2 for item in matrices):
        raise ValueError("P must be (A, S, S), or a list of A square matrices of one size")
    states, actions = matrices[0].shape[0], len(matrices)
    entries = [scipy.sparse.coo_array(item) for item in matrices]
    state, next_state, prob = (np.concatenate([getattr(e, key) for e in entries]) for key in ("row", "col", "data"))
    action = np.repeat(np.arange(actions), [entry.nnz for entry in entries])
    by_edge = _matrices(rewards, "R")
    if by_edge is None and scipy.sparse.issparse(rewards) and actions == 1 and rewards.shape == (states, states):
        by_edge = [rewards]
    if by_edge is not None:
        if len(by_edge) != actions or any(item.shape != (states, states) for item in by_edge):
            raise ValueError(f"R given by action must be {actions} matrices of shape ({states}, {states}), like P")
        tables = [scipy.sparse.csr_array(item) if scipy.sparse.issparse(item) else item for item in by_edge]
        paid = np.concatenate([np.ravel(table[e.row, e.col]) for table, e in zip(tables, entries) if e.nnz])
    else:
        table = to_tensor(rewards.toarray() if scipy.sparse.issparse(rewards) else rewards, "R", CPU).detach().numpy()
        if table.shape not in ((states,), (states, actions)):
            raise ValueError(
                f"R has shape {table.shape}; it needs (S,), (S, A) or (A, S, S) with S = {states}, A = {actions}"
            )
        paid = table[state] if table.ndim == 1 else table[state, action]
    data = _numbered(from_arrays(state, action, next_state, prob, paid, None, None), states, actions, terminal)
    data.states = labels or data.states
    return data


def _numbered(data: EdgeData, states: int, actions: int, terminal: object) -> EdgeData:
    data.states, data.actions, data.done, data.origin = range(states), range(actions), None, lambda edge: ""
    data.terminal = checks.terminal_mask(terminal, states, CPU)
    return data


def from_quantecon(rewards: object, transitions: Any, state: object, action: object, terminal: object) -> EdgeData:
    paid = to_tensor(rewards, "R", CPU)
    table = transitions if scipy.sparse.issparse(transitions) else to_tensor(transitions, "Q", CPU).detach().numpy()
    if (state is None) != (action is None):
        raise ValueError("give both s_indices and a_indices, or neither")
    if state is None:
        if paid.dim() != 2 or table.shape != (*paid.shape, len(paid)):
            raise ValueError(
                f"R is {tuple(paid.shape)} and Q is {table.shape}; they need (S, A) and (S, A, S), "
                "or s_indices and a_indices"
            )
        pairs = torch.arange(paid.numel(), device=CPU)
        states, actions, table = pairs // paid.shape[1], pairs % paid.shape[1], table.reshape(-1, len(paid))
    else:
        states, actions = checks.check_indices(state, "s_indices", CPU), checks.check_indices(action, "a_indices", CPU)
        if (
            table.ndim != 2
            or not paid.shape == states.shape == actions.shape == table.shape[:1]
            or int(states.max()) >= table.shape[1]
        ):
            raise ValueError("with s_indices and a_indices of length L, R needs shape (L,) and Q (L, S)")
    entries, paid = scipy.sparse.coo_array(table), paid.reshape(-1)
    row = torch.from_numpy(entries.row.astype(np.int64))
    used = paid[row] != -torch.inf  # the row of a missing action may hold anything
    columns = (
        x[used]
        for x in (states[row], actions[row], to_tensor(entries.col, "Q"), to_tensor(entries.data, "Q"), paid[row])
    )
    here, choice, later, prob, reward = columns
    return _numbered(
        from_arrays(here, choice, later, prob, reward, None, None), table.shape[1], int(actions.max()) + 1, terminal
    )
