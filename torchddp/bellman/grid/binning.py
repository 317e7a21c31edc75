"""Fewer distinct laws, so that heavy tails can use a matrix for each even if every edge has its own."""

import math
from dataclasses import replace

import torch

from ...model.edges import Edges
from .matrices import fits
from .shared import onward_laws

# Neighbouring scales differ by this factor, and locations by this share of the interquartile range. On grids of
# Cauchy and Student rewards that changes a return's CDF by less than 5e-4.
_RATIO, _SPACING = 1.25, 0.15


def for_matrices(edges: Edges, size: int) -> Edges | None:
    """`edges`, binned if need be, such that their matrices fit on a grid of `size` atoms. None if they do not."""
    if not fits(len(onward_laws(edges)[2]), size):
        edges = _binned(edges)
    return edges if fits(len(onward_laws(edges)[2]), size) else None


def _binned(edges: Edges) -> Edges:
    """Each continuous reward on an edge that goes on becomes a mixture of four neighbours on a lattice of laws.

    The weights keep the mean location and the mean of scale^p, which is what adds up along a path for tail power p.
    """
    rewards = edges.rewards
    quartiles, median = rewards.tail_quantiles(0.25), rewards.quantile(0.5)
    movable = (edges.discount > 0) & rewards.flag("continuous")
    power = torch.minimum(*rewards.tails).clamp(max=2)
    anchor = torch.where(power >= 2, rewards.mean, median)
    # Laws of one shape must get the very same lattice, so their standard centre and width are rounded.
    centre = ((anchor - rewards.loc) / rewards.scale).round(decimals=6)
    width = (quartiles.diff(dim=1)[:, 0] / rewards.scale).log2().mul(4).round().div(4).exp2()
    rung = (rewards.scale.log() / math.log(_RATIO)).floor()
    larger_share = (((rewards.scale / _RATIO**rung) ** power - 1) / (_RATIO**power - 1)).clamp(0, 1)
    parts = [edges[(~movable).nonzero()[:, 0]]]
    for scale, share in ((_RATIO**rung, 1 - larger_share), (_RATIO ** (rung + 1), larger_share)):
        scale = scale.float().double()
        spacing = _SPACING * width * scale
        left = (anchor / spacing).floor()
        right_share = anchor / spacing - left
        for place, weight in ((left, 1 - right_share), (left + 1, right_share)):
            laws = replace(rewards, loc=place * spacing - centre * scale, scale=scale)
            parts.append(replace(edges, prob=edges.prob * share * weight, rewards=laws)[movable.nonzero()[:, 0]])
    return Edges.joined(parts).merged()
