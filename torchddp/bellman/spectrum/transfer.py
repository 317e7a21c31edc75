"""The Bellman step on characteristic functions: phi_s(t) = sum over edges of p phi_reward(t) phi_next(gamma t)."""

import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.deadline import check_time
from ..._core.limits import LIMITS
from ..._core.tensors import F64, block_size, slices, sparse, tile_size
from ...kernels import ladder
from ...kernels.ladder import LEAST_LOG, Links, Logs
from ...linalg.complex_systems import ELIMINATED_STATES, solve_each
from ...model.edges import Edges
from ...rewards.discrete import CONSTANT
from ...rewards.table import Rewards
from ..pairs import by_next_state, next_states
from .boundary import Boundary

COMPLEX = torch.complex128
# Up to this many states, the steps' matrices are multiplied as a tree, without a loop over steps.
_TREE_STATES = 6
#: In torch, a step of the loop takes as long as moving this many more numbers along an edge.
STEP_WORK = 2000
# An envelope also looks this much farther in log t.
_LATER_POSITIONS = (0.17, 0.38)


class Outside(NamedTuple):
    """Edge e adds `gamma` times the return of the boundary's law `which`[e] - 1, or nothing if `which`[e] is 0."""

    boundary: Boundary
    which: Tensor
    gamma: float


