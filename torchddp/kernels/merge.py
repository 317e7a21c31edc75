"""Each row's outcomes along edges of fixed reward. An edge keeps the next state's atoms sorted, so they are merged."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.tensors import F64, ROUNDING, merged_runs, ragged, slices, tile_size
from .._core.threads import side_by_side
from . import compiled
from .condense import GAP, HEAVY, LIGHTEST, Rule, condensed, widened

#: Sorted atoms and their weights, both (R, M). Rows are padded with their last atom, of no weight.
Lists = tuple[Tensor, Tensor]
Reducer = Callable[[Tensor, Tensor], Lists]
# Nearly all rows have fewer particles for each cell than this.
_USUAL_ROOM = 2.5


@dataclass(frozen=True)
class Runs:
    """Row r has the edges from `starts`[r] to the next. An edge gives `shift` + `scale` times its `target`'s atoms."""

    starts: Tensor
    target: Tensor
    shift: Tensor
    scale: Tensor

    @property
    def rows(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def arrays(self) -> list[np.ndarray]:
        return [compiled.array(x) for x in (self.starts, self.target, self.shift, self.scale)]

    @cached_property
    def most_edges(self) -> int:
        return int(np.diff(self.arrays[0]).max())

    @cached_property
    def groups(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Rows (R,) of like degree, their edges (R, D), and which of those are not padding."""
        degree, count, groups = self.starts.diff(), len(self.target), []
        # Padding to the largest degree is one group for most models; otherwise group by powers of two.
        is_even = int(degree.max()) * self.rows <= 1.3 * count + 4
        bucket = degree.sign() if is_even else (2 * degree.to(F64)).clamp(min=1).log2().ceil().long()
        for value in bucket.unique().tolist():
            rows = (bucket == value).nonzero()[:, 0]
            slot = torch.arange(max(min(1, count), int(degree[rows].max())), device=rows.device)
            index = self.starts[rows, None] + torch.minimum(slot, degree[rows, None] - 1).clamp(min=0)
            groups.append((rows, index.clamp_(max=count - 1), slot < degree[rows, None]))
        return groups


def merged(
    runs: Runs, prob: Tensor, later: Lists, more: Lists | None, rule: Rule, is_compiled: bool
) -> tuple[Tensor, Tensor, bool]:
    """Each row's outcomes, condensed, and whether all were kept exactly. The arguments are as in `reduced`."""
    if is_compiled and len(rule.bounds) and (found := _compiled(runs, prob, later, more, rule)):
        return found
    are_exact = []

    def reducer(values: Tensor, weights: Tensor) -> Lists:
        atoms, probs, is_exact = condensed(values, weights, rule)
        are_exact.append(is_exact)
        return atoms, probs

    return *reduced(runs, prob, later, more, reducer), all(are_exact)


def _compiled(
    runs: Runs, prob: Tensor, later: Lists, more: Lists | None, rule: Rule
) -> tuple[Tensor, Tensor, bool] | None:
    rows, pad = (compiled.loop("merge", name, prob) for name in ("rows", "pad"))
    if rows is None or pad is None:
        return None
    tables = [compiled.table(x) for x in (*later, *(more or ()))] + [np.empty((runs.rows, 0))] * (0 if more else 2)
    constants = float(rule.unit), ROUNDING / 2, HEAVY, GAP, LIGHTEST
    cells = compiled.array(rule.bounds), rule.exact, rule.isolates
    given = *runs.arrays, compiled.array(prob), *tables, *cells, constants
    longest = runs.most_edges * tables[0].shape[1] + tables[2].shape[1]
    room = max(1, min(longest, max(rule.exact, int(_USUAL_ROOM * len(rule.bounds)))))
    while True:
        atoms, probs, counts = np.empty((runs.rows, room)), np.empty((runs.rows, room)), np.empty(runs.rows, np.int64)
        work = len(prob) * tables[0].shape[1] + tables[2].size
        is_exact = all(compiled.over_rows(rows, runs.rows, work, *given, atoms, probs, counts, is_timed=True))
        if counts.min() < 0:
            return None
        if (width := max(1, int(counts.max()))) <= room:
            break
        room = width
    pad(atoms, probs, counts, width)
    found = [torch.from_numpy(x[:, :width]).to(later[1].dtype) for x in (atoms, probs)]
    return found[0], found[1], is_exact


def flat(
    runs: Runs, prob: Tensor, heads: Tensor, later: Lists, is_compiled: bool, floor: float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """The row, value and weight (N,) of every distinct outcome that weighs at least `floor`, by row and then value.

    Target s has the entries of `later`, which is flat too, from `heads`[s] to the next.
    """
    loop, pack = (
        compiled.loop("merge", name, prob) if is_compiled and len(prob) else None for name in ("flat", "pack")
    )
    if loop and pack:
        edges = [*runs.arrays, *map(compiled.array, (prob, heads, *later))]
        places = np.append(0, np.diff(edges[5])[edges[1]].cumsum())[edges[0]]
        values, weights, counts = np.empty(places[-1]), np.empty(places[-1]), np.empty(runs.rows, np.int64)
        compiled.over_rows(loop, runs.rows, places[-1], *edges, ROUNDING, floor, places, values, weights, counts)
        if counts.min() >= 0:
            owner, values, weights = pack(places, counts, values, weights)
            return torch.from_numpy(owner), torch.from_numpy(values), torch.from_numpy(weights)
    edge, index = ragged(heads, runs.target)
    row = torch.searchsorted(runs.starts, edge, right=True) - 1
    row, value, weight = distinct(
        row, torch.addcmul(runs.shift[edge], later[0][index], runs.scale[edge]), prob[edge] * later[1][index]
    )
    kept = (weight >= floor).nonzero()[:, 0] if floor else slice(None)
    return row[kept], value[kept], weight[kept]


def distinct(row: Tensor, value: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Outcomes (N,) in any order, as `flat` gives them. Values that differ by rounding are one."""
    order = value.argsort()
    order = order[row[order].argsort(stable=True)]
    row, value, weight = row[order], value[order], weight[order]
    is_new = torch.ones_like(row, dtype=torch.bool)
    is_new[1:] = (row.diff() > 0) | (value.diff() > value[1:].abs() * ROUNDING)
    heads = is_new.nonzero()[:, 0]
    return row[heads], value[heads], weight.new_zeros(len(heads)).index_add_(0, is_new.cumsum(0) - 1, weight)


def reduced(runs: Runs, prob: Tensor, later: Lists, more: Lists | None, reducer: Reducer) -> Lists:
    """`reducer` of each row's sorted outcomes and weights (R, K), in float64.

    The edges have `prob` (E,), and their targets the particles `later`. `more` has further outcomes of each row.
    """
    (atoms, probs), device, tiles = later, prob.device, list[tuple[Tensor, Tensor, Tensor]]()
    for rows, index, is_real in runs.groups:
        cost = index.shape[1] * probs.shape[1] + (more[0].shape[1] if more else 0)
        tiles += [(rows[part], index[part], is_real[part]) for part in slices(len(rows), cost, tile_size(device))]

    def reduce(tile: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Lists]:
        check_time()
        (here, edge, is_real), target = tile, runs.target[tile[1]]
        values = torch.addcmul(runs.shift[edge, None], atoms[target], runs.scale[edge, None])
        values, weights = values.flatten(1), (probs[target] * (prob[edge] * is_real)[:, :, None]).flatten(1)
        if more:
            values, weights = torch.cat([values, more[0][here]], 1), torch.cat([weights, more[1][here]], 1)
        values, order = merged_runs(values)
        return here, reducer(values, weights.gather(1, order))

    is_large = len(prob) * probs.shape[1] > tile_size(device)
    parts = side_by_side(reduce, tiles, device) if is_large else [reduce(tile) for tile in tiles]
    if len(parts) == 1:
        return parts[0][1][0].to(probs.dtype), parts[0][1][1].to(probs.dtype)
    size = max(part[1].shape[1] for _, part in parts)
    out = probs.new_empty(runs.rows, size), probs.new_empty(runs.rows, size)
    while parts:
        here, found = parts.pop()
        for whole, own in zip(out, widened(*found, size)):
            whole[here] = own.to(probs.dtype)
    return out
