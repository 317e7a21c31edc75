"""A square matrix with labels on both sides, as a table with a row for each edge. Nothing here imports torch."""

import contextlib
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from .._core.text import brief
from ..model.sums import SUM_TOLERANCE, plainly
from .numbers import decimal_marks, parse_number
from .tables import DELIMITERS, MAX_TITLE_LINES, TOTAL, Notify, Table, cell_fault, is_step_heading, meanings, rows_of

_NOTHING = ("", "-", "–", "—", ".")
# The labels may stand this far from the left edge, and are sought in this many rows under a heading.
_MAX_INDENT, _LOOKED_AT = 4, 20
# A title may also state other rates and percentages than the matrix's own.
_ASIDE = re.compile(r"(?i)\b(rates? of )?(discount(ing)?|interest|inflation|exchange|tax)\b((?!, )[^\n;])*|\d\s*%")
_SUMS = re.compile(r"(?i)((row|col(umn)?|prob\w*|of|the|check|totals?|sums?)[\W_]*)+")
_REWARDS = re.compile(
    r"(?i)\b(rewards?|costs?|utilit(y|ies)|[qd]alys?|profits?|payoffs?|revenues?|income|fees?|prices?|values?)\b"
)
# Rounded probabilities miss their sum by up to this share.
_ROUNDING = 0.011
_Row = tuple[int, list[str]]


@dataclass
class MatrixTable(Table):
    def place(self, row: int, whole_row: bool = False) -> str:
        return super().place(row) + ("" if whole_row else f", under {self.columns['next_state'][row].strip()!r}")


@dataclass
class _Layout:
    """Where a matrix stands. Columns go by position."""

    delimiter: str
    line: int
    header: list[str]
    labels: int
    #: All the text up to the labels' heading, which may say what the numbers are.
    caption: str
    states: list[int] = field(default_factory=list)


def _number(cell: str, decimal: str = ".") -> float:
    """NaN for anything else."""
    with contextlib.suppress(ValueError):
        return 0.0 if cell.strip() in _NOTHING else parse_number(cell, decimal)
    return math.nan


def _key(cell: str) -> str:
    return re.sub(r"(?<=\d)[.,]0{1,2}$", "", plainly(cell))


def _layouts(text: str, name: str) -> Iterator[_Layout]:
    """Lines whose headings are the labels of the rows under them."""
    for delimiter in DELIMITERS:
        rows: list[_Row] = []
        with contextlib.suppress(ValueError):
            rows.extend(islice(rows_of(text, name, -1, delimiter), MAX_TITLE_LINES + _LOOKED_AT))
        rows = [row for row in rows if "".join(row[1]).strip()]
        for at, (line, header) in enumerate(rows[:MAX_TITLE_LINES]):
            below = [cells for _, cells in rows[at + 1 : at + 1 + _LOOKED_AT]]
            if below and len(below[0]) == len(header) + 1 and _key(header[0]) == _key(below[0][0]):
                header = ["", *header]  # R writes no corner
            for column in range(min(_MAX_INDENT, len(header) - 1)):
                tops = {_key(cell): index for index, cell in enumerate(header) if index > column and cell.strip()}
                own = [cells for cells in below if len(cells) > column + 1 and cells[column].strip()]
                shared = {_key(cells[column]) for cells in own} & set(tops)
                is_enough = len(shared) > 1 or any(math.isnan(_number(key)) for key in shared)
                body = [cells[tops[key]] for cells in own[:2] for key in shared if tops[key] < len(cells)]
                has_numbers = any(re.search(r"\d", cell) and _key(cell) != _key(header[column]) for cell in body)
                is_numeric = not any(_key(cell) in tops and math.isnan(_number(cell)) for cell in body)
                if (
                    is_enough
                    and has_numbers
                    and is_numeric
                    and (not header[column].strip() or math.isnan(_number(header[column])))
                ):
                    above = [cell for _, cells in rows[:at] for cell in cells]
                    caption, first = "\n".join([*above, *header[: column + 1]]), min(tops[key] for key in shared)
                    # A list of the states may stand to the left, with a gap before the matrix's own labels.
                    own_labels = [at for at in range(column + 2, first) if _lists(at, below, shared)]
                    is_apart = own_labels and _has_gap(header, below, column, own_labels[-1])
                    yield _Layout(delimiter, line, header, own_labels[-1] if is_apart else column, caption)


