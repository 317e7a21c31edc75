"""The decisions that a start can reach, and what the mean already tells about them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.tensors import F64
from ..laws.distribution import ReturnDistribution
from ..model import graph
from ..model.ceiling import Ceiling
from ..model.choices import Choices, highest_mean, highest_means
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.outline import Outline
from ..model.scope import Start
from ..model.varying import ByStep, models_of, pooled
from ..rewards.table import Rewards
from ..solver.arguments import initial_law
from ..strategies.kinds import common_unit

# Two means are the same if they agree to this share of the terms in their sums.
_TIE = 1e-11


@dataclass(frozen=True)
class SubModel:
    """Without a discount or a horizon, a state that can go round for ever at no cost has one more choice: to rest,
    which pays 0 and ends. Then only policies that end need to be thought of."""

    #: The model's own choices.
    given: Choices
    #: The model's state for each of the S here, and the probability (S,) of starting there.
    kept: Tensor
    start: Tensor
    gamma: float
    #: The steps, with that of `final`.
    horizon: int | None
    #: One more step after the model's, with one choice, which pays the final value.
    final: Choices | None = None
    #: The choices of each step, if the model changes with it. `given` then pools them.
    varying: tuple[Choices, ...] = ()

    @classmethod
    def of(
        cls,
        choices: Choices,
        start: Start,
        gamma: float,
        horizon: int | None,
        final: ReturnDistribution | None,
        stages: Sequence[Choices],
    ) -> Self:
        """What `choices` can reach from `start`. `final` has a law for each state of the model."""
        weights = choices.edges.prob.new_zeros(len(choices))
        weights[start.states] = 1.0 if start.weights is None else start.weights
        usable = choices.allowed.flatten()[choices.edges.source]
        kept = graph.reached_from(choices.by_state, weights > 0, usable).nonzero()[:, 0]
        parts = [choices, *(replace(stage, allowed=choices.allowed) for stage in stages)]
        if len(kept) < len(choices) or not bool(usable.all()):
            parts = [part.restricted(kept) for part in parts]
        edges = [part.edges.merged() for part in parts]
        edges = [own.listed for own in edges] if edges[0].is_listable else edges
        choices, *varying = (replace(part, edges=own) for part, own in zip(parts, edges))
        last = None if final is None or horizon is None else _paying(choices, final[kept])
        return cls(choices, kept, weights[kept], gamma, horizon and horizon + (last is not None), last, tuple(varying))

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def device(self) -> torch.device:
        return self.start.device

    @property
    def is_episodic(self) -> bool:
        return self.gamma == 1 and self.horizon is None

    @property
    def own_horizon(self) -> int | None:
        """Without the step of `final`."""
        return self.horizon and self.horizon - (self.final is not None)

    @cached_property
    def choices(self) -> Choices:
        given = self.given
        if not (self.is_episodic and bool((inside := given.free_loops[0]).any())):
            return given
        edges, width, can_rest = given.edges, given.width, inside.any(1, keepdim=True)
        edges = replace(edges, rows=len(given) * (width + 1), source=edges.source + edges.source // width)
        action = torch.cat([given.action, given.action.gather(1, inside.byte().argmax(1, keepdim=True))], 1)
        edges = edges.with_stops(pad(can_rest, (width, 0)).flatten())
        return Choices(edges, torch.cat([given.allowed, can_rest], 1), action, given.name, given.mend)

    def at(self, step: int) -> Choices:
        if self.final is not None and step + 1 == self.horizon:
            return self.final
        return self.varying[step] if self.varying else self.choices

    @property
    def stages(self) -> list[Choices]:
        """All that `at` can give."""
        return [*(self.varying or [self.choices]), *([] if self.final is None else [self.final])]

    @cached_property
    def has_mean(self) -> bool:
        return self.is_fixed or self.given.edges.rewards.tail_power > 1

    @cached_property
    def is_fixed(self) -> bool:
        """True if every edge pays a number."""
        return all(family.fixed for family, _ in self.given.edges.rewards.groups)

    @cached_property
    def unit(self) -> float | None:
        """The number that all returns are multiples of, if there is a plain one."""
        if self.gamma < 1 or not self.is_fixed:
            return None
        unit = common_unit(torch.cat([stage.edges.rewards.loc for stage in (self.given, self.final) if stage]))
        return float(unit) if unit else None

    def typical(self, choices: Choices) -> Tensor:
        """The mean (E,) of each reward. One that has none counts as its median."""
        rewards = choices.edges.rewards
        if self.is_fixed or choices is self.final:
            return rewards.loc
        return rewards.mean if self.has_mean else rewards.mean.where(rewards.mean.isfinite(), rewards.quantile(0.5))

    @cached_property
    def _linear(self) -> dict[int, tuple[Tensor, Tensor, Tensor]]:
        """For each kind of step, by its identity: each choice's mean reward, the size of that, and where it leads."""
        return {
            id(stage): (
                stage.edges.total(self.typical(stage)).masked_fill_(~stage.allowed.flatten(), -math.inf),
                stage.edges.total(self.typical(stage).abs()),
                stage.edges.onward_matrix(len(self)),
            )
            for stage in self.stages
        }

    @cached_property
    def by_mean(self) -> tuple[Tensor, Tensor]:
        """The best choices (T, S) and values (T + 1, S) at each step; or (1, S) each, without a horizon."""
        if self.horizon is None:
            choice, value = highest_mean(self.given, self.typical(self.given))
            if self.choices is not self.given:
                own = self.given.following(choice)
                rests = self.choices.allowed[:, -1] & ~graph.can_take(own, own.pays | (own.discount == 0))
                choice = choice.masked_fill(rests, self.given.width)
            return choice[None], value[None]
        means = {id(stage): self.typical(stage) for stage in self.stages}
        return highest_means([(stage, means[id(stage)]) for stage in map(self.at, range(self.horizon))])

    def mean_at(self, step: int) -> tuple[Tensor, Tensor]:
        choices, values = self.by_mean
        return choices[min(step, len(choices) - 1)], values[min(step, len(values) - 1)]

    @cached_property
    def mean(self) -> float:
        return float(self.average(self.by_mean[1][0]))

    def regret(self, step: int) -> Tensor:
        """What each choice (S, K) takes from the best mean; 0 where it does not exist."""
        return self._first_regret if self.horizon is None else self._regret(step)

    @cached_property
    def _first_regret(self) -> Tensor:
        return self._regret(0)

    def _regret(self, step: int) -> Tensor:
        (paid, size, onward), later = self._linear[id(self.at(step))], self.mean_at(step + 1)[1]
        usual, options = self.mean_at(step)[0][:, None], (paid + onward @ later).view(len(self), -1)
        regret, margin = options.gather(1, usual) - options, (size + onward @ later.abs()).view(len(self), -1)
        return regret.where((regret > _TIE * margin) & regret.isfinite(), 0.0)

    def cost(self, step: int, weight: float) -> Tensor:
        """`weight` times the regret (S, K), in today's money; inf for a choice that does not exist."""
        return (self.regret(step) * (weight * self.gamma**step)).masked_fill_(~self.at(step).allowed, math.inf)

    @cached_property
    def level_loops(self) -> tuple[Tensor, Tensor]:
        """`Choices.free_loops` for the loops whose rewards add up to 0 on every way round."""
        choices, value = self.choices, self.by_mean[1][0]
        edges, here = choices.edges, value[choices.by_state.source]
        later = edges.discount * value[edges.target]
        gain = edges.rewards.loc + later - here
        gain = gain.where(gain.abs() > _TIE * (here.abs() + later.abs()), 0.0)
        return replace(choices, edges=replace(edges, rewards=replace(edges.rewards, loc=gain))).free_loops

    @cached_property
    def outline(self) -> Outline:
        """Of the policy that keeps to the first mean-optimal choices."""
        return self.outline_of(self.choices.following(self.by_mean[0][0]))

    def outline_of(self, edges: Edges) -> Outline:
        if self.final is None or self.horizon is None:
            return Outline(edges.ending_in(~graph.can_take(edges, edges.pays)), self.horizon)
        last = self.final.edges
        mean = last.total(last.rewards.loc)
        spread = last.total((last.rewards.loc - mean[last.source]) ** 2).sqrt()
        atoms = torch.stack([mean - spread, mean + spread], 1)
        return Outline(edges, self.horizon - 1, ReturnDistribution.unchecked(atoms, torch.full_like(atoms, 0.5)))

    @cached_property
    def scale(self) -> float:
        """The spread of the mean-optimal return; or, where that is certain, of the rewards."""
        centre, spread = self.outline.bulk
        found = math.sqrt(float(self.average(spread**2 + (centre - self.average(centre)) ** 2)))
        sizes = self.given.edges.rewards.tail_quantiles(0.25).abs().amax(1)
        usual = float(sizes.median())
        if found > 1e-9 * usual:
            return found
        return usual or (float(sizes[sizes > 0].median()) if bool(sizes.any()) else 1.0)

    @cached_property
    def spread(self) -> float:
        """About how far any state's return may lie from its mean."""
        return max(self.scale, float(self.outline.bulk[1].max()))

    @cached_property
    def ceiling(self) -> Ceiling:
        final = None if self.final is None else float(self.final.edges.rewards.loc.max())
        return Ceiling(self.choices.edges, self.by_mean[1][0], self.scale, self.own_horizon, final)

    def average(self, values: Tensor) -> Tensor:
        """Of `values` (S,) or (S, N) over the start."""
        used = self.start > 0
        return self.start[used].to(F64) @ values[used]


