"""`Method`: the paper's parameter algorithm, and the plan that runs one on a schedule of sizes."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .. import sizes
from .._core.limits import LIMITS
from .._core.tensors import brief, to_tensor, whole_number
from ..bellman.particles.step import BellmanStep, Grid
from ..laws.distribution import ReturnDistribution
from .plan import Problem

# Without a stopping rule, a run goes on until this share of the start's error is left,
_FADE = 1e-6
# and a growing schedule until it has this many particles, which gives about three digits. It gives up at the limit.
_ENOUGH_SIZE, _SIZE_LIMIT = 2500, 1 << 17
# Without a discount the paper's schedule does not grow, so this constant stands in for it.
_UNDISCOUNTED_SIZE = 1024


class Method:
    """A rule that chooses each step's grid. Subclass it and write `grid`:

        class Even(ddp.Method):
            def grid(self, step, size, k):
                low, high = step.support_range(1e-6)
                return ddp.Grid(torch.lerp(low[:, None], high[:, None], torch.linspace(0, 1, size).to(low)))

    Args:
        size: the particles a state, as an int or a function of the step k = 1, 2, ... By default the paper's
            M(k) = ceil((2 / (1 + gamma))^k).
    """

    size: Callable[[int], int] | None = None
    #: True if each state's grid depends on nothing but its own edges and the size, so that models may be batched.
    batches = False

    def __init__(self, size: sizes.Size | None = None) -> None:
        self.size = sizes.as_function(size)

    def grid(self, step: BellmanStep, size: int, k: int) -> Grid:
        """The grid for step k, with `size` atoms a state."""
        raise NotImplementedError(f"{type(self).__name__} must define grid(self, step, size, k)")

    def project(self, step: BellmanStep, size: int, k: int) -> ReturnDistribution:
        """The particles after step k. Override this for another projection than the paper's."""
        grid = self.grid(step, size, k)
        return step.project(grid if type(self).__module__.startswith("torchddp.") else _checked(grid, step, self))

    def __repr__(self) -> str:
        shown = (f"{name}={_show(value)}" for name, value in vars(self).items() if value is not None and name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _for(self, problem: Problem) -> "Method":
        """A copy with the defaults that depend on the model filled in."""
        return self

    def _start(self, problem: Problem) -> ReturnDistribution:
        return problem.point_masses(0.0)

    def _default_size(self, gamma: float) -> Callable[[int], int]:
        return sizes.recommended(gamma) if gamma < 1 else sizes.Constant(_UNDISCOUNTED_SIZE)


def _show(value: Any) -> str:
    if isinstance(value, sizes.Constant):
        return str(value.size)
    return getattr(value, "__name__", None) or brief(value)


def _checked(grid: Any, step: BellmanStep, method: Method) -> Grid:
    name = f"{type(method).__name__}.grid"
    if isinstance(grid, tuple) and len(grid) == 2:
        grid = Grid(*grid)
    if not isinstance(grid, Grid):
        raise ValueError(f"{name} returned {brief(grid)}; return ddp.Grid(atoms) or ddp.Grid(atoms, bin_edges)")
    atoms = to_tensor(grid.atoms, "atoms", step.device).to(step.dtype)
    if atoms.dim() not in (1, 2) or atoms.shape[:-1] not in ((), (step.num_states,)) or not atoms.shape[-1]:
        raise ValueError(f"{name}: atoms has shape {tuple(atoms.shape)}; it needs ({step.num_states}, M) or (M,)")
    if not bool(atoms.isfinite().all() & (atoms.diff() >= 0).all()):
        raise ValueError(f"{name}: atoms must be finite and ascending")
    if grid.bin_edges is None:
        return Grid(atoms)
    edges = to_tensor(grid.bin_edges, "bin_edges", step.device).to(step.dtype)
    if edges.shape != atoms[..., 1:].shape or not bool(((atoms[..., :-1] <= edges) & (edges <= atoms[..., 1:])).all()):
        raise ValueError(f"{name}: bin_edges needs one value between each two neighbouring atoms")
    return Grid(atoms, edges)


def even_grid(size: int, low: Tensor, high: Tensor) -> Grid:
    """The paper's xi^lin: atoms and bin edges that interlace evenly from `low` to `high`, of shape () or (S,)."""
    centre, width = ((high + low) / 2)[..., None], ((high - low) / 2)[..., None]
    steps = torch.arange(1 - size, size, dtype=low.dtype, device=low.device) / max(1, size - 1)
    points = centre + steps * width
    return Grid(points[..., ::2].contiguous(), points[..., 1::2])


class Plan:
    """A method during one solve: its sizes, its projection, and the step at which its own rule stops."""

    def __init__(self, problem: Problem, method: Method, gamma: float) -> None:
        given = sizes.as_function(method.size)
        self.problem, self.name, self.is_default = problem, type(method).__name__, given is None
        self.method = method._for(problem)  # noqa: SLF001
        # A horizon never forgets its first steps, so they must not be coarse.
        self.schedule = given or method._default_size(1.0 if problem.is_horizon else gamma)  # noqa: SLF001
        self.chosen_size: int | None = None
        #: Why the method's own stopping rule was given up, if it was.
        self.shortfall: str | None = None

    def start(self) -> ReturnDistribution:
        return self.problem.initial or self.method._start(self.problem)  # noqa: SLF001

    def size(self, k: int) -> int:
        return self.chosen_size or whole_number(self.schedule(k), f"the size at step {k}")

    def advance(self, step: BellmanStep, k: int) -> ReturnDistribution:
        particles = self.method.project(step, self.size(k), k)
        if not isinstance(particles, ReturnDistribution) or particles.batch_shape != (step.num_states,):
            raise ValueError(f"{self.name}.project must return a ReturnDistribution with one row for each state")
        return particles if particles.probs.dtype == step.dtype else particles.to(dtype=step.dtype)

    def grows(self, k: int) -> bool:
        return self.size(2 * k + 10) > self.size(k)

    def refine(self, size: int) -> bool:
        """Go on with `size` particles. False if the size is not ours to choose."""
        if self.is_default:
            self.chosen_size = size
        return self.is_default

    @cached_property
    def planned_steps(self) -> int:
        outline = self.problem.outline
        centre, spread = outline.bulk
        distance = float((centre - self.start().median).abs().max())
        # A start that is many spreads away, as with rewards of 1e6 +- 1, takes longer to forget.
        level = (
            min(_FADE, max(1e-15, 1e-4 * float(spread.max()) / max(distance, 1e-300))) if spread.max() > 0 else _FADE
        )
        needed = outline.steps_to_fade(level)
        limit = max(self.size(1), min(_SIZE_LIMIT, self.problem.largest_size()))
        steps = 1
        while steps < LIMITS.steps and self.size(steps + 1) <= limit:
            if steps >= needed and not (self.is_default and self.size(steps) < _ENOUGH_SIZE and self.grows(steps)):
                break
            steps += 1
        if steps < needed or needed == LIMITS.steps:
            self.shortfall = (
                f"{self.name} stopped after {steps} steps, at size {self.size(steps)}, before it forgot its start; "
                "use Auto(), a constant size, or iterations="
            )
        return steps


def finite_number(value: Any, name: str) -> float:
    number = to_tensor(value, name)
    if number.numel() != 1 or not math.isfinite(float(number)):
        raise ValueError(f"{name} must be one finite number, not {brief(value)}")
    return float(number)