def _is_sums(label: str) -> bool:
    is_plain = len(label) < 40 and _SUMS.fullmatch(label) and re.search(r"(?i)check|total|sum", label)
    return bool(is_plain or TOTAL.fullmatch(label))


def _lists(at: int, rows: Sequence[Sequence[str]], states: Collection[str]) -> bool:
    """True if most cells of a column are among the `states`, as `_key` gives them."""
    cells = [_key(row[at]) for row in rows if at < len(row) and row[at].strip()]
    return 2 * sum(cell in states for cell in cells) > len(cells)


def _has_gap(header: Sequence[str], rows: Sequence[Sequence[str]], one: int, other: int) -> bool:
    """True if an empty column parts the two."""
    between = range(min(one, other) + 1, max(one, other))
    return any(not any("".join(row[at : at + 1]).strip() for row in (header, *rows)) for at in between)


def read_matrix(text: str, name: str, notify: Notify, names: Mapping[str, str]) -> Table | None:
    """None if `text` holds no matrix."""
    if (layout := next(_layouts(text, name), None)) is None:
        return None
    header, own = layout.header, {plainly(heading) for heading in names.values()}
    # Here A and R are states, not short for action and reward.
    keys = meanings([cell if len(cell.strip()) > 1 or plainly(cell) in own else "" for cell in header], names)
    if fault := next(filter(None, map(cell_fault, header)), None):
        raise ValueError(f"{name}, line {layout.line}: {fault}")
    everything = [cells for _, cells in rows_of(text, name, layout.line - 1, layout.delimiter)]
    rows, reward_rows = _body(text, name, layout, names, notify)
    _spell_as_rows(layout, rows)
    labels = {cells[layout.labels].strip() for _, cells in rows}
    others = [at for at, cell in enumerate(header) if cell.strip() and at != layout.labels]
    layout.states = [at for at in others if at > layout.labels and header[at].strip() in labels]
    others = [at for at in others if at not in layout.states and not TOTAL.fullmatch(header[at].strip())]
    carried = [at for at in others if keys[at] == "action" or is_step_heading(header[at])]
    rewards = [at for at in others if keys[at] in ("reward", "rewardrate")]
    lists = _lists_beside(name, layout, [row for row in everything if row != header], keys, carried + rewards)
    others = [at for at in others if at not in carried + rewards + lists]
    # These cannot be states.
    aside = [at for at in others if at < layout.labels or (at < layout.states[0] and _REWARDS.search(header[at]))]
    sums = [at for at in others if _is_sums(header[at].strip())]
    others = [at for at in others if at not in aside]
    reward_row = _reward_row(reward_rows, layout, name, own, [header[at] for at in rewards], notify)
    for at in rewards if reward_row else ():
        notify(f"{name}: the column {header[at].strip()!r} is ignored")
    rewards = [] if reward_row else rewards
    decimal = "," if decimal_marks(cell for _, cells in rows for cell in cells[layout.labels + 1 :]) == {","} else "."
    is_timed = _has_rates(layout, rows, others, decimal, lambda remark: notify(f"{name}: {remark}"))
    others = [at for at in others if not (is_timed and at in sums)]
    if others and is_timed and not any(_diagonal(layout, rows, decimal)):
        raise ValueError(
            f"{name}: the column {header[others[0]].strip()!r} has no row; if it is a state, give it an empty one, "
            "or else remove it or name it with --columns reward=HEADING"
        )
    others = [at for at in _without_states(others, layout, rows, decimal) if at not in sums]
    others = [at for at in aside if _REWARDS.search(header[at])] + others
    if lost := [names[key] for key in ("reward", "reward_rate") if key in names and not rewards and not reward_row]:
        raise ValueError(
            f"{name}, line {layout.line}: no column is headed {lost[0]!r}; the headings are {brief(header)}"
        )
    if len(rewards or others) > 1 and not reward_row:
        choices = [header[at].strip() for at in rewards or others]
        raise ValueError(f"{name} has the columns {choices} beside its matrix; name one with --columns reward=HEADING")
    if others and not rewards and not reward_row:
        rewards, others = others, []
        is_sum = map(math.isclose, _totals(rows, rewards, decimal), _totals(rows, layout.states, decimal))
        if all(is_sum) and not _REWARDS.search(header[rewards[0]]):
            raise ValueError(
                f"{name}: the column {header[rewards[0]].strip()!r} has each row's sum; remove it, "
                "or name it with --columns reward=HEADING"
            )
        notify(f"{name}: the column {header[rewards[0]].strip()!r} is read as the reward")
    for at in sorted({*aside, *others} - {*rewards}):
        notify(f"{name}: the column {header[at].strip()!r} is ignored")
    _fill_and_check(rows, carried, layout, name)
    by_state = {header[at].strip(): reward_row[at] for at in layout.states} if reward_row else None
    paid = [
        cells[rewards[0]] if rewards else None if by_state is None else by_state.get(cells[layout.labels].strip(), "")
        for _, cells in rows
    ]
    if rewards and (listed := _list_of(rewards[0], lists, layout, everything)) is not None:
        paid = _looked_up(name, layout, rows, everything, listed, rewards[0])
    further = {at: "action" if keys[at] == "action" else "" for at in carried}
    table = _edges(name, layout, rows, paid, further, decimal, is_timed)
    if "reward" in table.columns and paid[0] is None:
        notify(f"{name} has no rewards, so the return counts the steps until a state that is never left")
    table.headings = {"reward": header[rewards[0]].strip()} if rewards else {}
    title = _ASIDE.sub("", layout.caption)
    table.headings |= {"rate": title} if is_timed else {"probability": "%" * ("%" in title)}
    return table


