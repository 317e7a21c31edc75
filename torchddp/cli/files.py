"""The files that a command reads and writes: its config under its flags, and its outputs.

Nothing here imports torch.
"""

import sys
import zipfile
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .._core.extras import require
from .._core.files import atomic_writer
from ..experiments.config import Config, Opener, config_of_file, validated, with_value
from ..io.tables import Notify
from ..io.wording import in_flags
from .parser import CONFIG_KEYS

REPORTS = (".html", ".xlsx", ".csv", ".json", ".npz")
PICTURES = (".png", ".svg", ".pdf")


def note(message: str) -> None:
    print(f"note: {in_flags(message)}", file=sys.stderr)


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


def is_saved(source: Path) -> bool:
    if source.suffix.lower() == ".npz" or not zipfile.is_zipfile(source):
        return source.suffix.lower() == ".npz"
    with zipfile.ZipFile(source) as archive:
        return "header.npy" in archive.namelist()


def raw_config(options: Namespace, policy: str | None, notify: Notify) -> tuple[dict[str, Any], Opener]:
    """Under the flags, with `policy` as --policy."""
    raw, opener = config_of_file(options.source, notify)
    is_config, method = options.source.suffix.lower() == ".toml", getattr(options, "method", None)
    if raw.pop("sweep", None) is not None:
        notify("[sweep] is left out; `torchddp sweep` runs it")
    if policy is not None:
        kept = {key: value for key, value in raw.get("policy", {}).items() if key == "minimize"}
        is_kind = policy in ("uniform", "optimal")
        raw["policy"] = kept | (
            {"kind": policy} if is_kind else {"file": str(Path(policy).absolute()) if is_config else policy}
        )
    if method is not None and isinstance(raw.get("method"), dict):
        is_same = str(raw["method"].get("name", "auto")).lower() == method
        raw["method"] = {key: value for key, value in raw["method"].items() if is_same or key in ("size", "theta")}
    return with_flags(raw, options), opener


def config_of(
    options: Namespace, suffixes: Collection[str], policy: str | None = None, notify: Notify = note
) -> tuple[Config, Opener]:
    source: Path = options.source
    raw, opener = raw_config(options, policy or getattr(options, "policy", None), notify)
    config, folder = validated(raw, str(source)), source.parent if source.suffix.lower() == ".toml" else Path()
    if options.out is not None:
        files = (folder / name for name in (config.model.csv, config.model.storm, config.policy.file) if name)
        check_output(options.out, suffixes, source, getattr(options, "checkpoint", None), *files)
    return config, opener


def save_figure(figure: Any, path: Path) -> None:
    with atomic_writer(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    require("matplotlib.pyplot", "plot").close(figure)
