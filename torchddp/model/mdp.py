"""The model."""

import copy
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._tensors import F64, first, to_tensor
from ..rewards.convert import law
from ..rewards.table import Rewards
from . import adapters, checks
from .edges import Edges

# Zero transitions that require grad stay as edges, so that they get their gradient, in models up to this many entries.
_MAX_ENTRIES_WITH_GRAD = 1 << 16


class MDP:
    """A finite Markov decision process with S states and A actions.

    Args:
        transitions: probabilities, shape (S, A, S). An action whose row is all zero does not exist in that state.
        rewards: a law of batch shape (), (S,), (S, A) or (S, A, S), aligned from the left; axes of size 1 broadcast.
        gamma: the discount, from 0 to 1.
        terminal: state indices or a boolean mask. The return there is 0, and their rows are ignored.
        normalize: rescale each row of `transitions` to sum to 1, instead of requiring that.

    Attributes:
        states, actions: the labels, in index order.
        terminal: a mask (S,).
        available: a mask (S, A) of the actions that exist.
        grid_shape: (rows, columns) if the states are the cells of a grid, row by row; else None.
    """

    states: list[Hashable]
    actions: list[Hashable]
    terminal: Tensor
    available: Tensor
    grid_shape: tuple[int, int] | None = None

    def __init__(
        self, transitions: Any, rewards: Any, gamma: Any, *, terminal: Any = None, normalize: bool = False
    ) -> None:
        reward = law(rewards)
        table = to_tensor(transitions, "transitions", None if isinstance(transitions, Tensor) else reward.device)
        if table.dim() != 3 or table.shape[0] != table.shape[2] or table.numel() == 0:
            raise ValueError(
                f"transitions has shape {tuple(table.shape)}; it needs (S, A, S). "
                "For one action pass P[:, None]; for the (A, S, S) layout use MDP.from_mdptoolbox"
            )
        shape = tuple(reward.batch_shape)
        if len(shape) > 3 or any(size not in (1, full) for size, full in zip(shape, table.shape)):
            raise ValueError(
                f"rewards has batch shape {shape}; it needs (), (S,), (S, A) or (S, A, S) with (S, A, S) = "
                f"{tuple(table.shape)}. Axes align from the left: rewards by next state have shape (1, 1, S)"
            )
        ends = checks.terminal_mask(terminal, len(table), table.device)
        if table.is_sparse:
            table = table.coalesce()
            where, prob = table.indices().unbind(), table.values()
        else:
            keep_zeros = table.requires_grad and table.numel() <= _MAX_ENTRIES_WITH_GRAD
            where = ((table != 0) | (keep_zeros & (table != 0).any(2, keepdim=True))).nonzero(as_tuple=True)
            prob = table[where]
        member = torch.zeros_like(where[0])
        for size, index in zip(shape, where):
            member = member * size + index * (size > 1)
        labels = range(table.shape[0]), range(table.shape[1])
        edges = adapters.EdgeData(*labels, where[0], where[1], where[2], prob, None, reward, member, ends)
        self._build(edges, gamma, normalize)

    @classmethod
    def from_data(cls, data: adapters.EdgeData, gamma: Any, normalize: bool = False) -> "MDP":
        self = cls.__new__(cls)
        self._build(data, gamma, normalize)
        return self

    @classmethod
    def restored(
        cls, states: Any, actions: Any, available: Tensor, pairs: Edges, gamma: float, grid_shape: Any
    ) -> "MDP":
        """A model that was checked before it was saved."""
        self = cls.__new__(cls)
        self.states, self.actions, self.grid_shape = states, actions, grid_shape
        self.available, self.terminal = available, ~available.any(1)
        self.pairs, self._gamma = pairs, checks.check_gamma(gamma).to(pairs.device)
        return self

    @classmethod
    def from_edges(
        cls,
        state: Any,
        action: Any,
        next_state: Any,
        probability: Any,
        rewards: Any,
        gamma: Any,
        *,
        done: Any = None,
        terminal: Any = None,
        normalize: bool = False,
    ) -> "MDP":
        """A sparse model: arrays of shape (E,), and `rewards` of batch shape () or (E,).

        A `done` edge pays its reward and ends the return. A state with no edges must be named in `terminal`, unless
        only `done` edges lead to it.
        """
        data = adapters.from_arrays(state, action, next_state, probability, rewards, done, terminal)
        return cls.from_data(data, gamma, normalize)

    @classmethod
    def from_table(
        cls, rows: Iterable[Sequence[Any]], gamma: Any, *, terminal: Iterable[Hashable] = (), normalize: bool = False
    ) -> "MDP":
        """Rows (state, action, next_state, probability, law[, done]) with any hashable labels.

        Repeated triples are separate outcomes. `terminal` lists labels.
        """
        return cls.from_data(adapters.from_table(rows, terminal), gamma, normalize)

    @classmethod
    def from_gymnasium(cls, env: Any, gamma: Any) -> "MDP":
        """From an environment, or the id of one, that lists its transitions in `env.unwrapped.P`."""
        data, grid_shape = adapters.from_gymnasium(env)
        self = cls.from_data(data, gamma)
        self.grid_shape = grid_shape
        return self

    @classmethod
    def from_mdptoolbox(cls, P: Any, R: Any, gamma: Any) -> "MDP":
        """pymdptoolbox's layout: `P` is (A, S, S) or A matrices, dense or sparse; `R` is (S,), (S, A) or like `P`."""
        return cls.from_data(adapters.from_mdptoolbox(P, R), gamma)

    def _build(self, data: adapters.EdgeData, gamma: Any, normalize: bool) -> None:
        self.states, self.actions = list(data.states), list(data.actions)
        device, shape = data.prob.device, (len(self.states), len(self.actions))
        self._gamma = checks.check_gamma(gamma).to(device)
        done = torch.zeros_like(data.state, dtype=torch.bool) if data.done is None else data.done
        pair = data.state * shape[1] + data.action

        def place(edge: int) -> str:
            name = f"{self.place(int(pair[edge]))}, next state {self.states[int(data.next_state[edge])]!r}"
            return data.origin(edge) + name

        def pair_place(index: int) -> str:
            members = pair == index
            return (data.origin(first(members)) if bool(members.any()) else "") + self.place(index)

        prob = data.prob.masked_fill(data.terminal[data.state], 0.0)
        checks.check_probabilities(prob, place)
        sums = prob.new_zeros(shape[0] * shape[1]).index_add(0, pair, prob)
        self.available = (sums > 0).reshape(shape)
        if not normalize:
            checks.check_sums(sums, sums > 0, pair_place, " or pass normalize=True")
        self.terminal = ~self.available.any(1)
        self._check_dead_ends(data, done)

        keep = (prob > 0) | (prob.requires_grad & (sums > 0)[pair])
        keep = keep.nonzero()[:, 0]
        keep = keep[pair[keep].argsort(stable=True)]
        origin, weight, rewards = data.outcomes(keep)
        edge = keep[origin]
        checks.check_rewards(rewards, lambda index: place(int(edge[index])))
        checks.check_probabilities(weight, lambda index: f"{place(int(edge[index]))}, in its reward law")
        shares = weight.new_zeros(len(keep)).index_add_(0, origin, weight.detach())
        checks.check_sums(shares, shares >= 0, lambda index: f"{place(int(keep[index]))}, in its reward law")
        prob = prob[edge] * weight / sums[pair[edge]]
        goes_on = ~(done[edge] | self.terminal[data.next_state[edge]])
        self.pairs = Edges(len(sums), pair[edge], data.next_state[edge], prob, goes_on.to(F64), rewards)

    def _check_dead_ends(self, data: adapters.EdgeData, done: Tensor) -> None:
        """A state without actions must be meant as terminal: a forgotten row would silently cut returns short."""
        entered = data.prob.detach() > 0
        by_done, by_other = torch.zeros_like(self.terminal), torch.zeros_like(self.terminal)
        by_done[data.next_state[entered & done]] = True
        by_other[data.next_state[entered & ~done & ~data.terminal[data.state]]] = True
        stray = self.terminal & ~data.terminal & (by_other | ~by_done if data.done is None else by_other)
        if bool(stray.any()):
            raise ValueError(
                f"state {self.states[first(stray)]!r} has no transitions out of it (its probabilities sum to 0); "
                "add them, list the state as terminal, or mark the edges into it as done"
            )

    def place(self, pair: int) -> str:
        state, action = divmod(pair, len(self.actions))
        return f"state {self.states[state]!r}, action {self.actions[action]!r}"

    @property
    def gamma(self) -> float:
        return float(self._gamma.detach())

    @property
    def num_states(self) -> int:
        return len(self.states)

    @property
    def num_actions(self) -> int:
        return len(self.actions)

    @property
    def num_edges(self) -> int:
        return len(self.pairs)

    @property
    def device(self) -> torch.device:
        return self.pairs.device

    def __repr__(self) -> str:
        return f"MDP({self.num_states} states, {self.num_actions} actions, {self.num_edges} edges, gamma={self.gamma})"

    def with_gamma(self, gamma: Any) -> "MDP":
        """The same model at another discount."""
        other = copy.copy(self)
        other._gamma = checks.check_gamma(gamma).to(self.device)
        return other

    def action_edges(self) -> Edges:
        """One row for each state and action. Rows of terminal states and missing actions pay 0 and end."""
        edges = replace(self.pairs, discount=self.pairs.discount * self._gamma)
        return _with_stops(edges, ~self.available.reshape(-1))

    def state_edges(self, policy: Tensor) -> Edges:
        """One row for each state, under a checked `policy` (S, A)."""
        pairs = self.pairs
        prob, source = pairs.prob * policy.reshape(-1)[pairs.source], pairs.source // self.num_actions
        edges = Edges(self.num_states, source, pairs.target, prob, pairs.discount * self._gamma, pairs.rewards)
        return _with_stops(edges, self.terminal)


def _with_stops(edges: Edges, empty: Tensor) -> Edges:
    """Give each of the `empty` rows one edge that pays 0 and ends."""
    rows = empty.nonzero()[:, 0]
    if not len(rows):
        return edges
    zero = edges.prob.new_zeros(len(rows))
    stops = Edges(edges.rows, rows, torch.zeros_like(rows), zero + 1, zero, Rewards.constant(zero))
    return Edges.joined([edges, stops])
