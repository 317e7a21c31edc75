"""The direct kernel: every point against every particle, in tiles."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._tensors import block_size, slices, tile_size

Kernel = Callable[..., Tensor]


def direct_sum(
    kernel: Kernel, points: Tensor, sources: Tensor, weights: Tensor, shapes: tuple[Tensor, ...], fuse: bool = False
) -> Tensor:
    """out[e, i] = sum_j weights[e, j] * kernel(points[e, i] - sources[e, j], *shapes[e]).

    `points` is (E, N), `sources` and `weights` are (E, M), and each shape is (E, 1). The kernel may overwrite its
    argument. With `fuse`, `torch.compile` turns a tile into one loop that stores nothing in between.
    """
    (count, width), size = points.shape, sources.shape[1]
    # A fused tile stores nothing, so only the cost of the call limits it.
    budget = 16 * block_size(points.device) if fuse else tile_size(points.device)
    tile = _fused(kernel) if fuse else functools.partial(_tile, kernel)
    if count * width * size <= budget:
        return tile(points, sources, weights, *shapes)
    out = torch.zeros_like(points, memory_format=torch.contiguous_format)
    for edges in slices(count, width * size, budget):
        shape = [column[edges] for column in shapes]
        for some in slices(size, 1, budget):
            for part in slices(width, some.stop - some.start, budget):
                out[edges, part] += tile(points[edges, part], sources[edges, some], weights[edges, some], *shape)
    return out


def _tile(kernel: Kernel, points: Tensor, sources: Tensor, weights: Tensor, *shapes: Tensor) -> Tensor:
    values = kernel(points[:, None, :] - sources[:, :, None], *(column[:, :, None] for column in shapes))
    return torch.bmm(weights[:, None, :], values)[:, 0]


@functools.lru_cache(maxsize=64)
def _fused(kernel: Kernel) -> Callable[..., Tensor]:
    def tile(points: Tensor, sources: Tensor, weights: Tensor, *shapes: Tensor) -> Tensor:
        values = kernel(points[:, :, None] - sources[:, None, :], *(column[:, :, None] for column in shapes))
        return (values * weights[:, None, :]).sum(-1)

    return torch.compile(tile, dynamic=True)