def _lists_beside(
    name: str, layout: _Layout, rows: Sequence[list[str]], keys: Sequence[str], taken: Collection[int]
) -> list[int]:
    """The columns that name the states once more, as the start of a list of their own."""
    header, states = layout.header, {_key(layout.header[at]) for at in layout.states}
    has_words = all(math.isnan(_number(state)) for state in states)
    found = [
        at
        for at, heading in enumerate(header)
        if at not in (layout.labels, *layout.states, *taken) and _lists(at, rows, states)
        if keys[at] == "state"
        or (has_words and not heading.strip())
        or (_has_gap(header, rows, layout.labels, at) and (has_words or "".join(header[at + 1 : at + 2]).strip()))
    ]
    if found and _has_gap(header, rows, layout.labels, layout.states[0]):
        for at in (at for at in found if not _has_gap(header, rows, at, layout.states[0])):
            if any(row[at].strip() != row[layout.labels].strip() for row in rows if at < len(row)):
                raise ValueError(f"{name}: two columns list the states; put the matrix's own labels just left of it")
    return found


def _list_of(reward: int, lists: Sequence[int], layout: _Layout, rows: Sequence[list[str]]) -> int | None:
    """The one of the `lists` that the column `reward` belongs to. None if it goes with the rows of the matrix."""
    nearest = min(
        (layout.labels, *lists),
        key=lambda at: (_has_gap(layout.header, rows, at, reward), at > reward, abs(at - reward)),
    )
    return None if nearest == layout.labels else nearest


def _looked_up(
    name: str, layout: _Layout, rows: Sequence[_Row], everything: Sequence[list[str]], listed: int, reward: int
) -> list[str | None]:
    """Each row's reward, from a list that has the states in the column `listed`."""
    if all(cells[listed].strip() == cells[layout.labels].strip() for _, cells in rows):
        return [cells[reward] for _, cells in rows]
    labels = {cells[layout.labels].strip() for _, cells in rows}
    spelled, amounts, heading = {_key(x): x for x in labels}, dict[str, str](), layout.header[reward].strip()
    for cells in everything:
        label, amount = ("".join(cells[at : at + 1]).strip() for at in (listed, reward))
        label = label if label in labels else spelled.get(_key(label), "")
        if label and amounts.setdefault(label, amount) != amount:
            raise ValueError(f"{name}: the list of {heading!r} beside the matrix has {label!r} twice; keep one")
    for line, cells in rows:
        is_left = any(_number(cells[at]) != 0 for at in layout.states)
        if is_left and (label := cells[layout.labels].strip()) not in amounts:
            raise ValueError(f"{name}, line {line}: the list of {heading!r} beside the matrix lacks {label!r}; add it")
    return [amounts.get(cells[layout.labels].strip(), "") for _, cells in rows]


