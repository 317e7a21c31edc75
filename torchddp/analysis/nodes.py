"""Each reward as a few weighted values that are differentiable in its parameters.

The values are quantiles at even normal scores, with the weights of the trapezoid rule. For a smooth integrand its
error falls exponentially, so no variance is lost that thousands of steps could add up. The two outermost values stand
for the whole tails, which may hold much of the mean.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import F64
from ..model.edges import Edges
from ..rewards.real_line import NORMAL
from ..rewards.table import Rewards

# The normal score at which the tails begin: a level of 1e-9.
_REACH = 6.0
# A tail that holds more than this share of the mean absolute value takes up what the nodes miss of the mean.
_HEAVY_SHARE = 1e-5


class Nodes(NamedTuple):
    """Edges that all go on or all end, with the ascending `values` (E, J) of their rewards and `weights` (J,)."""

    edges: Edges
    values: Tensor
    weights: Tensor
    goes_on: bool


def split(edges: Edges, onward: int, ending: int) -> Iterator[Nodes]:
    """`edges`, whose discrete rewards are listed, with this many nodes for those that go on and those that end."""
    fixed = edges.rewards.flag("fixed")
    for goes_on, count in ((True, onward), (False, ending)):
        is_own = (edges.discount > 0) == goes_on
        if len(part := edges.where(is_own & fixed)):
            yield Nodes(part, part.rewards.loc[:, None], part.prob.new_ones(1), goes_on)
        if len(part := edges.where(is_own & ~fixed)):
            yield Nodes(part, *_quadrature(part.rewards, count), goes_on)


def _quadrature(rewards: Rewards, count: int) -> tuple[Tensor, Tensor]:
    half = count // 2 - 1
    step = _REACH / half
    scores = (torch.arange(half, dtype=F64, device=rewards.loc.device) + 0.5) * step - _REACH
    rest = math.erfc(_REACH / math.sqrt(2)) / 2
    weights = torch.cat([scores.new_full((1,), rest), NORMAL.pdf(scores) * step])
    weights = torch.cat([weights, weights.flip(0)]) / (2 * weights.sum())
    levels = torch.cat([scores.new_tensor([rest, rest * math.e]), NORMAL.cdf(scores)])
    lower, upper = (rewards.quantiles(levels, upper=side).clamp(-1e80, 1e80) for side in (False, True))
    middle = (lower[:, -1:] + upper[:, -1:]) / 2
    lower, upper = (_with_tail_mean(side - middle, power) for side, power in zip((lower, upper), rewards.tails))
    offsets = torch.cat([lower, upper.flip(1)], 1)

    sizes = offsets.detach().abs() * weights
    is_heavy = (torch.maximum(sizes[:, 0], sizes[:, -1]) > _HEAVY_SHARE * sizes.sum(1)) & rewards.mean.isfinite()
    if bool(is_heavy.any()):
        missing = (rewards.tracked_mean() - middle[:, 0] - offsets @ weights) * is_heavy
        end = torch.where(sizes[:, :1] > sizes[:, -1:], 0, offsets.shape[1] - 1)
        offsets = offsets.scatter_add(1, end, missing[:, None] / weights[0])
    return middle + offsets, weights


def _with_tail_mean(offsets: Tensor, power: Tensor) -> Tensor:
    """The first two `offsets` (E, 2 + J) are at a level and at e times it. They give way to the mean beyond the first.

    Quantiles that grow like level^-index have a mean beyond a level that is 1 / (1 - index) times as far out.
    """
    far, near = (offsets[:, column].abs().clamp(min=1e-150) for column in (0, 1))
    index = (far / near).log().clamp(0, 0.999) * (power > 1)
    return torch.cat([offsets[:, :1] / (1 - index[:, None]), offsets[:, 2:]], 1)
