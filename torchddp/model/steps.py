"""Policies that depend on the step, or on more, as ordinary policies of another model.

A model is unrolled into one layer of states for each step. The first layer has the model's own indices and labels, so
every method, reading, proof and file then serves it unchanged.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._core.memory import check_memory
from .edges import Edges
from .mdp import MDP

_BYTES_AN_EDGE = 400
#: From states (N,), the step and the discounted totals (N,) to actions.
Chooser = Callable[[Tensor, int, Tensor], Tensor]


class Planned(ABC):
    """A policy by labels that may depend on the step and on the reward so far, as `optimize` finds them."""

    #: Where it starts, as {state: probability}, and the steps that it was made for; None if not known.
    start: dict[Hashable, float] | None
    horizon: int | None

    @abstractmethod
    def table(self, mdp: MDP, starts: Tensor) -> Tensor | None:
        """Probabilities (T, S, A) for what the states `starts` can reach, whose last step serves all later ones.

        None if it depends on the reward so far.
        """

    @abstractmethod
    def chooser(self, mdp: MDP, starts: Tensor) -> tuple[Chooser, Tensor]:
        """Its actions, on the device of `starts`; and the policy (S, A) that draws evenly among all that it takes."""

    @abstractmethod
    def played(
        self, mdp: MDP, starts: Tensor, weights: Tensor | None, horizon: int | None, initial: object
    ) -> tuple[Edges, bool]:
        """The law of the return from each of `starts`, or from one drawn with `weights`, as edges that end at once;
        and whether those list every outcome."""


def unrolled(models: Sequence[MDP], table: Tensor, ends: bool) -> tuple[MDP, Tensor]:
    """The model whose state k S + s is state s at step k, and its policy (T S, A), from the checked `table` (T, S, A).

    Step k follows `models`[k]. The last step `ends` the return, or else repeats.
    """
    first, count, layers = models[0], models[0].num_states, []
    # The first step keeps all its actions, for their returns. A gradient needs the others too.
    used = (table > 0) | table.requires_grad
    used[0] = True
    available = torch.stack([model.available for model in models]) & used
    edges = (
        sum(model.num_edges for model in models)
        * float(available.sum())
        / max(1, int(first.available.sum()) * len(models))
    )
    check_memory(_BYTES_AN_EDGE * edges, first.device, f"a policy of {len(models)} steps", "shorten the horizon")
    for step, model in enumerate(models):
        pairs, is_last = model.pairs.where(used[step].flatten()[model.pairs.source]), step + 1 == len(models)
        source, target = pairs.source + step * pairs.rows, pairs.target + (step + (not is_last)) * count
        discount = pairs.discount * 0 if is_last and ends else pairs.discount
        layers.append(replace(pairs, rows=len(models) * pairs.rows, source=source, target=target, discount=discount))
    whole = copy.copy(first)
    whole.states = [
        *first.states,
        *((label, f"step {step}") for step in range(1, len(models)) for label in first.states),
    ]
    whole.pairs, whole.available = Edges.joined(layers), available.flatten(0, 1)
    whole.terminal = ~whole.available.any(1)
    return whole, table.flatten(0, 1)


def paying_once(labels: list[Hashable], edges: Edges, gamma: float) -> MDP:
    """A model with one action, whose states `labels` pay along `edges` and end."""
    available = torch.ones(len(labels), 1, dtype=torch.bool, device=edges.device)
    return MDP.restored(labels, ["policy"], available, edges, gamma, None)
