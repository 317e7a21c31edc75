"""All that is missing or wrong in a command's input, at once. Nothing here imports torch, so the answer is prompt."""

import importlib.util
import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from .._core.extras import missing
from .._core.text import Faults, messages_of
from ..experiments.config import Config, Opener, salvaged
from ..experiments.sources import reading_of, table_of
from ..io.model_files import by_text, find_label
from ..io.rows import NO_DISCOUNT, Rows, examined
from .files import PICTURES, REPORTS, is_saved, note, raw_config
from .parser import CONFIG_KEYS

# A larger table takes longer to read than torch takes to load, so it is read just once, later.
_MAX_BYTES = 4 << 20


def check(options: Namespace) -> None:
    """Raises `Faults`."""
    if options.command not in ("run", "optimize", "plot"):
        return
    source: Path = options.source
    if options.command == "plot" and (
        source.is_dir() or source.name == "results.csv" or options.kind == "sweep" or is_saved(source)
    ):
        return
    policies = getattr(options, "policies", None) or [getattr(options, "policy", None)]
    faults, notes = _of_flags(options, len(policies)), list[str]()
    try:
        raw, opener = raw_config(options, policies[0], notes.append)
        config, errors = salvaged(raw, str(source))
        faults += [_by_flag(str(error), options) for error in errors]
        if config is not None:
            has_gamma = "gamma" in raw["model"]
            faults += _of_files(options, config, policies)
            faults += _of_table(options, config, opener, has_gamma, notes.append)
    except (OSError, ValueError, ImportError) as error:
        faults += messages_of(error)
    if faults:
        for remark in dict.fromkeys(notes):
            note(remark)
        raise Faults(faults)


def _by_flag(message: str, options: Namespace) -> str:
    """A fault of a key that a flag has set is the flag's."""
    for flag, key in CONFIG_KEYS.items():
        if getattr(options, flag, None) is not None:
            message = re.sub(
                rf"^{re.escape(f'{options.source}: {key}')}(\.\d+)? is ", f"--{flag.replace('_', '-')} is ", message
            )
    return message


def _of_flags(options: Namespace, policies: int) -> list[str]:
    faults, suffix = [], options.out and options.out.suffix.lower()
    suffixes = {"run": REPORTS, "plot": PICTURES}.get(options.command)
    if options.out and suffixes and suffix not in suffixes:
        faults.append(f"--out {options.out}: the name must end in one of {', '.join(suffixes)}")
    if suffix == ".xlsx" and importlib.util.find_spec("openpyxl") is None:
        faults.append(f"--out {options.out}: {missing('openpyxl', 'excel')}")
    if policies > 1 and (suffix == ".npz" or options.checkpoint):
        faults.append(
            "a saved result or a checkpoint holds one policy; give one --policy, or write another kind of file"
        )
    if found := re.match(
        r"\s*(?:var|value.?at.?risk)\b[\s:=(]*([^\s)]*)", getattr(options, "objective", "") or "", re.IGNORECASE
    ):
        faults.append(
            f"--objective {options.objective}: the value at risk is a quantile; write quantile:{found[1] or 0.05}"
        )
    return faults


def _of_files(options: Namespace, config: Config, policies: list[str | None]) -> list[str]:
    faults = [
        f"--policy {name}: No such file; give uniform, optimal or a file"
        for name in policies
        if name is not None and name not in ("uniform", "optimal") and not Path(name).exists()
    ]
    if (
        config.has_laws
        and options.command == "run"
        and (options.checkpoint or (options.out and options.out.suffix.lower() == ".npz"))
    ):
        faults.append("a saved result or a checkpoint holds one model, not draws; write another kind of file")
    return faults


def _of_table(
    options: Namespace, config: Config, opener: Opener, has_gamma: bool, notify: Callable[[str], None]
) -> list[str]:
    model, names = (
        config.model,
        {name: value for name, value in config.parameters.items() if not isinstance(value, str)},
    )
    if model.csv is None and model.edges is None:
        return []
    if model.csv is not None:
        path = (options.source.parent if options.source.suffix.lower() == ".toml" else Path()) / model.csv
        if not path.is_file() and path.exists() or path.stat().st_size > _MAX_BYTES:  # a pipe can be read only once
            return []
    try:
        table = table_of(model, opener, notify)
    except ValueError as error:
        return [*messages_of(error), *[NO_DISCOUNT] * (not has_gamma and "rate" not in str(error))]
    is_timed, faults = "rate" in table.columns, []
    if not has_gamma and not is_timed:
        faults.append(NO_DISCOUNT)
    if is_timed and model.step is None and (model.gamma not in (None, 1) or config.stop.horizon is not None):
        faults.append(
            f"{table.name} runs in continuous time, where a discount or a horizon needs a length of step; give step="
        )
    if len(names) == len(config.parameters):
        rows, found = examined(table, reading_of(model, names), notify)
        faults += found + _of_labels(options, config, rows)
    if not faults and not config.policy.minimize and re.match(r"(?i)costs?\b", table.headings.get("reward", "")):
        note(
            f"{table.name}: the column {table.headings['reward']!r} counts as a reward; --minimize makes its "
            f"highest totals the worst"
        )
    return faults


def _of_labels(options: Namespace, config: Config, rows: Rows) -> list[str]:
    faults, policy, ends = [], config.policy, set(rows.terminal)
    pairs = {pair for pair, weight in zip(zip(rows.state, rows.action), rows.weight) if weight != 0 and "" not in pair}
    choosers = [state for state, _ in pairs if state not in ends]
    has_policy = options.command == "optimize" or any(x is not None for x in (policy.kind, policy.file, policy.table))
    if not has_policy and len(set(choosers)) < len(choosers):
        faults.append(
            f"the model has {len({action for _, action in pairs})} actions, so it needs a policy; "
            "pass --policy uniform, optimal or a file (in a config: [policy])"
        )
    start, states = config.model.start, by_text(dict.fromkeys([*rows.state, *rows.next_state]))
    labels = start if isinstance(start, list | dict) else [] if start is None else [start]
    # A list with an entry for each state may be their probabilities.
    for label in labels if len(labels) != len(states) or isinstance(start, dict) else ():
        try:
            find_label(label, states, "state")
        except ValueError as error:
            faults.append(f"start: {error}")
    return faults
