"""A model that changes with the step."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._core.tensors import brief, first, whole_number
from .edges import Edges
from .mdp import MDP


class ByStep(MDP):
    """Step k follows `steps`[k]. All have the same states, actions and discount, and their count is the horizon.

    It has no edges of its own, so that nothing can take one step's for all.
    """

    def __init__(self, models: Sequence[MDP]) -> None:
        if not isinstance(models, Sequence) or not models:
            raise ValueError(f"by_step takes a list with one model for each step, not {brief(models)}")
        for step, model in enumerate(models):
            if not isinstance(model, MDP) or isinstance(model, ByStep):
                raise ValueError(f"by_step: step {step} is {brief(model)}; give an MDP that does not itself go by step")
        own = models[0]
        self.steps = [_aligned(model, own, step) for step, model in enumerate(models)]
        self.states, self.actions, self.available, self.terminal = own.states, own.actions, own.available, own.terminal
        self.grid_shape, self.start_distribution = own.grid_shape, own.start_distribution

    @property
    def pairs(self) -> Edges:  # type: ignore[override]
        raise ValueError("this takes a model that is the same at every step; for one step, pass mdp.steps[step]")

    @property
    def gamma(self) -> float:
        return self.steps[0].gamma

    @property
    def num_edges(self) -> int:
        return sum(model.num_edges for model in self.steps)

    @property
    def device(self) -> torch.device:
        return self.steps[0].device

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {len(self.steps)} steps)"

    def with_gamma(self, gamma: object) -> MDP:
        return ByStep([model.with_gamma(gamma) for model in self.steps])


def pooled(mdp: MDP, steps: int | None = None) -> MDP:
    """The model that follows one of the first `steps` steps, drawn at random. It has every edge that those have."""
    if not isinstance(mdp, ByStep):
        return mdp
    models = mdp.steps[: None if steps is None else whole_number(steps, "horizon")]
    whole, edges = copy.copy(models[0]), Edges.joined([model.pairs for model in models])
    whole.pairs = replace(edges, prob=edges.prob / len(models))
    return whole


def models_of(mdp: MDP, steps: int) -> list[MDP]:
    """The model of each of the first `steps` steps."""
    if not isinstance(mdp, ByStep):
        return [mdp] * steps
    if steps > len(mdp.steps):
        raise ValueError(f"the horizon is {steps}, but the model has {len(mdp.steps)} steps; shorten it, or add steps")
    return mdp.steps[:steps]


def _aligned(model: MDP, own: MDP, step: int) -> MDP:
    """`model` with its states and actions in the order of `own`."""
    if model.gamma != own.gamma:
        raise ValueError(
            f"by_step: step {step} has gamma {model.gamma:g}, but step 0 has {own.gamma:g}; give one for all"
        )
    if model.device != own.device:
        raise ValueError(f"by_step: step {step} is on {model.device}, but step 0 is on {own.device}; use one device")
    if (model.states, model.actions) != (own.states, own.actions):
        state = _positions(model.states, own.states, "state", step).to(own.device)
        action = _positions(model.actions, own.actions, "action", step).to(own.device)
        pairs, model = model.pairs, copy.copy(model)
        source = (state[:, None] * len(action) + action).flatten()[pairs.source]
        model.pairs = Edges.joined([replace(pairs, source=source, target=state[pairs.target])])
        model.available = model.available[state.argsort()][:, action.argsort()]
        model.states, model.actions, model.terminal = own.states, own.actions, ~model.available.any(1)
    if bool((differs := model.available != own.available).any()):
        has, lacks = (step, 0) if bool(model.available.flatten()[first(differs)]) else (0, step)
        raise ValueError(
            f"by_step: {own.place(first(differs))} has transitions at step {has}, but none at step {lacks}; "
            "give every step the same actions"
        )
    return model


def _positions(labels: list[Hashable], own: list[Hashable], what: str, step: int) -> Tensor:
    known = {label: index for index, label in enumerate(own)}
    if odd := known.keys() ^ set(labels):
        raise ValueError(
            f"by_step: only one of the steps 0 and {step} has the {what} {min(odd, key=str)!r}; "
            f"give both the same {what}s"
        )
    return torch.tensor([known[label] for label in labels])
