"""The direct kernel: every point against every particle, in tiles."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ..._core.tensors import slices, tile_size

Kernel = Callable[..., Tensor]
# Smaller sums gain nothing from fusing.
_FUSED_TERMS = 1 << 14


def direct_sum(
    kernel: Kernel, points: Tensor, sources: Tensor, weights: Tensor, shapes: tuple[Tensor, ...], fuse: bool = False
) -> Tensor:
    """out[e, i] = sum_j weights[e, j] * kernel(points[e, i] - sources[e, j], *shapes[e]).

    `points` is (E, N), `sources` and `weights` are (E, M), and each shape is (E, 1). The kernel may overwrite its
    argument. With `fuse`, `torch.compile` turns the sum into one loop that stores nothing in between.
    """
    (count, width), size = points.shape, sources.shape[1]
    if fuse and count * width * size >= _FUSED_TERMS and min(width, size) > 1:
        return _fused_sum(kernel, points, sources, weights, shapes)
    budget, tile = tile_size(points.device), functools.partial(_tile, kernel)
    if count * width * size <= budget:
        return tile(points, sources, weights, *shapes)
    out = torch.zeros_like(points, memory_format=torch.contiguous_format)
    for edges in slices(count, width * size, budget):
        shape = [column[edges] for column in shapes]
        for some in slices(size, 1, budget):
            behind, parts = (sources[edges, some], weights[edges, some]), max(1, budget // (some.stop - some.start))
            out[edges] += torch.cat([tile(part, *behind, *shape) for part in points[edges].split(parts, 1)], 1)
    return out


def _tile(kernel: Kernel, points: Tensor, sources: Tensor, weights: Tensor, *shapes: Tensor) -> Tensor:
    values = kernel(points.unsqueeze(1) - sources.unsqueeze(2), *(column.unsqueeze(2) for column in shapes))
    return torch.bmm(weights.unsqueeze(1), values).squeeze(1)


def _fused_sum(kernel: Kernel, points: Tensor, sources: Tensor, weights: Tensor, shapes: tuple[Tensor, ...]) -> Tensor:
    # torch.compile specialises on sizes of 1, on sizes that are equal and on views, and each case would cost seconds.
    count, width = points.shape
    copies = 2 if count == 1 else 1
    spare = next(extra for extra in range(3) if width + extra not in (count * copies, sources.shape[1]))
    tensors = (torch.nn.functional.pad(points, (0, spare)), sources, weights, *shapes)
    return _fused(kernel)(*(tensor.repeat(copies, 1) for tensor in tensors))[:count, :width]


@functools.lru_cache(maxsize=64)
def _fused(kernel: Kernel) -> Callable[..., Tensor]:
    def tile(points: Tensor, sources: Tensor, weights: Tensor, *shapes: Tensor) -> Tensor:
        values = kernel(points[:, :, None] - sources[:, None, :], *(column[:, :, None] for column in shapes))
        return (values * weights[:, None, :]).sum(-1)

    # Compiled code is cached by code object, up to a small limit, so each family gets its own.
    tile.__code__ = tile.__code__.replace()
    return torch.compile(tile, dynamic=True)
