"""The rows of a model's table, parsed and checked, with all its faults at once. Nothing here imports torch."""

import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from .._core.text import Faults, brief
from ..model.sums import Sums, are_alike, plainly
from .model_files import by_text, decimal_of, find_label, label_text, labels_of, parsed
from .numbers import currencies_of, parse_number, share_of
from .reward_syntax import Value, parse_law
from .steps import step_column, step_rows
from .tables import Notify, Table, is_step_heading, parse_flag

T = TypeVar("T")
NO_DISCOUNT = "the discount is missing; give gamma=, which is 1 for none"
_NUMBER_COLUMNS = ("probability", "rate", "reward_rate", "reward")
_MAX_SHOWN, _MAX_COMPARED = 10, 2000


@dataclass(frozen=True)
class Reading:
    """What the user has said about a table's content."""

    decimal: str | None = None
    terminal: Sequence[object] = ()
    #: Numbers that cells may name.
    names: Mapping[str, float] = field(default_factory=dict)
    normalize: bool = False


@dataclass
class Rows:
    """One entry an edge. In continuous time `weight` is a rate and `reward` a lump; else `reward_rate` is None."""

    table: Table
    state: list[Hashable]
    action: list[Hashable]
    next_state: list[Hashable]
    weight: np.ndarray
    reward: list[Value]
    reward_rate: np.ndarray | None
    done: list[bool]
    terminal: list[Hashable]
    #: The rows of each step, if the transitions change with it.
    steps: list[list[int]] = field(default_factory=list)

    def only(self, rows: list[int]) -> "Rows":
        """Without their rewards."""
        state, action, later = ([column[row] for row in rows] for column in (self.state, self.action, self.next_state))
        terminal, done = list({*state, *later}.intersection(self.terminal)), [self.done[row] for row in rows]
        return Rows(self.table.only(rows), state, action, later, self.weight[rows], [], None, done, terminal)


def read_rows(table: Table, reading: Reading, notify: Notify) -> Rows:
    """Raises `Faults`."""
    rows, faults = examined(table, reading, notify)
    if faults:
        raise Faults(faults)
    return rows


def examined(table: Table, reading: Reading, notify: Notify) -> tuple[Rows, list[str]]:
    """The rows, as far as they can be read, and their faults."""
    faults: list[str] = []
    count, is_timed, names = len(table.lines), "rate" in table.columns, reading.names
    decimal, weight_column = decimal_of(table, reading.decimal, *_NUMBER_COLUMNS), "rate" if is_timed else "probability"

    def number(cell: str) -> float:
        value = parse_law(cell, decimal, names) if any(name in cell for name in names) else parse_number(cell, decimal)
        if not isinstance(value, float):
            raise ValueError("it must be a number, not a law")
        return value

    def weight_of(cell: str) -> float:
        if not -1e-12 < (value := number(cell)) < math.inf:
            raise ValueError(
                f"the {weight_column} is {value:g}; it must be {'0 or more' if is_timed else 'from 0 to 1'}"
            )
        return max(value, 0.0)

    def column(name: str, parse: Callable[[str], T], default: T, unread: T) -> list[T]:
        return parsed(table, name, parse, faults, unread) if name in table.columns else [default] * count

    filled = _filled_down(table)
    table = table.with_columns(filled[1])
    state, next_state = labels_of(table, "state", "next_state", faults=faults)
    action = labels_of(table, "action", faults=faults)[0] if "action" in table.columns else [0] * count
    has_labels = not faults
    weights = column(weight_column, weight_of, 0.0, math.nan)
    reward: list[Value] = column(
        "reward", lambda cell: parse_law(cell, decimal, names) if cell.strip() or not is_timed else 0.0, 0.0, 0.0
    )
    done = column("done", parse_flag, False, True)
    paid = column("reward_rate", lambda cell: number(cell) if cell.strip() else math.nan, math.nan, math.nan)
    faults += _mixed_currencies(table)
    rows = Rows(table, state, action, next_state, np.array(weights), reward, None, done, [])
    heading = step_column(table, weights)
    for other in filter(is_step_heading, table.ignored):
        if other != heading:
            notify(f"{table.name}: the column {other!r} is ignored")
    if heading is not None and is_timed:
        faults.append(f"{table.name}: the rates change with the column {heading!r}; give probabilities for each step")
    elif has_labels:
        known = by_text(dict.fromkeys(chain(state, next_state))) if reading.terminal else {}
        for label in reading.terminal:
            try:
                rows.terminal.append(find_label(label, known, "state"))
            except ValueError as error:
                faults.append(f"terminal: {error}")
        twice = _spellings(table, "state", "next_state") if isinstance(state[0], str) else ""
        twice = twice or (_spellings(table, "action") if isinstance(action[0], str) else "")
        if heading is not None:
            found = _check_steps(rows, heading, reading.normalize, notify)
        elif is_timed:
            found = _check_rates(rows, paid, notify)
        else:
            found = _check_probabilities(rows, reading.normalize, notify)
        if filled[0] and found:
            found.append(f"{filled[0]}: the cell is empty, and was read as the one above it")
        elif filled[0]:
            notify(f"{filled[0]}: empty cells such as this one are read as the one above")
        if twice and found:
            found[0] += f". Note that {twice}"
        elif twice and is_timed:  # no sum would show the slip
            found.append(f"{twice}, and if not, less alike")
        elif twice:
            notify(twice)
        faults += found
    return rows, faults