def _reward_row(
    rows: Sequence[_Row], layout: _Layout, name: str, named: Collection[str], columns: Sequence[str], notify: Notify
) -> list[str] | None:
    """Of the `rows` that may hold rewards, the one to take. None if one of the headings `columns` is as sure."""

    def doubt(label: str) -> int:
        return 0 if plainly(label) in named else 1 if meanings([label], {}) in (["reward"], ["rewardrate"]) else 2

    labels = [cells[layout.labels].strip() for _, cells in rows]
    least = min(map(doubt, (*labels, *columns)), default=0)
    best = [] if least in map(doubt, columns) else [at for at, label in enumerate(labels) if doubt(label) == least]
    if len(best) > 1:
        choices = [labels[at] for at in best]
        raise ValueError(f"{name} has the rows {choices} under its matrix; name one with --columns reward=HEADING")
    for at, label in enumerate(labels):
        if at not in best or least == 2:
            notify(f"{name}: the row {label!r} is {'read as the reward' if at in best else 'ignored'}")
    return rows[best[0]][1] if best else None


def _body(
    text: str, name: str, layout: _Layout, names: Mapping[str, str], notify: Notify
) -> tuple[list[_Row], list[_Row]]:
    """The rows of the states, and those that may hold rewards."""
    rows, reward_rows, width = list[_Row](), list[_Row](), len(layout.header)
    tops = {_key(cell) for cell in layout.header[layout.labels + 1 :] if cell.strip()}
    for line, cells in rows_of(text, name, layout.line - 1, layout.delimiter):
        if not "".join(cells).strip() or cells == layout.header or cells[0].startswith("```"):
            continue
        cells = cells + [""] * (width - len(cells))
        label, rest = cells[layout.labels].strip(), [cell for cell in cells[layout.labels + 1 : width] if cell.strip()]
        is_numbers = bool(rest) and 2 * sum(not math.isnan(_number(cell)) for cell in rest) > len(rest)
        is_prose = len(label.split()) > 2 and len(rest) < len(tops) - 1 or ":" in label
        if fault := cell_fault(label):
            raise ValueError(f"{name}, line {line}: {fault}")
        is_state = _key(label) in tops and _key(label) != "reward"
        is_paid = meanings([label], names) in (["reward"], ["rewardrate"])
        # In the first rows, such a word rather names a state that is never entered.
        is_paid = is_paid or (is_numbers and bool(_REWARDS.search(label)) and len(rows) > 1)
        is_sums = TOTAL.fullmatch(label) or (not is_state and _is_sums(label))
        if is_paid and rest and not is_state:
            reward_rows.append((line, cells))
        elif is_sums or not (_key(label) in tops or (label and is_numbers and not is_prose)):
            if not label and is_numbers and any(_number(cell) for cell in rest) and len(rows) < len(tops) - 1:
                raise ValueError(f"{name}, line {line}: the row has no label")
            notify(f"{name}, line {line} is no row of the matrix, and is left out")
        elif "".join(cells[width:]).strip():
            raise ValueError(
                f"{name}, line {line}: {len(cells)} cells under {width} headings; "
                f"put quotes around a cell that holds {layout.delimiter!r}"
            )
        else:
            rows.append((line, cells))
            if not is_state:
                notify(
                    f"{name}, line {line}: {label!r} has no column, and is read as a state that is never entered; "
                    "if the row holds rewards, name it with --columns reward=HEADING"
                )
    return rows, reward_rows


def _spell_as_rows(layout: _Layout, rows: Sequence[_Row]) -> None:
    """A column without a row belongs to a row without a column, if their labels differ only as typing does."""
    labels, tops = {cells[layout.labels].strip() for _, cells in rows}, {cell.strip() for cell in layout.header}
    unmatched = {_key(label): label for label in sorted(labels - tops)}
    for at in range(layout.labels + 1, len(layout.header)):
        if (top := layout.header[at].strip()) not in labels:
            layout.header[at] = unmatched.pop(_key(top), top)


def _diagonal(layout: _Layout, rows: Sequence[_Row], decimal: str) -> list[float]:
    own = {layout.header[at].strip(): at for at in layout.states}
    return [
        _number(cells[own[key]], decimal) if (key := cells[layout.labels].strip()) in own else 0.0 for _, cells in rows
    ]


def _has_rates(layout: _Layout, rows: Sequence[_Row], others: Sequence[int], decimal: str, notify: Notify) -> bool:
    """People also say "rates" for probabilities. The first of the columns `others` may be states without a row."""
    diagonal = _diagonal(layout, rows, decimal)
    if any(x < 0 for x in diagonal):
        notify("the diagonal is negative, so the matrix is read as rates in continuous time")
        return True
    if any(diagonal) or not re.search(r"(?i)\brates?\b", _ASIDE.sub("", layout.caption)):
        return False
    for count in range(len(others) + 1):
        totals = [total for total in _totals(rows, [*layout.states, *others[:count]], decimal) if abs(total) > 0]
        for whole in (1, 100):
            if totals and all(abs(total / whole - 1) <= _ROUNDING for total in totals):
                notify(
                    f"the title says rates, but each row sums to {whole}, so the matrix is read as probabilities; "
                    "for rates in continuous time, put minus each row's sum on the diagonal"
                )
                return False
    notify(
        "the title says rates and the diagonal is empty, so the matrix is read as rates in continuous time; "
        "for probabilities, make each row sum to 1"
    )
    return True


