"""A model's decisions, and those of highest mean return."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch
from torch import Tensor

from .._core.tensors import F64, first
from ..linalg.systems import System
from . import graph
from .checks import mend_for_endless
from .edges import Edges
from .mdp import MDP

# An action replaces another only if it is better by this share of the terms in their two sums.
_TIE = 1e-11
_ROUGH_ROUNDS, _MAX_ROUNDS = 200, 10_000


@dataclass(frozen=True)
class Choices:
    """Row s K + k of `edges` is the k-th choice of state s, which is the model's action `action[s, k]`.

    Only those in `allowed` (S, K) exist; the others have no edges. A terminal state has one, which pays 0 and ends.
    """

    edges: Edges
    allowed: Tensor
    action: Tensor
    #: Names a state, for messages.
    name: Callable[[int], str]
    #: What to do about a model that may never end, for messages.
    mend: str

    @classmethod
    def of(cls, mdp: MDP, sign: float = 1.0) -> "Choices":
        """With the rewards times `sign`, which is 1 or -1."""
        counts, pairs = mdp.available.sum(1), mdp.pairs
        width = max(1, int(counts.max()))
        slot = mdp.available.cumsum(1).sub_(1).flatten()[pairs.source]
        rewards = pairs.rewards.detach() if sign > 0 else pairs.rewards.detach().negated()
        source = pairs.source // mdp.num_actions * width + slot
        edges = Edges(
            len(counts) * width, source, pairs.target, pairs.prob.detach(), pairs.discount * mdp.gamma, rewards
        )
        edges = edges.where(edges.prob > 0) if pairs.prob.requires_grad else edges
        slots = torch.arange(width, device=mdp.device)
        action = (~mdp.available).byte().argsort(dim=1, stable=True)[:, :width]
        edges = edges.with_stops((mdp.terminal[:, None] & (slots == 0)).flatten())
        allowed, mend = slots < counts.clamp(min=1)[:, None], mend_for_endless(mdp.is_continuous)
        return cls(edges, allowed, action, lambda state: f"state {mdp.lazy_states[state]!r}", mend)

    @property
    def width(self) -> int:
        return self.allowed.shape[1]

    def __len__(self) -> int:
        return len(self.allowed)

    @cached_property
    def by_state(self) -> Edges:
        """All choices together, for searches."""
        return replace(self.edges, rows=len(self), source=self.edges.source // self.width)

    def any_edge(self, marked: Tensor) -> Tensor:
        """The choices (S, K) that have an edge of `marked` (E,)."""
        return self.edges.total(marked.to(F64)).view(self.allowed.shape) > 0

    def restricted(self, states: Tensor) -> "Choices":
        """On `states` (ascending), which must hold all that their allowed choices lead to."""
        edges = self.edges.where(self.allowed.flatten()[self.edges.source])
        edges = edges.select((states[:, None] * self.width + torch.arange(self.width, device=states.device)).flatten())
        edges = replace(edges, target=torch.searchsorted(states, edges.target).clamp_(max=len(states) - 1))
        return Choices(
            edges, self.allowed[states], self.action[states], lambda state: self.name(int(states[state])), self.mend
        )

    def following(self, choice: Tensor) -> Edges:
        """One row for each state, under `choice` (S,)."""
        return self.edges.select(torch.arange(len(self), device=choice.device) * self.width + choice)

    @cached_property
    def free_loops(self) -> tuple[Tensor, Tensor]:
        """Without a discount: the choices (S, K) by which a policy can go round for ever and pay nothing, and each
        state's loop (S,). Within a loop, such choices lead from any state to any other."""
        edges, own = self.edges, self.by_state
        inside = self.allowed & ~self.any_edge(edges.pays | (edges.discount < 1))
        loop = torch.arange(len(self), device=edges.device)
        while bool(inside.any()):
            loop = graph.components(own, inside.flatten()[edges.source])
            leaves = inside & self.any_edge(loop[own.source] != loop[own.target])
            if not bool(leaves.any()):
                break
            inside = inside & ~leaves
        return inside, loop

    def towards(self, goal: Tensor, usable: Tensor, ends: bool) -> tuple[Tensor, Tensor]:
        """For each state, the `usable` choice (S, K) likeliest to get nearer to `goal` (S,), or to an end if `ends`;
        and whether it can get there at all."""
        edges, count = self.edges, len(self)
        target = torch.where(edges.discount > 0, edges.target, count)
        used = usable.flatten()[edges.source]
        source, later = (x[used].cpu().numpy().astype(np.int32) for x in (self.by_state.source, target))
        links = scipy.sparse.csr_array((np.ones(len(source)), (later, source)), shape=(count + 1, count + 1))
        seeds = [*goal.nonzero()[:, 0].tolist(), *[count] * ends]
        distance = torch.from_numpy(scipy.sparse.csgraph.dijkstra(links, indices=seeds, unweighted=True, min_only=True))
        distance = distance.to(edges.device)
        nearer = edges.total((used & (distance[target] < distance[self.by_state.source])).to(F64))
        return nearer.view(usable.shape).argmax(1), distance[:count].isfinite()

    @cached_property
    def ending(self) -> tuple[Tensor, Tensor, Tensor]:
        """Without a discount: the choices (S, K) after which the episode can surely end or come to rest in a free
        loop, a choice (S,) for each state that does so, and the states that can only rest."""

        def surely(rest: Tensor) -> tuple[Tensor, Tensor]:
            safe = self.allowed
            while True:
                choice, can = self.towards(rest, safe, ends=True)
                narrower = safe & can[:, None] & ~self.any_edge((self.edges.discount > 0) & ~can[self.edges.target])
                if torch.equal(narrower, safe):
                    return safe, choice
                safe = narrower

        rests = self.free_loops[0].any(1)
        safe, choice = surely(torch.zeros_like(rests))
        if bool((can_end := safe.any(1)).all()):
            return safe, choice, ~can_end
        safe, other = surely(rests | can_end)
        return safe, torch.where(can_end, choice, other), rests & ~can_end


