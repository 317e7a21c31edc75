"""Solves of their own, for the analyses and proofs that need one."""

from ..strategies.base import Job, Slot, finished
from ..strategies.ordered import STRATEGIES
from ..strategies.parts import Whole, solve_in_parts
from .audit import audit


def solve_at_once(job: Job) -> Whole:
    return finished(solve_in_parts(job, STRATEGIES, Slot(), audit))
