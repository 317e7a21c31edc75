"""Saved results."""

import numbers
import os
from collections.abc import Hashable
from typing import Any

import numpy as np
from torch import Tensor

from .._tensors import CPU, resolve_device
from ..bellman.particles.step import KernelOptions
from ..model.edges import Edges
from ..model.mdp import MDP
from ..rewards.named import rebuild
from ..rewards.table import Rewards
from . import archive
from .loop import StepRecord
from .result import Result

_EDGE_COLUMNS = ("source", "target", "prob", "discount")
_REWARD_COLUMNS = ("kind", "loc", "scale", "shapes")


def _encode(label: Hashable) -> Any:
    """Numbers, strings, None and tuples of them keep their type. Any other label is saved as its text."""
    if isinstance(label, tuple):
        return [_encode(part) for part in label]
    if isinstance(label, np.generic):
        return _encode(label.item())
    if label is None or type(label) in (bool, int, float, str):
        return label
    return int(label) if isinstance(label, numbers.Integral) else str(label)


def _decode(label: Any) -> Hashable:
    return tuple(_decode(part) for part in label) if isinstance(label, list) else label


def save(result: Result, path: str | os.PathLike[str]) -> None:
    mdp = result._mdp
    families = None if mdp is None else [family.describe() for family in mdp.pairs.rewards.families]
    header = {
        "converged": result.converged,
        "history": result.history,
        "strategy": result.strategy,
        "settings": result.settings,
        "states": [_encode(label) for label in result.states],
        "actions": [_encode(label) for label in result.actions],
        "gamma": result.gamma,
        "grid_shape": result.grid_shape,
        "families": families if families and all(families) else None,
    }
    tensors = {**archive.pack("", result._particles), **archive.pack("previous_", result._previous)}
    tensors |= {"idle": result._idle, "policy": result._policy}
    tensors |= {f"bound_{name}": bound for name, bound in result._bounds.items()}
    if result._grid is not None:
        tensors["grid"] = result._grid
    if mdp is not None and header["families"]:
        tensors["available"] = mdp.available
        tensors |= {f"edge_{name}": getattr(mdp.pairs, name) for name in _EDGE_COLUMNS}
        tensors |= {f"reward_{name}": getattr(mdp.pairs.rewards, name) for name in _REWARD_COLUMNS}
    archive.write(path, "result", header, tensors)


def load(path: str | os.PathLike[str], device: Any = None) -> Result:
    """Read a file that `Result.save` wrote, onto `device` (the CPU by default).

    Raises:
        ValueError: if the file is damaged, or comes from a newer release.
    """
    return archive.read(path, "result", resolve_device(device, CPU), _result)


def _result(header: dict[str, Any], tensors: dict[str, Tensor]) -> Result:
    states, actions = ([_decode(label) for label in header[name]] for name in ("states", "actions"))
    grid_shape = header["grid_shape"] and tuple(header["grid_shape"])
    particles, mdp = archive.unpack("", tensors), None
    if particles is None or particles.batch_shape != (len(states),):
        raise ValueError("the particles do not match the states")
    if header["families"]:
        families = tuple(rebuild(description, particles.probs.device) for description in header["families"])
        kind, loc, scale, shapes = (tensors[f"reward_{name}"] for name in _REWARD_COLUMNS)
        source, target, prob, discount = (tensors[f"edge_{name}"] for name in _EDGE_COLUMNS)
        pairs = Edges(
            len(states) * len(actions), source, target, prob, discount, Rewards(families, kind, loc, scale, shapes)
        )
        mdp = MDP.restored(states, actions, tensors["available"], pairs, header["gamma"], grid_shape)
    return Result(
        header["converged"],
        [StepRecord(*record) for record in header["history"]],
        header["strategy"],
        header["settings"],
        states,
        actions,
        header["gamma"],
        grid_shape,
        particles,
        tensors["idle"],
        mdp,
        tensors["policy"],
        tensors.get("grid"),
        archive.unpack("previous_", tensors),
        KernelOptions(header["settings"]["kernel"]),
        _bounds={name[6:]: bound for name, bound in tensors.items() if name.startswith("bound_")},
    )
