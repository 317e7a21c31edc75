"""Steps on characteristic functions: phi_s becomes the sum over edges of p phi_reward phi_next, in J lanes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import mix, slices, tile_size
from .._core.threads import one_ahead
from . import compiled, sliced
from .compiled import WIDTH, padded, whole_vectors

#: Smaller factors would lead to denormal numbers, which are slow.
LEAST_LOG = -70.0
# Between two looks at the time limit, the compiled loop moves about this many numbers along an edge.
_MOST_A_CALL = 1 << 24


class Logs(NamedTuple):
    """The log modulus and the phase (K, L, J) of L laws at K steps, and perhaps further factors (K, B, J)."""

    modulus: Tensor
    phase: Tensor
    outside: Tensor | None = None


@dataclass(frozen=True)
class Links:
    """The sparse `mixing` (S, P) gives the weights of P pairs of a `target` and a `law`, which is its own if None.

    A pair also has the further factor `which`, if there are any. Factor 0 is 1. With a `power`, a step that lies d
    higher than another in all lanes has its phases times exp(d), and its log moduli times exp(`power` d).
    """

    mixing: Tensor
    target: Tensor
    law: Tensor | None
    which: Tensor | None
    power: float | None = None

    def factors(self, logs: Logs) -> Tensor:
        """Of each pair, (K, P, J). It uses up `logs`."""
        modulus = logs.modulus.clamp_(min=LEAST_LOG).exp_()
        values = torch.complex(logs.phase.cos().mul_(modulus), logs.phase.sin_().mul_(modulus))
        values = values if self.law is None else values.index_select(1, self.law)
        if logs.outside is not None and self.which is not None:
            values *= logs.outside.index_select(1, self.which)
        return values

    @cached_property
    def is_direct(self) -> bool:
        return torch.equal(self.target, torch.arange(len(self.target), device=self.target.device))

    @cached_property
    def laws(self) -> int:
        return len(self.target) if self.law is None else int(self.law.max()) + 1

    @cached_property
    def by_rows(self) -> list[np.ndarray]:
        return sliced.by_rows(self.mixing)

    @cached_property
    def by_slices(self) -> list[np.ndarray]:
        return sliced.by_slices(self.mixing, whole_vectors(len(self.target)))

    @cached_property
    def indices(self) -> list[np.ndarray]:
        """For the loop, in which `WIDTH` spare rows stand between the states and any further targets."""
        target = self.target + WIDTH * (self.target >= self.mixing.shape[0])
        found = (compiled.array(target[:0] if x is None else x) for x in (target, self.law, self.which))
        return [padded(x.astype(np.uint32), whole_vectors(len(x))) for x in found]


def climb(
    links: Links, phi: Tensor, positions: Tensor, logs: Callable[[Tensor], Logs], stride: int, is_compiled: bool
) -> Tensor:
    """A step from `phi` (S or more, J) at each of `positions` (K, J). Returns the S rows after every `stride` steps."""
    loop, factors = (compiled.loop("ladder", name, phi) if is_compiled else None for name in ("steps", "factors"))
    if loop and factors:
        return _compiled(loop, factors, links, phi, positions, logs, stride)
    phi, (count, lanes) = phi.clone(memory_format=torch.contiguous_format), positions.shape
    out = phi.new_empty(count // stride, links.mixing.shape[0], lanes)
    moved, own = phi.new_empty(len(links.target), lanes), phi[: out.shape[1]]
    # The probabilities are real, so the product runs on real and imaginary parts side by side.
    real_moved, real_own = (torch.view_as_real(x).flatten(1) for x in (moved, own))
    for step, factor in enumerate(_each_factor(links, positions, logs), 1):
        if len(moved) == len(phi) and links.is_direct:
            torch.mul(phi, factor, out=moved)
        else:
            torch.index_select(phi, 0, links.target, out=moved).mul_(factor)
        mix(links.mixing, real_moved, real_own)
        if step % stride == 0:
            out[step // stride - 1] = own
        if step % min(stride, 4) == 0:
            real_own.add_(1e-100)  # stops a decay into denormal numbers
    return out


def _each_factor(links: Links, positions: Tensor, logs: Callable[[Tensor], Logs]) -> Iterator[Tensor]:
    if positions.stride(0) == 0:  # without a discount every step is the same
        factor = links.factors(logs(positions[:1]))[0]
        for _ in range(len(positions)):
            check_time()
            yield factor
        return
    parts = slices(len(positions), len(links.target) * positions.shape[1], tile_size(positions.device) // 2)
    for factors in one_ahead(lambda part: links.factors(logs(positions[part])), parts, positions.device):
        check_time()
        yield from factors.unbind()


def _compiled(
    loop: compiled.Loop,
    factors: compiled.Loop,
    links: Links,
    phi: Tensor,
    positions: Tensor,
    logs: Callable[[Tensor], Logs],
    stride: int,
) -> Tensor:
    (count, lanes), (states, pairs) = positions.shape, links.mixing.shape
    is_constant = positions.stride(0) == 0
    matrix = links.by_slices if lanes == 1 else links.by_rows
    # The factors of a part stay in the cache.
    laws = 0 if is_constant else links.laws if links.which is None else pairs
    parts = list(slices(count, lanes * max(len(matrix[1]), laws * _MOST_A_CALL // tile_size(phi.device)), _MOST_A_CALL))
    first = compiled.array(phi.resolve_conj())
    spare = np.zeros((WIDTH, lanes), first.dtype)
    now = np.concatenate([first[:states], spare, first[states:], spare]).view(np.float64)
    out = np.empty((count // stride, lanes, states), np.complex128)
    scratch = np.zeros((whole_vectors(pairs) + WIDTH, 2 * lanes))

    def arrays_at(own: Logs) -> list[np.ndarray]:
        outside = np.empty((0, 0, 0), np.complex128) if own.outside is None else compiled.array(own.outside)
        return [compiled.array(own.modulus.flatten(1)), compiled.array(own.phase.flatten(1)), outside]

    shared = arrays_at(logs(positions[-1:])) if is_constant or links.power else None
    heights = positions[:, 0].numpy() if links.power else np.zeros(count)
    scales = np.exp(np.outer(heights - heights[-1], [links.power or 0.0, 1.0]))

    def given(part: slice) -> list[np.ndarray]:
        modulus, phase, outside = shared or arrays_at(logs(positions[part]))
        own = scales[:1] if is_constant else scales[part]
        found = np.empty((len(own), 2 * (modulus.shape[1] + WIDTH)))
        factors(modulus, phase, own, found)
        return [found, outside]

    for part, arrays in zip(parts, one_ahead(given, parts, phi.device)):
        check_time()
        steps = part.start, part.stop - part.start, stride
        loop(*matrix, *links.indices, *arrays, pairs, *steps, now, out, scratch)
    return torch.from_numpy(out).mT
