"""The schema of a config file. docs/config.md describes every key."""

import re
import tomllib
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BaseModel, ConfigDict, Field, model_validator

from .._core.text import Faults, brief, suggestion
from ..io.rows import NO_DISCOUNT
from ..io.tables import MAX_TABLE_BYTES, Notify, decode, read_bytes
from ..model import storm_programs

MAX_CONFIG_BYTES, MAX_CONFIG_NESTING, MAX_DRAWS = 16 << 20, 20, 100_000
_MAX_FAULTS = 40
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
    **dict.fromkeys(("goal", "reward", "constants", "missed"), ("storm",)),
    "step": ("edges", "csv", "storm"),
}

_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
# What may hold dots without being a key; then a key of too many parts; then any other part.
_TOML_PIECE = re.compile(
    r'''#.*|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|'''
    r"""'''(?:[^']|'(?!''))*+'{0,5}|"""
    rf"({_PART}(?:[ \t]*+\.[ \t]*+{_PART}){{{MAX_CONFIG_NESTING + 1}}})|{_PART}|[\"'].*"
)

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
    probability: float | str | None = None
    reward: float | str | None = None
    done: bool = False
    rate: float | str | None = None
    reward_rate: float | str | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> "Edge":
        if self.rate is None and (self.probability is None or self.reward is None or self.reward_rate is not None):
            raise ValueError("an edge needs a probability and a reward, or else a rate")
        if self.rate is not None and self.probability is not None:
            raise ValueError("give a probability or a rate, not both")
        return self


class Model(Section):
    gamma: Share | None = None
    edges: list[Edge] | None = Field(None, min_length=1)
    csv: str | None = None
    sheet: str | None = None
    columns: dict[
        Literal["state", "action", "next_state", "probability", "reward", "done", "rate", "reward_rate"], str
    ] = {}
    storm: str | None = None
    goal: str | None = None
    missed: Annotated[float, Field(allow_inf_nan=True)] | None = None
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
    step: Positive | None = None

    @model_validator(mode="after")
    def _one_source(self) -> "Model":
        sources = [key for key in ("edges", "csv", "storm", "gymnasium", "gallery") if getattr(self, key) is not None]
        if len(sources) != 1:
            raise ValueError("give exactly one of edges, csv, storm, gymnasium and gallery")
        if self.edges and len({edge.rate is None for edge in self.edges}) > 1:
            raise ValueError("some edges have a rate and some a probability; give one kind")
        if self.gamma is None and (self.gymnasium is not None or (self.edges and self.edges[0].rate is None)):
            raise ValueError(NO_DISCOUNT)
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
    side: Literal["worst", "best", "both"] = "worst"
    at_most: list[float] = []
    credible: Level = 0.95


class Config(Section):
    seed: Annotated[int, Field(ge=0)] = 0
    draws: Annotated[int, Field(ge=2, le=MAX_DRAWS)] | None = None
    parameters: dict[str, float | str] = {}
    model: Model
    policy: Policy = Policy()
    method: Method = Method()
    stop: Stop = Stop()
    compute: Compute = Compute()
    report: Report = Report()

    @property
    def has_laws(self) -> bool:
        """True if some parameter is a law, which is drawn once a run."""
        return any(isinstance(value, str) and "(" in value for value in self.parameters.values())

    @model_validator(mode="after")
    def _draws(self) -> "Config":
        if self.draws is not None and not self.has_laws:
            raise ValueError('draws needs a parameter that is a law, as in risk = "beta(2, 18)" under [parameters]')
        if self.has_laws and self.model.edges is None and self.model.csv is None:
            raise ValueError("only a model given by edges or csv can name a parameter that is a law")
        if self.has_laws and "draws" in self.parameters:
            raise ValueError("draws stands under [parameters]; move it above the first section")
        if self.has_laws and (self.report.intervals or self.report.bound):
            raise ValueError("guaranteed intervals and bounds are for one model, not for draws; leave them out")
        return self


