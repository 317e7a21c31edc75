"""Taking an environment back to an earlier moment.

A snapshot holds the attributes of the environment and of its wrappers, and is put back into those same objects. So no
constructor runs again, as it would in a `deepcopy` of an `EzPickle` environment, and a function that refers to the
environment sees the moment too. Snapshots are pickles that never leave this process.
"""

import contextlib
import copy
import io
import pickle
import random
import sys
import threading
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from .._core.extras import require

_CODE = (type, types.FunctionType, types.ModuleType, io.IOBase, type(threading.Lock()), type(threading.RLock()))
_RANDOM = (np.random.RandomState, random.Random, torch.Generator)


def layers_of(env: Any) -> list[Any]:
    """The environment and its wrappers, from the inside out."""
    is_wrapper = env is not getattr(env, "unwrapped", env) and hasattr(env, "env")
    return [*layers_of(env.env), env] if is_wrapper else [env]


def _kept(position: int) -> object:
    """Stands in a snapshot for an object that is not copied."""
    raise NotImplementedError


def _set_attributes(target: object, attributes: dict[str, object]) -> None:
    vars(target).update(attributes)


class _Table:
    """The table of one of Gymnasium's own environments, which is large and which no step changes."""

    def __init__(self, table: object) -> None:
        self.table = table


class _Writer(pickle.Pickler):
    owner: "Snapshots"

    def reducer_override(self, value: object) -> Any:
        return NotImplemented if value is _kept else self.owner.reduced(value)


class _Reader(pickle.Unpickler):
    owner: "Snapshots"

    def find_class(self, module: str, name: str) -> Any:
        return (
            self.owner.kept.__getitem__ if (module, name) == (__name__, "_kept") else super().find_class(module, name)
        )


class Snapshots:
    """Generators of random numbers are not taken back, so each try of a step draws afresh.

    An attribute that cannot be copied is an error, unless this `is_lenient`, when it stays as it is.
    """

    def __init__(self, env: object, seed: int, is_lenient: bool) -> None:
        gymnasium = require("gymnasium", "gymnasium")
        self.layers, self.generator, self.is_lenient = layers_of(env), np.random.default_rng(seed), is_lenient
        self.kept: list[object] = [self.generator, *self.layers]
        self._positions = {id(value): position for position, value in enumerate(self.kept)}
        self._originals: list[object] = []
        self._shared = (*_CODE, gymnasium.Space, gymnasium.envs.registration.EnvSpec)
        self._easy = gymnasium.utils.EzPickle

    def reduced(self, value: object) -> Any:
        is_table = isinstance(value, _Table)
        value = value.table if isinstance(value, _Table) else value
        if (position := self._positions.get(id(value))) is not None:
            return _kept, (position,)
        if isinstance(value, np.random.Generator):
            return _kept, (0,)
        if isinstance(value, self._easy):
            return object.__new__, (type(value),), vars(value), None, None, _set_attributes
        is_random = isinstance(value, _RANDOM)
        is_shared = isinstance(value, self._shared) or type(value).__module__.startswith("pygame")
        if not (is_table or is_random or is_shared or (self.is_lenient and not _can_be_copied(value))):
            return NotImplemented
        # The original is held, so that its id is not used again.
        self._originals.append(value)
        self._positions[id(value)] = len(self.kept)
        self.kept.append(copy.deepcopy(value) if is_random else value)
        self._positions[id(self.kept[-1])] = len(self.kept) - 1
        return _kept, (len(self.kept) - 1,)

    def take(self) -> bytes:
        """Equal moments mostly give equal bytes, and others never do."""
        writer = _Writer(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
        writer.owner = self
        base, *wrappers = (layer.__dict__ for layer in self.layers)
        if "P" in base and type(self.layers[0]).__module__.startswith("gymnasium.") and not self.is_lenient:
            base = base | {"P": _Table(base["P"])}
        try:
            writer.dump([base, *wrappers])
        except (TypeError, ValueError, RuntimeError, pickle.PicklingError) as error:
            raise ValueError(
                f"{type(self.layers[0]).__name__} cannot be copied ({error}); write its step for MDP.from_simulator, "
                "or log its steps for MDP.from_samples"
            ) from None
        return stream.getvalue()

    def put_back(self, snapshot: bytes) -> None:
        reader = _Reader(io.BytesIO(snapshot))
        reader.owner = self
        for layer, attributes in zip(self.layers, reader.load()):
            layer.__dict__ = attributes

    def draw_afresh(self) -> None:
        """After a reset that may have seeded the environment."""
        vars(self.layers[0])["_np_random"] = self.generator


def _can_be_copied(value: object) -> bool:
    try:
        return callable(value) or bool(value.__reduce_ex__(pickle.HIGHEST_PROTOCOL))
    except (TypeError, ValueError, RuntimeError, pickle.PicklingError):
        return False


@contextlib.contextmanager
def borrowed(env: object, seed: int, is_lenient: bool = False) -> Iterator[Snapshots]:
    """Within the block `env` is a copy that neither renders nor has a `TimeLimit`. Then it is as it was."""
    snapshots = Snapshots(env, seed, is_lenient)
    originals = [layer.__dict__ for layer in snapshots.layers]
    try:
        snapshots.put_back(snapshots.take())
        snapshots.draw_afresh()
        for layer in snapshots.layers:
            attributes = layer.__dict__
            if attributes.get("render_mode") == "human":
                attributes["render_mode"] = None
            if "_max_episode_steps" in attributes:
                attributes["_max_episode_steps"] = sys.maxsize
        yield snapshots
    finally:
        for layer, attributes in zip(snapshots.layers, originals):
            layer.__dict__ = attributes


def time_limit(env: object) -> int | None:
    limits = [vars(layer).get("_max_episode_steps") for layer in layers_of(env)]
    return min((int(limit) for limit in limits if limit), default=None)