def _check_steps(rows: Rows, heading: str, normalize: bool, notify: Notify) -> list[str]:
    """Also fills in the rows of each step."""
    steps, name, notes, faults = step_rows(rows.table, heading), rows.table.name, list[str](), list[str]()
    rows.steps, pairs = list(steps.values()), list(zip(rows.state, rows.action))
    live = dict.fromkeys(pair for pair in pairs if pair[0] not in rows.terminal)
    for step, own in steps.items():
        part, listed = rows.only(own), {pairs[row] for row in own}
        lacking = [f"{name} has no row for state {x!r}, action {y!r}; add it" for x, y in live if (x, y) not in listed]
        faults += [f"{heading} {step!r}: {x}" for x in lacking or _check_probabilities(part, normalize, notes.append)]
        rows.weight[own] = part.weight
    first, *_, last = steps
    notify(f"{name}: each of the {len(steps)} values in the column {heading!r} is one step, from {first!r} to {last!r}")
    for remark in dict.fromkeys(notes):
        notify(remark)
    return faults[:_MAX_SHOWN] + _more(len(faults), "faults are in other steps")


def _filled_down(table: Table) -> tuple[str, dict[str, list[str]]]:
    """Merged cells are saved as one label with empty cells under it. Returns the first such place, and the columns."""
    place = ""
    columns: dict[str, list[str]] = {name: table.columns[name] for name in ("state", "action") if name in table.columns}
    for name, cells in columns.items():
        if all(cell.strip() for cell in set(cells)):
            continue
        cells = columns[name] = list(cells)
        for row in range(1, len(cells)):
            is_same_block = name == "state" or columns["state"][row] == columns["state"][row - 1]
            if not cells[row].strip() and is_same_block and cells[row - 1].strip():
                cells[row], place = cells[row - 1], place or f"{table.place(row)}, {name}"
    return place, columns


def _mixed_currencies(table: Table) -> list[str]:
    cells = chain(*(dict.fromkeys(table.columns.get(name, ())) for name in ("reward", "reward_rate")))
    amounts = list(currencies_of(cells).values())
    return [f"{table.name} has {amounts[0]!r} and {amounts[1]!r}; use one currency"] if len(amounts) > 1 else []


def _spellings(table: Table, *columns: str) -> str:
    """For a message: a label that the table seems to spell in two ways."""
    seen: dict[str, str] = {}
    cells = list(chain.from_iterable(zip(*(table.columns[column] for column in columns))))
    for cell in dict.fromkeys(cells):
        text = label_text(cell)
        if label_text(seen.setdefault(key := plainly(text), cell)) != text:
            both = (f"{label_text(x)!r} ({table.place(cells.index(x) // len(columns))})" for x in (seen[key], cell))
            return f"{' and '.join(both)} count as different labels; if they are one, spell them alike"
    return ""


def _sums(rows: Rows) -> Sums:
    """Without the probabilities of terminal states."""
    states, actions = (
        {label: index for index, label in enumerate(dict.fromkeys(labels))}
        for labels in (chain(rows.state, rows.next_state), rows.action)
    )
    state, action, later = (
        np.fromiter(map(index.__getitem__, labels), np.int64)
        for index, labels in ((states, rows.state), (actions, rows.action), (states, rows.next_state))
    )
    weight = np.where(np.isin(state, [states[label] for label in rows.terminal]), 0.0, rows.weight)
    return Sums(list(states), list(actions), state, action, later, weight, rows.table.ignored)


