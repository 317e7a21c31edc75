"""The "integers" strategy: without a discount, rewards that are multiples of one unit stay on a lattice, exactly."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from ..._tensors import F64
from ...bellman.grid.lattice import shift_step
from ...bellman.grid.shared import SharedStep
from ...bellman.particles.step import BellmanStep
from ...model.edges import Edges
from ...particles import ReturnDistribution
from ..plan import Plan, Problem

_MAX_DENOMINATOR, _MAX_DISTINCT = 1000, 1 << 16
# The lattice grows whenever a state has more than this within one reward of an end.
_EDGE_MASS = 1e-15
# Steps go on until at most this share of the episodes is still running.
_STILL_RUNNING = 1e-9


def common_unit(edges: Edges) -> Fraction | None:
    """The largest number that every fixed reward of `edges` is a multiple of, if there is a plain one."""
    values = edges.rewards.loc.abs().unique().tolist()
    if len(values) > _MAX_DISTINCT:
        return None
    fractions = [Fraction(value).limit_denominator(_MAX_DENOMINATOR) for value in values]
    if any(abs(float(fraction) - value) > 1e-15 * value for fraction, value in zip(fractions, values)):
        return None
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    if denominator > _MAX_DENOMINATOR:
        return None
    return Fraction(math.gcd(*(int(fraction * denominator) for fraction in fractions)) or 1, denominator)


class WholeNumbers(Plan):
    """Step k holds the exact law of the first k rewards, on the cells `first` to `last`."""

    name = "integers"
    copies = 8
    progress = ("first", "last")

    def __init__(self, problem: Problem, unit: Fraction) -> None:
        super().__init__(problem)
        self.unit, self.edges = unit, problem.edges.listed.merged()
        cells = (self.edges.rewards.loc / float(unit)).round()
        self.down, self.up = max(0, -int(cells.min())), max(0, int(cells.max()))
        self.first = self.last = 0
        still_running = min(_STILL_RUNNING, 1e-6 * (problem.tol or 1.0))
        self.steps = problem.horizon or problem.outline.steps_to_fade(still_running)
        self.operator: SharedStep | None = None

    def size(self, k: int) -> int:
        return self.last - self.first + 1 + self.down + self.up

    def planned_steps(self) -> int:
        return self.steps

    def advance(self, step: BellmanStep, k: int) -> tuple[ReturnDistribution, Tensor | None]:
        weights = step.previous.probs
        used = (weights.amax(0) > _EDGE_MASS).nonzero()[:, 0]
        low, high = min(0, self.first + int(used[0])) - self.down, max(0, self.first + int(used[-1])) + self.up
        if low < self.first or high > self.last:
            spare = (high - low) // 8  # so that the operator is rebuilt only now and then
            below = self.first - low + spare if low < self.first else 0
            above = high - self.last + spare if high > self.last else 0
            weights = torch.nn.functional.pad(weights, (below, above))
            self.first, self.last, self.operator = self.first - below, self.last + above, None
        cells = torch.arange(self.first, self.last + 1, dtype=F64, device=step.device)
        if self.operator is None:
            self.operator = shift_step(self.edges, cells, float(self.unit), step.num_states, step.dtype)
        moved = self.operator(weights)
        moved /= moved.sum(1, keepdim=True)
        change = (moved - weights).cumsum_(1).abs_().sum(1) * float(self.unit)
        atoms = cells * self.unit.numerator / self.unit.denominator
        return ReturnDistribution.unchecked(atoms.to(step.dtype), moved), change
