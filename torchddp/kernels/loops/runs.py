"""Merging sorted runs of outcomes, a vector at a time, by Batcher's bitonic network (as in Inoue and others, 2007).

Run k has the outcomes `x` and the weights `w` from `ends`[k] to the next. The arrays have two halves, between which
the runs move, and `SLACK` more elements around each, since whole vectors are read and written.
"""

import math

from numba import njit
from numpy import ndarray
from numpy import uint64 as at

from .functions import inline
from .vectors import (
    WIDTH,
    Floats,
    either,
    filled,
    how_many,
    last_of,
    load,
    mirrored,
    running_sums,
    shuffling,
    size_of,
    store,
    the_first,
)

SLACK = 4 * WIDTH
# These allocate nothing, so they need not count references, which threads would contend for.
inner = njit(error_model="numpy", _nrt=False)  # type: ignore[call-overload]
#: The next place in each of two runs, and the largest outcomes that were read and their weights, descending.
Stream = tuple[int, int, Floats, Floats]

# Between two comparisons of the network, these bring the elements that lie 4, 2 and 1 apart face to face.
_FOURS = shuffling([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])
_TWOS = shuffling([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
_ONES = shuffling([0, 8, 2, 10, 4, 12, 6, 14], [1, 9, 3, 11, 5, 13, 7, 15])
_IN_ORDER = shuffling([0, 8, 1, 9, 2, 10, 3, 11], [15, 7, 14, 6, 13, 5, 12, 4])


@inner
def place(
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
    """Writes one more run, without its padding, and returns the number of runs. It may just prolong the last.

    `atoms` and `probs` have a stride of 1.
    """
    count, start = len(atoms), ends[runs]
    while count >= WIDTH and not how_many(load(probs, count - WIDTH) > 0):
        count -= WIDTH
    while count and probs[at(count - 1)] == 0:
        count -= 1
    whole, shift = count - count % WIDTH, shift + 0.0  # no outcome is -0.0
    for i in range(0, whole, WIDTH):
        store(x, start + i, shift + scale * load(atoms, i))
        store(w, start + i, prob * load(probs, i))
    for i in range(whole, count):
        x[at(start + i)], w[at(start + i)] = shift + scale * atoms[at(i)], prob * probs[at(i)]
    if count and not (runs and x[start - 1] <= x[start]):
        runs += 1
    ends[runs] = start + count
    return runs


@inner
def sort(x: ndarray, w: ndarray, ends: ndarray, runs: int) -> int:
    """Merges the runs, and returns the start of the half that holds them; -1 if one is not sorted or not finite."""
    half, first, last, side = len(x) // 2, ends[0], ends[runs], 0
    for run in range(runs):
        pairs, good = ends[run + 1] - ends[run] - 1, 0
        for i in range(ends[run], ends[run + 1] - 1, WIDTH):
            good += how_many(either(the_first(ends[run + 1] - 1 - i), load(x, i), math.nan) <= load(x, i + 1))
        if good < pairs or not (math.isfinite(x[ends[run]]) and math.isfinite(x[ends[run + 1] - 1])):
            return -1
    while runs > 1:
        # The first pass leaves a power of two, and copies what it need not merge.
        left, other = 1, half - side
        while 2 * left < runs:
            left *= 2
        pairs = runs - left
        for pair in range(pairs):
            start, middle, stop = ends[2 * pair], ends[2 * pair + 1], ends[2 * pair + 2]
            _merge(x, w, side + start, side + middle, side + stop, other + start)
            ends[pair + 1] = stop
        for i in range(ends[pairs], last, WIDTH):
            store(x, other + i, load(x, side + i))
            store(w, other + i, load(w, side + i))
        for run in range(pairs, left):
            ends[run + 1] = ends[run + 1 + pairs]
        runs, side = left, other
    return side + first


@inner
def _merge(x: ndarray, w: ndarray, start: int, middle: int, stop: int, out: int) -> None:
    """The lower and the upper half of the outcomes in turn, since each step must wait for the one before it."""
    lower = (stop - start) // (2 * WIDTH) * WIDTH
    i, j = _after(x, start, middle, stop, lower)
    low, high = _opened(x, w, start, i, middle, j), _opened(x, w, i, middle, j, stop)
    for there in range(out, out + lower, WIDTH):
        low = _advanced(x, w, low, i, j, there)
        high = _advanced(x, w, high, middle, stop, there + lower)
    for there in range(out + 2 * lower, out + stop - start, WIDTH):
        high = _advanced(x, w, high, middle, stop, there)


@inline
def _after(x: ndarray, start: int, middle: int, stop: int, count: int) -> tuple[int, int]:
    """The places in both runs after the lowest `count` outcomes, by bisection."""
    taken, most = max(0, count - (stop - middle)), min(count, middle - start)
    while taken < most:
        guess = (taken + most) >> 1
        is_short = x[at(start + guess)] <= x[at(middle + count - guess - 1)]
        taken, most = either(is_short, guess + 1, taken), either(is_short, most, guess)
    return start + taken, middle + count - taken


@inline
def _read(x: ndarray, w: ndarray, i: int, i_stop: int, j: int, j_stop: int) -> Stream:
    """A vector from the run whose next outcome is lower, ascending. Past a run's end, outcomes are infinite."""
    is_second = either(j < j_stop, x[at(j)], math.inf) < either(i < i_stop, x[at(i)], math.inf)
    first = either(is_second, j, i)
    is_inside = the_first(either(is_second, j_stop, i_stop) - first)
    i, j = either(is_second, i, i + WIDTH), either(is_second, j + WIDTH, j)
    return i, j, either(is_inside, load(x, first), math.inf), load(w, first)


@inline
def _opened(x: ndarray, w: ndarray, i: int, i_stop: int, j: int, j_stop: int) -> Stream:
    i, j, outcomes, weights = _read(x, w, i, i_stop, j, j_stop)
    return i, j, mirrored(outcomes), mirrored(weights)


@inline
def _compared(outcomes: tuple[Floats, Floats], weights: tuple[Floats, Floats]) -> tuple[Floats, Floats, Floats, Floats]:
    (a, b), (u, v) = outcomes, weights
    is_swapped = b < a
    return either(is_swapped, b, a), either(is_swapped, a, b), either(is_swapped, v, u), either(is_swapped, u, v)


@inline
def _advanced(x: ndarray, w: ndarray, stream: Stream, i_stop: int, j_stop: int, out: int) -> Stream:
    """Reads a vector, and writes the lowest one at `out`."""
    i, j, a, u = _read(x, w, stream[0], i_stop, stream[1], j_stop)
    a, b, u, v = _compared((a, stream[2]), (u, stream[3]))
    a, b, u, v = _compared(_FOURS(a, b), _FOURS(u, v))
    a, b, u, v = _compared(_TWOS(a, b), _TWOS(u, v))
    a, b, u, v = _compared(_ONES(a, b), _ONES(u, v))
    (a, b), (u, v) = _IN_ORDER(a, b), _IN_ORDER(u, v)
    store(x, out, a)
    store(w, out, u)
    return i, j, b, v


@inner
def distinct(
    x: ndarray, w: ndarray, start: int, count: int, out: int, unit: float, rounding: float, sums: ndarray
) -> int:
    """Moves `count` outcomes from `start` to `out`, adds up those that differ by rounding, and counts the rest.

    `sums` gets the mass before each, and the total.
    """
    kept, before, total = 0, -math.inf, filled(0.0)
    x[start - 1], sums[0] = before, 0.0
    for first in range(start, start + count, WIDTH):
        outcomes, weights = load(x, first), load(w, first)
        if first + WIDTH <= start + count:
            gaps = either(weights > 0, outcomes - load(x, first - 1), -1.0)
            if how_many(gaps > (size_of(outcomes) + unit) * rounding) == WIDTH:
                running = running_sums(weights)
                store(x, out + kept, outcomes)
                store(w, out + kept, weights)
                store(sums, kept + 1, total + running)
                kept, before, total = kept + WIDTH, x[at(first + WIDTH - 1)], total + last_of(running)
                continue
        # The others would mispredict a branch half of the time.
        mass, held, share = sums[at(kept)], x[at(out + kept - 1)], w[at(out + kept - 1)]
        for i in range(first, min(first + WIDTH, start + count)):
            own, is_there = x[at(i)], w[at(i)] > 0
            weight, is_new = either(is_there, w[at(i)], 0.0), is_there & (own - before > (abs(own) + unit) * rounding)
            held, share = either(is_new, own, held), either(is_new, 0.0, share) + weight
            kept, mass, before = kept + is_new, mass + weight, either(is_there, own, before)
            x[at(out + kept - 1)], w[at(out + kept - 1)], sums[at(kept)] = held, share, mass
        total = filled(mass)
    return kept