def _check_probabilities(rows: Rows, normalize: bool, notify: Notify) -> list[str]:
    """Also turns per cent into fractions."""
    table, sums = rows.table, _sums(rows)
    if len(sums.wrong) and (fractions := _as_fractions(rows, sums)) is not None:
        if "%" not in table.headings.get("probability", ""):
            notify(f"{table.name}: the probabilities sum to 100, and are read as per cent")
        rows.weight = fractions
        sums = _sums(rows)
    faults = []
    if not normalize:
        faults = [
            f"{table.place(edge, whole_row=True)}: {sums.place(edge)}: probabilities sum to "
            f"{sums.totals[edge]:.7g}; {sums.mend(edge)}"
            for edge in sums.wrong[:_MAX_SHOWN].tolist()
        ]
        faults += _more(len(sums.wrong), "sums are wrong")
    elif len(sums.wrong) and (heading := sums.splitting_column(int(sums.wrong[0]))) is not None:
        notify(f"{table.name}: rescaling averages over the values in the column {heading!r}")
    ends = _dead_ends(rows, sums)
    faults += [
        f"{table.place(edge)}: state {rows.next_state[edge]!r} has no transitions out of it; "
        f"{_twin(rows.next_state[edge], rows.state) or 'add them'}, list it under terminal=, or mark the "
        f"edges into it as done"
        for edge in ends[:_MAX_SHOWN]
    ]
    return faults + _more(len(ends), "states have no transitions")


def _as_fractions(rows: Rows, sums: Sums) -> np.ndarray | None:
    """The probabilities, if the heading or most sums say that they are in per cent. A cell's own sign has been read."""
    scale = np.where(["%" in cell for cell in rows.table.columns["probability"]], 1, 100)
    totals = Sums(sums.states, sums.actions, sums.state, sums.action, sums.next_state, sums.prob / scale).totals
    slack = 0.9 if "%" in rows.table.headings.get("probability", "") else 0.02
    return rows.weight / scale if (np.abs(totals[totals > 0] - 1) <= slack).mean() >= 0.5 else None


def _more(count: int, what: str) -> list[str]:
    return [f"and {count - _MAX_SHOWN} more {what}"] if count > _MAX_SHOWN else []


def _dead_ends(rows: Rows, sums: Sums) -> list[int]:
    """The first edge into each state that has no way out, and is not meant as an end."""
    is_used = sums.prob != 0
    is_left = np.bincount(sums.state, is_used, len(sums.states)) > 0
    edges = np.flatnonzero(is_used & ~is_left[sums.next_state] & ~np.array(rows.done))
    edges, ends = np.sort(edges[np.unique(sums.next_state[edges], return_index=True)[1]]), set(rows.terminal)
    return [edge for edge in edges.tolist() if rows.next_state[edge] not in ends]


def _twin(label: Hashable, known: Sequence[Hashable]) -> str:
    close = [
        other for other in list(dict.fromkeys(known))[:_MAX_COMPARED] if other != label and are_alike(label, other)
    ]
    return f"if it is {close[0]!r}, spell them alike; or else add them" if close else ""


def _check_rates(rows: Rows, paid: list[float], notify: Notify) -> list[str]:
    """Also gives each edge its state's rate of reward, which `paid` has in at least one of its rows, or else is NaN."""
    table, faults = rows.table, []
    if (share := share_of(table.headings.get("rate", ""))) > 1:
        rows.weight = rows.weight / np.where(["%" in cell for cell in table.columns["rate"]], 1, share)
        notify(f"{table.name}: as their heading says, the rates are per {share:,}, so 1 is read as {1 / share:g}")
    given: dict[Any, int] = {}
    for row, pair in enumerate(zip(rows.state, rows.action)):
        if not math.isnan(paid[row]) and paid[given.setdefault(pair, row)] != paid[row]:
            faults.append(
                f"{table.place(row)}: state {pair[0]!r} has the reward_rate {paid[row]:g} here and "
                f"{paid[given[pair]]:g} "
                "above; it is paid while in the state, so give one, and put a jump's own lump under reward"
            )
    default = float(not {"reward", "reward_rate"} & set(table.columns))
    rows.reward_rate = np.array(
        [paid[given[pair]] if pair in given else default for pair in zip(rows.state, rows.action)]
    )
    if "reward" in table.columns and "reward_rate" not in table.columns:
        notify(
            f"{table.name}: a reward is paid once, on its jump; for one by unit of time, head the column reward_rate"
        )
    for edge in _dead_ends(rows, _sums(rows))[:_MAX_SHOWN]:
        if twin := re.match(r"if it is .*, spell them alike", _twin(rows.next_state[edge], rows.state)):
            notify(
                f"{table.place(edge)}: state {brief(rows.next_state[edge])} has no exits, and ends "
                f"the return; {twin[0]}"
            )
    return faults[:_MAX_SHOWN]
