"""The fast kernel: the direct kernel's sum in near-linear time, by a fast multipole method that needs only a CDF.

Points and particles each get a count-balanced tree. Every box has 16 nodes: a leaf's are its own 16 values, and any
other box's are Chebyshev points over its span. For a pair of boxes, the kernel is evaluated between their nodes.
If the last Chebyshev coefficients of that block vanish, the block stands for all the terms of the pair. Otherwise
the side that is not resolved is split into its children.

So no family has to say where it is rough. A CDF is monotone and the nodes include the ends of a box, which means
that a jump, a kink or a narrow peak cannot hide between nodes: it shows in the coefficients.
"""

import torch
from torch import Tensor

from ..._core.tensors import tile_size
from .boxes import CHILDREN, NODES, Boxes
from .direct import Kernel

# A block is resolved when the norm of its last two coefficients, times the square root of its particles' mass, is
# below this. The errors of n blocks then add up to at most sqrt(n) times a block's, and a block's is about a
# hundredth of this. The float32 figure is a few roundings.
TOLERANCE = {torch.float64: 1e-11, torch.float32: 4e-6}
#: What error bounds allow for a float64 sum.
ERROR = 1e-10
_TILES_A_BATCH = 16
# Far more than the share of its size by which a node may be off, and the width of a standard law's bulk.
_ROUNDING, _BULK = 1e-12, 8.5


# Most operations here are small, and inference mode lowers the fixed cost of each.
class Sources:
    """The particles' side of a sum, which serves any number of point sets. Rows of `values` (E, M) are sorted.

    A float64 sum is within `error` of the direct one.
    """

    @torch.inference_mode()
    def __init__(self, values: Tensor, weights: Tensor, error: float = ERROR) -> None:
        self.tree = Boxes(values)
        masses = self.tree.gather_up(weights)
        self.allowed = masses.sum(1).abs_().rsqrt_().mul_(TOLERANCE[values.dtype] * (error / ERROR))
        # One product with a block gives both its sum and its last coefficients in this direction.
        self.readers = torch.cat([masses[:, None], self.tree.rule.last_coefficients.expand(len(masses), -1, -1)], 1)


@torch.inference_mode()
def fast_sum(kernel: Kernel, points: Tensor, sources: Sources, shapes: tuple[Tensor, ...]) -> Tensor:
    """`direct_sum` for a monotone `kernel` with values in [0, 1]. Rows of `points` (E, N) are sorted."""
    near, far = Boxes(points), sources.tree
    rule, sums = near.rule, torch.zeros_like(near.offsets)
    pending = [_root_pairs(near.rows, near.roots, far.roots, points.device)]
    tile = max(1, tile_size(points.device) // NODES**2)
    may_blur = bool(torch.maximum(near.offsets.abs().max(), far.offsets.abs().max()) * (2 * _ROUNDING) > 1)
    while pending:
        a, b = pending.pop()
        if len(a) > _TILES_A_BATCH * tile:  # depth first, which bounds the memory even if nothing is ever resolved
            pending.extend(zip(a.split(_TILES_A_BATCH * tile), b.split(_TILES_A_BATCH * tile)))
            continue
        a_is_inner, b_is_inner = a < near.first_leaf, b < far.first_leaf
        a_centre, b_centre = near.centre.index_select(0, a), far.centre.index_select(0, b)
        origin = torch.where(a_is_inner.unsqueeze(1), a_centre, b_centre)
        x = near.offsets.index_select(0, a).add_(a_centre.sub_(origin))
        z = far.offsets.index_select(0, b).add_(b_centre.sub_(origin))
        shape = [column[near.row[a], :, None] for column in shapes]
        values, by_point, by_source = _blocks(kernel, x, z, sources.readers.index_select(0, b), shape, tile)
        allowed = sources.allowed.index_select(0, b)
        if may_blur:
            allowed.masked_fill_(_is_unsure(x, z), -1.0)
        split_a, split_b = a_is_inner.logical_and_(by_point > allowed), b_is_inner.logical_and_(by_source > allowed)
        pattern = torch.add(split_a.long(), split_b, alpha=2)
        sums.index_add_(0, a, values * (pattern == 0).unsqueeze(1))
        pair, slot = rule.has_slot.index_select(0, pattern).nonzero().unbind(1)
        if len(pair):
            a = torch.where(split_a, torch.add(near.all_roots, a, alpha=CHILDREN), a).index_select(0, pair)
            b = torch.where(split_b, torch.add(far.all_roots, b, alpha=CHILDREN), b).index_select(0, pair)
            pending.append((a.add_(slot >> 2), b.add_(slot & 3)))
    return near.spread_down(sums)


def _is_unsure(x: Tensor, z: Tensor) -> Tensor:
    """The pairs of nodes (P, 16) where rounding may hide the kernel's whole step at the near end of a very wide box."""
    blur = _ROUNDING * torch.maximum(x.abs().amax(1), z.abs().amax(1))
    return (blur > 1) & (torch.maximum(x[:, 0] - z[:, -1], z[:, 0] - x[:, -1]) < _BULK + blur)


def _root_pairs(rows: int, near: int, far: int, device: torch.device) -> tuple[Tensor, Tensor]:
    a, b = (torch.arange(rows * roots, device=device) for roots in (near, far))
    return a.view(rows, near, 1).expand(-1, -1, far).flatten(), b.view(rows, 1, far).expand(-1, near, -1).flatten()


def _blocks(
    kernel: Kernel, x: Tensor, z: Tensor, readers: Tensor, shapes: list[Tensor], tile: int
) -> tuple[Tensor, Tensor, Tensor]:
    """For pairs of nodes (P, 16): the sums at `x`, and the norms (P,) of the last coefficients along `x` and `z`."""
    along_z, along_x = torch.empty_like(readers), x.new_empty(len(x), 2, NODES)
    tensors = (x.unsqueeze(1), z.unsqueeze(2), readers, along_z, along_x, *shapes)
    tiles = zip(*(tensor.split(tile) for tensor in tensors)) if len(x) > tile else [tensors]
    scratch = x.new_empty(min(tile, len(x)), NODES, NODES)
    for x, z, readers, to_z, to_x, *shape in tiles:
        block = kernel(torch.sub(x, z, out=scratch if len(x) == len(scratch) else scratch[: len(x)]), *shape)
        torch.bmm(readers, block, out=to_z)
        torch.bmm(readers.narrow(1, 1, 2), block.mT, out=to_x)
    values, along_z = along_z.flatten(1).split([NODES, 2 * NODES], 1)
    return values, torch.linalg.vector_norm(along_x.flatten(1), dim=1), torch.linalg.vector_norm(along_z, dim=1)
