import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, d
from imitation import imitated_cuda

import torchddp as ddp
from torchddp._core.limits import LIMITS
from torchddp.certify.audit import audit
from torchddp.laws.atoms import Atoms
from torchddp.model.policy import policy_edges
from torchddp.solver import resume
from torchddp.strategies import levels
from torchddp.strategies.base import Job

COINS = 700


def coins(heads=0.3, unit=1.0):
    """Each coin is tossed in one state and paid in another, so the return from state 0 is binomial."""
    toss, heads = 3 * torch.arange(COINS), torch.as_tensor(heads, dtype=torch.float64)
    state = torch.cat([toss, toss, toss + 1, toss + 2])
    later = torch.cat([toss + 1, toss + 2, toss + 3, toss + 3])
    prob = torch.stack([heads, 1 - heads, d(1.0), d(1.0)]).repeat_interleave(COINS)
    paid = d([0, 0, unit, 0]).repeat_interleave(COINS)
    return ddp.MDP.from_edges(state, state * 0, later, prob, paid, 1.0, terminal=[3 * COINS])


def tangle(rng, states, costs):
    """A random model with loops and like states, as (S, S + 1) probabilities and costs. The last column ends."""
    prob, cost = np.zeros((states, states + 1)), rng.choice(costs, (states, states + 1))
    for state in range(states):
        later = (state + rng.integers(-3, 9, rng.choice([1, 1, 2, 3]))).clip(0, states)
        prob[state, [*later, min(states, state + 1)]] = 1
        prob[state] *= rng.random(states + 1) + 0.1
        prob[state] /= prob[state].sum()
    for state in range(0, states - 1, 7):
        prob[state], cost[state] = prob[state + 1], cost[state + 1]
    return prob, cost


def model_of(prob, paid):
    state, later = prob.nonzero()
    return ddp.MDP.from_edges(state, state * 0, later, prob[state, later], paid[state, later], 1, terminal=[len(prob)])


def dense_masses(prob, cost, count):
    """P(total = k) (count, S), by a dense solve for each k."""
    steps = [prob * (cost == k) for k in range(cost.max() + 1)]
    inverse, found = np.linalg.inv(np.eye(len(prob)) - steps[0][:, :-1]), []
    for k in range(count):
        right = sum(steps[j][:, :-1] @ found[k - j] for j in range(1, min(k + 1, len(steps))))
        found.append(inverse @ (right + (steps[k][:, -1] if k < len(steps) else np.zeros(len(prob)))))
    return np.array(found)


@pytest.fixture
def sizes(monkeypatch):
    """The states of each model that the strategy is given."""
    found, solve = [], levels.Levels.solve
    monkeypatch.setattr(
        levels.Levels, "solve", lambda self, job, slot: found.append(job.edges.rows) or solve(self, job, slot)
    )
    return found


def is_binomial(returns, coins=COINS):
    close(returns.cdf(np.arange(COINS)), st.binom(coins, 0.3).cdf(np.arange(COINS)), atol=1e-10)


@pytest.mark.parametrize("unit", [1, -0.1])
@pytest.mark.parametrize("costs", [[0, 0, 1], [1, 2, 5], [0, 0, 0, 2, 4]])
def test_bypassing_keeps_the_laws_of_the_starts(costs, unit, rng, sizes, monkeypatch):
    monkeypatch.setattr(LIMITS, "unreduced_edges", 0)
    prob, cost = tangle(rng, 200, costs)
    mdp, starts = model_of(prob, cost * unit), [0, 1, 90]
    truth, totals = dense_masses(prob, cost, 400)[:, starts].cumsum(0), (np.arange(400)[:, None] + 0.5) * unit
    truth = truth if unit > 0 else 1 - truth
    result = ddp.evaluate(mdp, start=starts)
    close(result.returns.cdf(totals), truth, atol=1e-7)
    drawn = ddp.evaluate(mdp, start={0: 0.25, 90: 0.75})
    close(drawn.returns.cdf(totals)[:, 0], truth @ [0.25, 0, 0.75], atol=1e-7)
    assert result.strategy == drawn.strategy == "integers" and max(sizes) < 100


def test_gains_and_losses_that_cancel_are_bypassed(sizes):
    rows = [(s, 0, s + 1, 1.0, (-1) ** s, s == 2999) for s in range(3000)]
    result = ddp.evaluate(ddp.MDP.from_table(rows, 1), start=[0, 1])
    close(result.returns.icdf(d([[1e-9], [1 - 1e-9]])), [[0, -1], [0, -1]])
    assert result.strategy == "integers" and sizes[0] < 200


def test_listed_laws_are_bypassed_beside_states_with_a_density(sizes, monkeypatch):
    monkeypatch.setattr(LIMITS, "unreduced_edges", 0)
    rows = [(s, 0, s + 1, 1.0, st.bernoulli(0.3), s == COINS - 1) for s in range(COINS)]
    result = ddp.evaluate(ddp.MDP.from_table([*rows, ("other", 0, 0, 1.0, st.norm(), True)], 1), start=[0, "other"])
    is_binomial(result.returns[0])
    close(result.returns[1].cdf(1.0), st.norm.cdf(1), atol=1e-3)
    assert sizes[0] < 200