class UnknownKey(ValueError):
    """A key that no value could make right."""


def read_toml(path: Path, notify: Notify) -> dict[str, Any]:
    too_deep = f"{path} nests more than {MAX_CONFIG_NESTING} deep; flatten it"
    text = decode(read_bytes(path, MAX_CONFIG_BYTES), str(path), None, notify).replace("\r\n", "\n").replace("\r", "\n")
    # tomllib takes memory in proportion to the square of a key's parts.
    if any(piece[1] for piece in _TOML_PIECE.finditer(text)):
        raise ValueError(too_deep)
    try:
        raw = tomllib.loads(text)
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
    if path.count(".") > MAX_CONFIG_NESTING:
        raise UnknownKey(f"it nests more than {MAX_CONFIG_NESTING} deep")
    key, _, rest = path.partition(".")
    if isinstance(raw, dict):
        return raw | {key: with_value(raw.get(key, {}), rest, value) if rest else value}
    if not (isinstance(raw, list) and key.isdecimal() and int(key) < len(raw)):
        raise UnknownKey(f"there is no {key!r} in {brief(raw)}")
    return [(with_value(item, rest, value) if rest else value) if i == int(key) else item for i, item in enumerate(raw)]


def validated(raw: dict[str, Any], name: str) -> Config:
    """Its error has a line for each fault."""
    config, faults = salvaged(raw, name)
    if faults:
        message = "\n".join(map(str, faults))
        raise UnknownKey(message) if isinstance(faults[0], UnknownKey) else Faults(list(map(str, faults)))
    assert config is not None
    return config


def salvaged(raw: dict[str, Any], name: str) -> tuple[Config | None, list[ValueError]]:
    """The config without its faulty keys, if that is one; and the faults, with unknown keys first."""
    raw = expanded(raw)
    try:
        return Config.model_validate(raw), []
    except pydantic.ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    faults: dict[str, ValueError] = {}
    for problem in problems[:_MAX_FAULTS]:
        place, section = _locate(problem["loc"])
        if problem["type"] == "extra_forbidden":
            key = str(problem["loc"][-1])
            homes = [x for x in Config.model_fields if key in getattr(_section(Config, x), "model_fields", ())]
            hint = f"it belongs in [{homes[0]}]" if homes else suggestion(key, list(section.model_fields))
            hint = "it belongs above the first section" if key in Config.model_fields and not homes else hint
            faults[place] = UnknownKey(f"{name}: unknown key {place!r}; {hint}")
        elif place not in faults:  # a union has a problem for each of its members
            message = problem["msg"].removeprefix("Value error, ").replace("Field required", "it is missing; add it")
            message = "it should be a table" if problem["type"] == "model_type" else message.replace("Input", "it")
            given = "" if problem["type"] in ("missing", "value_error") else f" is {brief(problem['input'])}"
            faults[place] = ValueError(f"{name}: {place}{given}: {message}" if place else f"{name}: {message}")
        top, inner, *_ = (*problem["loc"], "", "")
        if inner and isinstance(part := raw.get(str(top)), dict):
            raw = raw | {str(top): {key: value for key, value in part.items() if key != inner}}
        else:
            raw = {key: value for key, value in raw.items() if key != top}
    try:
        return Config.model_validate(raw), list(faults.values())
    except pydantic.ValidationError:
        return None, list(faults.values())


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


def config_of_file(path: Path, notify: Notify) -> tuple[dict[str, Any], Opener]:
    """The content of a config, or else a config that names the model `path`; and how to read its files."""
    is_config = path.suffix.lower() == ".toml"
    path.stat()
    kind = "storm" if path.suffix.lower() in storm_programs.SUFFIXES else "csv"
    raw = read_toml(path, notify) if is_config else {"model": {kind: str(path)}}
    return raw, lambda name: read_bytes((path.parent if is_config else Path()) / name, MAX_TABLE_BYTES)
