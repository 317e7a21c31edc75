"""From the trees of `reward_syntax.py` to the columns of reward laws."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from .._core.tensors import to_tensor
from ..model.adapters import LawList
from ..rewards.discrete import CONSTANT
from ..rewards.family import Family, reflect
from ..rewards.law import Law
from ..rewards.named import NAMED
from ..rewards.table import Rewards
from .reward_syntax import Affine, Call, Clipped, Mixture, Value, parse_law


class Term(NamedTuple):
    """One part of a mixture, as plain floats."""

    weight: float
    family: Family
    loc: float
    scale: float = 1.0
    shapes: tuple[float, ...] = ()


def parse_reward(text: str, decimal: str | None = ".", names: Mapping[str, float] | None = None) -> list[Term]:
    return terms_of(parse_law(text, decimal, names))


def terms_of(value: Value) -> list[Term]:
    terms = _terms(value)
    if not all(math.isfinite(term.loc) and 0 < term.scale < math.inf for term in terms):
        raise ValueError("the numbers are out of range")
    return terms


def _terms(value: Value) -> list[Term]:
    if isinstance(value, Call):
        named = NAMED[value.name]
        loc, scale, *shapes = named.standardise(*value.values)
        return [Term(1.0, named.family, loc, scale, tuple(shapes))]
    if isinstance(value, Affine):
        return _affine(_terms(value.law), value.factor, value.shift)
    if isinstance(value, Mixture):
        return [term._replace(weight=term.weight * weight) for weight, x in value.entries for term in _terms(x)]
    if isinstance(value, Clipped):
        return [
            Term(float(part.weight), part.family, float(part.loc), float(part.scale), tuple(map(float, part.shapes)))
            for part in as_law(_terms(value.law)).clip(value.low, value.high).parts
        ]
    return [Term(1.0, CONSTANT, value)]


def as_law(terms: list[Term]) -> Law:
    parts = [Law.of_family(term.family, term.loc, term.scale, *term.shapes).parts[0] for term in terms]
    return Law([replace(part, weight=to_tensor(term.weight, "a weight")) for part, term in zip(parts, terms)])


def _affine(terms: list[Term], factor: float, shift: float) -> list[Term]:
    if factor == 0:
        return _terms(shift)
    return [
        Term(term.weight, CONSTANT, term.loc * factor + shift)
        if term.family.fixed
        else term._replace(
            family=term.family if factor > 0 else reflect(term.family),
            loc=term.loc * factor + shift,
            scale=term.scale * abs(factor),
        )
        for term in terms
    ]


class LawCollector:
    """Gathers parsed rewards as columns, so that no object is kept for a row."""

    def __init__(self) -> None:
        self.families: dict[Family, int] = {}
        self.numbers: list[float] = []
        self.starts = [0]
        #: The shapes after the second, for the few terms that have more.
        self.further: dict[int, tuple[float, ...]] = {}

    def add(self, terms: list[Term]) -> int:
        """Returns the law's position."""
        for weight, family, loc, scale, shapes in terms:
            kind = self.families.setdefault(family, len(self.families))
            self.numbers += (weight, kind, loc, scale, *shapes, 0.0, 0.0)[:6]
            if len(shapes) > 2:
                self.further[len(self.numbers) // 6 - 1] = shapes[2:]
        self.starts.append(self.starts[-1] + len(terms))
        return len(self.starts) - 2

    def laws(self) -> LawList:
        numbers = np.pad(
            np.array(self.numbers).reshape(-1, 6), ((0, 0), (0, max(map(len, self.further.values()), default=0)))
        )
        for term, shapes in self.further.items():
            numbers[term, 6 : 6 + len(shapes)] = shapes
        table = torch.from_numpy(numbers)
        rewards = Rewards(tuple(self.families), table[:, 1].long(), table[:, 2], table[:, 3], table[:, 4:])
        return LawList(torch.from_numpy(np.array(self.starts)), table[:, 0], rewards)