def test_what_is_read_later_does_not_miss_the_bypassed_states(sizes, tmp_path):
    result, truth = ddp.evaluate(coins(), start=[0, 300]), st.binom(COINS, 0.3)
    assert sizes[0] < 200
    result.save(tmp_path / "result")
    for found in (result, ddp.load(tmp_path / "result")):
        is_binomial(found.returns[0])
        is_binomial(found.smoothed[1], COINS - 100)
        is_binomial(found.action_returns()[0, 0])
    for (low, high), value, width in (
        (result.mean_interval(), truth.mean(), 1e-4),
        (result.quantile_interval(0.9), truth.ppf(0.9), 1),
        (result.cdf_interval(200.5), truth.cdf(200), 0.01),
    ):
        assert low[0] <= value <= high[0] <= low[0] + width
    assert result.error_bound() < 0.1


def test_gradients_pass_through_the_states_that_are_not_shown():
    heads = d(0.3).requires_grad_()
    returns = ddp.evaluate(coins(heads), start=0).returns
    close(torch.autograd.grad(returns.mean, heads, retain_graph=True)[0], COINS, rtol=1e-6)
    close(torch.autograd.grad(returns.variance, heads)[0], COINS * 0.4, rtol=1e-6)


@pytest.mark.parametrize("shift", [0.0, 0.01])
def test_the_audit_of_a_reduced_model_keeps_the_users_unit(shift):
    """The rewards of the reduced model are large, but the promise allows a shift of only a thousandth of 1."""
    edges = policy_edges(ddp.MDP.from_table([(s, 0, s + 1, 1.0, 1, s == 2999) for s in range(3000)], 1), None)
    job, kept = levels.Levels().reduced(Job(edges, torch.arange(edges.rows) == 0))
    error = audit(job, Atoms.points(3000 - kept.double() + shift), torch.tensor([0]), 0.0)
    assert len(kept) < 100 and bool(error > job.accuracy) == (shift > 0)


@pytest.mark.parametrize(("before", "after"), [(0, 0), (np.inf, 0), (0, np.inf)])
def test_a_checkpoint_resumes_whether_or_not_states_were_bypassed(before, after, tmp_path, monkeypatch):
    write = resume.Checkpointer.__call__

    def write_and_die(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    options = {"start": 0, "checkpoint": tmp_path / "state", "checkpoint_every": 0}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(LIMITS, "unreduced_edges", before)
        patch.setattr(resume.Checkpointer, "__call__", write_and_die)
        ddp.evaluate(coins(), **options)
    monkeypatch.setattr(LIMITS, "unreduced_edges", after)
    result = ddp.evaluate(coins(), **options)
    is_binomial(result.returns[0])
    assert result.strategy == "integers"
    assert (len(result.history) == len(ddp.evaluate(coins(), start=0).history)) == (before == after)


def test_bypassing_on_the_imitated_device(sizes):
    with imitated_cuda():
        found = ddp.evaluate(coins(), start=0, device="cuda").returns.cdf(200).cpu()
    close(found, st.binom(COINS, 0.3).cdf(200), atol=1e-10)
    assert sizes[0] < 200


def free_walk(states, pays):
    """A free walk on a ring, which pays 1 with the probability `pays` a step, and ends as often as 1 in 200 pays."""
    prob = (np.roll(np.eye(states), 1, 1) + np.roll(np.eye(states), -1, 1)) * (1 - pays) / 2 + np.eye(
        states
    ) * pays * 0.995
    return model_of(np.c_[prob, np.full(states, pays * 0.005)], np.eye(states, states + 1))


@pytest.mark.parametrize("states", [20, 400])
@pytest.mark.parametrize("costs", [[0, 0, 1], [1, 2, 5], [0, 0, 0, 2, 4]])
def test_every_states_masses_are_those_of_dense_solves(costs, states, rng, is_compiled):
    prob, cost = tangle(rng, states, costs)
    result = ddp.evaluate(model_of(prob, cost))
    close(result.returns.cdf(np.arange(300)[:, None])[:, :-1], dense_masses(prob, cost, 300).cumsum(0), atol=1e-7)
    assert result.strategy == "integers"


def test_free_edges_without_loops(is_compiled):
    result = ddp.evaluate(coins())
    is_binomial(result.returns[0])
    is_binomial(result.returns[300], COINS - 100)
    assert result.strategy == "integers"


@pytest.mark.parametrize("states", [50, 600])
@pytest.mark.parametrize("pays", [0.1, 1e-12])
def test_free_loops_that_are_seldom_left_keep_their_digits(states, pays, is_compiled):
    result, totals = ddp.evaluate(free_walk(states, pays)), np.array([0, 5, 100, 2000])
    close(result.returns[7].sf(totals), 0.995 ** (totals + 1), rtol=1e-8)
    assert result.strategy == "integers"


@pytest.mark.parametrize("states", [100, 600])
def test_free_edges_do_not_wait_for_the_device_at_every_level(states, rng):
    prob, cost = tangle(rng, states, [0, 0, 7, 11])
    with imitated_cuda() as imitation:
        result = ddp.evaluate(model_of(prob, cost), device="cuda")
        waits = [count for line, count in imitation.waits.items() if "linalg" in str(line) or "kernels" in str(line)]
        found = result.returns.cdf(np.arange(900)[:, None]).cpu()
    close(found[:, :-1], dense_masses(prob, cost, 900).cumsum(0), atol=1e-7)
    assert 0 < sum(waits) < 60 and result.history[-1].size > 300, imitation.waits
