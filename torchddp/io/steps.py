"""Tables whose transitions change with a column such as `cycle` or `age`. Nothing here imports torch."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

from ..model.sums import SUM_TOLERANCE
from .model_files import labels_of
from .tables import Table, is_step_heading


def step_column(table: Table, weights: Sequence[float]) -> str | None:
    """The heading of the column that the transitions change with, if there is one.

    Such a column may also just describe its rows, as a state's age or the year of an estimate does. Then each state and
    action has one value in it, or its probabilities, `weights`, sum to 1 over all values.
    """
    for heading in filter(is_step_heading, table.ignored):
        steps, totals = defaultdict[Hashable, set[str]](set), defaultdict[Hashable, float](float)
        each = defaultdict[Hashable, float](float)
        actions = table.columns.get("action", [""] * len(weights))
        for state, action, step, weight in zip(table.columns["state"], actions, table.ignored[heading], weights):
            steps[pair := (state.strip(), action.strip())].add(step.strip())
            totals[pair] += weight
            each[pair, step.strip()] += weight
        wholes: tuple[int, ...] = () if "rate" in table.columns else (1, 100)
        shared = [totals[pair] for pair, values in steps.items() if len(values) > 1]
        # A hundred steps whose probabilities each sum to 1 are not per cent.
        wholes = (1,) if wholes and all(abs(x - 1) <= SUM_TOLERANCE for x in each.values()) else wholes
        if shared and not any(
            all(abs(total / whole - 1) <= SUM_TOLERANCE for total in shared if not math.isnan(total))
            for whole in wholes
        ):
            return heading
    return None


def step_rows(table: Table, heading: str) -> dict[Hashable, list[int]]:
    """The rows of each value in the column `heading`: ascending if those are numbers, else as they appear.

    An empty cell stands for the value above it, as under a merged cell.
    """
    cells = list(table.ignored[heading])
    for row in range(1, len(cells)):
        cells[row] = cells[row].strip() or cells[row - 1]
    (steps,) = labels_of(table.with_columns({heading: cells}), heading)
    rows = defaultdict[Hashable, list[int]](list)
    for row, step in enumerate(steps):
        rows[step].append(row)
    with contextlib.suppress(ValueError):
        return dict(sorted(rows.items(), key=lambda item: float(str(item[0]).replace(",", "."))))
    return dict(rows)
