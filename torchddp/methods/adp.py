"""The adaptive plain parameter algorithm."""

from collections.abc import Callable

from ..bellman.particles.step import BellmanStep, Grid
from ..sizes import Size
from .base import Method, even_grid


class ADP(Method):
    """Evenly spaced atoms on an interval that is guaranteed to hold most of each state's mass.

    First order in 1 / M. The paper recommends it for light tails only.

    Args:
        size: M(k).
        tail: E_u(k), the mass that may lie beyond each end: a number or a function of the step. 1 / (2 M) by default.
    """

    batches = True

    def __init__(self, size: Size | None = None, tail: float | Callable[[int], float] | None = None) -> None:
        super().__init__(size)
        self.tail = tail

    def grid(self, step: BellmanStep, size: int, k: int) -> Grid:
        tail = 1 / (2 * size) if self.tail is None else self.tail(k) if callable(self.tail) else self.tail
        if not 0 < tail <= 0.5:
            raise ValueError(f"the tail at step {k} is {tail}; it must be above 0 and at most 0.5")
        return even_grid(size, *step.support_range(tail))
