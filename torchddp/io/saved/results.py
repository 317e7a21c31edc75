"""Saved results."""

import os

import torch
from torch import Tensor

from ..._core.tensors import resolve_dtype
from ...bellman.particles.step import KernelOptions
from ...certify.solved import Solved
from ...laws.returns import Reading
from ...model.edges import Edges
from ...model.mdp import MDP
from ...rewards.named import rebuild
from ...rewards.table import Rewards
from . import archive, trees, version_1, version_2
from .trees import Json, decode_label, encode_label

#: What a file holds beside the solution, as plain values.
FACTS = ("converged", "history", "strategy", "settings", "states", "actions", "gamma", "grid_shape")
_KEPT = (
    "scope",
    "solution",
    "idle",
    "stepped",
    "later",
    "steps",
    "is_horizon",
    "final",
    "listed",
    "accuracy",
    "proved",
    "is_met",
    "is_merged",
    "grid",
    "bounds",
    "misses",
)
_EDGE_COLUMNS = ("source", "target", "prob", "discount")
_REWARD_COLUMNS = ("kind", "loc", "scale", "shapes")


def write(path: str | os.PathLike[str], facts: dict[str, Json], solved: Solved) -> None:
    mdp, reading = solved.mdp, solved.reading
    families = None if mdp is None else [family.describe() for family in mdp.pairs.rewards.families]
    content = {name: getattr(solved, name) for name in _KEPT}
    tree, tensors = trees.flatten(content | {"spacing": reading.spacing, "resolved": reading.resolved})
    header = facts | {name: [encode_label(label) for label in facts[name]] for name in ("states", "actions")}
    header |= {"tree": tree, "families": families if families and all(families) else None}
    tensors["policy"] = solved.policy
    if mdp is not None and header["families"]:
        header["model_states"] = None if solved.scope is None else [encode_label(label) for label in mdp.states]
        tensors["available"] = mdp.available
        tensors |= {f"edge_{name}": getattr(mdp.pairs, name) for name in _EDGE_COLUMNS}
        tensors |= {f"reward_{name}": getattr(mdp.pairs.rewards, name) for name in _REWARD_COLUMNS}
    archive.write(path, "result", header, tensors)


def read(path: str | os.PathLike[str], device: torch.device) -> tuple[dict[str, Json], Solved]:
    return archive.read(path, "result", device, _result)


def _result(header: Json, tensors: dict[str, Tensor]) -> tuple[dict[str, Json], Solved]:
    facts = {name: header[name] for name in FACTS}
    facts |= {name: [decode_label(label) for label in header[name]] for name in ("states", "actions")}
    facts["grid_shape"] = header["grid_shape"] and tuple(header["grid_shape"])
    content = version_1.content(header, tensors) if header["version"] == 1 else trees.rebuild(header["tree"], tensors)
    content = version_2.content(content) if header["version"] == 2 else content
    reading = Reading(content.pop("spacing"), resolve_dtype(header["settings"]["dtype"]), content.pop("resolved"))
    mdp = _model(header, facts, tensors) if header["families"] else None
    solved = Solved(
        mdp, tensors["policy"], reading=reading, options=KernelOptions(header["settings"]["kernel"]), **content
    )
    if len(solved.solution) != len(solved.idle) or len(solved.shown) != len(facts["states"]):
        raise ValueError("the solution does not match the states")
    return facts, solved


def _model(header: Json, facts: dict[str, Json], tensors: dict[str, Tensor]) -> MDP:
    states = [decode_label(label) for label in header.get("model_states") or header["states"]]
    families = tuple(rebuild(description, tensors["policy"].device) for description in header["families"])
    kind, loc, scale, shapes = (tensors[f"reward_{name}"] for name in _REWARD_COLUMNS)
    source, target, prob, discount = (tensors[f"edge_{name}"] for name in _EDGE_COLUMNS)
    rewards = Rewards(families, kind, loc, scale, shapes)
    pairs = Edges(len(states) * len(facts["actions"]), source, target, prob, discount, rewards)
    return MDP.restored(states, facts["actions"], tensors["available"], pairs, header["gamma"], facts["grid_shape"])
