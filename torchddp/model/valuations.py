"""States that are named by the values of their variables. A label's text is made only when it is asked for."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import overload

import numpy as np

from .._core.hashes import hashed

_TRUTH = {"false": 0, "true": 1}


class Valuations(Sequence[Hashable]):
    """Labels such as 'd=0 & s=3', from each variable's column (S,) of booleans or integers. There is at least one."""

    def __init__(self, columns: dict[str, np.ndarray]) -> None:
        self.columns = columns

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @overload
    def __getitem__(self, index: int) -> Hashable: ...

    @overload
    def __getitem__(self, index: slice) -> list[Hashable]: ...

    def __getitem__(self, index: int | slice) -> Hashable | list[Hashable]:
        if isinstance(index, slice):
            return spelled({name: column[index].tolist() for name, column in self.columns.items()})
        return spelled({name: [column[index].item()] for name, column in self.columns.items()})[0]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.listed)

    @cached_property
    def listed(self) -> list[Hashable]:
        return self[:]

    @cached_property
    def _sorted_hashes(self) -> tuple[np.ndarray, np.ndarray]:
        """And the state of each."""
        hashes = hashed(*self.columns.values())
        order = hashes.argsort()
        return hashes[order], order

    @property
    def are_hashed_apart(self) -> bool:
        """If so the labels are distinct, and `find` works."""
        hashes = self._sorted_hashes[0]
        return bool((hashes[1:] != hashes[:-1]).all())

    def find(self, label: object) -> int | None:
        """The position of `label`, if a state has it."""
        if not isinstance(label, str):
            return None
        texts = [term.rpartition("=")[2] for term in label.split(" & ")]
        try:
            values = np.array([_TRUTH[text] if text in _TRUTH else int(text) for text in texts], np.int64)
        except (ValueError, OverflowError):
            return None
        hashes, order = self._sorted_hashes
        state = int(order[min(hashes.searchsorted(hashed(*values[:, None]))[0], len(order) - 1)])
        return state if self[state] == label else None


def spelled(columns: Mapping[str, Sequence[object]]) -> list[Hashable]:
    """The label of each row."""
    terms = []
    for name, values in columns.items():
        texts = {value: f"{name}={str(value).lower()}" for value in set(values)}
        terms.append(map(texts.__getitem__, values))
    return [" & ".join(row) for row in zip(*terms)]
