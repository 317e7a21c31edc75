"""Rewards written as text, such as `2 - gamma(shape=2, rate=0.5)`, as small trees.

The text is parsed, never executed. Nothing here imports torch.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .._core.text import brief, suggestion
from ..model.sums import SUM_TOLERANCE
from ..rewards.parameters import PARAMETERS
from .numbers import parse_number, tidy

MAX_LENGTH, MAX_NESTING = 100_000, 20

_SYNONYMS = {
    "gaussian": "normal", "norm": "normal", "t": "studentt", "student": "studentt", "inversegamma": "invgamma",
    "generalizedpareto": "genpareto", "expon": "exponential", "nbinom": "negativebinomial", "finite": "mixture",
    "triangle": "triangular", "triang": "triangular", "betapert": "pert",
}  # fmt: skip
_SAME: Callable[[float], float] = float
#: Other names for some parameters, each with the conversion to it.
_Names = dict[str, tuple[str, Callable[[float], float]]]
_SPREADS: _Names = {
    **dict.fromkeys(("std", "stdev", "se"), ("sd", _SAME)),
    **dict.fromkeys(("var", "variance"), ("sd", lambda x: math.copysign(abs(x) ** 0.5, x))),
}
_ENDS: _Names = {
    **dict.fromkeys(("min", "minimum", "left"), ("low", _SAME)),
    **dict.fromkeys(("max", "maximum", "right"), ("high", _SAME)),
    **dict.fromkeys(("likely", "most_likely", "peak"), ("mode", _SAME)),
}
_OTHER_NAMES: dict[str, _Names] = {
    "normal": {
        **dict.fromkeys(("loc", "mu"), ("mean", _SAME)),
        **dict.fromkeys(("scale", "sigma"), ("sd", _SAME)),
        **_SPREADS,
    },
    "gamma": {"concentration": ("shape", _SAME), "scale": ("rate", lambda x: x and 1 / x)},
    "exponential": dict.fromkeys(("scale", "mean"), ("rate", lambda x: x and 1 / x)),
    "lognormal": {"loc": ("mu", _SAME)},
    "weibull": {"concentration": ("shape", _SAME)},
    "genpareto": {"concentration": ("shape", _SAME)},
    "pareto": {"shape": ("alpha", _SAME)},
    "poisson": {"mean": ("rate", _SAME)},
    "beta": {"alpha": ("a", _SAME), "beta": ("b", _SAME)},
    **dict.fromkeys(("uniform", "triangular", "pert"), _ENDS),
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"\s*({_NUMBER}|[A-Za-z_]\w*|\S)", re.ASCII)
_SIMPLE_CALL = re.compile(rf"([a-z]+)\((-?{_NUMBER}(?:, ?-?{_NUMBER})*)\)", re.ASCII)
_HAS_NAME = re.compile(r"(?<![\d.,])[A-Za-z_]")
_INNER_COMMA = re.compile(r"(?<=\d),(?=\d)")


class Call(NamedTuple):
    """A named family at its `PARAMETERS`."""

    name: str
    values: Sequence[float]


class Affine(NamedTuple):
    law: "Value"
    factor: float
    shift: float


class Mixture(NamedTuple):
    """The weights are above 0 and sum to 1."""

    entries: "Sequence[tuple[float, Value]]"


class Clipped(NamedTuple):
    law: "Value"
    low: float | None
    high: float | None


Value = float | Call | Affine | Mixture | Clipped


def parse_law(text: str, decimal: str | None = ".", names: Mapping[str, float] | None = None) -> Value:
    """`decimal` is the file's decimal mark, None if unknown. `names` are numbers that the text may refer to."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the reward is {len(text)} characters long; the limit is {MAX_LENGTH}")
    text = tidy(text)
    if not _HAS_NAME.search(text):  # arithmetic on bare numbers would read a date as one
        return parse_number(text, decimal)
    if decimal == "." and (call := _SIMPLE_CALL.fullmatch(text)) and call[1] in PARAMETERS:
        values = [float(value) for value in call[2].split(",")]
        if len(values) == len(PARAMETERS[call[1]]):
            return _family(call[1], values)
    readings = [_INNER_COMMA.sub(".", text).replace(";", ",")] if ";" in text else [text]
    if ";" not in text and decimal != "." and "." not in text and _INNER_COMMA.search(text):
        readings.append(_INNER_COMMA.sub(".", text))
    found, failure = [], None
    for reading in readings:
        try:
            found.append(_Parser(reading, names or {}).whole())
        except ValueError as error:
            failure = failure or error
    if len(found) > 1:
        raise ValueError(f"in {brief(text)} a comma may be a decimal mark or a separator; separate arguments with ;")
    if not found:
        raise ValueError(f"in {brief(text)}: {failure}")
    return found[0]


