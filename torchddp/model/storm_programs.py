"""Reading and building a model with stormpy. Nothing here imports torch."""

import contextlib
import json
import numbers
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .._core.extras import require
from .._core.text import brief
from .sums import SUM_TOLERANCE

SUFFIXES = (".prism", ".pm", ".nm", ".sm", ".ma", ".jani", ".drn")
#: Storm's label for the states of a chain in which several commands are enabled.
OVERLAP = "overlap_guards"
Constants = str | Mapping[str, float] | None
_REFUSED = {
    "CTMDP": "a continuous-time MDP (CTMDP)",
    "MA": "a continuous-time Markov automaton (MA)",
    "PTA": "a continuous-time probabilistic timed automaton (PTA)",
    "POMDP": "a partially observable MDP (POMDP)",
    "SMG": "a stochastic game (SMG)",
}


class Built(NamedTuple):
    """stormpy's objects: the sparse model, its program if it came as one, and the goal as a property."""

    model: Any
    program: Any
    target: Any


@contextlib.contextmanager
def explained(what: str) -> Iterator[None]:
    """Storm's errors become ours. Its log is off meanwhile, since it would print into the command's JSON."""
    developer = require("stormpy", "storm").developer
    level = developer.get_log_level()
    developer.set_log_level(developer.LogLevel.OFF)
    try:
        yield
    except (RuntimeError, require("stormpy.exceptions", "storm").StormError) as error:
        raise ValueError(f"{what}: {' '.join(str(error).split())}") from None
    finally:
        developer.set_log_level(level)


def kind_of(model: Any) -> str:
    """Such as DTMC."""
    try:
        return str(model.model_type).rpartition(".")[2]
    except ValueError:  # stormpy has no name for this kind of program, which prints it first
        return str(model).split()[0].upper()


def labels_a_state(model: Any, label: str) -> bool:
    return model.labeling.contains_label(label) and any(True for _ in model.labeling.get_states(label))


def _refusal(name: str, kind: str) -> ValueError:
    return ValueError(f"{name} is {_REFUSED.get(kind, kind)}; only dtmc, mdp and ctmc models are read")


def _parsed(path: Path, name: str) -> Any:
    stormpy, suffix = require("stormpy", "storm"), path.suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{name}: the name must end in one of {', '.join(SUFFIXES)}")
    path.stat()
    try:
        with explained(f"Storm cannot read {name}"):
            if suffix == ".jani":
                return stormpy.parse_jani_model(path)[0]
            if suffix != ".drn":
                return stormpy.parse_prism_program(path, prism_compatibility=True)
            options = stormpy.io.DirectEncodingParserOptions()
            options.build_choice_labeling = b"@nr_choices" in path.read_bytes()[:4096]
            return stormpy.build_model_from_drn(path, options=options)
    except ValueError:
        # Storm does not get as far as the kind of a model whose clocks or invariants it cannot parse.
        if declared := re.search(rb'(?:^\s*|"type"\s*:\s*")(pta|ma|ctmdp|smg)\b', path.read_bytes(), re.MULTILINE):
            raise _refusal(name, declared[1].decode().upper()) from None
        raise


def built(source: Any, goal: str | None, constants: Constants) -> Built:
    stormpy, name = require("stormpy", "storm"), "the model"
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        source = _parsed(Path(source), name)
    if not hasattr(type(source), "model_type"):
        raise ValueError(f"expected a file's name or a stormpy model, not {brief(source)}")
    if kind_of(source) not in ("DTMC", "MDP", "CTMC"):
        raise _refusal(name, kind_of(source))
    is_built = hasattr(source, "transition_matrix")
    if constants and is_built:
        raise ValueError(f"{name} is built already, so constants cannot change it; leave them out")
    program = None if is_built else _with_constants(source, constants, goal, name)
    target = None
    if goal is not None:
        with explained(f"goal {goal!r} (a label needs its double quotes)"):
            target = stormpy.parse_property(f"P=? [F ({_quoted(goal, source)})]", program)
    return Built(source if is_built else _explored(program, target, name), program, target)


