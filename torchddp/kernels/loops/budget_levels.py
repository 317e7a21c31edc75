"""The passes of `budget_levels` as loops. States are taken in order, so only those on loops are visited twice."""

import numpy as np
from numpy import ndarray
from numpy import uint64 as at

OPTIONS = {"error_model": "numpy"}
_F, _I, _TABLE = "f8[::1]", "i8[::1]", "f8[:, ::1]"
_MODEL = f"{_I}, {_I}, {_I}, {_F}, {_I}, {_I}, b1[::1]"
SIGNATURES = {
    "least_losses": f"b1({_MODEL}, {_TABLE}, {_TABLE}, i4[::1], {_TABLE}, {_F}, {_F}, i4[:, ::1], i8, f8, i8)",
    "ended_masses": f"b1({_MODEL}, {_I}, {_F}, {_I}, {_TABLE}, {_F}, {_TABLE}, i8, i8)",
}
_SETTLED, _LEFT = 2e-15, 1e-16
# Smaller numbers count as 0: arithmetic on subnormal ones is slow.
_TINY = 1e-200


def least_losses(
    starts: ndarray,
    target: ndarray,
    lag: ndarray,
    prob: ndarray,
    states: ndarray,
    runs: ndarray,
    is_loop: ndarray,
    cost: ndarray,
    ring: ndarray,
    choice: ndarray,
    ends: ndarray,
    start: ndarray,
    losses: ndarray,
    picks: ndarray,
    level: int,
    growth: float,
    sweeps: int,
) -> bool:
    width, depth = cost.shape[1], len(ring)
    for row in range(len(ends)):
        now = (level + row) % depth
        values, before = ring[now], ring[(now - 1) % depth]
        for k in range(len(values)):
            values[k] = before[k] + growth
        for run in range(len(is_loop)):
            for sweep in range(sweeps + 1):
                is_settled = True
                for place in range(runs[run], runs[run + 1]):
                    state = at(states[at(place)])
                    best, other, own = np.inf, 0, np.inf
                    for slot in range(width):
                        index = np.int64(state) * width + slot
                        value = cost[state, at(slot)]
                        for edge in range(starts[at(index)], starts[at(index + 1)]):
                            after, back = target[at(edge)], lag[at(edge)]
                            if after < 0:
                                value += prob[at(edge)] * ends[row, at(back)]
                            else:
                                value += prob[at(edge)] * ring[at(now - back + depth * (back > now)), at(after)]
                        own = value if slot == choice[state] else own
                        other = slot if value < best else other
                        best = min(best, value)
                    if best < min(own, values[state]) * (1 - _SETTLED):
                        choice[state] = other
                    is_settled &= best >= values[state] * (1 - _SETTLED) - 1e-30
                    values[state] = min(best, values[state]) if best > _TINY else 0.0
                if is_settled or not is_loop[run]:
                    break
                if sweep == sweeps:
                    return False
        total = 0.0
        for k in range(len(values)):
            total += start[k] * values[k]
            picks[row, k] = choice[k]
        losses[row] = total
    return True


def ended_masses(
    starts: ndarray,
    target: ndarray,
    lag: ndarray,
    prob: ndarray,
    states: ndarray,
    runs: ndarray,
    is_loop: ndarray,
    entries: ndarray,
    floor: ndarray,
    choice: ndarray,
    ring: ndarray,
    budgets: ndarray,
    out: ndarray,
    level: int,
    sweeps: int,
) -> bool:
    depth, count = ring.shape
    width, current = (len(starts) - 1) // count, entries[:-1].copy()
    for row in range(len(budgets)):
        now, budget = (level + row) % depth, budgets[row]
        here = ring[now]
        for run in range(len(is_loop) - 1, -1, -1):
            least = 0.0
            for sweep in range(sweeps + 1):
                moved = 0.0
                for place in range(runs[run + 1] - 1, runs[run] - 1, -1):
                    state = at(states[at(place)])
                    mass = here[state]
                    if mass == 0:
                        continue
                    here[state] = 0.0
                    if mass <= least + _TINY:
                        continue
                    moved += mass
                    entry = current[state]
                    while floor[at(entry)] > budget:
                        entry -= 1
                    while entry + 1 < entries[state + at(1)] and floor[at(entry + 1)] <= budget:
                        entry += 1
                    current[state] = entry
                    index = np.int64(state) * width + choice[at(entry)]
                    for edge in range(starts[at(index)], starts[at(index + 1)]):
                        after, on = target[at(edge)], lag[at(edge)]
                        if after < 0:
                            out[row, at(on)] += mass * prob[at(edge)]
                        else:
                            ring[at(now + on - depth * (now + on >= depth)), at(after)] += mass * prob[at(edge)]
                if moved == 0 or not is_loop[run]:
                    break
                if sweep == sweeps:
                    return False
                least = least if sweep else _LEFT * moved / (runs[run + 1] - runs[run])
    return True
