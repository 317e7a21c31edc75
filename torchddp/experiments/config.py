"""The schema of a config file. docs/config.md describes every key."""

import tomllib
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BaseModel, ConfigDict, Field, model_validator

from .._core.text import brief, suggestion
from ..io.tables import Notify, decode, read_bytes

MAX_CONFIG_BYTES, MAX_CONFIG_NESTING = 16 << 20, 20
# A section may be written as one word, which is this key of it.
SHORTHANDS = {"policy": "kind", "method": "name"}
_METHOD_KEYS = {
    "auto": ("accuracy",),
    "ppa": ("width", "centre"),
    "adp": ("tail",),
    "qsp": ("knots",),
    "cdp": ("low", "high"),
}

_MODEL_KEYS = {
    "options": ("gymnasium", "gallery"),
    **dict.fromkeys(("terminal", "normalize"), ("edges", "csv")),
    **dict.fromkeys(("sheet", "columns"), ("csv",)),
    **dict.fromkeys(("goal", "reward", "constants"), ("storm",)),
}

#: Gives the bytes of a file that a config names.
Opener = Callable[[str], bytes]
Label = int | str
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
Level = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class Edge(Section):
    state: Label
    action: Label = 0
    next_state: Label
    probability: float | str
    reward: float | str
    done: bool = False


class Model(Section):
    gamma: Share | None = None
    edges: list[Edge] | None = Field(None, min_length=1)
    csv: str | None = None
    sheet: str | None = None
    columns: dict[Literal["state", "action", "next_state", "probability", "reward", "done"], str] = {}
    storm: str | None = None
    goal: str | None = None
    reward: str | None = None
    constants: str | dict[str, bool | int | float] | None = None
    gymnasium: str | None = None
    gallery: str | None = None
    options: dict[str, Any] = {}
    start: Label | list[bool | Label | float] | dict[str, float] | None = None
    terminal: list[Label] = []
    normalize: bool = False
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> "Model":
        sources = [key for key in ("edges", "csv", "storm", "gymnasium", "gallery") if getattr(self, key) is not None]
        if len(sources) != 1:
            raise ValueError("give exactly one of edges, csv, storm, gymnasium and gallery")
        if self.gamma is None and self.gallery is None and self.storm is None:
            raise ValueError("the discount is missing; add gamma, or pass --gamma")
        for key, homes in _MODEL_KEYS.items():
            if getattr(self, key) and sources[0] not in homes:
                raise ValueError(f"{key} does not apply to a model given by {sources[0]}; remove it")
        return self


class Policy(Section):
    kind: Literal["uniform", "optimal"] | None = None
    file: str | None = None
    sheet: str | None = None
    columns: dict[Literal["state", "action", "probability"], str] = {}
    table: dict[str, Label | dict[str, float]] | None = None
    epsilon: Share = 0.0
    minimize: bool = False

    @model_validator(mode="after")
    def _one_source(self) -> "Policy":
        if sum(value is not None for value in (self.kind, self.file, self.table)) > 1:
            raise ValueError("give only one of kind, file and table")
        return self


class Method(Section):
    name: Literal["auto", "ppa", "adp", "qsp", "qdp", "cdp"] = "auto"
    size: Count | None = None
    accuracy: Positive | None = None
    theta: Level | None = None
    width: Positive | None = None
    centre: float | None = None
    tail: Annotated[float, Field(gt=0, le=0.5)] | None = None
    knots: Count | None = None
    low: float | None = None
    high: float | None = None

    @model_validator(mode="after")
    def _own_keys(self) -> "Method":
        for name, keys in _METHOD_KEYS.items():
            for key in keys:
                if name != self.name and getattr(self, key) is not None:
                    raise ValueError(f"{key} belongs to {name}, not to {self.name}; remove it")
        return self

    @pydantic.field_validator("name", mode="before")
    @classmethod
    def _any_case(cls, name: Any) -> Any:
        return name.lower() if isinstance(name, str) else name


class Stop(Section):
    horizon: Annotated[int, Field(ge=0)] | None = None
    iterations: Annotated[int, Field(ge=0)] | None = None
    tol: Positive | None = None
    time_limit: Positive | None = None