def _with_constants(program: Any, constants: Constants, goal: str | None, name: str) -> Any:
    stormpy = require("stormpy", "storm")
    if isinstance(constants, Mapping):
        types = {constant.name: constant.type for constant in program.constants}
        constants = {key: _typed(value, types.get(key)) for key, value in constants.items()}
    with explained(f"constants {constants!r}"):
        program = stormpy.instantiate_constants(program, constants)[0] if constants else program
        missing = {constant.name: constant.type for constant in program.constants if not constant.defined}
        if not missing:
            return program
        if needed := [key for key in missing if key in _names_in_use(program, goal or "")]:
            raise ValueError(f'{name} has undefined constants; give them, as in constants="{"=..,".join(needed)}=.."')
        # Only properties use these, so any value does.
        unused = {key: kind.is_boolean or _typed(1, kind) for key, kind in missing.items()}
        return stormpy.instantiate_constants(program, unused)[0]


def _typed(value: Any, kind: Any) -> Any:
    """Storm takes only Python's own float for a double, and its int for an int."""
    value = value.item() if hasattr(value, "item") else value
    if kind is None or isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    if kind.is_integer:
        return round(value) if value % 1 == 0 else value
    return float(value) if kind.is_rational and isinstance(value, int) else value


def _names_in_use(program: Any, goal: str) -> set[str]:
    """The words of the model and the goal, and of the constants and formulas that those lead to."""
    text = str(program)
    if hasattr(program, "automata"):
        document = json.loads(text)
        definitions = {entry["name"]: _strings(entry.get("value")) for entry in document.pop("constants", ())}
        text = _strings([part for key, part in document.items() if key not in ("properties", "name")])
    else:
        declaration = re.compile(r"^(?:const \w+|formula) (\w+)(.*)$", re.MULTILINE)
        definitions, text = dict(declaration.findall(text)), declaration.sub("", text)
    names, waiting = set[str](), [text, goal]
    while waiting:
        new = set(re.findall(r"\w+", waiting.pop())) - names
        names |= new
        waiting += [definitions[name] for name in new if name in definitions]
    return names


def _strings(part: object) -> str:
    """Those among the values of some JSON."""
    if isinstance(part, dict | list):
        return " ".join(map(_strings, part.values() if isinstance(part, dict) else part))
    return part if isinstance(part, str) else ""


def _quoted(goal: str, source: Any) -> str:
    """A label's bare name stands for the label."""
    is_label = (
        source.labeling.contains_label if hasattr(source, "labeling") else getattr(source, "has_label", lambda _: False)
    )
    return f'"{goal}"' if re.fullmatch(r"\w+", goal) and is_label(goal) else goal


def explore(program: Any, target: Any, *settings: str) -> Any:
    """Given the property, Storm explores nothing beyond the goal."""
    stormpy = require("stormpy", "storm")
    options = stormpy.BuilderOptions([target] if target else None)
    for setting in ("all_reward_models", "all_labels", "state_valuations", "choice_labels"):
        getattr(options, f"set_build_{setting}")()
    for setting in settings:
        getattr(options, f"set_{setting}")()
    return stormpy.build_model(program, options=options)


def _explored(program: Any, target: Any, name: str) -> Any:
    """With Storm's checks, without which a variable that leaves its range wraps round."""
    settings = ["add_overlapping_guards_label"] if kind_of(program) == "DTMC" else []
    try:
        with explained(f"Storm cannot build {name}"):
            return explore(program, target, "exploration_checks", *settings)
    except ValueError as error:
        total = re.search(r"actually sum to ([\d.]+\d|\d)\)", str(error))
        # Storm is stricter with sums than we are with any other model.
        if total is None or abs(float(total[1]) - 1) > SUM_TOLERANCE:
            raise ValueError(f"{error}{_command_of(program, str(error))}") from None
    with explained(f"Storm cannot build {name}"):
        if labels_a_state(explore(program, target, "add_out_of_bounds_state"), "out_of_bounds"):
            raise ValueError(
                f"in {name}, an update takes a variable out of bounds; "
                "to learn which, make each command's probabilities sum to 1 exactly"
            )
        return explore(program, target, *settings)


def _command_of(program: Any, message: str) -> str:
    """The end of Storm's `message`, if that is about an update."""
    if "out-of-bounds" not in message:
        return ""
    modules = program.substitute_constants().modules if hasattr(program, "modules") else ()
    commands = [
        f"{command} of module {module.name}"
        for module in modules
        for command in module.commands
        if any(f"update {update} leads" in message for update in command.updates)
    ]
    where = f" It is in the command {', or '.join(commands[:3])}." if commands else ""
    return f"{where} Narrow its guard, or widen the variable's range"