class Transfer:
    """A frequency is given by its position p: it is `base` exp(p), or `base` exp(p warp[s]) in row s.

    An edge that ends may pay, with its reward, the discounted return of a state outside the model: see `Outside`.
    """

    def __init__(
        self,
        edges: Edges,
        base: float,
        warp: Tensor | None = None,
        outside: Outside | None = None,
        is_compiled: bool = False,
    ) -> None:
        self.states = edges.rows
        self.base: float | Tensor = base
        # Edges that end lead to one more state, whose characteristic function is 1.
        target = next_states(edges, edges.rows)
        self.size = edges.rows + edges.has_ends
        apart = [] if outside is None else [outside.which]
        apart += [] if warp is None else [warp[edges.source]]
        pair, heads = by_next_state(edges, target, *apart)
        self.target, self.laws, self.law = target[heads], edges.rewards[heads], None
        self.outside = None if outside is None else outside._replace(which=outside.which[heads])
        self.warp = None if warp is None else warp[edges.source[heads], None]
        if warp is None and len(heads) > _TREE_STATES and 2 * len(self.laws.distinct[1]) <= len(heads):
            self.law, self.laws = self.laws.distinct
        self.laws = _one_family(self.laws)
        self.source, self.pair, self.prob = edges.source, pair, edges.prob
        mixing = sparse(edges.source, pair, edges.prob, (edges.rows, len(heads)))
        powers = [family.stable_power for family, _ in self.laws.groups]
        power = powers[0] if len(powers) == 1 and warp is None and outside is None else None
        self.links = Links(mixing, self.target, self.law, None if self.outside is None else self.outside.which, power)
        self.is_looped = self.loops_over(edges)
        self.is_compiled = is_compiled

    @staticmethod
    def loops_over(edges: Edges) -> bool:
        return edges.rows + edges.has_ends > _TREE_STATES

    def based_on(self, t: Tensor) -> "Transfer":
        """For `run`: the same steps, with a base of its own, `t` (J,), in each lane."""
        other = copy.copy(self)
        other.base = t
        return other

    def _logs(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        scaled = positions[:, None] if self.warp is None else positions[:, None] * self.warp
        return self.laws.log_cf(scaled.exp().mul_(self.base))

    def _envelope_logs(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The largest modulus from each frequency on. That of a count comes back to 1, and that of a Uniform dips."""
        modulus = self._logs(positions)[0]
        if any(not family.fixed and not family.symmetric for family, _ in self.laws.groups):
            for later in _LATER_POSITIONS:
                modulus = torch.fmax(modulus, self._logs(positions + later)[0]) + 0 * modulus.clamp(min=LEAST_LOG)
        return modulus.masked_fill_(self.laws.flag("discrete")[:, None], 0.0), torch.zeros_like(modulus)

    def _all_logs(self, positions: Tensor, is_envelope: bool) -> Logs:
        own = self._envelope_logs(positions) if is_envelope else self._logs(positions)
        if self.outside is None:
            return Logs(*own)
        later = self.outside.boundary.at(positions.exp().flatten() * (self.base * self.outside.gamma))
        later = torch.cat([torch.ones_like(later[:1]), later.abs() if is_envelope else later])
        return Logs(*own, later.unflatten(1, positions.shape).transpose(0, 1))

    def factors(self, positions: Tensor, is_envelope: bool = False) -> Tensor:
        """Each pair's phi_reward, or its envelope, at `positions` (K, J): shape (K, P, J)."""
        return self.links.factors(self._all_logs(positions, is_envelope))

    def expect(self, steps: float, lanes: float) -> None:
        """If so many `steps` are to come that it pays, the compiled loop takes them."""
        self.is_compiled |= self._pays(steps, lanes)

    def _pays(self, steps: float, lanes: float) -> bool:
        work = steps * (lanes * (len(self.pair) + self.states) + STEP_WORK)
        return work >= LIMITS.plain_edge_rungs or self.states >= LIMITS.plain_states

    def run(self, phi: Tensor, positions: Tensor, is_envelope: bool = False) -> Tensor:
        """Take a step from `phi` (S, J) at each of `positions` (R, K, J). Returns phi (R, S, J) after each K steps."""
        if self.size > self.states:
            phi = torch.cat([phi, torch.ones_like(phi[:1])])
        if not self.is_looped:
            return self._as_tree(phi, positions, is_envelope)
        records, stride, lanes = positions.shape
        flat, logs = (
            positions[0] if records == 1 else positions.flatten(0, 1),
            partial(self._all_logs, is_envelope=is_envelope),
        )
        return ladder.climb(
            self.links, phi, flat, logs, stride, self.is_compiled or self._pays(records * stride, lanes)
        )

    def up_to(self, phi: Tensor, positions: Tensor, rung: float, steps: int, is_envelope: bool = False) -> Tensor:
        """phi (S, J) after the `steps` rungs that lead from `phi` up to each of `positions` (J,)."""
        if rung == 0:
            return self.run(phi, positions.expand(1, steps, -1), is_envelope)[0]
        for part in slices(steps, len(positions), block_size(phi.device)):
            below = positions_from(steps - part.stop, part.stop - part.start, rung, phi.device).flip(0)
            phi = self.run(phi, (positions - below[:, None]).clamp_(min=-600)[None], is_envelope)[0]
        return phi

    def _dense(self, factors: Tensor) -> Tensor:
        """The matrices (..., n, n) of steps with `factors` (..., P)."""
        places = self.prob.new_zeros(len(self.target), self.size**2)
        places.index_put_((self.pair, self.source * self.size + self.target[self.pair]), self.prob, accumulate=True)
        matrices = (factors @ places.to(COMPLEX)).unflatten(-1, (self.size, self.size))
        matrices[..., self.states :, self.states :] = 1
        return matrices

    def _as_tree(self, phi: Tensor, positions: Tensor, is_envelope: bool) -> Tensor:
        def product(later: Tensor, earlier: Tensor) -> Tensor:
            return later * earlier if self.size == 1 else later @ earlier

        def reduced(positions: Tensor) -> Tensor:
            check_time()
            records, stride, lanes = positions.shape
            if records == 1 and positions.stride(1) == 0:
                return torch.linalg.matrix_power(self._dense(self.factors(positions[:, 0], is_envelope).mT), stride)
            cost = records * stride * lanes * (self.size**2 + len(self.target))
            if cost > tile_size(phi.device) and max(records, stride) > 1:
                if records > 1:
                    return torch.cat([reduced(half) for half in positions.chunk(2)])
                earlier, later = positions.chunk(2, 1)
                return product(reduced(later), reduced(earlier))
            steps = self._dense(self.factors(positions.flatten(0, 1), is_envelope).mT).unflatten(0, (records, stride))
            while (count := steps.shape[1]) > 1:
                pairs = product(steps[:, 1::2], steps[:, : count - 1 : 2])
                steps = torch.cat([pairs, steps[:, -1:]], 1) if count % 2 else pairs
            return steps[:, 0]

        total, reach = reduced(positions), 1
        while reach < len(total):
            total, reach = torch.cat([total[:reach], product(total[reach:], total[:-reach])]), 2 * reach
        return (total * phi.T[:, None]).sum(-1).mT[:, : self.states]

    def fixed_point(self, positions: Tensor, is_envelope: bool = False) -> Tensor:
        """Without a discount: phi (S, J) at `positions` (J,), by a linear solve for each."""
        parts = []
        for part in slices(
            len(positions), len(self.pair) + min(self.size, ELIMINATED_STATES) ** 2, block_size(positions.device)
        ):
            check_time()
            own = (self._envelope_logs if is_envelope else self._logs)(positions[None, part])
            modulus, phase = (x[0] if self.law is None else x[0, self.law] for x in own)
            logs = torch.complex(modulus.clamp(min=LEAST_LOG), phase)[self.pair]
            weights, target = logs.exp() * self.prob[:, None], self.target[self.pair]
            is_end = (target == self.states)[:, None]
            # What leaves a state is summed, since 1 - p phi would lose a rare end's digits.
            terms = torch.stack([torch.where(is_end, 1, -logs.expm1()) * self.prob[:, None], weights * is_end])
            leak, right = terms.new_zeros(2, self.states, terms.shape[2]).index_add_(1, self.source, terms)
            moves = weights * ~(is_end | (target == self.source)[:, None])
            parts.append(solve_each(self.source, target.clamp(max=self.states - 1), moves, leak, right))
        return torch.cat(parts, 1)


def _one_family(laws: Rewards) -> Rewards:
    """Fixed rewards beside one family without shapes, as its members of scale 0, so that one formula serves all."""
    noisy = [index for family, index in laws.groups if family is not CONSTANT]
    if len(laws.groups) != 2 or len(noisy) != 1 or laws.shapes.shape[1]:
        return laws
    rows, is_fixed = torch.arange(len(laws), device=laws.loc.device), laws.flag("fixed")
    return replace(laws[torch.where(is_fixed, rows[noisy[0]][:1], rows)], loc=laws.loc, scale=laws.scale * ~is_fixed)


def positions_from(first: int, count: int, spacing: float, device: torch.device) -> Tensor:
    return torch.arange(first, first + count, dtype=F64, device=device) * spacing