def choices_on(mdp: MDP, sign: float, horizon: int | None, device: torch.device) -> tuple[Choices, list[Choices]]:
    """The choices of all steps together; and those of each step, if the model changes with it."""

    def of(model: MDP) -> Choices:
        choices = Choices.of(model, sign)
        return replace(
            choices,
            edges=choices.edges.to(device),
            allowed=choices.allowed.to(device),
            action=choices.action.to(device),
        )

    return of(pooled(mdp, horizon)), list(map(of, models_of(mdp, horizon or 0))) if isinstance(mdp, ByStep) else []


def final_law(mdp: MDP, initial: object, sign: float, device: torch.device) -> ReturnDistribution | None:
    """`initial` times `sign`, for each state."""
    law = initial_law(initial, mdp.num_states, device, F64)
    if law is None:
        return None
    atoms, probs = law.atoms.detach() * sign, law.probs.detach()
    return ReturnDistribution.unchecked(*((atoms, probs) if sign > 0 else (atoms.flip(1), probs.flip(1))))


def _paying(choices: Choices, final: ReturnDistribution) -> Choices:
    """One choice a state, which pays `final` (S,) and ends."""
    state, column = (final.probs > 0).nonzero().unbind(1)
    prob, paid = final.probs[state, column].to(F64), final.atoms[state, column].to(F64)
    prob = prob / prob.new_zeros(len(choices)).index_add_(0, state, prob)[state]
    edges = Edges(len(choices), state, state, prob, torch.zeros_like(prob), Rewards.constant(paid))
    return replace(choices, edges=edges, allowed=torch.ones_like(choices.allowed[:, :1]), action=choices.action[:, :1])