def _family(name: str, values: Sequence[float]) -> Call:
    for (parameter, (words, test)), value in zip(PARAMETERS[name].items(), values):
        if not test(value):
            raise ValueError(f"{name}'s {parameter} is {value:g}; it must be {words}")
    if name == "uniform" and values[0] >= values[1]:
        raise ValueError("uniform's low must be below its high")
    return Call(name, values)


def _affine(law: Value, factor: float, shift: float) -> Value:
    if isinstance(law, float):
        return law * factor + shift
    if isinstance(law, Affine):  # so that a long sum does not nest
        return Affine(law.law, law.factor * factor, law.shift * factor + shift)
    return Affine(law, factor, shift)


def _from_three_points(name: str, low: float, mode: float, high: float) -> Value:
    if not low <= mode <= high:
        raise ValueError(f"{name} needs low <= mode <= high, in that order")
    if low == high:
        return mode
    share = (mode - low) / (high - low)
    if name == "pert":
        return Affine(_family("beta", (1 + 4 * share, 5 - 4 * share)), high - low, low)
    # Each side of a triangle is a Beta law.
    rising, falling = (
        Affine(Call("beta", (2.0, 1.0)), mode - low, low),
        Affine(Call("beta", (1.0, 2.0)), high - mode, mode),
    )
    return Mixture([(weight, side) for weight, side in ((share, rising), (1 - share, falling)) if weight])


def _from_moments(name: str, mean: float, sd: float) -> Value:
    if not (0 < mean < (1 if name == "beta" else math.inf) and 0 <= sd < math.inf):
        raise ValueError(f"{name} needs a mean above 0{' and below 1' * (name == 'beta')}, and an sd of 0 or more")
    if not (ratio := (sd / mean) * (sd / mean)):
        return mean
    if name == "gamma":
        return _family(name, (1 / ratio, 1 / ratio / mean))
    if name == "lognormal":
        return _family(name, (math.log(mean) - math.log1p(ratio) / 2, math.log1p(ratio) ** 0.5))
    if (total := (1 - mean) / mean / ratio - 1) <= 0:
        raise ValueError(f"a beta law of mean {mean:g} needs an sd below {(mean * (1 - mean)) ** 0.5:.4g}")
    return _family(name, (mean * total, (1 - mean) * total))


