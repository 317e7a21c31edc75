"""The policy that `optimize` returns, by labels; its table, and its file."""

import bisect
import itertools
import math
import os
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._core.labels import plain
from .._core.memory import check_memory
from .._core.tensors import CPU, F64, brief, whole_number
from ..io.saved import archive
from ..io.saved.trees import Json, decode_label, encode_label
from ..methods.base import finite_number
from ..model import graph
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.missing import charged, dead_ends, may_miss
from ..model.penalties import penalised
from ..model.scope import Start
from ..model.steps import Chooser, Planned
from ..model.varying import pooled
from ..rewards.table import Rewards
from . import following
from .rules import Rules

# When a law is carried forward, an infinite cost stands this many times farther out than in a search.
_APART = 1024.0


@dataclass(frozen=True, repr=False)
class Policy(Planned):
    """Call it as `policy(state, step, total)` for an action's label.

    `step` counts from 0, and `total` is the discounted sum of the rewards (or costs) so far.
    """

    states: list[Hashable]
    actions: list[Hashable]
    gamma: float
    #: -1 if the totals are costs, else 1.
    sign: float
    #: On the CPU, with positions in `actions` as its choices; -1 at a terminal state.
    rules: Rules
    #: The rows (T, S) of the rules that can occur from the start, which is {state: probability}. None if not known.
    is_reached: Tensor | None = None
    start: dict[Hashable, float] | None = None
    #: The steps that it was made for.
    horizon: int | None = None

    def __repr__(self) -> str:
        return f"Policy({len(self.states)} states, {len(self.rules.choice)} rules)"

    @cached_property
    def _index(self) -> dict[Hashable, int]:
        return {label: index for index, label in enumerate(self.states)}

    @cached_property
    def _lists(self) -> tuple[list[int], list[float], list[int]]:
        return self.rules.starts.tolist(), self.rules.floor.tolist(), self.rules.choice.tolist()

    def __call__(self, state: Hashable, step: int = 0, total: float = 0.0) -> Hashable:
        if (index := self._index.get(plain(state))) is None:
            raise ValueError(
                f"the policy does not reach a state {brief(state)} from its start; optimize with that as start="
            )
        step = step if type(step) is int and step >= 0 else whole_number(step, "step", 0)
        total = total if type(total) is float and math.isfinite(total) else finite_number(total, "total")
        (starts, floor, choice), row = self._lists, min(step, self.rules.steps - 1) * len(self.states) + index
        budget = max(-1e300, (self.rules.target - self.sign * total) / max(self.gamma**step, 1e-300))
        return self.actions[max(0, choice[bisect.bisect_right(floor, budget, starts[row], starts[row + 1]) - 1])]

    @classmethod
    def of_rows(
        cls, rows: Mapping[tuple[int, Hashable], Mapping[float, Hashable]], target: float, mdp: MDP
    ) -> "Policy":
        """From {(step, state): {least budget: action}}. A state keeps its rules until a step lists it again."""
        position, steps = {label: index for index, label in enumerate(mdp.actions)}, max(step for step, _ in rows) + 1
        latest = {state: rules for (_, state), rules in sorted(rows.items(), key=lambda item: -item[0][0])}
        check_memory(200 * steps * len(latest), CPU, f"a policy of {steps} steps", "check its column step")
        starts, floor, choice = [0], list[float](), list[int]()
        for place in itertools.product(range(steps), list(latest)):
            rules = latest[place[1]] = rows.get(place, latest[place[1]])
            floor += [-math.inf, *sorted(rules)[1:]]
            choice += [position[rules[least]] for least in sorted(rules)]
            starts.append(len(floor))
        columns = (
            torch.tensor(starts, device=CPU),
            torch.tensor(floor, dtype=F64, device=CPU),
            torch.tensor(choice, device=CPU),
        )
        is_listed = [[(step, state) in rows for state in latest] for step in range(steps)]
        first = [state for step, state in rows if step == 0]
        start = {first[0]: 1.0} if len(first) == 1 else None
        found = Rules(len(latest), *columns, target)
        return cls(list(latest), list(mdp.actions), mdp.gamma, 1.0, found, torch.tensor(is_listed, device=CPU), start)

    def _on(self, mdp: MDP, starts: Tensor) -> Rules:
        # A search takes no decisions in a dead end.
        cut, starts = pooled(mdp), starts.to(mdp.device)
        if mdp.missed is not None:
            dead = dead_ends(mdp)
            cut, starts = charged(mdp, dead, mdp.available, 0.0), starts[~dead[starts]]
        rules = following.for_model(self.rules, self.states, self.actions, cut, starts)
        if mdp.gamma != self.gamma and not rules.is_plain:
            raise ValueError(
                f"the policy goes by the reward so far at gamma {self.gamma:g}, but the model has gamma {mdp.gamma:g}; "
                f"use mdp.with_gamma({self.gamma:g}), or optimize again"
            )
        return rules

    def table(self, mdp: MDP, starts: Tensor) -> Tensor | None:
        if not (rules := self._on(mdp, starts)).is_plain:
            return None
        actions = torch.arange(mdp.num_actions, device=mdp.device)
        return ((rules.choice.view(rules.steps, -1, 1) == actions) & mdp.available).to(F64)

    def chooser(self, mdp: MDP, starts: Tensor) -> tuple[Chooser, Tensor]:
        rules = self._on(mdp, starts)
        even, rules = following.even_policy(mdp, rules), rules.to(starts.device)
        return lambda states, step, totals: rules.choose(states, step, self.sign * totals.to(F64), self.gamma), even

    @torch.no_grad()
    def played(
        self, mdp: MDP, starts: Tensor, weights: Tensor | None, horizon: int | None, initial: object
    ) -> tuple[Edges, bool]:
        rules = self._on(mdp, starts)
        penalty = None
        is_finite = mdp.missed is not None and math.isfinite(mdp.missed)
        if (is_finite or self.may_miss(mdp, starts, horizon)) and (
            penalty := penalised(mdp, horizon, False, abs(rules.target), _APART)
        ):
            mdp = penalty.mdp
        each = [Start(starts, weights)] if weights is not None else map(Start, starts[:, None])
        found = [following.outcomes(mdp, rules, self.sign, start, horizon, initial) for start in each]
        whole = Edges.union([edges for edges, _ in found])
        if penalty:
            whole = replace(whole, rewards=Rewards.constant(penalty.true(whole.rewards.loc)))
        return whole, all(is_exact for _, is_exact in found)

    def may_miss(self, mdp: MDP, starts: Tensor, horizon: int | None = None) -> bool:
        """False if the goal can be reached from wherever its actions lead."""
        if not may_miss(mdp, horizon):
            return False
        edges = mdp.state_edges(following.even_policy(mdp, self._on(mdp, starts)))
        return bool(graph.can_reach(edges, graph.never_ends(edges))[starts.to(mdp.device)].any())

    def episode(self) -> "Episode":
        """A player that keeps the step and the total itself."""
        return Episode(self)

    def rows(self, *, merged: bool = False) -> Iterator[tuple[int, Hashable, float, Hashable]]:
        """(step, state, least budget, action). The budget is (`target` - total) / gamma^step, for costs as well.

        The last row whose least budget is reached counts, and the last step's rows serve all later steps. Only
        what can occur from the start is listed. Each step of a horizon has its rows, unless they are `merged`.
        """
        starts, floor, choice = self._lists
        count, last = len(self.states), self.rules.steps - 1
        for step in range(last + 1 if merged else max(last + 1, self.horizon or 0)):
            own = min(step, last)
            for state in range(count) if self.is_reached is None else self.is_reached[own].nonzero()[:, 0].tolist():
                first, stop = starts[own * count + state : own * count + state + 2]
                floors = (
                    floor[first:stop] if self.sign > 0 else [-math.inf, *(-x for x in floor[stop - 1 : first : -1])]
                )
                for least, action in zip(floors, choice[first:stop][:: int(self.sign)]):
                    if action >= 0:
                        yield step, self.states[state], least, self.actions[action]

    @property
    def target(self) -> float:
        """The return (or cost) that the policy aims at."""
        return self.sign * self.rules.target + 0.0

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically and without pickle, that `torchddp.load_policy` reads."""
        header: dict[str, Json] = {
            name: [encode_label(x) for x in getattr(self, name)] for name in ("states", "actions")
        }
        header |= {"gamma": self.gamma, "sign": self.sign, "target": self.rules.target}
        header |= {"horizon": self.horizon, "start": [[encode_label(x), p] for x, p in (self.start or {}).items()]}
        tensors = {name: getattr(self.rules, name) for name in ("starts", "floor", "choice")}
        archive.write(
            path, "policy", header, tensors | ({} if self.is_reached is None else {"reached": self.is_reached})
        )


class Episode:
    """`act(state)` gives an action, and `observe(reward)` takes in what it paid."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self.step, self.total = policy, 0, 0.0

    def act(self, state: Hashable) -> Hashable:
        return self.policy(state, self.step, self.total)

    def observe(self, reward: float) -> None:
        self.total += self.policy.gamma**self.step * float(reward)
        self.step += 1


def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Read a file that `optimize(...).policy.save` wrote."""
    return read_saved_policy(path)


def read_saved_policy(path: str | os.PathLike[str], data: bytes | None = None) -> Policy:
    def build(header: Json, tensors: dict[str, Tensor]) -> Policy:
        states, actions = ([decode_label(label) for label in header[name]] for name in ("states", "actions"))
        rules = Rules(len(states), tensors["starts"], tensors["floor"], tensors["choice"], float(header["target"]))
        start = {decode_label(label): float(prob) for label, prob in header.get("start", ())} or None
        known = tensors.get("reached"), start, header.get("horizon")
        return Policy(states, actions, float(header["gamma"]), float(header["sign"]), rules, *known)

    return archive.read(path, "policy", CPU, build, data)
