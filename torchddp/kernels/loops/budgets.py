"""`budgets.least` and `budgets.convolved` as loops. The inner ones run along the budgets, in vector instructions."""

import math

import numpy as np
from numba import njit
from numpy import ndarray

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_F, _I, _TABLE = "f8[::1]", "i8[::1]", "f8[:, ::1]"
_LOSSES = f"{_F}, {_I}, {_I}, {_I}, {_F}"
SIGNATURES = {
    "least": f"(i8, i8, {_LOSSES}, {_I}, {_I}, {_F}, {_F}, {_TABLE}, {_I}, {_LOSSES}, i4[::1], f8, f8, f8)",
    "convolved": f"(i8, i8, {_LOSSES}, {_I}, {_I}, {_TABLE}, {_TABLE}, {_I}, {_I}, {_F}, {_I}, {_I}, {_I}, {_F})",
}
inner = njit(error_model="numpy", fastmath={"contract"})
_TIE = 1 - 1e-14
# A row is summed in runs of this many nodes, which stay in the first cache.
_RUN = 1024


def least(
    begin: int,
    end: int,
    values: ndarray,
    start: ndarray,
    first: ndarray,
    size: ndarray,
    rise: ndarray,
    starts: ndarray,
    row: ndarray,
    shift: ndarray,
    prob: ndarray,
    cost: ndarray,
    usual: ndarray,
    out: ndarray,
    out_start: ndarray,
    out_first: ndarray,
    out_size: ndarray,
    out_rise: ndarray,
    choice: ndarray,
    slope: float,
    left: float,
    right: float,
) -> None:
    """`out_rise` comes in as the closure's mean."""
    width, most = cost.shape[1], out_size[begin:end].max()
    sums, sags, low = np.empty(most), np.empty(most), np.empty(most)
    for state in range(begin, end):
        count, at = out_size[state], out_start[state]
        best, picked = out[at : at + count], choice[at : at + count]
        best[:] = np.inf
        picked[:] = usual[state]
        for turn in range(width if count > 1 else 0):
            slot = usual[state] if turn == 0 else turn - (turn <= usual[state])
            if cost[state, slot] == np.inf:
                continue
            sums[:count] = 0.0
            sags[:count] = 0.0
            has_sag = False
            for run in range(0, count, _RUN):
                stop = min(count, run + _RUN)
                for edge in range(starts[state * width + slot], starts[state * width + slot + 1]):
                    whole, source = math.floor(shift[edge]), row[edge]
                    share, offset = shift[edge] - whole, out_first[state] + run - whole - first[source]
                    later = values[start[source] : start[source] + size[source]]
                    _add(later, rise[source], offset, share, prob[edge], sums[run:stop], sags[run:stop])
                    has_sag |= share > 0
            if has_sag:
                _lower(sums[:count], sags, low)
            _keep_least(low if has_sag else sums, cost[state, slot], slot, best, picked)
        picked[0] = usual[state]
        picked[-1] = usual[state] if slope > 0 else picked[-1]
        dropped, stop, out_rise[state] = _close(best, out_first[state] - out_rise[state], slope, left, right)
        out_start[state] += dropped
        out_first[state] += dropped
        out_size[state] = stop - dropped + 1


def convolved(
    begin: int,
    end: int,
    values: ndarray,
    start: ndarray,
    first: ndarray,
    size: ndarray,
    rise: ndarray,
    row: ndarray,
    law: ndarray,
    weights: ndarray,
    sag_weights: ndarray,
    low: ndarray,
    taps: ndarray,
    beyond: ndarray,
    out_first: ndarray,
    out_size: ndarray,
    out_start: ndarray,
    out: ndarray,
) -> None:
    most = out_size[begin:end].max()
    sums, sags = np.empty(most), np.empty(most)
    read, kinks = np.empty(most + weights.shape[1] + 1), np.empty(most + weights.shape[1] + 1)
    for pair in range(begin, end):
        count, source, own = out_size[pair], row[pair], law[pair]
        later, width = values[start[source] : start[source] + size[source]], taps[own]
        offset, length = out_first[pair] - low[own] - width - first[source], count + width + 1
        read[:length] = 0.0
        _add(later, rise[source], offset, 0.0, 1.0, read[:length], kinks)
        before, here, after = read[: length - 2], read[1 : length - 1], read[2:length]
        for j in range(length - 2):
            kinks[j] = max((after[j] - here[j]) - (here[j] - before[j]), 0.0)
        sums[:count] = beyond[own] * rise[source]
        sags[:count] = 0.0
        # Only the nodes of the source's own window have kinks, and it is 0 below them.
        lowest = max(0, -offset - 1)
        _convolve(here, lowest, length - 2, weights[own, :width], sums[:count])
        _convolve(kinks, lowest, min(length - 2, len(later) - offset - 1), sag_weights[own, :width], sags[:count])
        _lower(sums[:count], sags, out[out_start[pair] : out_start[pair] + count])


