"""Saving a solve as it runs, and resuming it."""

import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._tensors import F64
from ..methods.base import ScheduledPlan
from ..particles import ReturnDistribution
from . import archive
from .arguments import Settings
from .loop import Run, StepRecord


class Checkpointer:
    """Resumes `run` from `path` if that exists; as an observer, writes it every `every` seconds."""

    def __init__(self, path: str | os.PathLike[str], every: float, settings: Settings, run: Run) -> None:
        if not every >= 0:
            raise ValueError(f"checkpoint_every is {every}; give seconds, 0 or more")
        self.path, self.every, self.written = Path(path), every, time.monotonic()
        if not self.path.resolve().parent.is_dir():
            raise ValueError(f"the checkpoint's folder {self.path.parent} does not exist; create it")
        self.fingerprint = _fingerprint(settings, run)
        if self.path.exists():
            self._resume(run)

    def __call__(self, run: Run, before: ReturnDistribution, change: Tensor) -> None:
        if time.monotonic() - self.written >= self.every:
            self.write(run)

    def write(self, run: Run) -> None:
        state = run.plan.state()
        header = {
            "fingerprint": self.fingerprint,
            "history": run.history,
            "plan": {name: value for name, value in state.items() if not isinstance(value, Tensor)},
            "stopping": {name: getattr(run.stopping, name) for name in run.stopping.progress},
        }
        tensors = {f"plan_{name}": value for name, value in state.items() if isinstance(value, Tensor)}
        tensors |= archive.pack("", run.particles) | archive.pack("previous_", run.previous)
        archive.write(self.path, "checkpoint", header, tensors)
        self.written = time.monotonic()

    def _resume(self, run: Run) -> None:
        problem = run.plan.problem
        header, tensors = archive.read(self.path, "checkpoint", problem.edges.device, lambda *parts: parts)
        history = [StepRecord(*record) for record in header["history"]]
        is_same = header["fingerprint"] == self.fingerprint
        if is_same and isinstance(run.plan, ScheduledPlan) and header["plan"]["chosen_size"] is None and history:
            is_same = run.plan.size(len(history)) == history[-1].size
        if not is_same:
            raise ValueError(
                f"the checkpoint {self.path} is of another model, policy, method or start; "
                "use another path, or delete it to start again"
            )
        if problem.iterations is not None and len(history) > problem.iterations:
            raise ValueError(
                f"the checkpoint {self.path} is at step {len(history)}, past iterations={problem.iterations}"
            )
        run.plan.restore(header["plan"] | {name[5:]: x for name, x in tensors.items() if name.startswith("plan_")})
        for name, value in header["stopping"].items():
            setattr(run.stopping, name, value)
        run.particles, run.previous = archive.unpack("", tensors) or run.particles, archive.unpack("previous_", tensors)
        run.history = history


def _fingerprint(settings: Settings, run: Run) -> str:
    """Everything that decides the steps. A schedule does not depend on when it stops, so it may be run further."""
    plan, problem = run.plan, run.plan.problem
    edges, rewards = problem.edges, problem.edges.rewards
    facts: list[Any] = [repr(settings.method), str(settings.dtype), [family.name for family in rewards.families]]
    if isinstance(plan, ScheduledPlan):
        facts += [repr(plan.method), [plan.size(k) for k in range(1, 4)]]
    else:
        facts += [problem.iterations, problem.tol]
    digest = hashlib.sha256(json.dumps(facts).encode())
    tensors = [edges.source, edges.target, edges.prob, edges.discount, rewards.kind, rewards.loc, rewards.scale]
    # Tables and the user's own laws are told apart by their quantiles; rounding makes those the same on any device.
    tensors += [
        rewards.shapes,
        rewards.quantiles(torch.linspace(0.01, 0.99, 9, dtype=F64, device=edges.device)).float(),
    ]
    for tensor in [*tensors, *archive.pack("", problem.initial).values()]:
        digest.update(tensor.cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()
