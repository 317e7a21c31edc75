"""The "shared grid" strategy: one grid for all states, refined until the answer stops moving."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._tensors import F64, by_rows, slices, tile_size
from ...bellman.grid import matrices
from ...bellman.grid.binning import for_matrices
from ...bellman.grid.shared import onward_laws
from ...bellman.grid.sharpen import SPLIT_VARIANCE, Sharpener, refine, split_onto
from ...bellman.grid.smooth_step import SmoothStep
from ...bellman.particles.step import BellmanStep
from ...model.edges import Edges
from ...model.outline import MAX_STEPS
from ...particles import ReturnDistribution
from ..plan import Plan, Problem
from . import grids

# The Kolmogorov error, estimated from two levels, at which refining stops. Twice this is still within what the docs
# promise, and is accepted when the grid cannot grow.
_GOAL, _HEAVY_GOAL = 4e-4, 8e-4
# A level is iterated until this share of the goal is left to come.
_ITERATION_SHARE = 0.25
# The error falls at least, and is trusted to fall at most, by these factors when the size doubles.
_LEAST_GAIN, _FIRST_GAIN, _MOST_GAIN = 2.5, 4.0, 8.0
_FIRST_SIZE, _MAX_SIZE, _MAX_ELEMENTS = 64, 1 << 14, 1 << 28
# With more laws than this, light tails use spectra: building and streaming the matrices would cost more.
_FEW_LAWS = 24


class SharedGrid(Plan):
    """Each level iterates a fixed, fourth-order step to its fixed point, then doubles the size.

    How far a level moves from the one before estimates the error. Idle states are left out: their weights stay 0.
    """

    name = "shared grid"
    copies = 7
    progress = (
        "grid",
        "coarse_grid",
        "is_even",
        "level_steps",
        "reference",
        "movement",
        "final_size",
        "is_done",
        "error",
    )

    def __init__(self, problem: Problem, edges: Edges, size: int | None) -> None:
        super().__init__(problem)
        self.edges, outline = edges, problem.outline
        self.laws = len(onward_laws(self.edges)[2])
        self.has_discrete_rewards = bool(self.edges.rewards.flag("discrete").any())
        self.goal = _HEAVY_GOAL if edges.rewards.tail_power < 8 else _GOAL
        self.is_even = self.laws > 0 and not outline.heavy and (self.laws > _FEW_LAWS or (size or 0) > 2048)
        if problem.horizon is None:
            self.level_limit = outline.steps_to_fade(1e-7)
            self.rate = 1e-7 ** (1 / self.level_limit)
        self.final_size = size or (None if problem.horizon is None else self._horizon_size())
        self.grid = grids.first_grid(outline, self._first_size(), self.is_even, problem.dtype)
        self.coarse_grid, self.level_steps, self.is_done = self.grid, 0, False
        self.reference: Tensor | None = None
        self.movement: float | None = None
        self.error = math.inf
        self.operator: SmoothStep | None = None

    @classmethod
    def where_possible(cls, problem: Problem, size: int | None) -> "SharedGrid | None":
        low, high = problem.outline.span(1.0, 0.25)
        if high <= low or not 8 <= (size or 8) <= Plan(problem).largest_size():
            return None
        live = problem.edges.without_idle_rows()
        # Heavy tails need an uneven grid, which rules out spectra.
        edges = for_matrices(live, size or 256) if problem.outline.heavy else live
        return None if edges is None else cls(problem, edges, size)

    def size_limit(self) -> int:
        # Where returns may have atoms, no size makes the Kolmogorov error small, so less is spent on trying.
        elements = max(1 << (18 if self.edges.is_discrete else 20), 256 * self.edges.rows)
        elements = elements if self.has_discrete_rewards else _MAX_ELEMENTS
        size = _MAX_SIZE if self.is_even else 2048
        while size > _FIRST_SIZE and (
            size * self.edges.rows > elements
            or size > self.largest_size()
            or not (self.is_even or matrices.fits(self.laws, size))
        ):
            size //= 2
        return size

    def _least_size(self) -> int:
        """Small models get a fine grid whatever the estimate says, because it is cheap and `.returns` gains from it."""
        rows = self.edges.rows
        affordable = max(1.0, (1 << 18) / rows if self.is_even else math.sqrt((1 << 26) / (rows + 5 * self.laws)))
        return min(1024, 1 << int(math.log2(affordable)), self.size_limit())

    def _horizon_size(self) -> int:
        """A given number of steps leaves no room for levels, so the size comes from the returns' spread."""
        size, limit = max(256, self._least_size()), min(1024, self.size_limit())
        while size < limit and not resolves(self.problem, size):
            size *= 2
        return min(size, limit)

    def cells_needed(self) -> float:
        """The distance between the states' returns, in typical spreads."""
        centre, spread = (x[~self.problem.edges.idle] for x in self.problem.outline.bulk)
        return float(centre.max() - centre.min()) / max(float(spread.median()), 1e-300)

    def _first_size(self) -> int:
        if self.problem.horizon is not None:
            return self.final_size or 0
        # A grid much coarser than a typical return only diffuses it, which later levels would have to undo.
        size = _FIRST_SIZE
        while size < min(self.cells_needed(), self.size_limit() // 2):
            size *= 2
        return min(size, self.final_size or size)

    def start(self) -> ReturnDistribution:
        if self.problem.horizon is not None:
            return super().start()
        weights = grids.first_weights(self.problem.outline, self.grid, self.problem.dtype)
        return ReturnDistribution.unchecked(self.grid.to(self.problem.dtype), weights)

    def size(self, k: int) -> int:
        return len(self.grid)

    def grid_of(self, particles: ReturnDistribution) -> Tensor | None:
        atoms = particles.atoms[0]
        return next((grid for grid in (self.grid, self.coarse_grid) if torch.equal(grid.to(atoms.dtype), atoms)), None)

    @property
    def falls_short(self) -> bool:
        return self.is_done and self.final_size is None and self.error > 2 * self.goal

    def settled(self, k: int) -> bool:
        return self.is_done

    def advance(self, step: BellmanStep, k: int) -> tuple[ReturnDistribution, Tensor | None]:
        weights = step.previous.probs if self.level_steps else self._onto_grid(step.previous, k)
        if self.operator is None:
            self.operator = SmoothStep(self.edges, self.grid, self.is_even, step.num_states, step.dtype)
        moved = self.operator(weights)
        particles = ReturnDistribution.unchecked(self.grid.to(step.dtype), moved)
        largest, change = _distances(moved, weights, self.grid)
        self.level_steps += 1
        if self.problem.horizon is None and not self.is_done:
            if self.level_steps == 1 and k > 1:
                self.reference = moved
            to_come = largest * self.rate / (1 - self.rate)
            if to_come <= _ITERATION_SHARE * self.goal or self.level_steps >= self.level_limit:
                self._end_level(particles)
            elif k >= MAX_STEPS:
                self.is_done, self.final_size = True, len(self.grid)
                self.shortfall = f"the start is not forgotten within {MAX_STEPS} steps; lower gamma"
        return particles, change

    def _onto_grid(self, previous: ReturnDistribution, k: int) -> Tensor:
        if k == 1:
            if previous.atoms.shape[1] == len(self.grid) and self.problem.initial is None:
                weights = previous.probs
            else:
                weights = by_rows(lambda x, w: split_onto(x.to(F64), w, self.grid), previous.atoms, previous.probs)
            return weights.masked_fill(self.problem.edges.idle[:, None], 0.0)
        coarse, sharpener = self.coarse_grid, Sharpener(self.grid, previous.probs.dtype)
        factor = math.ceil(2 * len(self.grid) / len(coarse))

        def move(weights: Tensor) -> Tensor:
            return sharpener.apply_(split_onto(*refine(coarse, weights, factor), self.grid), SPLIT_VARIANCE)

        return by_rows(move, previous.probs, cost=factor * len(coarse))

    def _end_level(self, particles: ReturnDistribution) -> None:
        weights, size = particles.probs, len(self.grid)
        if self.reference is not None:
            movement = _distances(weights, self.reference, self.grid)[0]
            gain = _FIRST_GAIN if self.movement is None else self.movement / max(movement, 1e-300)
            self.error = movement / (min(max(gain, _LEAST_GAIN), _MOST_GAIN) - 1)
            self.movement, self.reference = movement, None
        self.error = max(self.error, grids.clipped_mass(self.problem.outline, self.grid, weights))
        is_accurate = self.error <= self.goal and size >= self._least_size()
        if size >= (self.final_size or self.size_limit()) or (is_accurate and self.final_size is None):
            self.is_done = True
            if self.falls_short and not self.has_discrete_rewards:
                self.shortfall = (
                    f"a shared grid of {size} atoms leaves a Kolmogorov error of about {self.error:.1g}; "
                    "raise it with Auto(size=...), or use QSP(size=...), which gives each state its own atoms"
                )
        else:
            self._next_level(weights, min(2 * size, self.final_size or 2 * size))

    def _next_level(self, weights: Tensor, size: int) -> None:
        self.coarse_grid = self.grid
        self.grid = grids.next_grid(self.problem.outline, self.grid, weights, size, self.is_even)
        self.level_steps, self.operator = 0, None

    def refine(self, size: int, particles: ReturnDistribution) -> bool:
        """Go on with an even grid of `size` atoms, which spectra make cheap at any size."""
        self.is_even, self.final_size, self.shortfall = True, size, None
        self._next_level(particles.probs, size)
        return True

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.operator = None


def resolves(problem: Problem, size: int) -> bool:
    """True if an even grid of `size` atoms is fine against the spread of nearly every state."""
    low, high = problem.outline.span(4.0, 1e-2)
    spread = problem.outline.bulk[1][~problem.edges.idle]
    return float(spread.sort().values[len(spread) // 50]) * size >= 4 * (high - low)


def _distances(a: Tensor, b: Tensor, grid: Tensor) -> tuple[float, Tensor]:
    """Between weights (S, M) on one grid: the largest Kolmogorov distance, and each state's Wasserstein distance."""
    cells = torch.nn.functional.pad(grid.diff(), (0, 1)).to(a.dtype)
    largest, wasserstein = a.new_zeros(()), a.new_empty(len(a))
    for rows in slices(len(a), a.shape[1], 2 * tile_size(a.device)):
        gap = (a[rows] - b[rows]).cumsum_(1).abs_()
        largest = torch.maximum(largest, gap.max())
        torch.mv(gap, cells, out=wasserstein[rows])
    return float(largest), wasserstein
