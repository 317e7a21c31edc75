"""`BellmanStep`: the distribution of reward + discount * (next return), which methods query and project."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core.deadline import check_time
from ..._core.roots import invert_cdf
from ..._core.tensors import F64, block_size, interpolate, slices, snapped, to_tensor
from ...kernels.multipole import compiled_sum
from ...laws.distribution import ReturnDistribution, cumulative, masses
from ...model.edges import Edges, Group
from ...rewards.real_line import Cauchy, Normal
from ..grid import matrices
from .boxes import NODES
from .direct import direct_sum
from .fast import TOLERANCE, Sources, fast_sum
from .shared import pooled_sum, pools

KERNELS = ("auto", "direct", "fast")
# Rough costs on a CPU, in terms of the direct sum: the fast kernel's for one call, one edge and one point or particle.
_FAST_CALL, _FAST_EDGE, _FAST_POINT = 1_000_000, 10_000, 60
_KEPT_TREES = 4
# Discrete laws are split into fixed rewards up to this many in all, and then summed exactly.
_MAX_LISTED = 1 << 23
# The usual error of a summed CDF, below which root finding cannot go.
_CDF_NOISE = {torch.float64: 1e-13, torch.float32: 1e-7}


@dataclass(frozen=True)
class Grid:
    """Where a step's mass goes: the paper's parameter xi.

    Attributes:
        atoms: the x_i, ascending, shape (S, M), or (M,) if all states share them.
        bin_edges: the y_i, shape (S, M - 1) or (M - 1,). Atom i gets the mass in (y_{i-1}, y_i]. Midpoints by default.
    """

    atoms: Tensor
    bin_edges: Tensor | None = None


@dataclass(frozen=True)
class KernelOptions:
    kernel: str = "auto"
    compile: bool = False
    #: Put sums of fixed rewards on the decimals that they stand for.
    snaps: bool = False
    #: If given, fast sums may be this far off, and like edges share them. It suits a step that is read only once.
    pooled_error: float | None = None
    #: The solve is long enough to pay for loading the compiled loop of the fast kernel.
    is_compiled: bool = False


class BellmanStep:
    """The exact result of one Bellman step on the particles `previous`, for each of `num_states` states."""

    def __init__(self, edges: Edges, previous: ReturnDistribution, options: KernelOptions | None = None) -> None:
        self.previous = previous
        self.num_states, self.device, self.dtype = edges.rows, edges.device, previous.probs.dtype
        self.edges, self._options = edges, options or KernelOptions()
        # Methods ask for the CDF several times a step, and the particles' side of the fast kernel is the same.
        self._trees: dict[int, Sources] = {}

    @property
    def gamma(self) -> float:
        return self.edges.gamma

    @functools.cached_property
    def summed_edges(self) -> Edges:
        """A discrete law costs its own length a point when split into fixed rewards, and the particles' when not."""
        limit = min(_MAX_LISTED + len(self.edges), len(self.edges) * max(64, self.previous.atoms.shape[1]))
        return self.edges.listed if self.edges.rewards.listed_size <= limit else self.edges

    def cdf(self, points: Any) -> Tensor:
        """The CDF at `points`, of shape (S, N) or (N,), in any order. Returns (S, N)."""
        points = to_tensor(points, "points", self.device).to(self.dtype)
        if points.dim() not in (1, 2) or points.shape[:-1] not in ((), (1,), (self.num_states,)):
            raise ValueError(f"points has shape {tuple(points.shape)}; it needs ({self.num_states}, N) or (N,)")
        points = points.expand(self.num_states, -1)
        ordered, order = torch.where(points.isfinite(), points, 0.0).sort(-1)
        values = torch.empty_like(ordered).scatter_(-1, order, self.sorted_cdf(ordered))
        return torch.where(points.isfinite(), values, points.clamp(0, 1))

    def sorted_cdf(self, points: Tensor, cell: Tensor | None = None) -> Tensor:
        """The CDF at finite, ascending `points` (S, N). With `cell` (S, 1), its mean over [point, point + cell]."""
        out = torch.zeros(points.shape, dtype=self.dtype, device=self.device)
        if out.numel() == 0:
            return out
        cost = points.shape[1] + self.previous.atoms.shape[1]
        for group in self.summed_edges.groups(self.dtype):
            for part in slices(len(group), cost, block_size(self.device)):
                check_time()
                edges = group[part]
                here = points.index_select(0, edges.source)
                values = self._edge_cdf(edges, here, None if cell is None else cell[edges.source], edges is group)
                out.index_add_(0, edges.source, values * edges.prob)
        return out.clamp_(0, 1).cummax(-1).values

    def sources(self, edges: Group) -> tuple[Tensor, Tensor]:
        """The discounted particles behind each edge."""
        if not edges.goes_on:
            return torch.zeros_like(edges.loc), torch.ones_like(edges.loc)
        atoms, probs = self.previous.atoms, self.previous.probs
        return atoms.index_select(0, edges.target).mul_(edges.discount), probs.index_select(0, edges.target)

    def _edge_cdf(self, edges: Group, points: Tensor, cell: Tensor | None, is_whole: bool) -> Tensor:
        if edges.family.fixed:
            sources, weights = self.sources(edges)
            moved = sources + edges.loc
            moved = (
                snapped(moved, sources.abs_() + edges.loc.abs()) if self._options.snaps and self.dtype == F64 else moved
            )
            return _shifted_cdf(moved, weights, points, cell)
        points, kernel, shapes = points.sub_(edges.loc).div_(edges.scale), edges.family.cdf_, edges.shapes
        if cell is not None:
            kernel, shapes = functools.partial(_cell_kernel, edges.family.cell_cdf), (cell / edges.scale, *shapes)
        size = self.previous.atoms.shape[1] if edges.goes_on else 1
        if cell is None and self._use_loop(edges, points.shape[1], size):
            sources, weights = self.sources(edges)
            is_cauchy = isinstance(edges.family, Cauchy)
            found = compiled_sum(is_cauchy, points, sources.div_(edges.scale), weights, TOLERANCE[F64])
            if found is not None:
                return found
        is_fast = self._use_fast(len(edges), points.shape[1], size, edges.family.cost)
        if is_fast and is_whole and id(edges) in self._trees:
            return fast_sum(kernel, points, self._trees[id(edges)], shapes)
        sources, weights = self.sources(edges)
        if not is_fast:
            fuse = self._options.compile and edges.family.traceable and cell is None
            return direct_sum(kernel, points, sources.div_(edges.scale), weights, shapes, fuse)
        if (error := self._options.pooled_error) and cell is None:
            return pooled_sum(kernel, points, sources.div_(edges.scale), weights, shapes, pools(edges), error)
        tree = Sources(sources.div_(edges.scale), weights)
        if is_whole and len(self._trees) < _KEPT_TREES:
            self._trees[id(edges)] = tree
        return fast_sum(kernel, points, tree, shapes)

    def _use_loop(self, edges: Group, points: int, sources: int) -> bool:
        """Unlike torch, the loop has no fixed cost, so it pays once the leaves are full."""
        is_allowed = self._options.is_compiled and self._options.kernel != "direct" and min(points, sources) >= NODES
        is_known = isinstance(edges.family, Normal | Cauchy)
        return is_allowed and is_known and self.dtype == F64 and self.device.type == "cpu"

    def _use_fast(self, edges: int, points: int, sources: int, cost: float) -> bool:
        if self._options.kernel != "auto":
            return self._options.kernel == "fast" and sources > 1
        return edges * points * sources > _FAST_CALL / cost + edges * (_FAST_EDGE + _FAST_POINT * (points + sources))

    def support_range(self, tail: float) -> tuple[Tensor, Tensor]:
        """The paper's x_min and x_max, shape (S,): at most `tail` of the mass lies below one, or above the other."""
        level = -math.expm1(math.log1p(-tail) / 2) if tail < 1 else 1.0  # 1 - sqrt(1 - tail), with all its digits
        edges, later = self.edges, self.previous.tail_quantiles(level)
        ends = torch.addcmul(edges.rewards.tail_quantiles(level), edges.discount[:, None], later[edges.target])
        limit = torch.finfo(self.dtype).max ** 0.5  # leaves room to square a range
        low, high = ends.clamp_(-limit, limit).to(self.dtype).unbind(1)
        return edges.extreme(low, largest=False), edges.extreme(high, largest=True)

    def quantiles(self, levels: Tensor) -> Tensor:
        """Quantiles at `levels` (S, N), by root finding from brackets that a few sweeps of the CDF provide."""
        inner = levels[(levels > 0) & (levels < 1)]
        tail = float(torch.minimum(inner, 1 - inner).min()) / 2 if len(inner) else 0.25
        low, high = (end[:, None] for end in self.support_range(tail))
        knots = torch.cat([low, self.previous.atoms.clamp(low, high), high], 1) if self.is_square else None
        if knots is None or knots.shape[1] > 4 * levels.shape[1]:
            knots = torch.cat([low, high], 1)
        knots = torch.cat([knots, interpolate(levels, self.sorted_cdf(knots), knots)], 1).sort(1).values
        noise = _CDF_NOISE[self.dtype]
        upper = torch.searchsorted(self.sorted_cdf(knots), torch.maximum(levels - 4 * noise, levels / 2).contiguous())
        upper.clamp_(1, knots.shape[1] - 1)
        found = invert_cdf(self.cdf, levels, knots.gather(1, upper - 1), knots.gather(1, upper), noise)
        if len(inner) == levels.numel():
            return found
        low, high = (end[:, None] for end in self.support_range(0.0))
        limit = torch.finfo(self.dtype).max ** 0.5
        low, high = low.masked_fill(low <= -limit, -math.inf), high.masked_fill(high >= limit, math.inf)
        return torch.where(levels <= 0, low, torch.where(levels >= 1, high, found))

    @property
    def is_square(self) -> bool:
        """True if the rows are the states of `previous`, whose atoms are then a good guess at the new ones."""
        return len(self.previous.probs) == self.num_states

    def project(self, grid: Grid) -> ReturnDistribution:
        """The paper's projection: each atom gets the mass of its bin."""
        atoms = grid.atoms
        bin_edges = (atoms[..., :-1] + atoms[..., 1:]) / 2 if grid.bin_edges is None else grid.bin_edges
        shared = self._shared_operator(atoms, bin_edges) if bin_edges.dim() == 1 else None
        if shared:
            return ReturnDistribution.unchecked(atoms, shared(self.previous.probs))
        return ReturnDistribution.unchecked(atoms, masses(self.sorted_cdf(bin_edges.expand(self.num_states, -1))))

    def project_linearly(self, atoms: Tensor) -> ReturnDistribution:
        """Split mass between its two neighbours among evenly spaced `atoms` (M,) or (S, M), which keeps the mean."""
        shared = self._shared_operator(atoms, None)
        if shared:
            return ReturnDistribution.unchecked(atoms, shared(self.previous.probs))
        rows = atoms.expand(self.num_states, -1)
        cell = (rows[:, -1:] - rows[:, :1]) / max(1, rows.shape[1] - 1)
        below = self.sorted_cdf(rows[:, :-1], cell.clamp(min=torch.finfo(self.dtype).tiny))
        return ReturnDistribution.unchecked(atoms, masses(below))

    def _shared_operator(self, atoms: Tensor, bin_edges: Tensor | None) -> Callable[[Tensor], Tensor] | None:
        """The cached matrices of a step that starts and ends on one shared grid, where they apply and fit."""
        before = self.previous.shared_atoms
        if self._options.kernel == "direct" or atoms.dim() != 1 or before is None or len(atoms) < 2:
            return None
        if not torch.equal(before, atoms):
            return None
        return matrices.cached_operator(self.edges if bin_edges is None else self.summed_edges, atoms, bin_edges)


def _shifted_cdf(atoms: Tensor, weights: Tensor, points: Tensor, cell: Tensor | None) -> Tensor:
    """The exact kernel for fixed rewards, which only move the particles to `atoms`."""
    if cell is None:
        return cumulative(weights).gather(1, torch.searchsorted(atoms, points, right=True)).to(points.dtype)
    size = points.shape[1]
    position = ((atoms - points[:, :1]) / cell).clamp_(0, size)
    lower = position.floor().clamp_(max=size - 1)
    upper_share = (position - lower).mul_(weights)
    split = weights.new_zeros(len(atoms), size + 1).scatter_add_(1, lower.long(), weights - upper_share)
    return split.scatter_add_(1, lower.long() + 1, upper_share)[:, :-1].cumsum(1)


def _cell_kernel(cell_cdf: Callable[..., Tensor], x: Tensor, cell: Tensor, *shapes: Tensor) -> Tensor:
    ends = torch.stack([x.to(F64), x.to(F64) + cell], -1)
    return cell_cdf(ends, *(column[..., None].to(F64) for column in shapes))[..., 0].to(x.dtype)
