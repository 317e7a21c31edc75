"""The decisions that a start can reach, and what the mean already tells about them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._core.tensors import F64
from ..model import graph
from ..model.choices import Choices, highest_mean
from ..model.outline import Outline
from ..model.scope import Start


@dataclass(frozen=True)
class SubModel:
    choices: Choices
    #: The model's state for each of the S here, and the probability (S,) of starting there.
    kept: Tensor
    start: Tensor
    gamma: float
    horizon: int | None

    @classmethod
    def of(cls, choices: Choices, start: Start, gamma: float, horizon: int | None) -> "SubModel":
        weights = choices.edges.prob.new_zeros(len(choices))
        weights[start.states] = 1.0 if start.weights is None else start.weights
        if gamma == 1 and horizon is None:
            safe = choices.ending[0]
            if bool((lost := (weights > 0) & ~safe.any(1)).any()):
                name = choices.name(int(lost.byte().argmax()))
                raise ValueError(f"gamma is 1, but from {name} no policy is sure to end; lower gamma, or give horizon=")
            choices = replace(choices, allowed=safe)
        usable = choices.allowed.flatten()[choices.edges.source]
        kept = graph.reached_from(choices.by_state, weights > 0, usable).nonzero()[:, 0]
        choices = choices.restricted(kept)
        return cls(replace(choices, edges=choices.edges.merged()), kept, weights[kept], gamma, horizon)

    @property
    def has_mean(self) -> bool:
        return self.choices.edges.rewards.tail_power > 1

    @cached_property
    def by_mean(self) -> tuple[Tensor, Tensor]:
        """The best choices (T, S) and values (T + 1, S) at each step; or (1, S) each, without a horizon.

        A reward without a mean counts as its median.
        """
        choices, edges = self.choices, self.choices.edges
        reward = (
            edges.rewards.mean
            if self.has_mean
            else torch.where(edges.rewards.mean.isfinite(), edges.rewards.mean, edges.rewards.quantile(0.5))
        )
        if self.horizon is None:
            choice, value = highest_mean(choices, reward)
            return choice[None], value[None]
        paid = edges.total(reward).masked_fill_(~choices.allowed.flatten(), -math.inf)
        onward, values, picks = edges.onward_matrix(len(choices)), [torch.zeros_like(self.start)], []
        for _ in range(self.horizon):
            value, pick = (paid + onward @ values[-1]).view(choices.allowed.shape).max(1)
            values.append(value)
            picks.append(pick)
        return torch.stack(picks[::-1]), torch.stack(values[::-1])

    def mean_at(self, step: int) -> tuple[Tensor, Tensor]:
        return self.by_mean[0][min(step, len(self.by_mean[0]) - 1)], self.by_mean[1][
            min(step, len(self.by_mean[1]) - 1)
        ]

    @cached_property
    def outline(self) -> Outline:
        """Of the policy that keeps to the first mean-optimal choices."""
        edges = self.choices.following(self.by_mean[0][0])
        pays = (edges.rewards.loc != 0) | ~edges.rewards.flag("fixed")
        return Outline(edges.ending_in(~graph.can_take(edges, pays)), self.horizon)

    @cached_property
    def scale(self) -> float:
        """The spread of the mean-optimal return; or, where that is certain, of the rewards."""
        centre, spread = self.outline.bulk
        found = math.sqrt(float(self.start @ (spread**2 + (centre - self.start @ centre) ** 2)))
        usual = float(self.choices.edges.rewards.tail_quantiles(0.25).abs().amax(1).median())
        return found if found > 1e-9 * usual else usual or 1.0

    @cached_property
    def _routes(self) -> dict[int, Tensor]:
        return {}

    def pick(self, losses: Tensor, at_rest: Tensor, step: int, wants_choice: bool) -> tuple[Tensor, Tensor | None]:
        """The least of `losses` (S, K, N) for each state, and its choice. Ties go to the mean-optimal choice.

        Where a policy can go round for ever at no cost, that loop acts as one state, which may also rest for the loss
        `at_rest` (N,). Otherwise going round would look as good as anything that it hopes for.
        """
        choices, usual = self.choices, self.mean_at(step)[0]
        has_loops = self.gamma == 1 and self.horizon is None and bool(choices.free_loops[0].any())
        barred = ~choices.allowed | choices.free_loops[0] if has_loops else ~choices.allowed
        losses = losses.masked_fill_(barred[:, :, None], math.inf)
        if not (wants_choice or has_loops):
            return losses.amin(1), None
        least, choice = losses.min(1)
        own = losses.gather(1, usual[:, None, None].expand(-1, 1, losses.shape[2]))[:, 0]
        choice = torch.where(own <= least + 1e-12 * (1 + least.abs()), usual[:, None], choice)
        return self._through_loops(least, choice, at_rest, wants_choice) if has_loops else (least, choice)

    def _through_loops(
        self, least: Tensor, choice: Tensor, at_rest: Tensor, wants_choice: bool
    ) -> tuple[Tensor, Tensor]:
        inside, loop = self.choices.free_loops
        members = inside.any(1).nonzero()[:, 0]
        own, group = least[members], loop[members, None].expand(-1, least.shape[1])
        best = torch.full_like(least, math.inf).scatter_reduce_(0, group, own, "amin").gather(0, group)
        least[members] = torch.minimum(best, at_rest)
        if wants_choice:
            # One member of each loop takes the way out, and the others walk to it.
            numbers = torch.where(own <= best, members[:, None], len(least))
            door = torch.full_like(choice, len(least)).scatter_reduce_(0, group, numbers, "amin").gather(0, group)
            found = choice[members]
            for state in door[best.isfinite()].unique().tolist():
                if state not in self._routes:
                    goal = torch.arange(len(least), device=least.device) == state
                    self._routes[state] = self.choices.towards(goal, inside, ends=False)[0][members, None]
                found = torch.where((door == state) & (members[:, None] != state), self._routes[state], found)
            choice[members] = torch.where(at_rest < best - 1e-12, inside[members].byte().argmax(1)[:, None], found)
        return least, choice

    def average(self, values: Tensor) -> Tensor:
        """Of `values` (S, N) over the start."""
        used = self.start > 0
        return self.start[used].to(F64) @ values[used]
