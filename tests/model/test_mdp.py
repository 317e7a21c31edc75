import math

import numpy as np
import pytest
import scipy.sparse
import scipy.stats as st
import torch
from helpers import close, cycle, dense_moments, loop
from torch.distributions import Normal

import torchddp as ddp

EYE = np.eye(2)[:, None]


@pytest.mark.parametrize("shape", [(), (3,), (3, 3), (3, 3, 3), (1, 1, 3), (3, 1, 3), (1, 3)])
def test_rewards_align_from_the_left(shape, rng):
    transitions, policy = rng.dirichlet(np.ones(3), (3, 3)), rng.dirichlet(np.ones(3), 3)
    loc = rng.normal(size=shape)
    full = np.broadcast_to(np.reshape(loc, shape + (1,) * (3 - len(shape))), (3, 3, 3))
    chain = np.einsum("sa,sat->st", policy, transitions)
    expected = np.linalg.solve(np.eye(3) - 0.8 * chain, np.einsum("sa,sat,sat->s", policy, transitions, full))
    for rewards in (loc, Normal(torch.tensor(loc), 1.0), st.norm(loc)):
        close(ddp.moments(ddp.MDP(transitions, rewards, 0.8), policy).mean, expected)


@pytest.mark.parametrize("terminal", [[1], [False, True], torch.tensor([1]), {1}, -1])
def test_rows_of_terminal_states_are_ignored(terminal):
    mdp = ddp.MDP([[[0.5, 0.5]], [[math.nan, 0.0]]], [2.0, math.nan], 0.5, terminal=terminal)
    result = ddp.evaluate(mdp, [[1.0], [0.0]])
    close(result.returns.mean, [2 / 0.75, 0])
    assert result.returns[1].prob(0.0) == 1


def test_done_belongs_to_the_edge():
    mdp = ddp.MDP.from_edges([0, 1], [0, 0], [1, 1], [1, 1], [3.0, 1.0], 0.5, done=[True, False])
    close(ddp.evaluate(mdp).returns.mean, [3, 2])


def test_labels_repeats_and_missing_actions():
    rows = [("low", "wait", "low", 0.5, 0), ("low", "wait", "low", 0.5, 2), ("low", "go", (1, 2), 1, st.norm(7), True)]
    mdp = ddp.MDP.from_table([*rows, ("high", "go", "low", 1.0, 1)], 0.5)
    assert (mdp.states, mdp.actions) == (["low", "high", (1, 2)], ["wait", "go"])
    result = ddp.evaluate(mdp, {"low": "wait"})
    close(result.returns["low"].variance, 1 / 0.75, atol=1e-7)
    close(result.action_returns().mean, [[2, 7], [math.nan, 2], [0, 0]], atol=1e-5)
    close(ddp.moments(mdp, "uniform").mean[0], 4 / 0.75)
    with pytest.raises(ValueError, match="state 'high', action 'wait'"):
        ddp.evaluate(mdp, [0, 0, 0])


def test_whole_number_labels_keep_their_index():
    mdp = ddp.MDP.from_table([(2, 1, 0, 1.0, 5), (np.int64(1), 0, 2, 1.0, 0), (0, 0, 1, 1.0, 0)], 0.0)
    assert (mdp.states, mdp.actions) == ([0, 1, 2], [0, 1])
    close(ddp.evaluate(mdp).returns.mean, [0, 0, 5])


def test_float32_rounding_in_a_row_is_accepted():
    close(ddp.moments(ddp.MDP(torch.randn(300, 1, 300).softmax(2), 1.0, 0.99)).mean, 100, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ddp.MDP(np.eye(2), 0, 0.5), r"\(S, A, S\)"),
        (lambda: ddp.MDP(EYE, [1, 2, 3], 0.5), "batch shape"),
        (lambda: ddp.MDP(EYE * 0.9, 0, 0.5), "state 0, action 0: probabilities sum to 0.9"),
        (lambda: ddp.MDP([[[1, 0]], [[1.5, -0.5]]], 0, 0.5), "state 1, action 0, next state 1.*-0.5"),
        (lambda: ddp.MDP([[[1, 0]], [[math.nan, 1]]], 0, 0.5), "state 1, action 0, next state 0.*nan"),
        (lambda: ddp.MDP([[[0, 1]], [[0, 0]]], 0, 0.5), "state 1 has no transitions"),
        (lambda: ddp.MDP(EYE, [0, math.inf], 0.5), "state 1.*infinite"),
        (lambda: ddp.MDP(EYE, 0, 1.01), "gamma"),
        (lambda: ddp.MDP(EYE, 0, math.nan), "gamma"),
        (lambda: ddp.MDP(EYE, 0, 0.5, terminal=[2]), "terminal names state 2"),
        (lambda: ddp.MDP.from_edges([0, 0], [0], [0, 0], [0.5, 0.5], 0, 0.5), "action has shape"),
        (lambda: ddp.MDP.from_edges([0], [0], [0.5], [1], 0, 0.5), r"next_state\[0\]"),
        (lambda: ddp.MDP.from_edges([0], [0], [10**9], [1], 0, 0.5), "from_table"),
        (lambda: ddp.MDP.from_table([("a", "x", "typo", 1, 0)], 0.5), "'typo' has no transitions"),
        (lambda: ddp.MDP.from_table([("a", "x", "a", 1)], 0.5), "row 0"),
        (lambda: ddp.MDP.from_table([("a", "x", "a", 1, "one")], 0.5), "row 0"),
    ],
)
def test_bad_models_name_the_place(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (None, "needs a policy"),
        ([0, 2], "state 1: action 2 is out of range"),
        ([0, -1], "out of range"),
        ([[0.5, 0.4], [1, 0]], "state 0: probabilities sum to 0.9"),
        ([[1, 0], [2, -1]], "state 1, action 1"),
        ([0, 0, 0], "shape"),
        ("random", "unknown policy"),
        (ddp.QSP(), "method="),
    ],
)
def test_bad_policies_name_the_place(policy, message):
    with pytest.raises(ValueError, match=message):
        ddp.evaluate(ddp.MDP(np.full((2, 2, 2), 0.5), 0, 0.5), policy)


