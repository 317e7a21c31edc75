"""Models in PRISM's language, JANI and DRN, through stormpy."""

import contextlib
import tarfile
import tempfile
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.extras import require
from .._core.tensors import to_tensor
from . import rates, storm_outcomes
from .adapters import EdgeData, from_arrays
from .storm_programs import Built, Constants, built, explained, kind_of
from .valuations import Valuations, spelled

# From this many transitions on, a file is quicker than a loop.
_EXPORTED_ENTRIES = 2000
_UMB_ARRAYS = {"choice-to-branches.bin": "<i8", "branch-to-target.bin": "<i8", "branch-to-probability.bin": "<f8"}


def _reward_name(model: Any, name: str | None) -> str | None:
    """None for the time, or the count of steps."""
    names, is_continuous = sorted(model.reward_models), kind_of(model) == "CTMC"
    clock = "time" if is_continuous else "steps"
    if name in names or (name is None and len(names) == 1):
        return names[0] if name is None else name
    if name == clock or (name is None and (is_continuous or not names)):
        return None
    fault = "say which reward is meant" if name is None else f"no reward is called {name!r}"
    raise ValueError(f"{fault}; use reward= with one of {sorted({*names, clock})}")


def _rewards(
    model: Any, name: str | None, state: np.ndarray, choice: np.ndarray, later: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The state's and the action's reward on the transitions from `choice` (E,) to `later` (E,).

    `state` has each choice's state.
    """
    if name is None:
        return np.ones(len(choice)), np.zeros(len(choice))
    structure, stay, lump = model.reward_models[name], np.zeros(len(state)), np.zeros(len(state))
    if structure.has_state_rewards:
        stay = np.array(structure.state_rewards)[state]
    if structure.has_state_action_rewards:
        lump = np.array(structure.state_action_rewards)
    lump = lump[choice]
    if structure.has_transition_rewards:
        extra = {(row, column): value for row, column, value in zip(*_entries(structure.transition_rewards))}
        lump += [extra.get(key, 0.0) for key in zip(choice, later)]
    return stay[choice], lump


def _entries(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and values, at a microsecond or two each."""
    counts = [len(matrix.get_row(row)) for row in range(matrix.nr_rows)]
    entries = np.array([(entry.column, entry.value) for entry in matrix]).reshape(-1, 2)
    return np.repeat(np.arange(len(counts)), counts), entries[:, 0].astype(np.int64), entries[:, 1]


def _transitions(model: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_entries` of the transition matrix. Storm hands over whole arrays only in a file, of the format UMB."""
    stormpy, matrix = require("stormpy", "storm"), model.transition_matrix
    has_transition_rewards = any(structure.has_transition_rewards for structure in model.reward_models.values())
    # The file has a continuous-time chain's probabilities, not its rates.
    if matrix.nr_entries >= _EXPORTED_ENTRIES and not has_transition_rewards and kind_of(model) != "CTMC":
        options = stormpy.io.UmbExportOptions()
        options.compression = stormpy.io.CompressionMode.NO_COMPRESSION
        options.allow_choice_labeling_as_actions = options.allow_choice_origins_as_actions = False
        # There may be no room for the file, or Storm may refuse the model.
        failures = OSError, RuntimeError, KeyError, tarfile.TarError, require("stormpy.exceptions", "storm").StormError
        with explained("the export"), contextlib.suppress(*failures), tempfile.TemporaryDirectory() as folder:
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


def _variables(model: Any) -> set[str]:
    """The names of those that label the states."""
    variables = model.state_valuations.get_all_variables() if model.has_state_valuations() else ()
    return {variable.name for variable in variables if not variable.has_rational_type()}


def _state_labels(model: Any, names: set[str]) -> Sequence[Hashable]:
    """Such as 'd=0 & s=3', with the variables in alphabetical order; or the states' numbers."""
    if model.has_state_valuations():
        valuations = model.state_valuations
        variables = sorted((x for x in valuations.get_all_variables() if x.name in names), key=lambda x: x.name)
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


def _actions(model: Any, state: np.ndarray, choices: np.ndarray) -> tuple[list[Hashable], np.ndarray]:
    """The actions' labels in order of appearance, and the action of each of `choices`, whose state is `state`.

    A label is the choice's name, numbered where a state has it twice; or else its position in its state.
    """
    names, named = [""], np.zeros_like(state)
    for name in sorted(model.choice_labeling.get_labels()) if model.has_choice_labeling() else ():
        has_it = _mask(model.choice_labeling.get_choices(name), model.nr_choices)[choices]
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


def _decisions(model: Any, state: np.ndarray) -> tuple[list[Hashable], np.ndarray]:
    """`_actions` of all choices. The outcomes of one edge that were kept apart are one action again."""
    origins = [x for name, x in model.reward_models.items() if name.startswith(storm_outcomes.ORIGIN)]
    columns = [x.state_action_rewards for x in origins if x.has_state_action_rewards]
    if not columns:
        return _actions(model, state, np.arange(len(state)))
    _, heads, whole = np.unique(np.column_stack([state, *columns]), axis=0, return_index=True, return_inverse=True)
    ordered = np.sort(heads)
    actions, action = _actions(model, state[ordered], ordered)
    return actions, action[ordered.searchsorted(heads)[whole.reshape(-1)]]


def _goal_states(source: Built, goal: str | None) -> np.ndarray:
    stormpy, count = require("stormpy", "storm"), source.model.nr_states
    if source.target is None:
        return np.zeros(count, dtype=bool)
    with explained(f"goal {goal!r}"):
        condition = stormpy.developer.Property("goal", source.target.get_raw_formula().subformula.subformula, set())
        is_goal = _mask(stormpy.model_checking(source.model, condition).get_truth_values_vector(), count)
    if not is_goal.any():
        raise ValueError(f"no state that can be reached meets the goal {goal!r}; check it, and the constants")
    return is_goal


def read(given: object, goal: str | None, reward: str | None, constants: Constants, step: float | None) -> EdgeData:
    source = built(given, goal, constants)
    if source.model.supports_parameters or source.model.supports_uncertainty or source.model.is_exact:
        raise ValueError("the model is parametric, exact or has intervals; build it with plain floating-point values")
    kind, variables, reward = kind_of(source.model), _variables(source.model), _reward_name(source.model, reward)
    if step is not None and kind != "CTMC":
        raise ValueError("step= is for models in continuous time, and this one has steps of its own; leave it out")
    is_apart = reward is not None and storm_outcomes.is_averaged(source, reward)
    if reward is not None and is_apart:
        source, reward = storm_outcomes.apart(source, reward)
    model, is_goal = source.model, _goal_states(source, goal)
    count = model.nr_states
    starts = model.nondeterministic_choice_indices if model.is_nondeterministic_model else np.arange(count + 1)
    state = np.repeat(np.arange(count), np.diff(starts))
    choice, later, weight = _entries(model.transition_matrix) if is_apart else _transitions(model)
    stay, lump = _rewards(model, reward, state, choice, later)
    actions, action = _decisions(model, state) if kind == "MDP" else ([0], np.zeros_like(state))
    states, initial = _state_labels(model, variables), list(model.initial_states)
    # Storm's memory is free before ours is taken.
    del model, source
    state, action = state[choice], action[choice]
    if is_apart and kind == "DTMC":  # the commands that are enabled are equally likely
        weight = weight / np.bincount(state, weight)[state]
    if kind == "CTMC" and goal is None and step is None:  # Storm gives a state without exits a jump to itself
        is_goal = np.bincount(state, (later != state) & (weight > 0), count) == 0
    stay, lump = stay * ~is_goal[state], lump * ~is_goal[state]
    data = from_arrays(state, action, later, weight, lump if kind == "CTMC" else stay + lump, None, is_goal)
    data.states, data.actions, data.origin = states, actions, lambda edge: ""
    data.start = {states[first]: 1 / len(initial) for first in initial}
    return rates.timed(data, to_tensor(stay, "the rewards"), step) if kind == "CTMC" else data