def highest_mean(choices: Choices, reward: Tensor) -> tuple[Tensor, Tensor]:
    """The best choice and value (S,) for the mean rewards `reward` (E,), by policy iteration.

    Without a discount it starts from a policy that ends, and changes only what is strictly better. So it never takes
    to a loop for a tie, and a loop that it does take to must earn for ever.
    """
    edges, shape, allowed = choices.edges, choices.allowed.shape, choices.allowed
    paid, size = edges.total(reward).view(shape), edges.total(reward.abs()).view(shape)
    onward, is_episodic = edges.onward_matrix(len(choices)), edges.gamma == 1
    choice, rests = paid.masked_fill(~allowed, -math.inf).argmax(1), torch.zeros_like(allowed[:, 0])
    if is_episodic:
        (allowed, choice, rests), can_rest = choices.ending, choices.free_loops[0].any(1)
        if not bool(allowed.any(1).all()):
            raise ValueError(
                f"gamma is 1, but from {choices.name(first(~allowed.any(1)))} no policy is sure to end; {choices.mend}"
            )
    value, is_exact = None, is_episodic
    for count in range(_MAX_ROUNDS):
        own = choices.following(choice)
        if is_episodic:
            own = replace(own, discount=own.discount * ~rests[own.source])
        system, right = System(own, own.prob * own.discount), paid.gather(1, choice[:, None])[:, 0] * ~rests
        value = system.solve(right, value) if is_exact else system.approach(right, value)
        if is_episodic and not bool((right != 0).all()):
            # An iterative solve leaves noise where nothing is ever paid, and that has no scale to be judged on.
            value = value * graph.can_reach(own, right != 0)
        q = (paid + (onward @ value).view(shape)).masked_fill_(~allowed, -math.inf)
        margin = _TIE * (size + (onward @ value.abs()).view(shape))
        (best, other), now = (q - margin).max(1), (q + margin).gather(1, choice[:, None])[:, 0] * ~rests
        is_better = best > now
        should_rest = can_rest & ~is_better & (now < 0) if is_episodic else is_better & False
        if is_episodic and bool(is_better.any()):
            is_better = _without_loops(choices, reward, choice, other, is_better, rests | should_rest)
        is_stable = not bool((is_better | should_rest).any())
        if is_stable and is_exact:
            break
        # Rough values may swap near ties for ever, so exact ones take over when the gains are down to their noise.
        is_exact = is_exact or count >= _ROUGH_ROUNDS or float((best - now).max()) <= 1e-6 * float(size.median())
        choice, rests = torch.where(is_better, other, choice), (rests & ~is_better) | should_rest
    assert value is not None
    if is_episodic:
        return torch.where(rests, choices.free_loops[0].byte().argmax(1), choice), value
    return (q + margin >= best[:, None]).byte().argmax(1), value


def _without_loops(
    choices: Choices, reward: Tensor, choice: Tensor, other: Tensor, changes: Tensor, rests: Tensor
) -> Tensor:
    """Those of the `changes` (S,) from `choice` to `other` that keep the policy ending.

    A gain that closes a loop proves that the loop earns. If the loop pays nothing positive, the gain was rounding.
    """
    rows = torch.arange(len(choices), device=choice.device) * choices.width
    while True:
        source, edge = choices.edges.entries(rows + torch.where(changes, other, choice))
        own = replace(choices.edges[edge], rows=len(choices), source=source)
        own = replace(own, discount=own.discount * (changes | ~rests)[source])
        if not bool((stuck := graph.never_ends(own)).any()):
            return changes
        loop = graph.components(own)
        is_closed = stuck & ~torch.isin(loop, loop[source[loop[source] != loop[own.target]]])
        if bool((earns := is_closed[source] & (reward[edge] > 0)).any()):
            raise ValueError(
                f"gamma is 1, and from {choices.name(int(source[first(earns)]))} a policy can earn for ever, so none "
                f"is best; {choices.mend}"
            )
        changes = changes & ~is_closed


def highest_means(stages: Sequence[tuple[Choices, Tensor]]) -> tuple[Tensor, Tensor]:
    """The best choices (T, S) and values (T + 1, S), if step k has the choices and mean rewards (E,) of `stages`[k]."""
    count, last = len(stages[0][0]), None
    values, picks = [stages[0][1].new_zeros(count)], []
    for choices, reward in reversed(stages):
        if choices is not last:
            last, edges, shape = choices, choices.edges, choices.allowed.shape
            paid = edges.total(reward).masked_fill_(~choices.allowed.flatten(), -math.inf)
            size, onward = edges.total(reward.abs()), edges.onward_matrix(count)
        q, margin = (paid + onward @ values[-1]).view(shape), _TIE * (size + onward @ values[-1].abs()).view(shape)
        picks.append((q + margin >= (q - margin).amax(1, keepdim=True)).byte().argmax(1))
        values.append(q.amax(1))
    return torch.stack(picks[::-1]), torch.stack(values[::-1])
