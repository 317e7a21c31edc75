"""From a validated config to the arguments of a solve."""

import inspect
import math
import os
import tempfile
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path

from .. import gallery, sizes
from .._core.labels import plain
from .._core.text import suggestion
from .._core.warnings import note
from ..io.model_files import by_text, find_label
from ..io.models import build_model
from ..io.tables import Notify
from ..io.wording import in_python_words
from ..methods.adp import ADP
from ..methods.auto import Auto
from ..methods.base import Method
from ..methods.cdp import CDP
from ..methods.ppa import PPA
from ..methods.qdp import QDP
from ..methods.qsp import QSP
from ..model import environments
from ..model.checks import check_gamma
from ..model.mdp import MDP
from ..solver.arguments import Settings, Task
from .config import Config, Opener, UnknownKey, config_of_file, validated, with_value
from .parameters import central
from .policies import policy_of
from .sources import reading_of, table_of

METHODS: dict[str, Callable[..., Method]] = {"auto": Auto, "ppa": PPA, "adp": ADP, "qsp": QSP, "qdp": QDP, "cdp": CDP}
_PROBLEMS = [name for name in gallery.__all__ if name != "cycle_returns"]


def _from_gallery(config: Config, name: str) -> MDP:
    if name not in _PROBLEMS:
        raise ValueError(f"model.gallery: unknown problem {name!r}; {suggestion(name, _PROBLEMS)}")
    problem = getattr(gallery, name)
    known, options = list(inspect.signature(problem).parameters), dict(config.model.options)
    for key in options:
        if key not in known:
            raise UnknownKey(f"unknown key 'model.options.{key}' for {name}; {suggestion(key, known)}")
    if config.model.gamma is not None:
        options["gamma"] = config.model.gamma
    if "seed" in known:
        options.setdefault("seed", config.seed)
    try:
        return problem(**options)
    except TypeError as error:
        raise ValueError(f"model.options: a value has the wrong type for {name} ({error})") from error


def model_of(config: Config, opener: Opener, notify: Notify) -> MDP:
    model = config.model
    if model.gallery is not None:
        return _from_gallery(config, model.gallery)
    if model.gymnasium is not None:
        return MDP.from_gymnasium(environments.make(model.gymnasium, **model.options), model.gamma)
    if model.storm is not None:
        # Storm reads only files, and a sweep's workers have only the content.
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, Path(model.storm).name)
            path.write_bytes(opener(model.storm))
            try:
                gamma = 1.0 if model.gamma is None else model.gamma
                return MDP.from_storm(
                    path,
                    gamma,
                    goal=model.goal,
                    reward=model.reward,
                    constants=model.constants,
                    step=model.step,
                    missed=math.inf if model.missed is None else model.missed,
                )
            except ValueError as error:
                raise ValueError(str(error).replace(str(path), model.storm)) from None
    if config.has_laws:
        notify("the parameters that are laws stand at their means; `torchddp run` and `sweep` draw them")
    return build_model(
        table_of(model, opener, notify), model.gamma, model.step, reading_of(model, central(config)), notify
    )


def model_from_file(path: str | os.PathLike[str], gamma: object, options: Mapping[str, object]) -> MDP:
    """`options` are keys of a config's [model], and its `parameters`."""

    def notify(message: str) -> None:
        note(in_python_words(message))

    try:
        raw, opener = config_of_file(Path(path), notify)
        raw.pop("sweep", None)
        given = {"gamma": None if gamma is None else float(check_gamma(gamma).detach()), **options}
        for key, value in given.items():
            if key == "parameters" and isinstance(value, Mapping):
                raw[key] = raw.get(key, {}) | {name: plain(number) for name, number in value.items()}
            elif key == "terminal" and value is not None:
                labels = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
                raw = with_value(raw, "model.terminal", [str(plain(label)) for label in labels])
            elif value is not None:
                value = {name: plain(x) for name, x in value.items()} if isinstance(value, Mapping) else plain(value)
                raw = with_value(raw, f"model.{key}", value)
        mdp = model_of(validated(raw, os.fspath(path)), opener, notify)
    except ValueError as error:
        raise ValueError(in_python_words(str(error))) from None
    return mdp if gamma is None else mdp.with_gamma(gamma)


def settings_of(config: Config, device: str | None = None) -> Settings:
    section, stop, compute = config.method, config.stop, config.compute
    size = section.size if section.theta is None else sizes.Exponential(section.theta, limit=section.size)
    method = METHODS[section.name](size, **section.model_dump(exclude={"name", "size", "theta"}, exclude_none=True))
    return Settings.checked(
        method,
        stop.iterations,
        stop.tol,
        stop.time_limit,
        compute.kernel,
        False,
        device or compute.device,
        compute.dtype,
        stop.horizon,
    )


def start_of(config: Config, mdp: MDP) -> Sequence[Hashable] | dict[Hashable, float] | None:
    start = config.model.start
    if start is None:
        return None
    states = by_text(mdp.states)
    if start in ("initial", ["initial"]) and "initial" not in states and mdp.start_distribution:
        return mdp.start_distribution if mdp.start is None else [mdp.start]
    if isinstance(start, dict):
        return {find_label(state, states, "state"): prob for state, prob in start.items()}
    written = start if isinstance(start, list) else [start]
    return _by_state(written, states) or [find_label(state, states, "state") for state in written]


def _by_state(written: Sequence[object], states: Mapping[str, Hashable]) -> Sequence[float] | None:
    """`written` as a mask or as probabilities, if it has a number for each state and is no list of distinct labels."""
    if len(written) != len(states):
        return None
    if all(isinstance(item, bool) for item in written):
        return [bool(item) for item in written]
    try:
        numbers = [float(str(item)) for item in written]
    except ValueError:
        return None
    texts = {str(item) for item in written}
    if not any(numbers) or not all(0 <= x <= 1 for x in numbers) or len(texts & set(states)) == len(written):
        return None
    return [int(x) for x in numbers] if texts <= {"0", "1"} else numbers


def task_of(config: Config, settings: Settings, opener: Opener, notify: Notify) -> Task:
    mdp = model_of(config, opener, notify)
    return Task.checked(mdp, policy_of(config, mdp, opener, notify), None, settings, start_of(config, mdp))
