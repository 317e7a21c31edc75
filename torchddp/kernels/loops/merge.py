"""`merge.merged` as loops: one row at a time, so that its outcomes stay in the cache.

Unsigned indices spare Numba its test for negative ones.
"""

import math

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

from .choice import either

OPTIONS = {"error_model": "numpy"}
_LIST, _TABLE, _INDEX = "f8[::1]", "f8[:, :]", "i8[::1]"
SIGNATURES = {
    "rows": f"(i8, i8, {_INDEX}, {_INDEX}, {_LIST}, {_LIST}, {_LIST}, {_TABLE}, {_TABLE}, {_TABLE}, {_TABLE}, {_LIST}, "
    f"i8, b1, UniTuple(f8, 5), f8[:, ::1], f8[:, ::1], {_INDEX})",
    "pad": f"(f8[:, ::1], f8[:, ::1], {_INDEX}, i8)",
}
inner = njit(error_model="numpy")


def rows(
    first: int,
    last: int,
    starts: ndarray,
    target: ndarray,
    shift: ndarray,
    scale: ndarray,
    prob: ndarray,
    atoms: ndarray,
    probs: ndarray,
    more_atoms: ndarray,
    more_probs: ndarray,
    bounds: ndarray,
    exact: int,
    isolates: bool,
    constants: tuple[float, float, float, float, float],
    out_atoms: ndarray,
    out_probs: ndarray,
    counts: ndarray,
) -> bool:
    """Fills the rows from `first` to `last`.

    A count above the room in `out_atoms` means that its row was cut short, and -1 that a run was not sorted.
    """
    unit, rounding, heavy, gap, lightest = constants
    degree = 0
    for row in range(first, last):
        degree = max(degree, starts[row + 1] - starts[row])
    room = degree * atoms.shape[1] + more_atoms.shape[1] + 1
    x, w, other_x, other_w = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    ends, is_cut, is_exact = np.empty(degree + 2, np.int64), np.zeros(room, np.bool_), True
    hits = np.empty(len(bounds), np.int64)
    for row in range(first, last):
        ends[0], runs = 0, 0
        for edge in range(starts[row], starts[row + 1]):
            state = target[edge]
            ends[runs + 1] = _place(atoms[state], probs[state], shift[edge], scale[edge], prob[edge], x, w, ends[runs])
            runs += 1
        if more_atoms.shape[1]:
            ends[runs + 1] = _place(more_atoms[row], more_probs[row], 0.0, 1.0, 1.0, x, w, ends[runs])
            runs += ends[runs + 1] > ends[runs]
        if not _are_sorted(x, ends, runs):
            counts[row] = -1
            continue
        while runs > 1:
            for run in range(0, runs, 2):
                stop = ends[min(run + 2, runs)]
                _merge(x, w, ends[run], ends[run + 1], stop, other_x, other_w)
                ends[run // 2 + 1] = stop
            x, w, other_x, other_w, runs = other_x, other_w, x, w, (runs + 1) // 2
        sums = other_x
        count = _distinct(x, w, ends[runs], unit, rounding, sums)
        total = sums[count]
        if count > exact:
            is_exact = False
            _cut(x, sums, count, bounds, isolates, heavy, gap, hits, is_cut)
            count = _gauss_rules(x, w, count, is_cut)
        kept, factor = 0, 1 / total
        for i in range(count):
            if w[i] * factor > lightest:
                if kept < out_atoms.shape[1]:
                    out_atoms[row, at(kept)] = x[i]
                    out_probs[row, at(kept)] = w[i] * factor
                kept += 1
        counts[row] = kept
    return is_exact


def pad(atoms: ndarray, probs: ndarray, counts: ndarray, width: int) -> None:
    for row in range(len(counts)):
        last = atoms[row, counts[row] - 1] if counts[row] else 0.0
        for i in range(counts[row], width):
            atoms[row, at(i)] = last
            probs[row, at(i)] = 0.0


@inner
def _place(
    atoms: ndarray, probs: ndarray, shift: float, scale: float, prob: float, x: ndarray, w: ndarray, start: int
) -> int:
    """Writes one run without its padding, and returns its end."""
    count = len(atoms)
    while count and probs[at(count - 1)] == 0:
        count -= 1
    for i in range(count):
        x[at(start + i)] = shift + scale * atoms[i]
        w[at(start + i)] = prob * probs[i]
    return start + count


@inner
def _are_sorted(x: ndarray, ends: ndarray, runs: int) -> bool:
    faults = 0
    for run in range(runs):
        for i in range(ends[run], ends[run + 1] - 1):
            faults += not x[at(i)] <= x[at(i + 1)]
        faults += ends[run] < ends[run + 1] and math.isnan(x[ends[run]])
    return faults == 0


@inner
def _merge(x: ndarray, w: ndarray, start: int, middle: int, stop: int, out_x: ndarray, out_w: ndarray) -> None:
    """From both ends at once and without branches, since each step must wait for the one before it."""
    i, j, front = start, middle, start
    k, m, back = middle - 1, stop - 1, stop - 1
    while i <= k and j <= m:
        for _ in range(min(k - i, m - j) + 1):
            is_second = x[at(j)] < x[at(i)]
            taken = at(either(is_second, j, i))
            out_x[at(front)], out_w[at(front)] = x[taken], w[taken]
            i, j, front = i + 1 - is_second, j + is_second, front + 1
            is_first = x[at(m)] < x[at(k)]
            taken = at(either(is_first, k, m))
            out_x[at(back)], out_w[at(back)] = x[taken], w[taken]
            k, m, back = k - is_first, m - 1 + is_first, back - 1
    rest = i if i <= k else j
    for step in range(back + 1 - front):
        out_x[at(front + step)], out_w[at(front + step)] = x[at(rest + step)], w[at(rest + step)]


@inner
def _distinct(x: ndarray, w: ndarray, count: int, unit: float, rounding: float, sums: ndarray) -> int:
    """Adds up, in place, the outcomes that differ by rounding. `sums` gets the mass before each, and the total."""
    kept, before, value, mass, total = 0, -math.inf, 0.0, 0.0, 0.0
    sums[0] = 0.0
    for i in range(count):
        own, weight = x[i], w[i]
        if weight > 0:
            is_new = own - before > (abs(own) + unit) * rounding
            kept += is_new
            value, mass = either(is_new, own, value), either(is_new, 0.0, mass) + weight
            total += weight
            before, place = own, at(max(kept - 1, 0))
            x[place], w[place], sums[at(kept)] = value, mass, total
    return kept


@inner
def _cut(
    x: ndarray,
    sums: ndarray,
    count: int,
    bounds: ndarray,
    isolates: bool,
    heavy: float,
    gap: float,
    hits: ndarray,
    is_cut: ndarray,
) -> None:
    """Marks the outcomes that begin a cell, as `condense._cuts` does."""
    total, hit, cells = sums[count], 0, len(bounds) - 1
    for j in range(1, cells):
        level = bounds[j] * total
        while hit < count - 1 and sums[at(hit + 1)] < level:
            hit += 1
        below, above = level - sums[at(hit)], sums[at(hit + 1)] - level
        least = min(bounds[j] - bounds[at(j - 1)], bounds[j + 1] - bounds[j])
        is_heavy = isolates & (below + above >= heavy * least * total)
        is_cut[at(hit)] |= (below < above) | is_heavy
        is_cut[at(hit + 1)] |= (below >= above) | is_heavy
        hits[j] = hit
    if isolates and cells > 1:
        hits[0], hits[cells] = 0, count - 1
        for j in range(1, cells):
            left, value, right = x[at(hits[at(j - 1)])], x[at(hits[j])], x[at(hits[j + 1])]
            for edge, low, high, start in (
                (value - gap * (right - value), left, value, hits[at(j - 1)]),
                (value + gap * (value - left), value, right, hits[j]),
            ):
                if (low < edge) & (edge < high):
                    while x[at(start)] < edge:
                        start += 1
                    is_cut[at(start)] = True
    is_cut[0], is_cut[count] = False, True


@inner
def _gauss_rules(x: ndarray, w: ndarray, count: int, is_cut: ndarray) -> int:
    """In place. It clears `is_cut`."""
    start, kept = 0, 0
    while start < count:
        low, stop, mass, moment = x[at(start)], start + 1, w[at(start)], 0.0
        while not is_cut[at(stop)]:
            mass += w[at(stop)]
            moment += w[at(stop)] * (x[at(stop)] - low)
            stop += 1
        is_cut[at(stop)] = False
        if stop - start <= 2:
            for i in range(start, stop):
                x[at(kept)], w[at(kept)] = x[at(i)], w[at(i)]
                kept += 1
        else:
            inverse, high = 1 / mass, x[at(stop - 1)]
            centre, second, third = moment * inverse, 0.0, 0.0
            for i in range(start, stop):
                offset = x[at(i)] - low - centre
                term = w[at(i)] * offset * offset
                second += term
                third += term * offset
            # The two atoms are the mean plus the roots of t^2 - skew t - variance.
            variance, skew = second * inverse, third / second if second > 0 else 0.0
            apart = math.sqrt(skew * skew + 4 * variance)
            far = (abs(skew) + apart) / 2
            near = variance / far if apart > 0 else 0.0
            below, above = (near, far) if skew > 0 else (far, near)
            share = mass / apart
            x[at(kept)], x[at(kept + 1)] = max(low + centre - below, low), min(low + centre + above, high)
            w[at(kept)], w[at(kept + 1)] = (above * share, below * share) if apart > 0 else (mass, 0.0)
            kept += 2
        start = stop
    return kept
