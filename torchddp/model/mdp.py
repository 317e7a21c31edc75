"""The model."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.tensors import F64, first, to_tensor
from .._core.warnings import note
from ..rewards.convert import law
from . import adapters, checks, environments, storm
from .edges import Edges
from .valuations import Valuations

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
        start_distribution: {label: probability}, if the model came with one; else None. `start=` takes it.
        max_steps: the steps after which its environment cuts an episode off, if it does. `horizon=` takes it.
    """

    actions: list[Hashable]
    terminal: Tensor
    available: Tensor
    grid_shape: tuple[int, int] | None = None
    start_distribution: dict[Hashable, float] | None = None
    max_steps: int | None = None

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
            used = (table != 0) | (keep_zeros & (table != 0).any(2, keepdim=True))
            # A terminal state's row may be empty, and its reward is still looked at.
            used[ends, 0, ends] = True
            where = used.nonzero(as_tuple=True)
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
    def from_gymnasium(cls, env: object, gamma: object, *, bare: bool = False) -> "MDP":
        """From an environment, or the id of one, that lists its transitions in `env.unwrapped.P`.

        `TransformReward` and `ClipReward` are applied, and a `TimeLimit` becomes `max_steps`. Any other wrapper that
        changes rewards, actions or dynamics is refused, unless `bare` asks for the table as it is.
        """
        return cls.from_data(environments.read(env, bare), gamma)

    @classmethod
    def from_mdptoolbox(
        cls, P: object, R: object, gamma: object, *, terminal: object = None, normalize: bool = False
    ) -> "MDP":
        """pymdptoolbox's layout: `P` is (A, S, S) or A matrices, dense or sparse; `R` is (S,), (S, A) or like `P`."""
        return cls.from_data(adapters.from_mdptoolbox(P, R, terminal), gamma, normalize)

    @classmethod
    def from_quantecon(
        cls,
        R: object,
        Q: object = None,
        beta: object = None,
        s_indices: object = None,
        a_indices: object = None,
        *,
        terminal: object = None,
        normalize: bool = False,
    ) -> "MDP":
        """From a `DiscreteDP`, or from its arguments in either layout. A reward of -inf marks a missing action."""
        if Q is None:
            R, Q, own, s_indices, a_indices = (
                getattr(R, name, None) for name in ("R", "Q", "beta", "s_indices", "a_indices")
            )
            beta = own if beta is None else beta
        if Q is None:
            raise ValueError("from_quantecon takes a DiscreteDP, or R, Q and beta")
        return cls.from_data(adapters.from_quantecon(R, Q, s_indices, a_indices, terminal), beta, normalize)

    @classmethod
    def from_storm(
        cls,
        source: object,
        gamma: object = 1.0,
        *,
        goal: str | None = None,
        reward: str | None = None,
        constants: str | Mapping[str, float] | None = None,
    ) -> "MDP":
        """From a .prism, .pm, .nm, .jani or .drn file, or a stormpy model. It needs the `storm` extra.

        Args:
            goal: where the return ends, as in Storm's properties: '"done"' for a label, or 's=7 & d=1'.
            reward: the name of the reward structure, if there are several. A step pays its state's and its action's.
            constants: the undefined ones, as "N=4,p=0.5" or a dict.
        """
        return cls.from_data(storm.read(source, goal, reward, constants), gamma)

    @staticmethod
    def by_step(models: Sequence["MDP"]) -> "MDP":
        """Step k follows `models[k]`, and their count is the default horizon.

        All need the same discount, and the same states and actions by label. `.steps` gives them back.
        """
        from .varying import ByStep

        return ByStep(models)

    def _build(self, data: adapters.EdgeData, gamma: Any, normalize: bool) -> None:
        if isinstance(data.states, Valuations):
            self._valuations = data.states
        else:
            self.states = list(data.states)
        self.actions = list(data.actions)
        self.grid_shape, self.start_distribution, self.max_steps = data.grid_shape, data.start, data.max_steps
        device, shape = data.prob.device, (len(self.lazy_states), len(self.actions))
        self._gamma = checks.check_gamma(gamma).to(device)
        done = torch.zeros_like(data.state, dtype=torch.bool) if data.done is None else data.done
        pair = data.state * shape[1] + data.action

        def place(edge: int) -> str:
            name = f"{self.place(int(pair[edge]))}, next state {self.lazy_states[int(data.next_state[edge])]!r}"
            return data.origin(edge) + name

        def pair_place(index: int) -> str:
            members = pair == index
            return (data.origin(first(members)) if bool(members.any()) else "") + self.place(index)

        prob = data.prob.masked_fill(data.terminal[data.state], 0.0)
        prob = checks.check_probabilities(prob, place)
        if (is_barred := data.barred()) is not None:
            # A reward of -inf on all that an action does says that it is not available.
            open_ways = prob.new_zeros(shape[0] * shape[1]).index_add_(0, pair, prob.detach() * ~is_barred)
            prob = prob.masked_fill(is_barred & (open_ways == 0)[pair], 0.0)
        sums = prob.new_zeros(shape[0] * shape[1]).index_add(0, pair, prob)
        self.available = (sums > 0).reshape(shape)
        if not normalize:
            checks.check_sums(sums, sums > 0, pair_place, lambda: self._mend_for_sums(data, prob))
        self.terminal = ~self.available.any(1)
        self._check_dead_ends(data, done)
        self._note_unpaid(data)

        keep = (prob > 0) | (prob.requires_grad & (sums > 0)[pair])
        keep = keep.nonzero()[:, 0]
        keep = keep[pair[keep].argsort(stable=True)]
        origin, weight, rewards = data.outcomes(keep)
        edge = keep[origin]
        checks.check_rewards(rewards, lambda index: place(int(edge[index])))
        weight = checks.check_probabilities(weight, lambda index: f"{place(int(edge[index]))}, in its reward law")
        shares = weight.new_zeros(len(keep)).index_add_(0, origin, weight.detach())
        checks.check_sums(shares, shares >= 0, lambda index: f"{place(int(keep[index]))}, in its reward law")
        prob = prob[edge] * weight / sums[pair[edge]]
        goes_on = ~(done[edge] | self.terminal[data.next_state[edge]])
        self.pairs = Edges(len(sums), pair[edge], data.next_state[edge], prob, goes_on.to(F64), rewards)

    def _mend_for_sums(self, data: adapters.EdgeData, prob: Tensor) -> str:
        into = prob.new_zeros(self.available.numel()).index_add_(
            0, data.next_state * self.num_actions + data.action, prob.detach()
        )
        if bool((((into - 1).abs() <= checks.SUM_TOLERANCE) | (into == 0)).all()):
            return ". The columns do sum to 1, so transpose the matrix: a row is the state that is left"
        return " or pass normalize=True"

    def _note_unpaid(self, data: adapters.EdgeData) -> None:
        """Textbook grid worlds put their prize on the terminal state itself, where we pay nothing."""
        if not bool(data.terminal[data.state].any()):
            return
        mean = data.means()
        is_unpaid = data.terminal[data.state] & (mean != 0) & (mean != -torch.inf)
        # A reward that is the same for leaving any state, or that is paid on entering, was not meant as a prize.
        others = ~data.terminal[data.state]
        is_unpaid &= ~torch.isin(mean.nan_to_num(0.0), mean[others].nan_to_num(0.0))
        if bool(is_unpaid.any()):
            edge = first(is_unpaid)
            note(
                f"state {self.lazy_states[int(data.state[edge])]!r} is terminal, so its reward of "
                f"{float(mean[edge]):g} is never "
                "paid; put it on the edges into that state, or give the state a done edge that pays it instead of "
                "listing it as terminal. Set it to 0 to silence this"
            )

    def _check_dead_ends(self, data: adapters.EdgeData, done: Tensor) -> None:
        """A state without actions must be meant as terminal: a forgotten row would silently cut returns short."""
        entered = data.prob.detach() > 0
        by_done, by_other = torch.zeros_like(self.terminal), torch.zeros_like(self.terminal)
        by_done[data.next_state[entered & done]] = True
        by_other[data.next_state[entered & ~done & ~data.terminal[data.state]]] = True
        stray = self.terminal & ~data.terminal & (by_other | ~by_done if data.done is None else by_other)
        if bool(stray.any()):
            raise ValueError(
                f"state {self.lazy_states[first(stray)]!r} has no transitions out of it (its probabilities sum to 0); "
                "add them, list the state as terminal, or mark the edges into it as done"
            )

    def place(self, pair: int) -> str:
        state, action = divmod(pair, len(self.actions))
        return f"state {self.lazy_states[state]!r}, action {self.actions[action]!r}"

    @cached_property
    def states(self) -> list[Hashable]:
        return self._valuations.listed

    @property
    def lazy_states(self) -> Sequence[Hashable]:
        """`states` for the library's own use: reading a few of these does not build them all."""
        # A copy of the model may have built the list, which they share.
        return self.states if "states" in vars(self) or "listed" in vars(self._valuations) else self._valuations

    @property
    def gamma(self) -> float:
        return float(self._gamma.detach())

    @property
    def start(self) -> Hashable | None:
        """The label of the initial state, if the model has just one."""
        return (
            next(iter(self.start_distribution))
            if len(self.start_distribution or ()) == 1 and self.start_distribution
            else None
        )

    @property
    def num_states(self) -> int:
        return len(self.lazy_states)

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
        return edges.with_stops(~self.available.reshape(-1))

    def state_edges(self, policy: Tensor) -> Edges:
        """One row for each state, under a checked `policy` (S, A)."""
        pairs = self.pairs
        prob, source = pairs.prob * policy.reshape(-1)[pairs.source], pairs.source // self.num_actions
        edges = Edges(self.num_states, source, pairs.target, prob, pairs.discount * self._gamma, pairs.rewards)
        return edges.with_stops(self.terminal)
