"""`totals.moved` as a loop. Each place gathers its outcomes from the runs of particles that make one choice."""

import numpy as np
from numba import njit
from numpy import ndarray

OPTIONS = {"error_model": "numpy"}
_F, _I = "f8[::1]", "i8[::1]"
SIGNATURES = {"moved": f"({_I}, {_F}, {_F}, {_I}, {_F}, {_I}, {_I}, {_I}, {_F}, {_F}, {_F}, f8, f8, f8, i8, i8, f8)"}
inner = njit(error_model="numpy")
_SAME = 1e-13
# The bits of the float 1, and the step of those from one power of two to the next.
_ONE, _OCTAVE = 1023 << 52, float(1 << 52)


def moved(
    state: ndarray,
    total: ndarray,
    mass: ndarray,
    entries: ndarray,
    floor: ndarray,
    choice: ndarray,
    starts: ndarray,
    place: ndarray,
    reward: ndarray,
    prob: ndarray,
    centre: ndarray,
    target: float,
    factor: float,
    reach: float,
    count: int,
    few: int,
    negligible: float,
) -> tuple[ndarray, ndarray, ndarray, bool]:
    places = len(centre)
    width = (len(starts) - 1) // (places - 1)
    run_start, run_choice, runs, entry = np.empty(len(state) + 1, np.int64), np.empty(len(state), np.int64), 0, 0
    for i in range(len(state)):
        if i == 0 or state[i] != state[i - 1]:
            entry = entries[state[i] + 1] - 1
        while floor[entry] > (target - total[i]) / factor:
            entry -= 1
        own = state[i] * width + choice[entry]
        if runs == 0 or own != run_choice[runs - 1]:
            run_start[runs], run_choice[runs] = i, own
            runs += 1
    run_start[runs] = len(state)

    first, outcomes = np.zeros(places + 2, np.int64), np.zeros(places, np.int64)
    low, high = np.full(places, np.inf), np.full(places, -np.inf)
    for run in range(runs):
        for edge in range(starts[run_choice[run]], starts[run_choice[run] + 1]):
            to, paid = place[edge], factor * reward[edge]
            first[to + 2] += 1
            outcomes[to] += run_start[run + 1] - run_start[run]
            low[to] = min(low[to], total[run_start[run]] + paid)
            high[to] = max(high[to], total[run_start[run + 1] - 1] + paid)
    first = first.cumsum()
    link_run, link_edge = np.empty(first[-1], np.int64), np.empty(first[-1], np.int64)
    for run in range(runs):
        for edge in range(starts[run_choice[run]], starts[run_choice[run] + 1]):
            link = first[place[edge] + 1]
            link_run[link], link_edge[link] = run, edge
            first[place[edge] + 1] += 1

    room, widest, density, inverse = 0, 0, count / _OCTAVE, 1 / reach
    for to in range(places):
        size = outcomes[to]
        if size > few:
            size = _cell(high[to] - centre[to], inverse, density) - _cell(low[to] - centre[to], inverse, density) + 1
        room, widest = room + min(size, outcomes[to]), max(widest, size)
    out_place, out_total, out_mass = np.empty(room, np.int64), np.empty(room), np.empty(room)
    held, weights, filled, is_exact = np.empty(widest), np.empty(widest), 0, True
    for to in range(places):
        size, middle = 0, centre[to]
        if outcomes[to] > few:
            is_exact = False
            lowest = _cell(low[to] - middle, inverse, density)
            size = _cell(high[to] - middle, inverse, density) - lowest + 1
            held[:size] = 0.0
            weights[:size] = 0.0
            for link in range(first[to], first[to + 1]):
                run, paid, share = link_run[link], factor * reward[link_edge[link]], prob[link_edge[link]]
                totals, masses = total[run_start[run] : run_start[run + 1]], mass[run_start[run] :]
                for i in range(len(totals)):
                    away = (totals[i] + paid) - middle
                    cell = np.uint64(min(max(_cell(away, inverse, density) - lowest, 0), size - 1))
                    held[cell] += share * masses[i] * away
                    weights[cell] += share * masses[i]
            for i in range(size):
                held[i] = middle + held[i] / weights[i] if weights[i] > 0 else 0.0
        elif outcomes[to]:
            for link in range(first[to], first[to + 1]):
                for i in range(run_start[link_run[link]], run_start[link_run[link] + 1]):
                    held[size] = total[i] + factor * reward[link_edge[link]]
                    weights[size] = mass[i] * prob[link_edge[link]]
                    size += 1
            size = _merge_same(held[:size], weights[:size], low[to] < high[to])
        for i in range(size):
            if weights[i] > negligible:
                out_place[filled], out_total[filled], out_mass[filled] = to, held[i], weights[i]
                filled += 1
    return out_place[:filled], out_total[:filled], out_mass[:filled], is_exact


@inner
def _cell(away: float, inverse: float, density: float) -> int:
    """A float's bits rise evenly between two powers of two."""
    cell = int((np.float64(abs(away) * inverse + 1).view(np.int64) - _ONE) * density)
    return -1 - cell if away < 0 else cell


@inner
def _merge_same(totals: ndarray, weights: ndarray, needs_sorting: bool) -> int:
    if needs_sorting:
        order = np.argsort(totals, kind="mergesort")
        totals[:], weights[:] = totals[order], weights[order]
    last = 0
    for i in range(1, len(totals)):
        if totals[i] - totals[last] <= _SAME * abs(totals[i]):
            weights[last] += weights[i]
        else:
            last += 1
            totals[last], weights[last] = totals[i], weights[i]
    return last + 1