@inner
def _convolve(signal: ndarray, lowest: int, stop: int, taps: ndarray, sums: ndarray) -> None:
    """Adds taps[m] signal[i + len(taps) - 1 - m] to sums[i]. The signal is 0 outside `lowest` to `stop`."""
    width = len(taps)
    for m in range(0, width - 3, 4):
        at = width - 4 - m
        i, j = max(0, lowest - at - 3), min(len(sums), stop - at)
        if i < j:
            own, at = sums[i:j], at + i
            s0, s1, s2, s3 = signal[at + 3 :], signal[at + 2 :], signal[at + 1 :], signal[at:]
            w0, w1, w2, w3 = taps[m], taps[m + 1], taps[m + 2], taps[m + 3]
            for k in range(j - i):
                own[k] = own[k] + w0 * s0[k] + w1 * s1[k] + w2 * s2[k] + w3 * s3[k]
    for m in range(width - width % 4, width):
        s0, w0 = signal[width - 1 - m :], taps[m]
        for k in range(len(sums)):
            sums[k] += w0 * s0[k]


@inner
def _at(later: ndarray, rise: float, j: int) -> float:
    return later[min(max(j, 0), len(later) - 1)] + rise * max(j - len(later) + 1, 0)


@inner
def _add(later: ndarray, rise: float, offset: int, share: float, prob: float, sums: ndarray, sags: ndarray) -> None:
    """Node i of `sums` reads `later` at i + `offset` - `share`."""
    count, last = len(sums), len(later) - 1
    begin, stop = min(max(1 - offset, 0), count), min(max(last - offset, 0), count)
    bend = prob * share * (1 - share)
    if begin < stop:
        own, sag, j = sums[begin:stop], sags[begin:stop], begin + offset
        before, here, after = later[j - 1 :], later[j:], later[j + 1 :]
        if share > 0:
            for k in range(stop - begin):
                step = here[k] - before[k]
                own[k] += prob * (here[k] - share * step)
                sag[k] += bend * max((after[k] - here[k]) - step, 0.0)
        else:
            for k in range(stop - begin):
                own[k] += prob * here[k]
    for j in range(0, last + 1, max(last, 1)):
        if 0 <= j - offset < count:
            step = later[j] - _at(later, rise, j - 1)
            sums[j - offset] += prob * (later[j] - share * step)
            sags[j - offset] += bend * max((_at(later, rise, j + 1) - later[j]) - step, 0.0)
    begin = min(max(last + 1 - offset, 0), count)
    own, base, slope = sums[begin:], prob * (later[last] + rise * (begin + offset - share - last)), prob * rise
    for k in range(count - begin):
        own[k] += base + slope * k


@inner
def _lower(values: ndarray, sags: ndarray, out: ndarray) -> None:
    """`budgets.lowered`. It leaves in `sags` what each cell takes from its left node."""
    out[0] = values[0]
    rights, lows = values[1:], out[1:]
    for k in range(len(values) - 1):
        left, right, sag = values[k], rights[k], sags[k]
        is_smooth = ((2 * sag < right - left) & (sag <= left)) | (sag <= 0)
        lows[k] = right - sag if is_smooth else min(left, right)
        sags[k] = sag if is_smooth else 0.0
    for k in range(len(values) - 1):
        out[k] = min(out[k], values[k] - sags[k])


@inner
def _keep_least(values: ndarray, cost: float, slot: int, best: ndarray, picked: ndarray) -> None:
    for k in range(len(best)):
        value = values[k] + cost
        picked[k] = slot if value < best[k] * _TIE else picked[k]
        best[k] = min(value, best[k])


@inner
def _close(values: ndarray, above: float, slope: float, left: float, right: float) -> tuple[int, int, float]:
    """The first and the last node that stay, and the rise. Node 0 is `above` cells above the mean."""
    stop = len(values) - 1
    rise = slope if above + stop >= 0 and stop > 0 else 0.0
    end = values[stop] - rise * (above + stop)
    end = min(end, 0.0) if rise > 0 else end
    while stop > 1 and rise == slope and rise * (above + stop - 1) >= 0:
        if abs(values[stop - 1] - rise * (above + stop - 1) - end) > right:
            break
        stop -= 1
    if rise > 0:
        values[stop] = min(values[stop], rise * (above + stop))
    dropped = 0
    while dropped + 1 < stop and values[dropped + 1] <= left:
        dropped += 1
    values[dropped] = 0.0
    return dropped, stop, rise
