"""What a strategy is given, and what it gives back."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar, get_args

import torch
from torch import Tensor

from ..bellman.particles.step import KernelOptions
from ..laws.base import Solution
from ..laws.distribution import ReturnDistribution
from ..laws.spacing import ACCURACY
from ..methods.plan import Tick
from ..model.edges import Edges

T = TypeVar("T")
P = TypeVar("P")
#: Work that yields after each piece, when its progress is fit to be saved, and returns a T.
Steps = Generator[Tick, None, T]


@dataclass
class Slot(Generic[P]):
    """Where work keeps its progress: a record that `io/saved/tags.py` lists. It is empty until the work has begun.

    After a resume, the work finds it as it was at the last tick.
    """

    value: P | None = None


@dataclass(frozen=True)
class Job:
    """A model of S states that holds all that they go on to."""

    edges: Edges
    #: The states (S,) whose laws are asked for.
    wanted: Tensor
    accuracy: float = ACCURACY
    #: The number of rewards in the return, if not all.
    horizon: int | None = None
    #: The value after a horizon; without one, a guess at the answer.
    initial: ReturnDistribution | None = None
    #: The most particles a state at step k.
    size: Callable[[int], int] | None = None
    options: KernelOptions = field(default_factory=KernelOptions)
    #: Each state's discount (S,), if the model is several models side by side.
    gammas: Tensor | None = None
    #: A solution that is right for the states that are not wanted.
    known: Solution | None = None
    #: How many answers of this strategy the audit has refused.
    effort: int = 0
    #: The reward that the promise's sideways shift is measured in, if the edges stand for another model's.
    unit: float | None = None
    #: How many draws of one model stand side by side. The search for lost atoms may work that much longer.
    draws: int = 1
    #: For `Strategy.applies`: the states (S,) whose laws the last strategy would be given as `known`.
    solved: Tensor | None = None

    def restricted(self, states: Tensor, wanted: Tensor) -> "Job":
        """On `states` (ascending indices), of which those in `wanted` (S,) are asked for."""
        if len(states) == self.edges.rows:
            return replace(self, wanted=wanted)
        return replace(
            self,
            edges=self.edges.restricted(states),
            wanted=wanted[states],
            initial=self.initial and self.initial[states],
            gammas=None if self.gammas is None else self.gammas[states],
            known=None if self.known is None else self.known[states],
        )

    def states(self) -> Tensor:
        return torch.arange(self.edges.rows, device=self.edges.device)

    def nowhere(self) -> Tensor:
        return torch.zeros_like(self.wanted)


def finished(steps: Steps[T]) -> T:
    """The result of `steps`, with no pause between them."""
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            return stop.value


def without_drafts(steps: Steps[T]) -> Steps[T]:
    """For work on another model, whose drafts would be taken for the job's own."""
    while True:
        try:
            tick = next(steps)
        except StopIteration as stop:
            return stop.value
        yield tick._replace(draft=None)


class Answer(NamedTuple):
    """The laws of a job's S states."""

    solution: Solution
    #: The error (S,) of each state in the promise's terms, as the strategy computed it; inf where it has no answer.
    error: Tensor
    #: The level beyond which quantiles are not resolved; 0 for an exact answer.
    resolved: float
    #: What one more Bellman step turns into the same laws, if that step is a finer reading of them.
    later: Solution | None = None
    #: Where the error (S,) is a proved bound, and not a measurement.
    proved: Tensor | None = None
    #: About how many times a number was moved along an edge.
    work: float = 0.0


#: The error (R,) that the states `rows` (R,) of a solution show beside the facts, given the work that it took.
Audit = Callable[[Job, Solution, Tensor, float], Tensor]


class Strategy(Generic[P]):
    """One way to solve. A state goes on to the next if the strategy or the audit finds its error too large.

    P is the record of its progress.
    """

    #: What `Result.strategy` reports.
    name: str
    #: True if it needs some rewards to be discrete.
    is_for_discrete = False
    #: True if its solutions can be read as finely as one likes, without solving again.
    is_seamless = False
    #: True if it merges outcomes into particles, so that one more such step costs far less than a solve.
    merges = False

    def may_apply(self, job: Job) -> bool:
        """A first look, which does not wait for the device."""
        return not self.is_for_discrete or any(family.discrete for family, _ in job.edges.rewards.groups)

    def resumes(self, progress: object) -> bool:
        """False for a later strategy's `progress`, from a checkpoint that was written before this one existed."""
        return isinstance(progress, get_args(vars(type(self))["__orig_bases__"][0]))

    def efforts(self, job: Job) -> int:
        """How many ever finer answers it can give."""
        return 1

    def applies(self, job: Job) -> Tensor:
        """The states (S,) that it is worth trying on, judged by the graph and the rewards."""
        raise NotImplementedError

    def reduced(self, job: Job) -> tuple[Job, Tensor] | None:
        """A job to solve in its place, if there is a smaller one, and that job's states (ascending indices).

        They include the wanted ones, and have the same returns in both.
        """
        return None

    def solve(self, job: Job, slot: Slot[P]) -> Steps[Answer | None]:
        """None if it has no answer for any state."""
        raise NotImplementedError