class Compute(Section):
    device: str = "cpu"
    dtype: Literal["float64", "float32"] = "float64"
    kernel: Literal["auto", "direct", "fast"] = "auto"


class Report(Section):
    quantiles: list[Level] = [0.05, 0.25, 0.75, 0.95]
    cvar: list[Level] = [0.05]
    bound: Literal["wasserstein", "cramer", "kolmogorov"] | None = None
    intervals: bool = False


class Config(Section):
    seed: Annotated[int, Field(ge=0)] = 0
    parameters: dict[str, float] = {}
    model: Model
    policy: Policy = Policy()
    method: Method = Method()
    stop: Stop = Stop()
    compute: Compute = Compute()
    report: Report = Report()


class UnknownKey(ValueError):
    """A key that no value could make right."""


def read_toml(path: Path, notify: Notify) -> dict[str, Any]:
    too_deep = f"{path} nests more than {MAX_CONFIG_NESTING} deep; flatten it"
    try:
        raw = tomllib.loads(
            decode(read_bytes(path, MAX_CONFIG_BYTES), str(path), None, notify)
            .replace("\r\n", "\n")
            .replace("\r", "\n")
        )
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise ValueError(too_deep) from None
    level: list[Any] = [raw]
    for _ in range(MAX_CONFIG_NESTING + 1):
        groups = (item.values() if isinstance(item, dict) else item for item in level)
        level = [child for group in groups for child in group if isinstance(child, dict | list)]
    if level:
        raise ValueError(too_deep)
    return expanded(raw)


def expanded(raw: dict[str, Any]) -> dict[str, Any]:
    """With `policy = "uniform"` and `method = "qsp"` written out as sections."""
    return raw | {name: {key: raw[name]} for name, key in SHORTHANDS.items() if isinstance(raw.get(name), str)}


def with_value(raw: Any, path: str, value: Any) -> Any:
    """A copy of `raw` with `value` at the dotted `path`. A number in the path indexes a list."""
    key, _, rest = path.partition(".")
    if isinstance(raw, dict):
        return raw | {key: with_value(raw.get(key, {}), rest, value) if rest else value}
    if not (isinstance(raw, list) and key.isdecimal() and int(key) < len(raw)):
        raise UnknownKey(f"there is no {key!r} in {brief(raw)}")
    return [(with_value(item, rest, value) if rest else value) if i == int(key) else item for i, item in enumerate(raw)]


def validated(raw: dict[str, Any], name: str) -> Config:
    try:
        return Config.model_validate(expanded(raw))
    except pydantic.ValidationError as error:
        problems = error.errors()
    unknown = [problem for problem in problems if problem["type"] == "extra_forbidden"]
    place, section = _locate((unknown or problems)[0]["loc"])
    if unknown:
        key = str(unknown[0]["loc"][-1])
        homes = [title for title in Config.model_fields if key in getattr(_section(Config, title), "model_fields", ())]
        hint = f"it belongs in [{homes[0]}]" if homes else suggestion(key, list(section.model_fields))
        raise UnknownKey(f"{name}: unknown key {place!r}; {hint}")
    problem = problems[0]
    message = problem["msg"].removeprefix("Value error, ").replace("Field required", "it is missing; add it")
    message = "it should be a table" if problem["type"] == "model_type" else message.replace("Input", "it")
    given = "" if problem["type"] in ("missing", "value_error") else f" is {brief(problem['input'])}"
    raise ValueError(f"{name}: {place}{given}: {message}")


def _section(parent: type[BaseModel], key: str) -> type[BaseModel] | None:
    pending = [parent.model_fields[key].annotation] if key in parent.model_fields else []
    while pending:
        if isinstance(kind := pending.pop(), type) and issubclass(kind, BaseModel):
            return kind
        pending += typing.get_args(kind)
    return None


def _locate(location: tuple[int | str, ...]) -> tuple[str, type[BaseModel]]:
    """The dotted path of an error, without pydantic's names for the members of a union, and its section."""
    section: type[BaseModel] = Config
    parts = []
    for index, part in enumerate(location):
        if isinstance(part, str) and (part in ("int", "str", "float") or "[" in part):
            break
        parts.append(str(part))
        if isinstance(part, str) and index < len(location) - 1:
            section = _section(section, part) or section
    return ".".join(parts), section
