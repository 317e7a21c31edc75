"""`merge.merged` and `merge.flat` as loops: one row at a time, so that its outcomes stay in the cache.

Unsigned indices spare Numba its test for negative ones.
"""

import math

import numpy as np
from numba import njit
from numpy import ndarray
from numpy import uint64 as at

from .vectors import either

OPTIONS = {"error_model": "numpy"}
_LIST, _TABLE, _INDEX = "f8[::1]", "f8[:, :]", "i8[::1]"
SIGNATURES = {
    "rows": f"(i8, i8, {_INDEX}, {_INDEX}, {_LIST}, {_LIST}, {_LIST}, {_TABLE}, {_TABLE}, {_TABLE}, {_TABLE}, {_LIST}, "
    f"i8, b1, UniTuple(f8, 5), f8[:, ::1], f8[:, ::1], {_INDEX})",
    "flat": f"(i8, i8, {_INDEX}, {_INDEX}, {_LIST}, {_LIST}, {_LIST}, {_INDEX}, {_LIST}, {_LIST}, f8, {_INDEX}, "
    f"{_LIST}, {_LIST}, {_INDEX})",
    "pad": f"(f8[:, ::1], f8[:, ::1], {_INDEX}, i8)",
}
# These allocate nothing, so they need not count references, which threads would contend for.
inner = njit(error_model="numpy", _nrt=False)  # type: ignore[call-overload]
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

    A count above the room in `out_atoms` means that its row was left out, and -1 that a run was not sorted.
    """
    unit, rounding, heavy, gap, lightest = constants
    degree = 0
    for row in range(first, last):
        degree = max(degree, starts[row + 1] - starts[row])
    room = degree * atoms.shape[1] + more_atoms.shape[1] + 1
    x, w, other_x, other_w = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    ends, is_cut, is_exact = np.empty(degree + 2, np.int64), np.zeros(room, np.bool_), True
    hits, cuts = np.empty(len(bounds), np.int64), np.empty(room + 1, np.int64)
    cells = np.empty((7, min(room, 4 * len(bounds))))
    for row in range(first, last):
        ends[0], own = 0, (starts[row], starts[row + 1])
        runs = _place_edges(own, target, shift, scale, prob, atoms, probs, x, w, ends)
        runs = _place(more_atoms[row], more_probs[row], 0.0, 1.0, 1.0, x, w, ends, runs)
        count = _sort(x, w, other_x, other_w, ends, runs)
        if count < 0:
            counts[row] = -1
            continue
        sums = other_x
        count = _distinct(x, w, count, unit, rounding, sums)
        total = sums[count]
        if count > exact:
            is_exact = False
            _cut(x, sums, count, bounds, isolates, heavy, gap, hits, is_cut)
            count = _gauss_rules(x, w, count, is_cut, cuts, cells)
        counts[row] = _keep(x, w, count, 1 / total, lightest, out_atoms[row], out_probs[row])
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
    places: ndarray,
    out_atoms: ndarray,
    out_probs: ndarray,
    counts: ndarray,
) -> None:
    """Row r has room from `places`[r] to the next, and fills the start of it."""
    room = (places[first + 1 : last + 1] - places[first:last]).max() + 1
    ends = np.empty((starts[first + 1 : last + 1] - starts[first:last]).max() + 2, np.int64)
    other_x, other_w = np.empty(room), np.empty(room)
    for row in range(first, last):
        x, w, ends[0], runs = out_atoms[places[row] :], out_probs[places[row] :], 0, 0
        for edge in range(starts[row], starts[row + 1]):
            own = slice(heads[target[edge]], heads[target[edge] + 1])
            runs = _place(atoms[own], probs[own], shift[edge], scale[edge], prob[edge], x, w, ends, runs)
        count = _sort(x, w, other_x, other_w, ends, runs)
        counts[row] = -1 if count < 0 else _distinct(x, w, count, 0.0, rounding, other_x)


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
) -> int:
    runs = 0
    for edge in range(*own):
        runs = _place(atoms[target[edge]], probs[target[edge]], shift[edge], scale[edge], prob[edge], x, w, ends, runs)
    return runs


@inner
def _place(
    atoms: ndarray,
    probs: ndarray,
    shift: float,
    scale: float,
    prob: float,
    x: ndarray,
    w: ndarray,
    ends: ndarray,
    runs: int,
) -> int:
    """Writes one more run, without its padding, and returns the number of runs. It may just prolong the last."""
    count, start = len(atoms), ends[runs]
    while count and probs[at(count - 1)] == 0:
        count -= 1
    for i in range(count):
        x[at(start + i)] = shift + scale * atoms[i] + 0.0  # no -0.0, whose key is another
        w[at(start + i)] = prob * probs[i]
    if count and not (runs and x[start - 1] <= x[start]):
        runs += 1
    ends[runs] = start + count
    return runs


@inner
def _sort(x: ndarray, w: ndarray, other_x: ndarray, other_w: ndarray, ends: ndarray, runs: int) -> int:
    """Merges the runs in place, and returns their length; -1 if one of them is not sorted."""
    count, faults = ends[runs], 0
    for run in range(runs):
        for i in range(ends[run], ends[run + 1] - 1):
            faults += not x[at(i)] <= x[at(i + 1)]
        faults += math.isnan(x[ends[run]])
    if faults or runs < 2:
        return -1 if faults else count
    # Integers are loaded and compared in half the time, and each step of a merge waits for that.
    home = keys = x.view(np.int64)
    other_keys, home_w, passes = other_x.view(np.int64), w, 0
    while (1 << passes) < runs:
        passes += 1
    if passes % 2:
        keys, w, other_keys, other_w = other_keys, other_w, keys, w
        for i in range(count):
            w[i] = home_w[i]
    _flip(home, keys, count)
    while runs > 1:
        # The first pass leaves a power of two, and copies what it need not merge.
        passes -= 1
        pairs = runs - (1 << passes)
        for pair in range(pairs):
            stop = ends[2 * pair + 2]
            _merge(keys, w, ends[2 * pair], ends[2 * pair + 1], stop, other_keys, other_w)
            ends[pair + 1] = stop
        _merge(keys, w, ends[pairs], count, count, other_keys, other_w)
        runs -= pairs
        for run in range(pairs, runs):
            ends[run + 1] = ends[run + 1 + pairs]
        keys, w, other_keys, other_w = other_keys, other_w, keys, w
    _flip(home, home, count)
    return count


@inner
def _flip(bits: ndarray, out: ndarray, count: int) -> None:
    """From the bits of floats to integers in the same order, and back."""
    for i in range(count):
        out[i] = bits[i] ^ ((bits[i] >> 63) & 0x7FFF_FFFF_FFFF_FFFF)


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
    kept, before, total = 0, -math.inf, 0.0
    sums[0] = 0.0
    for i in range(count):
        own, weight = x[i], w[i]
        if weight > 0:
            if own - before > (abs(own) + unit) * rounding or not kept:
                x[at(kept)], w[at(kept)] = own, weight
                kept += 1
            else:
                w[at(kept - 1)] += weight
            total += weight
            before, sums[at(kept)] = own, total
    return kept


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
def _gauss_rules(x: ndarray, w: ndarray, count: int, is_cut: ndarray, cuts: ndarray, cells: ndarray) -> int:
    """In place. It clears `is_cut`. `cuts` and `cells` are room to work in."""
    number, cuts[0] = 0, 0
    for i in range(1, count + 1):
        cuts[at(number + 1)] = i
        number += is_cut[at(i)]
    for i in range(count + 1):
        is_cut[i] = False
    masses, means, seconds, thirds, lows, highs, shares = (
        cells[0],
        cells[1],
        cells[2],
        cells[3],
        cells[4],
        cells[5],
        cells[6],
    )
    for cell in range(number):
        start, stop = cuts[cell], cuts[at(cell + 1)]
        pivot = x[at((start + stop) >> 1)]
        mass, centre, second, third = _moments(x, w, start, stop, pivot)
        if second < _CANCELLED * centre * centre:
            pivot += centre
            mass, centre, second, third = _moments(x, w, start, stop, pivot)
        masses[cell], means[cell], seconds[cell], thirds[cell] = mass, pivot + centre, second, third
        lows[cell], highs[cell] = x[at(start)], x[at(stop - 1)]
    for cell in range(number):
        # The two atoms are the mean plus the roots of t^2 - skew t - variance.
        variance = max(seconds[cell], 0.0)
        skew = thirds[cell] / variance if variance > 0 else 0.0
        apart = math.sqrt(skew * skew + 4 * variance)
        far = (abs(skew) + apart) / 2
        near = variance / far if apart > 0 else 0.0
        below, above = (near, far) if skew > 0 else (far, near)
        share, mean, low, high = masses[cell] / apart, means[cell], lows[cell], highs[cell]
        lows[cell], highs[cell] = min(max(mean - below, low), high), max(min(mean + above, high), low)
        masses[cell], shares[cell] = (above * share, below * share) if apart > 0 else (masses[cell], 0.0)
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


@inner
def _moments(x: ndarray, w: ndarray, start: int, stop: int, pivot: float) -> tuple[float, float, float, float]:
    """The mass, the mean less `pivot`, and the second and third central moments."""
    mass, first, second, third = 0.0, 0.0, 0.0, 0.0
    for i in range(start, stop):
        offset = x[at(i)] - pivot
        term = w[at(i)] * offset
        mass += w[at(i)]
        first += term
        second += term * offset
        third += term * offset * offset
    inverse = 1 / mass
    first, second, third = first * inverse, second * inverse, third * inverse
    return mass, first, second - first * first, third - first * (3 * second - 2 * first * first)
