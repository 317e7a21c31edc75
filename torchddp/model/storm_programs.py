"""Reading and building a model with stormpy."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from .._core.extras import require
from .._core.text import brief

SUFFIXES = (".prism", ".pm", ".nm", ".sm", ".ma", ".jani", ".drn")
_REFUSED = {
    "CTMC": "a continuous-time Markov chain (CTMC)",
    "CTMDP": "a continuous-time MDP (CTMDP)",
    "MA": "a continuous-time Markov automaton (MA)",
    "PTA": "a continuous-time probabilistic timed automaton (PTA)",
    "POMDP": "a partially observable MDP (POMDP)",
    "SMG": "a stochastic game (SMG)",
}


@contextlib.contextmanager
def explained(what: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, require("stormpy.exceptions", "storm").StormError) as error:
        raise ValueError(f"{what}: {' '.join(str(error).split())}") from None


def _check_kind(kind: object, name: str) -> None:
    if (short := str(kind).rpartition(".")[2]) not in ("DTMC", "MDP"):
        raise ValueError(
            f"{name} is {_REFUSED.get(short, short)}; only discrete-time, fully observed models (dtmc, mdp) are read"
        )


def built(source: Any, goal: str | None, constants: str | Mapping[str, float] | None) -> tuple[Any, Any]:
    """The sparse model, and the goal as a property."""
    stormpy, name = require("stormpy", "storm"), "the model"
    if isinstance(source, str | os.PathLike):
        path, name = Path(source), os.fspath(source)
        if path.suffix.lower() not in SUFFIXES:
            raise ValueError(f"{name}: the name must end in one of {', '.join(SUFFIXES)}")
        path.stat()
        with explained(f"Storm cannot read {name}"):
            if path.suffix.lower() == ".drn":
                options = stormpy.io.DirectEncodingParserOptions()
                options.build_choice_labeling = b"@nr_choices" in path.read_bytes()[:4096]
                source = stormpy.build_model_from_drn(path, options=options)
            elif path.suffix.lower() == ".jani":
                source = stormpy.parse_jani_model(path)[0]
            else:
                source = stormpy.parse_prism_program(path, prism_compatibility=True)
    if not hasattr(source, "model_type"):
        raise ValueError(f"expected a file's name or a stormpy model, not {brief(source)}")
    _check_kind(source.model_type, name)
    is_built = hasattr(source, "transition_matrix")
    if constants and is_built:
        raise ValueError(f"{name} is built already, so constants cannot change it; leave them out")
    if not is_built:
        with explained(f"constants {constants!r}"):
            source = stormpy.instantiate_constants(source, constants)[0] if constants else source
        if missing := [constant.name for constant in source.constants if not constant.defined]:
            raise ValueError(f'{name} has undefined constants; give them, as in constants="{"=..,".join(missing)}=.."')
    with explained(f"goal {goal!r} (a label needs its double quotes)"):
        target = (
            None
            if goal is None
            else stormpy.parse_property(f"P=? [F ({_quoted(goal, source)})]", None if is_built else source)
        )
    if is_built:
        return source, target
    # Given the property, Storm explores nothing beyond the goal.
    options = stormpy.BuilderOptions([target] if target else None)
    for setting in ("all_reward_models", "all_labels", "state_valuations", "choice_labels"):
        getattr(options, f"set_build_{setting}")()
    with explained(f"Storm cannot build {name}"):
        return stormpy.build_model(source, options=options), target


def _quoted(goal: str, source: Any) -> str:
    """A label's bare name stands for the label."""
    is_label = (
        source.labeling.contains_label if hasattr(source, "labeling") else getattr(source, "has_label", lambda _: False)
    )
    return f'"{goal}"' if re.fullmatch(r"\w+", goal) and is_label(goal) else goal
