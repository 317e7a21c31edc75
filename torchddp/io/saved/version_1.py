"""Reading format version 1, which held nothing but particles."""

import torch
from torch import Tensor

from ...laws.atoms import Atoms
from ...laws.distribution import ReturnDistribution, pin_to_zero
from ...laws.spacing import ACCURACY, Spacing
from .states import ScheduleState
from .trees import Json


def _particles(prefix: str, tensors: dict[str, Tensor]) -> Atoms | None:
    return Atoms(tensors[f"{prefix}atoms"], tensors[f"{prefix}probs"]) if f"{prefix}probs" in tensors else None


def state(header: Json, tensors: dict[str, Tensor]) -> ScheduleState:
    """A checkpoint's content, as a solver's state."""
    particles = Atoms(tensors["atoms"], tensors["probs"])
    stopping = (header["stopping"][name] for name in ("next_check", "bound", "stalls"))
    return ScheduleState(particles, _particles("previous_", tensors), header["plan"].get("chosen_size"), *stopping)


def content(header: Json, tensors: dict[str, Tensor]) -> Json:
    """A result's content, as the latest version has it."""
    own, previous, idle = (
        Atoms(tensors["atoms"], tensors["probs"]),
        _particles("previous_", tensors),
        tensors["idle"],
    )
    settings = header["settings"]
    has_steps = settings["iterations"] is not None and (settings["tol"] is None or header["gamma"] == 1)
    return {
        "scope": None,
        "solution": Atoms.of(pin_to_zero(ReturnDistribution.unchecked(*own.lists), idle)),
        "idle": idle,
        "stepped": torch.ones_like(idle),
        "later": previous or own,
        "steps": len(header["history"]) if has_steps else None,
        "grid": tensors.get("grid"),
        "bounds": {name[6:]: bound for name, bound in tensors.items() if name.startswith("bound_")},
        "spacing": Spacing.enough_for(ACCURACY),
        "resolved": None,
    }