def test_no_discount_needs_an_end_or_a_horizon():
    mdp = ddp.MDP.from_table([("a", 0, "end", 1, 1, True), ("b", 0, "b", 1, st.bernoulli(0.5))], 1)
    with pytest.raises(ValueError, match="state 'b' this policy never ends"):
        ddp.evaluate(mdp)
    close(ddp.evaluate(mdp, iterations=6).returns["b"].prob(range(7)), st.binom(6, 0.5).pmf(range(7)))


def test_moments_against_dense_solves(rng):
    transitions, loc, sd = rng.dirichlet(np.ones(5), 5), rng.normal(size=(5, 5)) + 1e6, rng.uniform(0.5, 2, (5, 5))
    found = ddp.moments(ddp.MDP(transitions[:, None], st.norm(loc[:, None], sd[:, None]), 0.9))
    close(torch.stack(found), dense_moments(transitions, loc, sd**2, 0.9), rtol=1e-7)
    close(torch.stack(ddp.moments(loop(st.norm(1, 2), 0.5), horizon=2))[:, 0], [1.5, 5])


def test_moments_of_a_model_too_large_to_factorise():
    mean, variance = ddp.moments(cycle(st.norm(1, 2), 0.9, states=1600))
    close(mean, 10, atol=1e-9)
    close(variance, 4 / 0.19, atol=1e-8)


def test_missing_moments_reach_only_the_states_that_can_meet_them():
    rows = [(0, 0, 1, 1, 1), (1, 0, 1, 1, st.pareto(1.5)), (2, 0, 2, 1, st.cauchy()), (3, 0, 1, 1, 1, True)]
    mean, variance = ddp.moments(ddp.MDP.from_table([*rows, (4, 0, 0, 1, -ddp.law(st.pareto(0.9)))], 0.5))
    close(mean, [4, 6, math.nan, 1, -math.inf])
    close(variance, [math.inf, math.inf, math.inf, 0, math.inf])


@pytest.mark.parametrize("form", [np.array, list, lambda x: tuple(map(scipy.sparse.csr_matrix, x))])
@pytest.mark.parametrize("rewards", ["state", "pair", "edge", "sparse"])
def test_mdptoolbox_layouts(form, rewards, rng):
    transitions = rng.dirichlet(np.ones(4), (2, 4))
    given = rng.normal(size={"state": 4, "pair": (4, 2)}.get(rewards, (2, 4, 4)))
    mean = given if rewards == "state" else given[:, 1] if rewards == "pair" else (transitions[1] * given[1]).sum(1)
    given = [scipy.sparse.coo_array(matrix) for matrix in given] if rewards == "sparse" else given
    mdp = ddp.MDP.from_mdptoolbox(form(transitions), given, 0.9)
    close(ddp.moments(mdp, [1] * 4).mean, np.linalg.solve(np.eye(4) - 0.9 * transitions[1], mean))


def test_sparse_input_stays_sparse():
    shift = scipy.sparse.eye_array(200_000, k=1) + scipy.sparse.eye_array(200_000, k=-199_999)
    assert ddp.MDP.from_mdptoolbox([shift], [2.0 * shift], 0.5).num_edges == 200_000  # dense, it would be 320 GB


def test_an_absorbing_state_that_pays_nothing_is_an_end():
    mdp = ddp.MDP.from_mdptoolbox(np.array([[[0.5, 0.5], [0, 1]]]), np.array([1.0, 0.0]), 1.0)
    close(ddp.evaluate(mdp).returns[0].prob([1, 2, 3]), [0.5, 0.25, 0.125])


def test_a_table_with_many_standard_laws():
    mdp = ddp.MDP.from_table([(state, 0, (state + 1) % 9, 1.0, st.expon()) for state in range(9)], 0.5)
    close(ddp.moments(mdp).mean, [2.0] * 9)
