"""Models as people hold them."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.stats as st
import torch
from helpers import close, loop

import torchddp as ddp
from torchddp.io.reward_text import parse_reward

has_new_scipy = pytest.mark.skipif(not hasattr(st, "Binomial"), reason="needs SciPy 1.16")
quietly = pytest.mark.filterwarnings("error")


def test_states_numbered_from_one():
    result = ddp.evaluate(ddp.MDP.from_table([(1, 1, 2, 1, 10), (2, 1, 3, 1, 5), (3, 1, 3, 1, 0)], 1))
    assert result.returns.at(1).mean == result.smoothed.at(1).mean == result.action_returns().at(1).mean == 15
    for reading in (result.returns, result.smoothed):
        with pytest.warns(UserWarning, match=r"\.at\(1\)"):
            assert reading[1].mean == 5
        with pytest.raises(KeyError, match="no state is called 0"):
            reading.at(0)
    assert result.smoothed.at(1).expand((2, 3)).cdf(15).tolist() == [[1] * 3] * 2


def test_pairs_as_labels():
    mdp = ddp.MDP.from_table([((0, 1), 0, (0, 0), 1, 2), ((0, 0), 0, (0, 0), 1, 3, True)], 1)
    assert ddp.evaluate(mdp).smoothed.at((0, 1)).mean == ddp.evaluate(mdp, start=(0, 1)).returns.mean == 5
    with pytest.raises(IndexError, match=r"\.at\(\(0, 1\)\)"):
        ddp.evaluate(mdp).returns[0, 1]


def test_a_list_of_actions_means_positions():
    mdp = ddp.MDP.from_table([(0, 1, 0, 1, 10, True), (0, 2, 0, 1, 20, True)], 1)
    with pytest.warns(UserWarning, match="positions"):
        assert ddp.moments(mdp, [1]).mean == 20
    assert ddp.moments(mdp, {0: 1}).mean == 10


@quietly
def test_a_probability_that_rounding_made_negative():
    rest = 1 - 0.8 - 0.2
    assert rest < 0
    for reward in (ddp.finite([1, 2, 9], [0.8, 0.2, rest]), ddp.mixture([1, 2, st.norm()], [0.8, 0.2, rest])):
        mdp = ddp.MDP([[[0.8, 0.2, rest]] * 3] * 3, reward, 0.5)
        close(ddp.moments(mdp, [[0.8, 0.2, rest]] * 3).mean, 2.4)
    assert len(parse_reward("mixture(0.8: 1, 0.2: 2, 1 - 0.8 - 0.2: 9)")) == 2
    with pytest.raises(ValueError, match="from 0 to 1"):
        ddp.MDP([[[1.001, -0.001]]] * 2, 0, 0.5)


def test_quantecons_layouts():
    # Puterman's example 3.1.1, whose values are -60 / 7 and -20.
    R, Q = [[5, 10], [-1, -np.inf]], [[(0.5, 0.5), (0, 1)], [(0, 1), (0.5, 0.5)]]
    pairs = [5, 10, -1], scipy.sparse.csr_array([(0.5, 0.5), (0, 1), (0, 1)]), 0.95, [0, 0, 1], [0, 1, 0]
    solved = type("DiscreteDP", (), {"R": R, "Q": Q, "beta": 0.95, "s_indices": None, "a_indices": None})
    forms = [
        ddp.MDP(Q, R, 0.95),
        ddp.MDP.from_mdptoolbox(np.swapaxes(Q, 0, 1), R, 0.95),
        ddp.MDP.from_quantecon(solved),
    ]
    for mdp in (*forms, ddp.MDP.from_quantecon(R, Q, 0.95), ddp.MDP.from_quantecon(*pairs)):
        assert mdp.available.tolist() == [[True, True], [True, False]]
        close(ddp.moments(mdp, ddp.optimal_policy(mdp)).mean, [-60 / 7, -20])
    with pytest.raises(ValueError, match="NaN or infinite"):
        ddp.MDP.from_table([(0, 0, 0, 0.5, -np.inf), (0, 0, 0, 0.5, 1)], 0.5)


def test_mdptoolbox_takes_what_its_errors_advise():
    mdp = ddp.MDP.from_mdptoolbox([[[1, 1], [0, 0]]], [3, 0], 1, terminal=[1], normalize=True)
    close(ddp.moments(mdp).mean, [6, 0])
    with pytest.raises(ValueError, match="transpose"):
        ddp.MDP.from_mdptoolbox([[[0.9, 0.5], [0.1, 0.5]]], [1, 2], 0.5)


@pytest.mark.parametrize("last_row", [[0, 1], [0, 0]])
def test_a_prize_on_a_terminal_state_is_noted(last_row):
    with pytest.warns(UserWarning, match="state 1 is terminal.*reward of 1 is never paid"):
        ddp.MDP([[[0.5, 0.5]], [last_row]], [-0.04, 1.0], 1, terminal=[1])


@quietly
@pytest.mark.parametrize("rewards", [-1.0, [[[0.0, 1.0]]], [-1.0, 0.0], st.norm(1)])
def test_other_rewards_are_not(rewards):
    assert ddp.MDP([[[0.5, 0.5]], [[0, 1]]], rewards, 1, terminal=[1]).terminal.tolist() == [False, True]


@has_new_scipy
def test_scipys_random_variables():
    cut, mixed = (
        st.truncate(st.Normal(mu=1, sigma=2), 0, 4),
        st.Mixture([st.Normal(), st.Uniform(a=2, b=3)], weights=[0.3, 0.7]),
    )
    for source in (
        st.Binomial(n=10, p=0.3),
        cut,
        1 - 2 * cut,
        mixed,
        st.make_distribution(st.poisson)(mu=2),
        st.exp(st.Normal() / 4),
    ):
        returns = ddp.evaluate(loop(source, 0.5)).returns
        close([returns.mean[0], returns.variance[0]], [2 * source.mean(), source.variance() / 0.75], rtol=1e-4)
    assert ddp.evaluate(loop(st.Binomial(n=10, p=0.3), 0)).returns.prob(3) == pytest.approx(st.binom(10, 0.3).pmf(3))


@pytest.mark.parametrize(
    "source",
    [st.norm(1, 2), st.pareto(1.2), st.gamma(0.7, scale=3), st.cauchy(), st.poisson(3)],
    ids=lambda x: x.dist.name,
)
@pytest.mark.parametrize(("low", "high"), [(1.5, 4.0), (None, 4.0), (1.5, None)])
def test_a_clipped_law_has_exact_atoms(source, low, high):
    law = ddp.law(source).clip(low, high)
    returns, x = ddp.evaluate(loop(law, 0)).returns[0], np.linspace(1.6, 3.9, 7)
    close([law.cdf(x), returns.cdf(x)], [source.cdf(x)] * 2, atol=5e-4)
    if low:
        close(returns.prob(low), source.cdf(low), atol=1e-7)
    if high:
        close(returns.prob(high), source.sf(high - 1e-12), atol=1e-7)
    if source.dist.name == "pareto":
        close([law.mean, returns.mean], (low or 1) + ((low or 1) ** -0.2 - (high or np.inf) ** -0.2) / 0.2, rtol=1e-6)


def test_clipped_laws_in_text_files_and_batches(tmp_path, command):
    paid = scipy.integrate.quad(lambda x: st.gamma(2).sf(x), 1, 4)[0]
    for text in (
        "-clip(gamma(2, 1) - 1, 0, 3)",
        "max(-3, min(1 - gamma(2, 1), 0))",
        "clip(1 - gamma(2, 1), high=0, low=-3)",
    ):
        (tmp_path / "model.csv").write_text(f'state,next_state,probability,reward\ns,s,1,"{text}"\n')
        assert command("run", tmp_path / "model.csv", "--gamma", 0.5, "--out", tmp_path / "result.npz")[0] == 0
        close(ddp.load(tmp_path / "result.npz").action_returns().mean, -2 * paid, rtol=1e-5)
    close(ddp.law(st.expon(scale=[1, 2])).clip(high=[1, np.inf]).mean, [1 - np.exp(-1), 2], rtol=1e-7)


def test_gymnasiums_wrappers():
    gym = pytest.importorskip("gymnasium")

    def lake(**options):
        return gym.make("FrozenLake-v1", **options)

    wrapped = gym.wrappers.ClipReward(gym.wrappers.TransformReward(lake(), lambda r: 5 * r - 2), -1, 1)
    steps, wins = (
        ddp.moments(ddp.MDP.from_gymnasium(env, 1), "uniform").mean
        for env in (gym.wrappers.TransformReward(lake(), lambda r: 1), lake())
    )
    close(ddp.moments(ddp.MDP.from_gymnasium(wrapped, 1), "uniform").mean, 2 * wins - steps)
    close(ddp.moments(ddp.MDP.from_gymnasium(wrapped, 1, bare=True), "uniform").mean, wins)
    noisy = gym.wrappers.TransformReward(lake(), lambda r: r + np.random.random())
    for env in (
        gym.wrappers.NormalizeReward(lake()),
        gym.wrappers.StickyAction(lake(), 0.2),
        gym.wrappers.TransformAction(lake(), lambda a: 0, None),
        noisy,
    ):
        with pytest.raises(ValueError, match=f"{type(env).__name__}.*bare=True"):
            ddp.MDP.from_gymnasium(env, 1)
    taxi = next(name for name in gym.registry if name.startswith("Taxi"))
    with pytest.raises(ValueError, match="fickle_passenger"):
        ddp.MDP.from_gymnasium(gym.make(taxi, fickle_passenger=True), 1)
    assert gym.make(ddp.agents.make_env(loop(1.0, 0.5)).spec, render_mode=None).reset()[0] == 0


def test_gymnasiums_time_limit_and_start():
    env = pytest.importorskip("gymnasium").make("FrozenLake8x8-v1")
    mdp = ddp.MDP.from_gymnasium(env, 1)
    policy = ddp.optimal_policy(mdp).argmax(1)
    with pytest.warns(UserWarning, match=f"horizon={env.spec.max_episode_steps}"):
        close(ddp.evaluate(mdp, policy, start=mdp.start).returns.mean, 1, atol=1e-9)
    wins, actions = 0, policy.tolist()
    for seed in range(400):
        (state, _), is_over = env.reset(seed=seed), False
        while not is_over:
            state, reward, *ends, _ = env.step(actions[state])
            wins, is_over = wins + reward, any(ends)
    close(
        ddp.evaluate(mdp, policy, start=mdp.start_distribution, horizon=mdp.max_steps).returns.mean,
        wins / 400,
        atol=0.08,
    )


def test_categorical_targets_with_what_agents_pass():
    logits, support = torch.randn(4, 5), np.linspace(-2, 2, 5)
    probs = logits.softmax(1).index_fill(0, torch.tensor([1]), torch.nan)
    target = ddp.agents.categorical_target(
        probs, support, torch.full((4,), 0.5), 0.9, torch.tensor([0, 1, 0, 0]), check=True
    )
    close(target[1], [0, 0, 0.5, 0.5, 0], atol=1e-6)
    for wrong, mend in ((logits, "softmax"), (logits.log_softmax(1), r"\.exp\(\)")):
        with pytest.raises(ValueError, match=mend):
            ddp.agents.categorical_target(wrong, support, 0.0, 0.9, False, check=True)


@quietly
def test_a_policy_in_pandas_goes_by_its_labels():
    pandas = pytest.importorskip("pandas")
    rows = [("a", "x", "b", 1, 1), ("a", "y", "a", 1, 2), ("b", "x", "a", 1, 3), ("b", "y", "b", 1, 4)]
    mdp = ddp.MDP.from_table([*rows, ("c", "y", "c", 1, 1)], 0.9)
    for policy in (
        pandas.DataFrame({"y": [1, 0, 1], "x": [0, 1, 0]}, index=["c", "b", "a"]),
        pandas.DataFrame({"y": [1, 0, 1], "x": [0, 1, 0]}),
        pandas.DataFrame([[1, 0], [0, 1]], index=["b", "a"]),
        pandas.DataFrame({"action": ["x", "y"]}, index=["b", "a"]),
        pandas.Series({"b": 0, "a": 1}),
        pandas.Series({"b": "x", "a": "y"}),
        pandas.Series([1, 0, 1]),
    ):
        close(ddp.moments(mdp, policy).mean, [20, 21, 10])
    for policy, message in (
        (pandas.Series({"a": 0, "B": 1, "c": 1}), "no state 'B'"),
        (pandas.Series({"a": 0, "c": 1}), "'b' has no row"),
        (pandas.Series([0, 1, 1], index=["a", "b", "a"]), "'a' is there twice"),
        (pandas.DataFrame({"x": [0] * 3, "z": 1}), "no action 'z'"),
    ):
        with pytest.raises(ValueError, match=message):
            ddp.moments(mdp, policy)
    unlabelled = ddp.MDP(np.ones((1, 2, 1)), np.array([[1.0, 2.0]]), 0.5)
    with pytest.warns(UserWarning, match="go by position"):
        close(ddp.moments(unlabelled, pandas.DataFrame({"left": [0], "right": [1]})).mean, [4])
