"""A DataFrame as a model's table, or as a log of steps. It has the headings that a file may have."""

from collections.abc import Hashable, Iterable
from typing import Any

from .._core.text import brief
from .._core.warnings import note
from ..model.mdp import MDP
from .model_files import Source, model_table
from .models import build_model
from .rows import Reading
from .tables import is_step_heading, meanings
from .wording import in_python_words

_EDGE = ("state", "action", "nextstate", "probability", "reward", "done")
# The headings of a log's columns, the surest first.
_LOGGED = {
    "state": "state states obs observation observations",
    "action": "action actions act acts treatment intervention choice arm move control decisions",
    "nextstate": "nextstate nextstates nextobs nextobservation nextobservations obsnext newobs statenext sprime",
    "reward": "reward rew rews",
    "done": "done dones isdone terminals isterminal isterminated terminateds termination terminations episodedone",
}


def _columns(frame: Any) -> list[tuple[str, Any]]:
    """Each column after its meaning, with the named parts of the index."""
    names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(names) if names else frame
    keys = meanings([str(heading) for heading in frame.columns], {})
    return [(key, frame.iloc[:, position]) for position, key in enumerate(keys)]


def _is_matrix(frame: Any) -> bool:
    """Without headings, five or six columns may also be edges, whose fourth is a probability."""
    kinds = {kind.kind for kind in frame.dtypes}
    if frame.shape[0] != frame.shape[1] or not kinds <= set("fiu"):
        return False
    sums, fourth = frame.sum(axis=1), frame.iloc[:, 3]
    is_whole = any(((sums == 0) | ((sums / whole - 1).abs() <= 0.02)).all() for whole in (1, 100))
    is_generator = ((sums.abs() <= 1e-9) & (frame.to_numpy().diagonal() <= 0)).all()
    return kinds == {"f"} or ((is_whole or is_generator) and not ((fourth > 0) & (fourth <= 1)).all())


def model_of_frame(frame: Any, gamma: object, terminal: Iterable[Hashable], normalize: bool) -> MDP:
    columns, ends = dict(reversed(_columns(frame))), [terminal] if isinstance(terminal, str) else list(terminal)
    if list(frame.columns) in (list(range(5)), list(range(6))) and not _is_matrix(frame):
        return MDP.from_table(frame.itertuples(index=False), gamma, terminal=ends, normalize=normalize)
    if "reward" in columns and any(hasattr(cell, "cdf") for cell in columns["reward"]):
        return _with_laws(columns, gamma, ends, normalize)
    is_list = {"state", "nextstate"} <= set(columns)
    has_index = any(name is not None and name not in frame.columns for name in frame.index.names)
    is_numbered = frame.index.tolist() == list(range(len(frame))) and not has_index
    if not is_list and is_numbered and frame.shape[0] == frame.shape[1] and "0" not in map(str, frame.columns):
        frame, is_numbered = frame.set_axis(frame.columns), False
    source = Source(
        "the DataFrame",
        frame.to_csv(index=has_index if is_list else not is_numbered or "0" in map(str, frame.columns)).encode(),
    )

    def notify(message: str) -> None:
        note(in_python_words(message))

    try:
        mdp = build_model(model_table(source, notify), gamma, None, Reading(".", ends, {}, normalize), notify)
    except ValueError as error:
        raise ValueError(in_python_words(str(error))) from None
    # Labels went through text, and are given back as they came.
    states = [*columns["state"], *columns["nextstate"]] if is_list else [*frame.columns, *frame.index]
    for labels, given in ((mdp.states, states), (mdp.actions, columns.get("action", ()))):
        own = {str(label).strip(): label for label in dict.fromkeys(given)}
        labels[:] = [own.get(str(label), label) for label in labels]
    return mdp


def _with_laws(columns: dict[str, Any], gamma: object, terminal: Iterable[Hashable], normalize: bool) -> MDP:
    if missing := [key for key in _EDGE if key not in (*columns, "action", "done")]:
        raise ValueError(f"the DataFrame has no column {missing[0].replace('next', 'next_')!r}; add it")
    for key in set(columns) - set(_EDGE):
        if is_step_heading(key):
            raise ValueError(
                f"the DataFrame has the column {columns[key].name!r}, whose steps would be averaged; drop it"
            )
        note(f"the DataFrame: the column {columns[key].name!r} is ignored")
    cells = (columns[key].tolist() if key in columns else [0] * len(columns["state"]) for key in _EDGE)
    return MDP.from_table(zip(*cells), gamma, terminal=terminal, normalize=normalize)


def log_of_frame(frame: Any) -> list[Any]:
    """The columns state, action, next_state, reward and done. A log may lack the second and the last."""
    found, columns = _columns(frame), dict[str, Any]()
    for meaning, spellings in _LOGGED.items():
        if fitting := [cells for spelling in spellings.split() for key, cells in found if key == spelling]:
            columns[meaning] = fitting[0]
    if missing := [key.replace("next", "next_") for key in ("state", "nextstate", "reward") if key not in columns]:
        raise ValueError(
            f"the DataFrame has no column {missing[0]!r}, but {brief(list(frame.columns))}; rename one, or pass "
            f"the columns one by one"
        )
    if ignored := [cells.name for _, cells in found if not any(cells is used for used in columns.values())]:
        lacking = " or ".join(repr(key) for key in ("action", "done") if key not in columns)
        note(
            f"the DataFrame: these columns are ignored: {', '.join(map(repr, ignored))}"
            + (f"; rename one that means {lacking}" if lacking else "")
        )
    return [columns.get(key) for key in _LOGGED]
