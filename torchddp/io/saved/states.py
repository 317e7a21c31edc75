"""What a checkpoint holds of each solver."""

from dataclasses import dataclass

from ...laws.atoms import Atoms
from ...strategies.base import Slot
from ...strategies.parts import PartsProgress


@dataclass(frozen=True)
class AutoState:
    #: The accuracy that is solved for, and how finely the solution is listed. Both fall while a tolerance is sought.
    accuracy: float
    listing: float
    progress: Slot[PartsProgress]
    #: As in `Problem`.
    far_horizon: int | None = None


@dataclass(frozen=True)
class ScheduleState:
    """Of the paper's methods, and in format version 1 of Auto too."""

    particles: Atoms
    previous: Atoms | None
    chosen_size: int | None
    next_check: int | None
    bound: float
    stalls: int


SolverState = AutoState | ScheduleState
