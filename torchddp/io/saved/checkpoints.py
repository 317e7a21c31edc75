"""Checkpoint files, and telling whether one belongs to a solve."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from ..._core.tensors import F64
from ...laws.atoms import Atoms
from ...laws.distribution import ReturnDistribution
from ...model.edges import Edges
from . import archive, trees, version_1, version_2
from .states import SolverState


@dataclass(frozen=True)
class Identity:
    """Everything that decides the steps of a solve."""

    facts: list[object]
    edges: Edges
    initial: ReturnDistribution | None

    def digest(self, *tensors: Tensor) -> str:
        digest = hashlib.sha256(json.dumps(self.facts).encode())
        for tensor in tensors:
            digest.update(tensor.cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()

    @cached_property
    def exact(self) -> str:
        """Of the numbers that are the same in every run."""
        edges, rewards = self.edges, self.edges.rewards
        return self.digest(edges.source, edges.target, edges.discount, rewards.kind, rewards.shapes)

    @cached_property
    def rounded(self) -> list[Tensor]:
        """Those that are computed, and so depend on the order of a device's sums."""
        rewards = self.edges.rewards
        # Tables and the user's own laws are told apart by their quantiles.
        shapes = rewards.standardised()[1].quantiles(self.levels)
        start = [] if self.initial is None else [self.initial.atoms.detach(), self.initial.probs.detach()]
        return [self.edges.prob, rewards.loc, rewards.scale, shapes, *start]

    @property
    def levels(self) -> Tensor:
        return torch.linspace(0.01, 0.99, 9, dtype=F64, device=self.edges.device)

    def of_version_1(self) -> str:
        edges, rewards = self.edges, self.edges.rewards
        columns = [edges.source, edges.target, edges.prob, edges.discount, rewards.kind, rewards.loc, rewards.scale]
        start = None if self.initial is None else Atoms.of(self.initial)
        more = [] if start is None else [start.atoms, start.probs]
        return self.digest(*columns, rewards.shapes, rewards.quantiles(self.levels).float(), *more)


def write(path: Path, identity: Identity, history: Sequence[Sequence[float]], state: SolverState) -> None:
    tree, tensors = trees.flatten({"state": state, "numbers": identity.rounded})
    archive.write(path, "checkpoint", {"fingerprint": identity.exact, "history": history, "tree": tree}, tensors)


def read(path: Path, identity: Identity) -> tuple[list[tuple[int, int, float, float]], SolverState]:
    """The history and the solver's state. Raises LookupError if the file is of another solve."""

    def build(header: trees.Json, tensors: dict[str, Tensor]) -> tuple[bool, trees.Json, SolverState]:
        if header["version"] == 1:
            return header["fingerprint"] == identity.of_version_1(), header["history"], version_1.state(header, tensors)
        content = trees.rebuild(header["tree"], tensors)
        is_same = header["fingerprint"] == identity.exact and len(content["numbers"]) == len(identity.rounded)
        for saved, own in zip(content["numbers"], identity.rounded):
            slack = 1e-11 if own.dtype == F64 else 1e-6
            is_same = is_same and saved.shape == own.shape and torch.allclose(saved, own, rtol=slack, atol=1e-30)
        state = version_2.state(content["state"]) if header["version"] == 2 else content["state"]
        return is_same, header["history"], state

    is_same, history, state = archive.read(path, "checkpoint", identity.edges.device, build)
    if not is_same:
        raise LookupError("another solve")
    return history, state
