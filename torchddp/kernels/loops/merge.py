"""`merge.merged` and `merge.flat` as loops: one row at a time, so that its outcomes stay in the cache.

Unsigned indices spare Numba its test for negative ones.
"""

import math

import numpy as np
from numpy import ndarray
from numpy import uint64 as at

from .functions import inline
from .runs import SLACK, distinct, inner, place, sort
from .vectors import WIDTH, Floats, either, filled, how_many, load, root, size_of, store, the_first, unzipped

OPTIONS = {"error_model": "numpy"}
_LIST, _TABLE, _INDEX = "f8[::1]", "f8[:, :]", "i8[::1]"
SIGNATURES = {
    "rows": f"(i8, i8, {_INDEX}, {_INDEX}, {_LIST}, {_LIST}, {_LIST}, {_TABLE}, {_TABLE}, {_TABLE}, {_TABLE}, {_LIST}, "
    f"i8, b1, UniTuple(f8, 5), f8[:, ::1], f8[:, ::1], {_INDEX})",
    "flat": f"(i8, i8, {_INDEX}, {_INDEX}, {_LIST}, {_LIST}, {_LIST}, {_INDEX}, {_LIST}, {_LIST}, f8, f8, "
    f"{_INDEX}, {_LIST}, {_LIST}, {_INDEX})",
    "pack": f"({_INDEX}, {_INDEX}, {_LIST}, {_LIST})",
    "pad": f"(f8[:, ::1], f8[:, ::1], {_INDEX}, i8)",
}
# Moments about a cell's middle outcome are taken again about its mean, if the variance is below this share of them.
_CANCELLED = 1e-3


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

    A count above the room in `out_atoms` means that its row was left out, and -1 that a run was not sorted. The rows
    of the tables have a stride of 1.
    """
    unit, rounding, heavy, gap, lightest = constants
    degree = 0
    for row in range(first, last):
        degree = max(degree, starts[row + 1] - starts[row])
    room = degree * atoms.shape[1] + more_atoms.shape[1] + 2 * SLACK
    x, w, sums = np.empty(2 * room), np.empty(2 * room), np.empty(room)
    ends, is_cut, is_exact = np.empty(degree + 2, np.int64), np.zeros(room, np.bool_), True
    hits, cuts = np.empty(len(bounds), np.int64), np.empty(room, np.int64)
    most_cells = min(room, 4 * len(bounds)) + WIDTH
    moments, cells = np.empty(4 * most_cells), np.empty((5, most_cells))
    for row in range(first, last):
        ends[0], own = SLACK, (starts[row], starts[row + 1])
        runs = place(more_atoms[row], more_probs[row], 0.0, 1.0, 1.0, x, w, ends, 0)
        runs = _place_edges(own, target, shift, scale, prob, atoms, probs, x, w, ends, runs)
        count, start = ends[runs] - SLACK, sort(x, w, ends, runs)
        if start < 0:
            counts[row] = -1
            continue
        out = (start + room) % (2 * room)
        count = distinct(x, w, start, count, out, unit, rounding, sums)
        values, weights, total = x[out:], w[out:], sums[count]
        if count > exact:
            is_exact = False
            _cut(values, sums, count, bounds, isolates, heavy, gap, hits, is_cut)
            count = _gauss_rules(values, weights, count, is_cut, cuts, moments, cells)
        counts[row] = _keep(values, weights, count, 1 / total, lightest, out_atoms[row], out_probs[row])
    return is_exact


def flat(
    first: int,
    last: int,
    starts: ndarray,
    target: ndarray,
    shift: ndarray,
    scale: ndarray,
    prob: ndarray,
    heads: ndarray,
    atoms: ndarray,
    probs: ndarray,
    rounding: float,
    floor: float,
    places: ndarray,
    out_atoms: ndarray,
    out_probs: ndarray,
    counts: ndarray,
) -> None:
    """Row r has room from `places`[r] to the next, and fills the start of it."""
    room = (places[first + 1 : last + 1] - places[first:last]).max() + 2 * SLACK
    ends = np.empty((starts[first + 1 : last + 1] - starts[first:last]).max() + 2, np.int64)
    x, w, sums = np.empty(2 * room), np.empty(2 * room), np.empty(room)
    for row in range(first, last):
        ends[0], runs = SLACK, 0
        for edge in range(starts[row], starts[row + 1]):
            own = slice(heads[target[edge]], heads[target[edge] + 1])
            runs = place(atoms[own], probs[own], shift[edge], scale[edge], prob[edge], x, w, ends, runs)
        count, start = ends[runs] - SLACK, sort(x, w, ends, runs)
        out = (start + room) % (2 * room)
        counts[row] = -1
        if start >= 0:
            kept = places[row]
            for i in range(out, out + distinct(x, w, start, count, out, 0.0, rounding, sums)):
                out_atoms[at(kept)], out_probs[at(kept)] = x[at(i)], w[at(i)]
                kept += w[at(i)] >= floor
            counts[row] = kept - places[row]


def pack(places: ndarray, counts: ndarray, atoms: ndarray, probs: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """What `flat` has filled, without the gaps, and the row of each."""
    done, size = 0, counts.sum()
    owner, values, weights = np.empty(size, np.int64), np.empty(size), np.empty(size)
    for row in range(len(counts)):
        for i in range(counts[row]):
            there, here = at(done + i), at(places[row] + i)
            owner[there], values[there], weights[there] = row, atoms[here], probs[here]
        done += counts[row]
    return owner, values, weights


def pad(atoms: ndarray, probs: ndarray, counts: ndarray, width: int) -> None:
    for row in range(len(counts)):
        last = atoms[row, counts[row] - 1] if counts[row] else 0.0
        for i in range(counts[row], width):
            atoms[row, at(i)] = last
            probs[row, at(i)] = 0.0


@inner
def _place_edges(
    own: tuple[int, int],
    target: ndarray,
    shift: ndarray,
    scale: ndarray,
    prob: ndarray,
    atoms: ndarray,
    probs: ndarray,
    x: ndarray,
    w: ndarray,
    ends: ndarray,
    runs: int,
) -> int:
    for edge in range(*own):
        runs = place(atoms[target[edge]], probs[target[edge]], shift[edge], scale[edge], prob[edge], x, w, ends, runs)
    return runs


@inner
def _keep(x: ndarray, w: ndarray, count: int, factor: float, lightest: float, atoms: ndarray, probs: ndarray) -> int:
    """Counts the outcomes that are heavy enough, and writes them if there is room."""
    kept = 0
    for i in range(count):
        kept += w[i] * factor > lightest
    if kept == count <= len(atoms):
        for i in range(count):
            atoms[i], probs[i] = x[i], w[i] * factor
    elif kept <= len(atoms):
        kept = 0
        for i in range(count):
            if w[i] * factor > lightest:
                atoms[at(kept)], probs[at(kept)] = x[i], w[i] * factor
                kept += 1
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
    for i in range(2 * WIDTH):
        sums[at(count + 1 + i)] = math.inf
    for j in range(1, cells):
        level, passed = bounds[j] * total, 2 * WIDTH
        while passed == 2 * WIDTH:
            passed = how_many(load(sums, hit + 1) < level) + how_many(load(sums, hit + 1 + WIDTH) < level)
            hit += passed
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
def _gauss_rules(
    x: ndarray, w: ndarray, count: int, is_cut: ndarray, cuts: ndarray, moments: ndarray, cells: ndarray
) -> int:
    """In place. It clears `is_cut`. `cuts`, `moments` and `cells` are room to work in."""
    number, cuts[0] = 0, 0
    for i in range(1, count + 1):
        cuts[at(number + 1)] = i
        number += is_cut[at(i)]
    for i in range(count + 1):
        is_cut[i] = False
    pivots, lows, highs, masses, shares = cells[0], cells[1], cells[2], cells[3], cells[4]
    for cell in range(number):
        start, stop = cuts[cell], cuts[at(cell + 1)]
        pivots[cell], lows[cell], highs[cell] = x[at((start + stop) >> 1)], x[at(start)], x[at(stop - 1)]
        store(moments, 4 * cell, _moments(x, w, start, stop, pivots[cell]))
    for cell in range(number):
        mass, first, second = moments[at(4 * cell)], moments[at(4 * cell + 1)], moments[at(4 * cell + 2)]
        if second * mass < (1 + _CANCELLED) * first * first:
            pivots[cell] += first / mass
            again = _moments(x, w, cuts[cell], cuts[at(cell + 1)], pivots[cell])
            store(moments, 4 * cell, either(the_first(4), again, load(moments, 4 * cell)))
    for cell in range(0, number, WIDTH):
        (a, b), (c, d) = _pairs(moments, 4 * cell), _pairs(moments, 4 * cell + 2 * WIDTH)
        (mass, second), (first, third) = unzipped(a, c), unzipped(b, d)
        inverse = 1 / mass
        first, second, third = first * inverse, second * inverse, third * inverse
        variance, third = second - first * first, third - first * (3 * second - 2 * first * first)
        # The two atoms are the mean plus the roots of t^2 - skew t - variance.
        variance, skew = either(variance > 0, variance, 0.0), either(variance > 0, third / variance, 0.0)
        apart = root(skew * skew + 4 * variance)
        far = (size_of(skew) + apart) * 0.5
        near = either(apart > 0, variance / far, 0.0)
        below, above = either(skew > 0, near, far), either(skew > 0, far, near)
        share, mean, low, high = mass / apart, load(pivots, cell) + first, load(lows, cell), load(highs, cell)
        store(lows, cell, _within(mean - below, low, high))
        store(highs, cell, _within(mean + above, low, high))
        store(masses, cell, either(apart > 0, above * share, mass))
        store(shares, cell, either(apart > 0, below * share, 0.0))
    kept = 0
    for cell in range(number):
        start, size = cuts[cell], cuts[at(cell + 1)] - cuts[cell]
        if size <= 2:
            for i in range(start, start + size):
                x[at(kept)], w[at(kept)] = x[at(i)], w[at(i)]
                kept += 1
        else:
            x[at(kept)], x[at(kept + 1)] = lows[cell], highs[cell]
            w[at(kept)], w[at(kept + 1)] = masses[cell], shares[cell]
            kept += 2
    return kept


@inline
def _pairs(values: ndarray, start: int) -> tuple[Floats, Floats]:
    return unzipped(load(values, start), load(values, start + WIDTH))


@inline
def _within(x: Floats, low: Floats, high: Floats) -> Floats:
    return either(x < low, low, either(x > high, high, x))


@inline
def _added_in_pairs(first: Floats, second: Floats) -> Floats:
    even, odd = unzipped(first, second)
    return even + odd


@inline
def _moments(x: ndarray, w: ndarray, start: int, stop: int, pivot: float) -> Floats:
    """A vector that begins with the mass and the sums of the first three powers about `pivot`."""
    mass = first = second = third = filled(0.0)
    # Most cells fit into two vectors, so the loop's end is rarely mispredicted.
    for pair in range(start, stop, 2 * WIDTH):
        for i in (pair, pair + WIDTH):
            is_inside = the_first(stop - i)
            offset, weight = either(is_inside, load(x, i), pivot) - pivot, either(is_inside, load(w, i), 0.0)
            term = weight * offset
            mass += weight
            first += term
            second += term * offset
            third += term * offset * offset
    halves = _added_in_pairs(_added_in_pairs(mass, first), _added_in_pairs(second, third))
    return _added_in_pairs(halves, halves)
