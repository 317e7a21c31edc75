"""A solution together with the problem that it solves: what every analysis starts from."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..bellman.particles.step import KernelOptions
from ..laws.atoms import Atoms
from ..laws.base import Solution
from ..laws.distribution import ReturnDistribution
from ..laws.missing import MayMiss, Misses
from ..laws.returns import Reading, Returns
from ..model import graph
from ..model.edges import Edges
from ..model.linear import Moments
from ..model.mdp import MDP
from ..model.outline import Outline
from ..model.policy import policy_edges
from ..model.scope import Scope
from ..model.simplify import simplified
from ..rewards.real_frequencies import has_checked_tables, is_cauchy
from ..rewards.transforms import has_formula
from .centred import plain
from .certificate import Certificate
from .heavy_tails import CauchyTails, FiniteVariance
from .inverted import Inverted
from .light_tails import LightTails


class Perturbed(NamedTuple):
    """The `particles` (S,) of some laws, and zeros (S, M) whose gradients say how each particle changes."""

    particles: ReturnDistribution
    #: Its place, with the rewards and the discount.
    velocity: Tensor
    #: Its place and its weight, with the probabilities.
    shift: Tensor
    gain: Tensor
    #: Exact, and differentiable.
    moments: Moments
    #: (2, S): the lower and the upper tail have the moments below these orders, as far as the variance.
    tails: Tensor
    #: The laws that may have atoms.
    has_atoms: Tensor

    def of(self, states: Tensor) -> "Perturbed":
        changes = self.velocity[states], self.shift[states], self.gain[states]
        moments = Moments(self.moments.mean[states], self.moments.variance[states])
        return Perturbed(self.particles[states], *changes, moments, self.tails[:, states], self.has_atoms[states])


class Tracked(NamedTuple):
    """With gradients: the edges, the returns, and the laws that one more step starts from."""

    edges: Edges
    returns: ReturnDistribution
    later: Perturbed


@dataclass(eq=False)
class Solved:
    """Tensors and solutions have one row for each of the R states in the scope."""

    #: None after loading a result whose laws were the user's own code.
    mdp: MDP | None
    policy: Tensor
    scope: Scope | None
    solution: Solution
    reading: Reading
    #: The rows whose return is exactly 0.
    idle: Tensor
    #: The rows whose finest reading is one Bellman step on `later`.
    stepped: Tensor
    later: Solution
    #: The number of rewards in the solution, if not all; and whether the user named that as the horizon.
    steps: int | None = None
    is_horizon: bool = False
    #: The value after `steps`.
    final: Atoms | None = None
    #: What `.returns` shows in place of `solution`, if a size was given.
    listed: Atoms | None = None
    #: The error in the terms of Auto's promise, where one was computed; and where it is a proved bound.
    accuracy: Tensor | None = None
    proved: Tensor | None = None
    #: True if Auto solved every row to `reading`'s accuracy; and if it did so by merging outcomes.
    is_met: bool = False
    is_merged: bool = False
    #: The grid of `later`, if that samples a smooth density. Only files of format version 1 have one.
    grid: Tensor | None = None
    options: KernelOptions = field(default_factory=KernelOptions)
    bounds: dict[str, Tensor] = field(default_factory=dict)
    certificates: dict[int | None, Certificate] = field(default_factory=dict)
    tracked: Tracked | None = None
    #: Whether the user asked for a proof of `accuracy`, and whether one was tried.
    is_to_prove: bool = False
    is_checked: bool = False
    #: If the goal may be missed. Under an infinite cost, all else here is of the model given that it is reached.
    misses: Misses | None = None

    @property
    def device(self) -> torch.device:
        return self.idle.device

    @property
    def model(self) -> MDP:
        if self.mdp is None:
            raise ValueError(
                "this result was saved from a model with a law of your own, and files hold no code; only .returns and "
                "bounds computed before saving are there. Solve again, with initial=result to start from it"
            )
        return self.mdp

    @property
    def final_law(self) -> ReturnDistribution | None:
        return None if self.final is None else self.final.particles(self.reading.spacing)

    @cached_property
    def edges(self) -> Edges:
        edges = policy_edges(self.model, self.policy, checked=True, has_final=self.final is not None).to(self.device)
        return (edges if self.scope is None else self.scope.applied(edges)).merged()

    @cached_property
    def endless_edges(self) -> Edges:
        """For the whole return, however many steps were solved."""
        return simplified(self.edges)

    @cached_property
    def inverted(self) -> Inverted | None:
        """None unless enough is known of the true return's transform."""
        steps = self.meant_steps
        if (steps is not None and self.final is not None) or (edges := plain(self.edges, steps)) is None:
            return None
        if not (lacking := [family for family, _ in edges.rewards.groups if not has_formula(family)]):
            return LightTails(edges, steps, self.shown)
        if all(map(is_cauchy, lacking)):
            return CauchyTails(edges, steps, self.shown)
        return FiniteVariance(edges, steps, self.shown) if has_checked_tables(edges.rewards) else None

    @cached_property
    def shown(self) -> Tensor:
        """The rows that the result reports."""
        return torch.arange(len(self.idle), device=self.device) if self.scope is None else self.scope.shown

    @cached_property
    def meant_steps(self) -> int | None:
        """The number of rewards in the true return. Steps mean a horizon where the whole return does not exist."""
        if self.steps is None or self.is_horizon:
            return self.steps
        if self.mdp is None:
            return None
        return self.steps if self.edges.gamma == 1 and bool(graph.never_ends(self.edges).any()) else None

    @property
    def bounded_reading(self) -> Reading:
        return self.reading if self.mdp is None else replace(self.reading, support=self.support)

    def support(self) -> tuple[float, float]:
        """An interval that holds every true return."""
        if self.final is not None and self.meant_steps is not None:
            return -math.inf, math.inf
        low, high = Outline(self.edges, self.meant_steps).support
        return (min(low, 0.0), max(high, 0.0)) if self.meant_steps == 0 else (low, high)

    def returns(self, rows: Tensor | None = None) -> ReturnDistribution:
        """Of `rows`, or of all; without gradients."""
        solution = self.solution if self.listed is None else self.listed
        is_plain = isinstance(solution, Atoms) and solution.probs.dtype == self.reading.dtype
        if is_plain and self.reading.resolved is None:
            return (solution if rows is None else solution[rows]).particles(self.reading.spacing)
        return Returns(
            solution, torch.arange(len(solution), device=self.device) if rows is None else rows, self.bounded_reading
        )

    @property
    def infinite_misses(self) -> Misses | None:
        return self.misses if self.misses and self.misses.side else None

    @property
    def is_zero(self) -> Tensor:
        """The rows whose whole return is exactly 0."""
        return self.idle if (misses := self.infinite_misses) is None else self.idle & (misses.of_rows[:, 1] == 0)

    def whole_returns(self, rows: Tensor | None = None) -> ReturnDistribution:
        """`returns`, with the atom of a missed goal."""
        if (misses := self.infinite_misses) is None:
            return self.returns(rows)
        return MayMiss(self.returns(rows), misses.of_rows if rows is None else misses.of_rows[rows], misses.side)
