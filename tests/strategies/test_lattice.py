"""Long episodes whose totals go both up and down, against one sparse solve over states and totals."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats as st
import torch
from helpers import close
from imitation import imitated_cuda

import torchddp as ddp
from torchddp._core.limits import LIMITS
from torchddp.bellman.spectrum import circle


def true_masses(rows, states, reach):
    """P(total = k) (S, 2 reach + 1), for rows (state, next state, probability, whole reward, done)."""
    size = 2 * reach + 1
    moves, ends = scipy.sparse.csr_array((states * size, states * size)), np.zeros((states, size))
    for state, later, prob, paid, done in rows:
        if done:
            ends[state, reach + paid] += prob
        else:
            edge = scipy.sparse.csr_array(([prob], ([state], [later])), shape=(states, states))
            moves += scipy.sparse.kron(edge, scipy.sparse.eye_array(size, k=-paid))
    system = (scipy.sparse.eye_array(states * size) - moves).tocsc()
    return scipy.sparse.linalg.spsolve(system, ends.ravel()).reshape(states, size)


def model_of(rows, unit=1.0):
    return ddp.MDP.from_table([(s, 0, later, p, paid * unit, done) for s, later, p, paid, done in rows], 1.0)


def ring(states, end, paid=(2, -1)):
    rows = [
        (s, (s + way) % states, (1 - end) / 2, paid[(s + way) % 3 > 0], False) for s in range(states) for way in (1, -1)
    ]
    return rows + [(s, s, end, 5 * (s % 2), True) for s in range(states)]


RARE_DETOUR = [(0, 0, 0.495, 1, False), (0, 0, 0.495, -1, False), (0, 0, 0.01 - 1e-5, 0, True), (0, 1, 1e-5, 0, False)]
RARE_DETOUR += [(1, 1, 0.6, 1, False), (1, 1, 0.398, -1, False), (1, 0, 0.002, 0, False)]


@pytest.fixture
def never_steps(monkeypatch):
    monkeypatch.setattr(LIMITS, "stepped_weights", 0)
    monkeypatch.setattr(LIMITS, "lattice_weights", 0)


def check(result, rows, reach, unit=1.0):
    truth, totals = true_masses(rows, len(result.states), reach), np.arange(-reach, reach + 1)
    found = result.returns.cdf(torch.from_numpy((totals[:, None] + 0.5) * unit)).cpu().numpy()
    assert result.strategy == "integers" and bool(result.proved.all())
    assert (np.abs(found.T - truth.cumsum(1)).max(1) <= result.accuracy.cpu().numpy() + 1e-12).all()
    assert float(result.accuracy.max()) <= 1e-7


@pytest.mark.parametrize(
    ("rows", "reach", "unit"),
    [
        (ring(3, 1e-3), 1500, 1.0),
        (ring(6, 1e-2, (-7, 3)), 1500, 0.1),
        (ring(45, 4e-3), 600, 0.25),
        (RARE_DETOUR, 4000, 1.0),
    ],
)
def test_long_episodes_need_no_steps(rows, reach, unit, never_steps):
    check(ddp.evaluate(model_of(rows, unit)), rows, reach, unit)


def test_they_are_solved_on_a_device(never_steps):
    with imitated_cuda():
        check(ddp.evaluate(model_of(ring(3, 1e-3)), device="cuda"), ring(3, 1e-3), 1500)


def test_a_rough_guess_is_refused(monkeypatch):
    monkeypatch.setattr(LIMITS, "stepped_weights", 0)
    monkeypatch.setattr(circle, "_NODES", 5)
    monkeypatch.setattr(circle, "_SMALL", 1.0)
    result = ddp.evaluate(model_of(ring(3, 0.03)))
    assert result.iterations > 100
    check(result, ring(3, 0.03), 300)


@pytest.mark.parametrize("step", [1.0, 2.0])
def test_a_walk_until_a_rare_end_is_two_sided_geometric(step):
    end = 1e-5
    result = ddp.evaluate(model_of([(0, 0, (1 - end) / 2, k, False) for k in (1, -1)] + [(0, 0, end, 0, True)], step))
    law, totals = st.dlaplace(np.arccosh(1 / (1 - end))), np.array([-3000, -40, 0, 1, 700])
    close(result.returns[0].prob(totals * step), law.pmf(totals), rtol=1e-6)
    close(result.returns[0].quantile([1e-6, 0.3]), law.ppf([1e-6, 0.3]) * step)


def test_counts_until_a_rare_end(never_steps):
    claims = 3 - ddp.law(st.poisson(3))
    result = ddp.evaluate(ddp.MDP.from_table([(0, 0, 0, 0.995, claims), (0, 0, 0, 0.005, claims, True)], 1.0))
    steps, totals = np.arange(1, 6000), np.array([-200, -30, 0, 11, 150])
    truth = st.poisson(3 * steps).sf(3 * steps - totals[:, None] - 1) @ st.geom(0.005).pmf(steps)
    close(result.returns[0].cdf(totals), truth, atol=1e-9)


@pytest.mark.parametrize(("goal", "up"), [(100, 0.5), (300, 0.49)])
def test_a_long_ruin_has_two_outcomes(goal, up):
    money, way = np.repeat(np.arange(1, goal), 2), np.tile([-1, 1], goal - 1)
    mdp = ddp.MDP.from_edges(money, money * 0, money + way, np.where(way > 0, up, 1 - up), way, 1, terminal=[0, goal])
    returns, money, odds = ddp.evaluate(mdp).returns[1:-1], np.arange(1.0, goal), (1 - up) / up
    wins = money / goal if up == 0.5 else (1 - odds**money) / (1 - odds**goal)
    assert returns.size <= 3
    close(returns.prob(goal - money), wins, atol=0, rtol=1e-9)
    close(returns.prob(-money), 1 - wins, atol=0, rtol=1e-9)