def _totals(rows: Sequence[_Row], columns: Sequence[int], decimal: str) -> list[float]:
    return [sum(_number(cells[at], decimal) for at in columns) for _, cells in rows]


def _without_states(others: list[int], layout: _Layout, rows: Sequence[_Row], decimal: str) -> list[int]:
    """A state that is never left may have a column but no row. The sums show which of the `others` are such."""
    totals = _totals(rows, layout.states, decimal) if others else []
    scores = []
    for at in (*others, None):
        scores.append(
            sum(
                any(abs(total - whole) <= SUM_TOLERANCE * max(whole, 1e-4) for whole in (0, 1, 100)) for total in totals
            )
        )
        totals = [total + _number(cells[at], decimal) for total, (_, cells) in zip(totals, rows) if at is not None]
    # So is a column that stands among those of the states.
    inner = sum(at < max(layout.states) for at in others)
    count = max(range(inner, len(scores)), key=scores.__getitem__)
    layout.states += others[:count]
    return others[count:]


def _fill_and_check(rows: Sequence[_Row], carried: Sequence[int], layout: _Layout, name: str) -> None:
    seen: dict[tuple[str, ...], int] = {}
    for (_, above), (line, cells) in zip([rows[0], *rows], rows):
        for at in carried:
            cells[at] = cells[at].strip() or above[at]
        if (earlier := seen.setdefault(tuple(cells[at].strip() for at in (layout.labels, *carried)), line)) != line:
            raise ValueError(
                f"{name}, line {line}: {cells[layout.labels].strip()!r} has a row on line {earlier} too; "
                "keep one matrix a sheet, or tell them apart in a column headed action"
            )
    tops = [layout.header[at].strip() for at in layout.states]
    if len(set(tops)) < len(tops):
        twice = next(top for top in tops if tops.count(top) > 1)
        raise ValueError(f"{name}, line {layout.line}: two columns are headed {twice!r}; keep one matrix a sheet")


def _edges(
    name: str,
    layout: _Layout,
    rows: Sequence[_Row],
    paid: Sequence[str | None],
    carried: Mapping[int, str],
    decimal: str,
    is_timed: bool,
) -> Table:
    """`paid` has each row's reward, and `carried` the name of each further column that is not ignored."""
    header = layout.header
    own, stays = {header[at].strip(): at for at in layout.states}, _diagonal(layout, rows, decimal)
    weight, reward = ("rate", "reward_rate") if is_timed else ("probability", "reward")
    columns: dict[str, list[str]] = {key: [] for key in ("state", "next_state", weight, reward)}
    further, lines = {at: list[str]() for at in carried}, []
    for (line, cells), amount, stay in zip(rows, paid, stays):
        diagonal = own.get(cells[layout.labels].strip())
        used = [at for at in layout.states if cells[at] != "0" and _number(cells[at], decimal) != 0]
        used = [at for at in used if not (is_timed and at == diagonal and stay < 0)]
        if stay < 0 and abs((exits := sum(_number(cells[at], decimal) for at in used)) + stay) > 1e-3 * -stay:
            raise ValueError(
                f"{name}, line {line}: the diagonal is {stay:g}, but the other rates of its row sum to {exits:g}; "
                "make it minus that sum, and let a row be the state that is left"
            )
        if amount is None or (not used and not amount.strip()):
            amount = "1" if used and (is_timed or used != [diagonal]) else "0"
        label = cells[layout.labels]
        # A state without a way out is still a state.
        for later, value in [(header[at], cells[at]) for at in used] or [(label, "0")]:
            entries = (label, later, value, amount, *(cells[at] for at in carried))
            for column, entry in zip((*columns.values(), *further.values()), entries):
                column.append(entry)
            lines.append(line)
    columns |= {carried[at]: cells for at, cells in further.items() if carried[at]}
    ignored = {header[at].strip(): cells for at, cells in further.items() if not carried[at]}
    return MatrixTable(name, layout.delimiter, columns, lines, ignored=ignored)
