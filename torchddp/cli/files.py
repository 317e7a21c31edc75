"""The files that a command reads and writes: its config under its flags, and its outputs."""

import sys
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .._core.extras import require
from .._core.files import atomic_writer
from ..experiments.config import Config, Opener, read_toml, validated, with_value
from ..io.tables import MAX_TABLE_BYTES, read_bytes
from ..model import storm_programs
from .parser import CONFIG_KEYS

PICTURES = (".png", ".svg", ".pdf")


def note(message: str) -> None:
    print(f"note: {message}", file=sys.stderr)


def with_flags(raw: dict[str, Any], options: Namespace) -> dict[str, Any]:
    for flag, key in CONFIG_KEYS.items():
        if getattr(options, flag, None) is not None:
            raw = with_value(raw, key, getattr(options, flag))
    return raw


def check_output(path: Path, suffixes: Collection[str], *inputs: Path | None) -> None:
    """Before the work, so that none is lost."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"--out {path}: the name must end in one of {', '.join(suffixes)}")
    if path.is_dir() or any(other and other.resolve() == path.resolve() for other in inputs):
        raise ValueError(f"--out {path} is a folder, or an input of this run; choose another name")
    path.parent.mkdir(parents=True, exist_ok=True)


def config_of(options: Namespace, suffixes: Collection[str]) -> tuple[Config, Opener]:
    source: Path = options.source
    is_config, policy, method = (
        source.suffix.lower() == ".toml",
        getattr(options, "policy", None),
        getattr(options, "method", None),
    )
    folder, kind = (
        source.parent if is_config else Path(),
        "storm" if source.suffix.lower() in storm_programs.SUFFIXES else "csv",
    )
    if not is_config:
        source.stat()
    raw = read_toml(source, note) if is_config else {"model": {kind: str(source)}}
    if raw.pop("sweep", None) is not None:
        note("[sweep] is left out; `torchddp sweep` runs it")
    if policy is not None:
        kept = {key: value for key, value in raw.get("policy", {}).items() if key == "minimize"}
        is_kind = policy in ("uniform", "optimal")
        raw["policy"] = kept | (
            {"kind": policy} if is_kind else {"file": str(Path(policy).absolute()) if is_config else policy}
        )
    if method is not None and isinstance(raw.get("method"), dict):
        is_same = str(raw["method"].get("name", "auto")).lower() == method
        raw["method"] = {key: value for key, value in raw["method"].items() if is_same or key in ("size", "theta")}
    config = validated(with_flags(raw, options), str(source))
    if options.out is not None:
        files = (folder / name for name in (config.model.csv, config.model.storm, config.policy.file) if name)
        check_output(options.out, suffixes, source, getattr(options, "checkpoint", None), *files)
    return config, lambda name: read_bytes(folder / name, MAX_TABLE_BYTES)


def save_figure(figure: Any, path: Path) -> None:
    with atomic_writer(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    require("matplotlib.pyplot", "plot").close(figure)