class _Parser:
    """Recursive descent over sums of products of numbers, names, calls and brackets."""

    def __init__(self, text: str, names: Mapping[str, float]) -> None:
        self.tokens, self.position, self.depth, self.names = [*_TOKEN.findall(text), "", ""], 0, 0, names

    def take(self, *wanted: str) -> str | None:
        token = self.tokens[self.position]
        if token not in wanted:
            return None
        self.position += 1
        return token

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is None:
            found = repr(self.tokens[self.position]) if self.tokens[self.position] else "the end"
            raise ValueError(f"expected {repr(wanted) if wanted else 'the end'}, but found {found}")

    def whole(self) -> Value:
        value = self.sum()
        self.expect("")
        return value

    def sum(self) -> Value:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ValueError(f"brackets nest more than {MAX_NESTING} deep")
        value = self.product()
        while sign := self.take("+", "-"):
            other, factor = self.product(), 1.0 if sign == "+" else -1.0
            if not isinstance(other, float):
                if not isinstance(value, float):
                    raise ValueError("two laws cannot be added; to choose between them use mixture(p: law, q: law)")
                value = _affine(other, factor, value)
            else:
                value = _affine(value, 1.0, factor * other)
        self.depth -= 1
        return value

    def product(self) -> Value:
        value = self.signed()
        while operator := self.take("*", "/"):
            other = self.signed()
            if not isinstance(other, float):
                if not isinstance(value, float) or operator == "/":
                    raise ValueError("a law can only be multiplied or divided by a number")
                value = _affine(other, value, 0.0)
            elif operator == "/" and other == 0:
                raise ValueError("it divides by 0")
            elif not isinstance(value, float):
                value = _affine(value, other if operator == "*" else 1 / other, 0.0)
            else:
                value = value * other if operator == "*" else value / other
        return value

    def signed(self) -> Value:
        factor = 1.0
        while sign := self.take("+", "-"):
            factor *= -1 if sign == "-" else 1
        value = self.atom()
        return value if factor == 1 else _affine(value, factor, 0.0)

    def atom(self) -> Value:
        if self.take("("):
            value = self.sum()
            self.expect(")")
            return value
        token = self.tokens[self.position]
        if not re.fullmatch(rf"{_NUMBER}|[A-Za-z_]\w*", token, re.ASCII):
            raise ValueError(f"expected a number or a law, but found {repr(token) if token else 'the end'}")
        self.position += 1
        if token[0] in "0123456789.":
            return float(token) / (100 if self.take("%") else 1)
        if self.take("("):
            return self.call(token)
        if token not in self.names:
            hint = suggestion(token, list(self.names)) if self.names else "write a number, or a law like normal(0, 1)"
            raise ValueError(f"{token!r} is not a number or a known parameter; {hint}")
        return float(self.names[token])

    def number(self) -> float:
        value = self.sum()
        if not isinstance(value, float):
            raise ValueError("a parameter must be a number, not a law")
        return value

    def call(self, written: str) -> Value:
        name = written.lower().replace("_", "")
        name = _SYNONYMS.get(name, name)
        if name in ("mixture", "empirical"):
            return self.mixture(weighted=name == "mixture")
        if name in ("clip", "min", "max"):
            return self.clipped(name)
        if name in ("triangular", "pert"):
            return _from_three_points(name, *self.arguments(name, ["low", "mode", "high"], _OTHER_NAMES[name]))
        if name not in PARAMETERS:
            known = [*PARAMETERS, "triangular", "pert", "mixture", "empirical", "clip"]
            raise ValueError(f"unknown law {written!r}; {suggestion(name, known)}")
        key, sign = self.tokens[self.position : self.position + 2]
        if name in ("gamma", "lognormal", "beta") and key.lower() in ("mean", "sd", *_SPREADS) and sign == "=":
            return _from_moments(name, *self.arguments(name, ["mean", "sd"], _SPREADS))
        return _family(name, self.arguments(name, list(PARAMETERS[name]), _OTHER_NAMES.get(name, {})))

    def arguments(self, name: str, wanted: list[str], others: _Names) -> list[float]:
        usage, given = f"write {name}({', '.join(wanted)})", dict[str, float]()
        while self.tokens[self.position] != ")" and (not given or self.take(",")):
            key, convert = wanted[len(given)] if len(given) < len(wanted) else "", _SAME
            if self.tokens[self.position + 1] == "=":
                key = self.tokens[self.position].lower()
                if key not in wanted and key not in others:
                    raise ValueError(f"{name} has no parameter {key!r}; {usage}")
                key, convert = others.get(key, (key, _SAME))
                self.position += 2
            if not key or key in given:
                raise ValueError(f"{name} takes {len(wanted)} parameters, each once; {usage}")
            given[key] = convert(self.number())
        self.expect(")")
        if len(given) < len(wanted):
            raise ValueError(f"{name} needs its {next(key for key in wanted if key not in given)}; {usage}")
        return [given[key] for key in wanted]

    def clipped(self, name: str) -> Value:
        """clip(law, low, high), with either limit optional by name; or min and max of a law and a number."""
        value, limits = self.sum(), dict[str, Value]()
        while self.take(","):
            key = "high" if name == "min" or (name == "clip" and limits) else "low"
            if self.tokens[self.position + 1] == "=":
                key, self.position = self.tokens[self.position].lower(), self.position + 2
            limits[key if key not in limits else ""] = self.sum()
        self.expect(")")
        if name != "clip" and len(limits) == 1 and isinstance(value, float):
            ((key, other),) = limits.items()
            value, limits = other, {key: value}
        numbers = {key: x for key, x in limits.items() if key in ("low", "high") and isinstance(x, float)}
        if not limits or len(numbers) < len(limits):
            raise ValueError(
                "write clip(law, low, high), clip(law, high=9), min(law, 9) or max(law, 0), with numbers as limits"
            )
        if not numbers.get("low", -math.inf) <= numbers.get("high", math.inf):
            raise ValueError("clip needs numbers with low at most high")
        return Clipped(value, numbers.get("low"), numbers.get("high"))

    def mixture(self, weighted: bool) -> Value:
        entries: list[tuple[float, Value]] = []
        while not entries or self.take(","):
            weight = self.number() if weighted else 1.0
            if weighted and not self.take(":"):
                raise ValueError("write mixture(probability: law, probability: law, ...)")
            entries.append((0.0 if -1e-12 < weight < 0 else weight, self.sum()))
        self.expect(")")
        total = sum(weight for weight, _ in entries)
        if weighted and (min(weight for weight, _ in entries) < 0 or not abs(total - 1) <= SUM_TOLERANCE):
            raise ValueError(f"the mixture's probabilities sum to {total:g}; make them non-negative and sum to 1")
        return Mixture([(weight / total, x) for weight, x in entries if weight])
