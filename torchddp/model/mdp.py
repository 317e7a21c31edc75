"""The model."""

import copy
import math
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.tensors import picked, to_tensor, whole_number
from .._core.warnings import note
from ..rewards.convert import law
from . import adapters, building, checks, environments, exploration, frames, missing, rates, samples, simulators, storm
from .edges import Edges
from .valuations import Valuations

# Zero transitions that require grad stay as edges, so that they get their gradient, in models up to this many entries.
_MAX_ENTRIES_WITH_GRAD = 1 << 16


class MDP:
    """A finite Markov decision process with S states and A actions.

    Args:
        transitions: probabilities, shape (S, A, S). An action whose row is all zero does not exist in that state.
            A DataFrame (S, S) is a chain, whose rewards and terminal states then go by its labels.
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
        is_continuous: True if its steps are the jumps of a chain in continuous time.
        missed: what it costs never to reach the goal, if the model came with one; else None.
        visits: how often each state and action (S, A) was seen, if the model is from samples; else None.
    """

    actions: list[Hashable]
    terminal: Tensor
    available: Tensor
    grid_shape: tuple[int, int] | None = None
    start_distribution: dict[Hashable, float] | None = None
    max_steps: int | None = None
    is_continuous: bool = False
    missed: float | None = None
    visits: Tensor | None = None

    def __init__(
        self, transitions: Any, rewards: Any, gamma: Any, *, terminal: Any = None, normalize: bool = False
    ) -> None:
        names = frames.states_of(transitions, "transitions")
        if names is not None:
            transitions, terminal = (
                frames.aligned(transitions, names, "transitions")[:, None],
                frames.positions(terminal, names),
            )
            is_by_edge = frames.is_frame(rewards) and rewards.shape[1] > 1
            rewards = frames.aligned(rewards, names, "rewards", is_by_edge)
            rewards = rewards[:, None] if is_by_edge else rewards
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
        labels = names or range(table.shape[0]), range(table.shape[1])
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

        Repeated triples are separate outcomes. `terminal` lists labels. A DataFrame may hold whatever a file does.
        """
        if frames.is_frame(rows):
            from ..io.frames import model_of_frame  # the readers stand above the model

            return model_of_frame(rows, gamma, terminal, normalize)
        return cls.from_data(adapters.from_table(rows, terminal), gamma, normalize)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], gamma: object = None, **options: object) -> "MDP":
        """Whatever the command reads: a CSV file, a workbook, a PRISM, JANI or DRN file, or a config's model.

        Args:
            gamma: needed for a table of probabilities.
            options: a config's keys under [model], such as `sheet`, `columns`, `terminal`, `step` or `goal`; and
                `parameters`, the numbers that cells may name.
        """
        from ..experiments.build import model_from_file  # the readers stand above the model

        return model_from_file(path, gamma, options)

    @classmethod
    def from_gymnasium(cls, env: object, gamma: object, *, bare: bool = False) -> "MDP":
        """From an environment, or the id of one, that lists its transitions in `env.unwrapped.P`.

        `TransformReward` and `ClipReward` are applied, and a `TimeLimit` becomes `max_steps`. Any other wrapper that
        changes rewards, actions or dynamics is refused, and so is an environment whose real steps do not follow its
        table, unless `bare` asks for the table as it is.
        """
        return cls.from_data(environments.read(env, bare), gamma)

    @classmethod
    def explore(
        cls,
        env: object,
        gamma: object,
        key: exploration.Key = None,
        samples: int = 1,
        *,
        seed: int = 0,
        max_states: int = exploration.MAX_STATES,
        progress: bool | None = None,
    ) -> "MDP":
        """From a Gymnasium environment without a table, or its id, by trying every action in every state.

        `env` is left as it was. Randomness under `samples=1`, and a `key` that merges states which behave differently,
        are errors where the tries show them.

        Args:
            key: the state, as a function of the environment; a parameter named `obs` gets the observation instead. By
                default the state is the observation.
            samples: the tries of each state and action. Above 1 the model is an estimate, as from `from_samples`.
            seed: of those tries.
            progress: show a progress bar; by default on a terminal.
        """
        checks.check_gamma(gamma)
        data = exploration.explored(env, key, samples, seed, max_states, progress)
        return cls._from_counts(data, gamma) if samples > 1 else cls.from_data(data, gamma)

    @classmethod
    def from_simulator(
        cls,
        step: simulators.Step,
        start: object = 0,
        actions: simulators.Actions = (0,),
        gamma: object = 1.0,
        *,
        max_states: int = simulators.MAX_STATES,
        progress: bool | None = None,
    ) -> "MDP":
        """The states that `step` can reach from `start`, which is a label or {label: probability}.

        Args:
            step: `step(state, action)` lists the outcomes (probability, next state, law[, done]). An action without
                outcomes does not exist in that state, and a state without any is terminal.
            actions: the labels, or a function from a state to its own.
            progress: show a progress bar; by default on a terminal.
        """
        checks.check_gamma(gamma)
        return cls.from_data(simulators.searched(step, start, actions, max_states, progress), gamma)

    @classmethod
    def from_samples(
        cls,
        state: object,
        action: object = None,
        next_state: object = None,
        reward: object = None,
        gamma: object = None,
        done: object = None,
        *,
        terminal: Iterable[Hashable] = (),
    ) -> "MDP":
        """From logged steps: arrays (N,) of labels and rewards, or `from_samples(frame, gamma)` for a DataFrame.

        Each step is an outcome of its state and action, with its reward as observed. `action` may be None. A warning
        names the pairs that were seen rarely or never.
        """
        if frames.is_frame(state):
            from ..io.frames import log_of_frame  # the readers stand above the model

            if (
                next_state is not None
                or reward is not None
                or done is not None
                or (action is not None and gamma is not None)
            ):
                raise ValueError("a DataFrame has all the columns; write from_samples(frame, gamma)")
            gamma = action if gamma is None else gamma
            state, action, next_state, reward, done = log_of_frame(state)
        checks.check_gamma(gamma)
        data = samples.counted(state, action, next_state, reward, done, terminal)
        if remark := samples.thin_spots(data, samples.visits_of(data)):
            note(remark)
        return cls._from_counts(data, gamma)

    @classmethod
    def _from_counts(cls, data: adapters.EdgeData, gamma: object) -> "MDP":
        self = cls.from_data(data, gamma, normalize=True)
        self.visits = samples.visits_of(data)
        return self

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
    def from_rates(
        cls,
        Q: object,
        reward_rate: object = 1.0,
        terminal: object = None,
        step: float | None = None,
        gamma: object = 1.0,
        *,
        jump_reward: object = 0.0,
    ) -> "MDP":
        """A Markov chain in continuous time. The return is the reward until absorption, by default the time itself.

        Args:
            Q: the rates (S, S), dense or sparse. The diagonal is 0, or minus the sum of each row's others.
            reward_rate: the reward for each unit of time: one number, or (S,).
            terminal: where the return ends, besides the states without exits.
            step: see the chain only this often, so that `gamma` and horizons apply, each by the step. A step pays
                the rate of reward of the state that it begins in, times `step`, and the lumps of its jumps.
            jump_reward: the lump that a jump pays: one number, or (S, S).
        """
        return cls.from_data(rates.from_matrix(Q, reward_rate, jump_reward, terminal, step), gamma)

    @classmethod
    def from_storm(
        cls,
        source: object,
        gamma: object = 1.0,
        *,
        goal: str | None = None,
        reward: str | None = None,
        constants: str | Mapping[str, float] | None = None,
        step: float | None = None,
        missed: float = math.inf,
    ) -> "MDP":
        """From a .prism, .pm, .nm, .sm, .jani or .drn file, or a stormpy model. It needs the `storm` extra.

        Args:
            goal: where the return ends, as in Storm's properties: '"done"' for a label, or 's=7 & d=1'.
            reward: the name of the reward structure, if there are several. A step pays its state's and its action's.
                Without rewards the steps are counted. In continuous time it is the time, unless there is just one.
            constants: the undefined ones, as "N=4,p=0.5" or a dict.
            step: for a continuous-time chain, as in `from_rates`.
            missed: without a discount or a horizon, what an episode pays once it can no longer reach the goal.
        """
        cost = missing.checked_cost(missed)
        if goal is None and cost != math.inf:
            raise ValueError("missed= is the cost of never reaching a goal; give goal= too")
        self = cls.from_data(storm.read(source, goal, reward, constants, step), gamma)
        self.missed = None if goal is None else cost
        return self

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
        self.is_continuous = data.is_continuous
        self._gamma = self._checked_gamma(gamma).to(data.prob.device)
        self.available, self.pairs = building.checked_pairs(data, normalize, self.place)
        self.terminal = ~self.available.any(1)

    def _checked_gamma(self, gamma: object) -> Tensor:
        value = checks.check_gamma(gamma)
        if self.is_continuous and float(value.detach()) != 1:
            raise ValueError(
                "this model runs in continuous time, where a discount needs a length of step; "
                "build it with step=, or leave the discount out"
            )
        return value

    def check_horizon(self, horizon: object) -> None:
        """Raises if there is a `horizon`, and this model's steps are not units of time."""
        if self.is_continuous and horizon is not None:
            raise ValueError(
                "this model runs in continuous time, where a horizon would count jumps, not time; "
                "build it with step= for a time bound, or leave the horizon out"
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
        return self._gamma.item()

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
        other._gamma = self._checked_gamma(gamma).to(self.device)
        return other

    def resample(self, draws: int, seed: int = 0) -> list["MDP"]:
        """Models that the same samples might as well have come from, by the Bayesian bootstrap, for `evaluate_many`.

        They have the outcomes that were seen, at other probabilities.
        """
        if self.visits is None:
            raise ValueError("only a model from from_samples, or from explore with samples=, has samples to draw from")
        probs = samples.redrawn(self.pairs, self.visits, whole_number(draws, "draws"), whole_number(seed, "seed", 0))
        models = [copy.copy(self) for _ in probs]
        for model, prob in zip(models, probs):
            model.pairs, model.visits = replace(self.pairs, prob=prob), None
        return models

    def action_edges(self) -> Edges:
        """One row for each state and action. Rows of terminal states and missing actions pay 0 and end."""
        edges = replace(self.pairs, discount=self.pairs.discount * self._gamma)
        return edges.with_stops(~self.available.reshape(-1))

    def state_edges(self, policy: Tensor) -> Edges:
        """One row for each state, under a checked `policy` (S, A)."""
        pairs = self.pairs
        prob = pairs.prob * picked(policy.reshape(-1), pairs.source)
        source = pairs.source if self.num_actions == 1 else pairs.source // self.num_actions
        edges = Edges(self.num_states, source, pairs.target, prob, pairs.discount * self._gamma, pairs.rewards)
        return edges.with_stops(self.terminal)
