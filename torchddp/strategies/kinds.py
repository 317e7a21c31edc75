"""What kind of law a return has, as far as the graph and the rewards tell."""

import math
from collections.abc import Callable
from fractions import Fraction

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import F64, row_ids
from ..model import graph
from ..model.edges import Edges

_MAX_DENOMINATOR, _FEW_VALUES, _NARROW = 1000, 64, 0.02


def only_listed(edges: Edges) -> Tensor:
    """The states (S,) that meet only rewards whose outcomes can be listed."""
    if not any(family.discrete for family, _ in edges.rewards.groups) or not edges.is_listable:
        return torch.zeros(edges.rows, dtype=torch.bool, device=edges.device)
    return ~graph.can_take(edges, ~edges.rewards.flag("discrete"))


def common_unit(values: Tensor) -> Fraction | None:
    """The largest number that all `values` are multiples of, if there is a plain one."""
    sizes = values.abs().unique()
    if len(sizes) > _FEW_VALUES:
        # Many values share the unit of a few of them, or have none that is plain.
        unit = common_unit(torch.cat([sizes[: _FEW_VALUES // 2], sizes[-_FEW_VALUES // 2 :]]))
        if unit is None:
            return None
        odd = sizes[(on_lattice((sizes / float(unit)).round(), unit) - sizes).abs() > 1e-15 * sizes]
        return common_unit(torch.cat([odd, sizes.new_tensor([float(unit)])])) if len(odd) else unit
    distinct = sizes.tolist()
    fractions = []
    for value in distinct:
        fractions.append(Fraction(value).limit_denominator(_MAX_DENOMINATOR))
        if abs(float(fractions[-1]) - value) > 1e-15 * value:
            return None
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    if denominator > _MAX_DENOMINATOR:
        return None
    return Fraction(math.gcd(*(int(fraction * denominator) for fraction in fractions)) or 1, denominator)


def on_lattice(cells: Tensor, unit: Fraction) -> Tensor:
    """`cells` times `unit`, rounded once, so that three tenths are 0.3. A device may not divide by a number exactly."""
    return cells.to(F64) * unit.numerator / cells.new_tensor([unit.denominator], dtype=F64)


def reward_unit(edges: Edges) -> float:
    """The smallest nonzero fixed reward or interquartile range; 1 if there is none."""
    rewards = edges.rewards
    sizes = torch.where(rewards.flag("fixed"), rewards.loc.abs(), rewards.tail_quantiles(0.25).diff(dim=1)[:, 0])
    sizes = torch.where((sizes == 0) & ~rewards.flag("fixed"), rewards.scale, sizes)
    least = float(sizes.masked_fill(sizes <= 0, math.inf).min())
    return least if least < math.inf else 1.0


def _heaviest(sharp: Edges, is_ordered: bool) -> Callable[[Tensor], Tensor]:
    """One step along the edges `sharp` of the probability (S,) of the likeliest sequence of their rewards.

    Unless their order matters, all sequences of one length count as one.
    """
    group, heads = row_ids(sharp.source, sharp.rewards.loc * is_ordered)
    owner = sharp.source[heads]
    # Whatever follows in a next state, only one of the rewards on the way there leads to a given total.
    way, firsts = row_ids(sharp.source, sharp.target)
    likeliest = sharp.prob.new_zeros(len(firsts)).scatter_reduce_(0, way, sharp.prob, "amax")
    ceiling = sharp.prob.new_zeros(sharp.rows).index_add_(0, sharp.source[firsts], likeliest)

    def step(later: Tensor) -> Tensor:
        sums = later.new_zeros(len(heads)).index_add_(0, group, sharp.prob * later[sharp.target])
        return torch.zeros_like(later).scatter_reduce_(0, owner, sums, "amax").clamp_(max=ceiling)

    return step


def _fixed(edges: Edges, goes_on: bool) -> Edges:
    return edges.where(edges.rewards.flag("fixed") & ((edges.discount > 0) == goes_on))


def blending(edges: Edges, share: float, limit: int, cell: float, adds_up: bool) -> list[float]:
    """How much of a law's lumps the sharp rewards carry through 0, 1, ... steps, down to `share`.

    One sequence of them carries its probability. With gamma near 1, the orders of the same k rewards bunch within
    (1 - gamma) k^1.5 standard deviations of a reward, and act as one until that is wider than a `cell` of as many.
    If it `adds_up`, a bunch counts with all its mass, since it carries the errors of all the steps before.
    """
    widths = edges.rewards.tail_quantiles(0.25).diff(dim=1)[:, 0]
    usual = ((widths + edges.rewards.quantile(0.25).abs()) * (edges.prob > share)).max()
    # Noise that is narrow beside the usual rewards evens out nothing.
    sharp = edges.where((widths <= _NARROW * usual) & (edges.discount > 0))
    ordered, unordered = (_heaviest(sharp, x) for x in (edges.gamma < 1, False))
    sequence = bunch = edges.prob.new_ones(edges.rows)
    carried = [1.0]
    while carried[-1] > share and (k := len(carried)) < limit:
        check_time()
        sequence = ordered(sequence)
        bunch = sharp.total(bunch[sharp.target]) if adds_up else unordered(bunch)
        one, all_ = torch.stack([sequence.max(), bunch.max()]).tolist()
        bunched = min(1.0, 2 * cell / max((1 - edges.gamma) * k**1.5, 1e-300))
        carried.append(max(one, all_ * bunched))
    return carried


def likeliest_sequence(edges: Edges, steps: int) -> float:
    """The greatest probability that one sequence of fixed rewards goes on for so many `steps`."""
    heaviest, weight = _heaviest(_fixed(edges, True), edges.gamma < 1), edges.prob.new_ones(edges.rows)
    for _ in range(steps):
        check_time()
        weight = heaviest(weight)
    return float(weight.max())


def heavy_atoms(
    edges: Edges, mass: float, horizon: int | None, limit: int, is_ordered: bool = False
) -> tuple[Tensor, int]:
    """The states (S,) where one sequence of fixed rewards may have `mass`, and the longest such sequence.

    Without a discount all sequences of one length count as one, unless it `is_ordered`.
    """
    is_ordered = is_ordered or edges.gamma < 1
    ending, heaviest = (_heaviest(_fixed(edges, goes_on), is_ordered) for goes_on in (False, True))
    weight, length = ending(edges.prob.new_ones(edges.rows)), 0
    found = torch.zeros_like(weight, dtype=torch.bool)
    while length < limit and bool((weight >= mass).any()):
        check_time()
        found, weight, length = found | (weight >= mass), heaviest(weight), length + 1
    if horizon is None:
        return found, length
    weight = torch.ones_like(weight)
    for _ in range(horizon):
        check_time()
        weight = heaviest(weight)
        if not bool((weight >= mass).any()):
            return found, length
    return found | (weight >= mass), horizon
