"""Models in PRISM's language, JANI and DRN, through stormpy."""

import contextlib
import tarfile
import tempfile
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.extras import require
from .adapters import EdgeData, from_arrays
from .storm_programs import built, explained
from .valuations import Valuations, spelled

# From this many transitions on, a file is quicker than a loop.
_EXPORTED_ENTRIES = 2000
_UMB_ARRAYS = {"choice-to-branches.bin": "<i8", "branch-to-target.bin": "<i8", "branch-to-probability.bin": "<f8"}


def _rewards(model: Any, name: str | None, state: np.ndarray) -> np.ndarray:
    """Of each choice, whose state is `state`."""
    names = sorted(model.reward_models)
    if name not in names and (name is not None or len(names) != 1):
        if not names:
            raise ValueError("the model has no rewards; add a rewards block")
        fault = "say which reward is meant" if name is None else f"no reward is called {name!r}"
        raise ValueError(f"{fault}; use reward= with one of {names}")
    structure, paid = model.reward_models[names[0] if name is None else name], np.zeros(len(state))
    if structure.has_state_rewards:
        paid += np.array(structure.state_rewards)[state]
    return paid + np.array(structure.state_action_rewards) if structure.has_state_action_rewards else paid


def _entries(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and values, at a microsecond or two each."""
    counts = [len(matrix.get_row(row)) for row in range(matrix.nr_rows)]
    entries = np.array([(entry.column, entry.value) for entry in matrix]).reshape(-1, 2)
    return np.repeat(np.arange(len(counts)), counts), entries[:, 0].astype(np.int64), entries[:, 1]


def _transitions(model: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_entries` of the transition matrix. Storm hands over whole arrays only in a file, of the format UMB."""
    stormpy, matrix = require("stormpy", "storm"), model.transition_matrix
    has_transition_rewards = any(structure.has_transition_rewards for structure in model.reward_models.values())
    if matrix.nr_entries >= _EXPORTED_ENTRIES and not has_transition_rewards:
        options = stormpy.io.UmbExportOptions()
        options.compression = stormpy.io.CompressionMode.NO_COMPRESSION
        options.allow_choice_labeling_as_actions = options.allow_choice_origins_as_actions = False
        # There may be no room for the file, or Storm may refuse the model.
        failures = OSError, RuntimeError, KeyError, tarfile.TarError, require("stormpy.exceptions", "storm").StormError
        with contextlib.suppress(*failures), tempfile.TemporaryDirectory() as folder:
            stormpy.io.export_to_umb(model, path := Path(folder, "model.umb"), options=options)
            with tarfile.open(path, "r:") as archive:
                starts, later, prob = (
                    np.fromfile(
                        path, kind, archive.getmember(name).size // 8, offset=archive.getmember(name).offset_data
                    )
                    for name, kind in _UMB_ARRAYS.items()
                )
            if len(starts) == matrix.nr_rows + 1 and starts[-1] == len(later) == len(prob):
                return np.repeat(np.arange(matrix.nr_rows), np.diff(starts)), later, prob
    return _entries(matrix)


def _state_labels(model: Any) -> Sequence[Hashable]:
    """Such as 'd=0 & s=3', with the variables in alphabetical order; or the states' numbers."""
    if model.has_state_valuations():
        valuations = model.state_valuations
        variables = sorted(
            (x for x in valuations.get_all_variables() if not x.has_rational_type()), key=lambda x: x.name
        )
        columns = {x.name: _column(valuations, x, model.nr_states) for x in variables}
        is_plain = all(column.dtype.kind in "biu" and " & " not in name for name, column in columns.items())
        if columns and is_plain and (lazy := Valuations(columns)).are_hashed_apart:
            return lazy
        if len(set(labels := spelled({name: column.tolist() for name, column in columns.items()}))) == model.nr_states:
            return labels
    return range(model.nr_states)


def _column(valuations: Any, variable: Any, states: int) -> np.ndarray:
    """A variable's values (S,), in few bytes."""
    if variable.has_boolean_type():
        return _mask(valuations.get_boolean_values(variable), states)
    values = np.array(valuations.get_values_states(variable))
    if values.dtype.kind != "i":
        return np.array(valuations.get_values_states(variable), object)
    return values.astype(np.min_scalar_type(-max(-int(values.min()), int(values.max()) + 1)))


def _mask(bits: Any, size: int) -> np.ndarray:
    """From one of Storm's bit vectors, a word at a time."""
    words = [bits.get_as_int(at, min(64, size - at)) << max(0, at + 64 - size) for at in range(0, size, 64)]
    return np.unpackbits(np.array(words, ">u8").view(np.uint8), count=size).view(bool)


def _actions(model: Any, state: np.ndarray) -> tuple[list[Hashable], np.ndarray]:
    """The actions' labels in order of appearance, and the action of each choice, whose state is `state`.

    A label is the choice's name, numbered where a state has it twice; or else its position in its state.
    """
    if not model.is_nondeterministic_model:
        return [0], np.zeros_like(state)
    names, named = [""], np.zeros_like(state)
    for name in sorted(model.choice_labeling.get_labels()) if model.has_choice_labeling() else ():
        has_it = _mask(model.choice_labeling.get_choices(name), len(state))
        earlier, which = np.unique(named[has_it], return_inverse=True)
        named[has_it] = len(names) + which
        names += [f"{names[other]}+{name}" if names[other] else name for other in earlier]
    key = state * len(names) + named
    order, repeat = key.argsort(kind="stable"), np.empty_like(state)
    repeat[order] = np.arange(len(key)) - key[order].searchsorted(key[order])
    _, heads, kind = np.unique(repeat * len(names) + named, return_index=True, return_inverse=True)
    actions, action = dict[Hashable, int](), np.empty_like(heads)
    for head in np.sort(heads):
        name, count = names[named[head]], int(repeat[head])
        label = count if not name else f"{name} #{count + 1}" if count else name
        action[kind[head]] = actions.setdefault(label, len(actions))
    return list(actions), action[kind]


def read(source: object, goal: str | None, reward: str | None, constants: str | Mapping[str, float] | None) -> EdgeData:
    model, target = built(source, goal, constants)
    if model.supports_parameters or model.supports_uncertainty or model.is_exact:
        raise ValueError("the model is parametric, exact or has intervals; build it with plain floating-point values")
    count = model.nr_states
    starts = model.nondeterministic_choice_indices if model.is_nondeterministic_model else np.arange(count + 1)
    state, is_goal = np.repeat(np.arange(count), np.diff(starts)), np.zeros(count, dtype=bool)
    if target is not None:
        stormpy = require("stormpy", "storm")
        with explained(f"goal {goal!r}"):
            found = stormpy.model_checking(
                model, stormpy.developer.Property("goal", target.get_raw_formula().subformula.subformula, set())
            )
        is_goal = _mask(found.get_truth_values_vector(), count)
    choice, later, prob = _transitions(model)
    paid, structures = _rewards(model, reward, state)[choice], model.reward_models
    structure = structures[reward if reward is not None else next(iter(structures))]
    if structure.has_transition_rewards:
        extra = {(row, column): value for row, column, value in zip(*_entries(structure.transition_rewards))}
        paid += [extra.get(key, 0.0) for key in zip(choice, later)]
    actions, action = _actions(model, state)
    states, initial = _state_labels(model), list(model.initial_states)
    # Storm's memory is free before ours is taken.
    del model, structures, structure
    data = from_arrays(state[choice], action[choice], later, prob, paid * ~is_goal[state[choice]], None, is_goal)
    data.states, data.actions, data.origin = states, actions, lambda edge: ""
    data.start = {states[first]: 1 / len(initial) for first in initial}
    return data
