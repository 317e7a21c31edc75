"""A policy's rules on a model that it may not have been made for."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._core.tensors import F64, first, ragged
from .._core.threads import threads_for
from ..kernels.totals import entries_at
from ..model import graph
from ..model.choices import Choices
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.outline import Outline
from ..model.scope import Start
from ..rewards.table import Rewards
from .forward import play
from .rules import Rules
from .submodel import SubModel, choices_on, final_law


def for_model(rules: Rules, states: list[Hashable], actions: list[Hashable], mdp: MDP, starts: Tensor) -> Rules:
    """With the model's states as rows and its actions as choices, matched by label.

    Raises:
        ValueError: if the `starts` can reach a state where the rules name no action that the model has.
    """
    device, count = mdp.device, mdp.num_states
    own, known = ({label: index for index, label in enumerate(labels)} for labels in (states, mdp.actions))
    source = torch.tensor([own.get(label, -1) for label in mdp.states], device=device)
    renamed = torch.tensor([*(known.get(label, -1) for label in actions), -1], device=device)
    rules = rules.to(device)
    rows = torch.arange(rules.steps, device=device)[:, None] * rules.states + source.clamp(min=0)
    row, entry = ragged(rules.starts, rows.flatten())
    state, given = row % count, rules.choice[entry].masked_fill(source[row % count] < 0, -1)
    action = renamed[given]
    is_usable = (action >= 0) & mdp.available[state, action.clamp(min=0)]
    # A state with one action needs no rule.
    is_open = ~is_usable & ~mdp.terminal[state] & ((mdp.available.sum(1) > 1)[state] | (given >= 0))
    action = torch.where(is_usable, action, mdp.available.byte().argmax(1)[state])
    found = Rules.of_step(rules.steps * count, row, rules.floor[entry], action)
    found = replace(found, states=count, target=rules.target)
    if bool(is_open.any()):
        here = torch.zeros_like(mdp.terminal).index_fill_(0, starts, True)
        for step in range(rules.steps):
            edges, is_now = mdp.state_edges(even_policy(mdp, found, step)).merged(), row // count == step
            here = graph.reached_from(edges, here) if step + 1 == rules.steps else here
            if bool((is_met := is_open & is_now & here[state]).any()):
                at, name = first(is_met), mdp.lazy_states[int(state[first(is_met)])]
                fault = f"takes the action {actions[given[at]]!r}, which the model does not have there"
                raise ValueError(
                    f"the policy can reach state {name!r}, where it {fault if given[at] >= 0 else 'has no action'}; "
                    "optimize on this model, or from that state (a table has only what its own start reaches; "
                    "an .npz file has more)"
                )
            here = torch.zeros_like(here).index_fill_(0, edges.target[here[edges.source] & (edges.discount > 0)], True)
    return found


def actions_taken(mdp: MDP, rules: Rules, step: int | None = None) -> Tensor:
    """The mask (S, A) of the actions of `rules` at `step`, or at any."""
    starts = rules.starts if step is None else rules.at(step)[0]
    row, entry = ragged(starts, torch.arange(len(starts) - 1, device=mdp.device))
    state = row % rules.states
    taken = (
        torch.zeros_like(mdp.available).flatten().index_fill_(0, state * mdp.num_actions + rules.choice[entry], True)
    )
    return taken.view_as(mdp.available) & mdp.available


def even_policy(mdp: MDP, rules: Rules, step: int | None = None) -> Tensor:
    """The policy (S, A) that draws evenly among `actions_taken`."""
    taken = actions_taken(mdp, rules, step).to(F64)
    return taken / taken.sum(1, keepdim=True).clamp(min=1)


@dataclass(frozen=True)
class _Followed(SubModel):
    """Its choices are those that some rules make. An even draw among them stands in for the mean-optimal policy, which
    sets only the scale of the cells and what is left of a return when it has faded."""

    #: With a discount, the choices (S, K) of the last step's rules, to which the draw keeps.
    late: Tensor | None = None

    @cached_property
    def outline(self) -> Outline:
        drawn = (self.choices.allowed if self.late is None else self.late).to(F64)
        share = (drawn / drawn.sum(1, keepdim=True)).flatten()[self.choices.edges.source]
        return self.outline_of(replace(self.choices.by_state, prob=self.choices.edges.prob * share).merged())

    @cached_property
    def by_mean(self) -> tuple[Tensor, Tensor]:
        centre, choice = self.outline.bulk[0][None], self.choices.allowed.byte().argmax(1)[None]
        return choice, centre if self.horizon is None else torch.cat([centre.expand(self.horizon, -1), centre * 0])


def outcomes(
    mdp: MDP, rules: Rules, sign: float, start: Start, horizon: int | None, initial: object
) -> tuple[Edges, bool]:
    """The law of the return under `rules` from `for_model`, as one row of edges; and whether it is exact."""
    if initial is not None and horizon is None:
        raise ValueError("with this policy initial= is the value after a horizon; give horizon= too")
    choices, stages = choices_on(mdp, sign, horizon, mdp.device)
    slot = (mdp.available.cumsum(1) - 1).clamp_(min=0)
    taken = actions_taken(mdp, rules).gather(1, choices.action) | mdp.terminal[:, None]
    choices, final = replace(choices, allowed=choices.allowed & taken), final_law(mdp, initial, sign, mdp.device)
    with threads_for(0):
        submodel = _Followed.of(choices, start, mdp.gamma, horizon, final, stages)
        if mdp.gamma < 1:
            late = actions_taken(mdp, rules, rules.steps).gather(1, choices.action) | mdp.terminal[:, None]
            submodel = replace(submodel, late=(late & choices.allowed)[submodel.kept])
        steps = torch.arange(min(rules.steps, horizon or rules.steps), device=mdp.device)
        if final is not None:
            steps = torch.arange(horizon or 0, device=mdp.device).clamp_(max=rules.steps - 1)
        row, entry = ragged(rules.starts, (steps[:, None] * rules.states + submodel.kept).flatten())
        choice = slot[submodel.kept[row % len(submodel)], rules.choice[entry]]
        own = Rules.of_step(len(steps) * len(submodel), row, rules.floor[entry], choice)
        own = replace(own, states=len(submodel), target=rules.target)
        if final is not None:
            own = Rules.joined([own, Rules.plain(torch.zeros_like(submodel.kept)[None])], own.target)
        if submodel.is_episodic:
            own = _resting(submodel, own)
            if bool((stuck := graph.never_ends(submodel.choices.by_state)).any()):
                raise ValueError(
                    f"gamma is 1, but from {submodel.choices.name(first(stuck))} this policy never ends; "
                    f"change the policy, {submodel.choices.mend}"
                )
        law, is_exact, _ = play(submodel, own, is_sharp=submodel.is_fixed).warned()
    zero = torch.zeros_like(law.probs, dtype=torch.long)
    return Edges(1, zero, zero, law.probs, law.probs * 0, Rewards.constant(sign * law.atoms + 0.0)), is_exact


def _resting(submodel: SubModel, rules: Rules) -> Rules:
    """With the choice to rest wherever the last step's rules would go round a free loop for ever."""
    given: Choices = submodel.given
    if submodel.choices is given:
        return rules
    (starts, floor, choice), count = rules.at(rules.steps), rules.states
    inside, states = given.free_loops[0], torch.arange(count, device=floor.device)
    members = inside.any(1).nonzero()[:, 0]
    budgets = floor[ragged(starts, members)[1]].unique()
    made = choice[entries_at(starts, floor, members[:, None], budgets)]
    for column in range(len(budgets)):
        own = given.following(inside.byte().argmax(1).index_put_((members,), made[:, column]))
        leaves = torch.ones_like(inside[:, 0]).index_put_((members,), ~inside[members, made[:, column]])
        made[:, column].masked_fill_(~graph.can_reach(own, leaves)[members], given.width)
    others = states[~inside.any(1)]
    origin, entry = ragged(starts, others)
    state, order = torch.cat([others[origin], members.repeat_interleave(len(budgets))]).sort(stable=True)
    floors, choices = (
        torch.cat([floor[entry], budgets.repeat(len(members))]),
        torch.cat([choice[entry], made.flatten()]),
    )
    last = Rules.of_step(count, state, floors[order], choices[order])
    return Rules.joined([rules.until(rules.steps - 1), last], rules.target)
