"""The Bellman step on characteristic functions: phi_s(t) = sum over edges of p phi_reward(t) phi_next(gamma t)."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.deadline import check_time
from ..._core.tensors import F64, block_size, mix, slices, sparse, tile_size
from ..._core.threads import one_ahead
from ...linalg.complex_systems import ELIMINATED_STATES, solve_each
from ...model.edges import Edges
from ...rewards.discrete import CONSTANT
from ...rewards.table import Rewards
from ..pairs import by_next_state, next_states
from .boundary import Boundary

COMPLEX = torch.complex128
# Up to this many states, the steps' matrices are multiplied as a tree, without a loop over steps.
_TREE_STATES = 6
# Smaller factors would lead to denormal numbers, which are slow.
_LEAST_LOG = -70.0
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

    def __init__(self, edges: Edges, base: float, warp: Tensor | None = None, outside: Outside | None = None) -> None:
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
        self.mixing = sparse(edges.source, pair, edges.prob, (edges.rows, len(heads)))
        self.is_looped = self.size > _TREE_STATES
        self.is_direct = self.is_looped and torch.equal(self.target, torch.arange(self.size, device=edges.device))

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
                modulus = torch.fmax(modulus, self._logs(positions + later)[0]) + 0 * modulus.clamp(min=_LEAST_LOG)
        return modulus.masked_fill_(self.laws.flag("discrete")[:, None], 0.0), torch.zeros_like(modulus)

    def factors(self, positions: Tensor, is_envelope: bool = False) -> Tensor:
        """Each pair's phi_reward, or its envelope, at `positions` (K, J): shape (K, P, J)."""
        modulus, phase = self._envelope_logs(positions) if is_envelope else self._logs(positions)
        modulus = modulus.clamp_(min=_LEAST_LOG).exp_()
        values = torch.complex(phase.cos().mul_(modulus), phase.sin_().mul_(modulus))
        values = values if self.law is None else values.index_select(1, self.law)
        if self.outside is not None:
            boundary, which, gamma = self.outside
            later = boundary.at(positions.exp().flatten() * (self.base * gamma))
            later = torch.cat([torch.ones_like(later[:1]), later.abs() if is_envelope else later])
            values *= later.unflatten(1, positions.shape).transpose(0, 1).index_select(1, which)
        return values

    def run(self, phi: Tensor, positions: Tensor, is_envelope: bool = False) -> Tensor:
        """Take a step from `phi` (S, J) at each of `positions` (R, K, J). Returns phi (R, S, J) after each K steps."""
        if self.size > self.states:
            phi = torch.cat([phi, torch.ones_like(phi[:1])])
        return (self._looped if self.is_looped else self._as_tree)(phi, positions, is_envelope)

    def _each_factor(self, positions: Tensor, is_envelope: bool) -> Iterator[Tensor]:
        if positions.stride(0) == 0:  # without a discount every step is the same
            factor = self.factors(positions[:1], is_envelope)[0]
            for _ in range(len(positions)):
                check_time()
                yield factor
            return
        cost = len(self.target) * positions.shape[1]
        parts = slices(len(positions), cost, tile_size(positions.device) // 2)
        for factors in one_ahead(lambda part: self.factors(positions[part], is_envelope), parts, positions.device):
            check_time()
            yield from factors.unbind()

    def _looped(self, phi: Tensor, positions: Tensor, is_envelope: bool) -> Tensor:
        records, stride, lanes = positions.shape
        phi, moved = phi.clone(memory_format=torch.contiguous_format), phi.new_empty(len(self.target), lanes)
        out, own = phi.new_empty(records, self.states, lanes), phi[: self.states]
        # The probabilities are real, so the product runs on real and imaginary parts side by side.
        real_moved, real_own = (torch.view_as_real(x).flatten(1) for x in (moved, own))
        for step, factor in enumerate(
            self._each_factor(positions[0] if records == 1 else positions.flatten(0, 1), is_envelope), 1
        ):
            if self.is_direct:
                torch.mul(phi, factor, out=moved)
            else:
                torch.index_select(phi, 0, self.target, out=moved).mul_(factor)
            mix(self.mixing, real_moved, real_own)
            if step % stride == 0:
                out[step // stride - 1] = own
            if step % min(stride, 4) == 0:
                real_own.add_(1e-100)  # stops a decay into denormal numbers
        return out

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
            own = (self._envelope_logs if is_envelope else self._logs)(positions[None, part])
            modulus, phase = (x[0] if self.law is None else x[0, self.law] for x in own)
            logs = torch.complex(modulus.clamp(min=_LEAST_LOG), phase)[self.pair]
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


def descent(positions: Tensor, rung: float, steps: int) -> Tensor:
    """For `Transfer.run`: the `steps` rungs (1, K, J) that lead up to each of `positions` (J,)."""
    if rung == 0:
        return positions.expand(1, steps, -1)
    return (positions - positions_from(0, steps, rung, positions.device).flip(0)[:, None]).clamp_(min=-600)[None]


def positions_from(first: int, count: int, spacing: float, device: torch.device) -> Tensor:
    return torch.arange(first, first + count, dtype=F64, device=device) * spacing
