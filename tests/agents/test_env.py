import pytest
import scipy.stats as st

import torchddp as ddp
from torchddp import agents, gallery

checker = pytest.importorskip("gymnasium.utils.env_checker")
PARTIAL = ddp.MDP.from_table([(0, 0, 1, 1, 1), (1, 1, 0, 0.5, 1, True), (1, 1, 0, 0.5, st.cauchy())], 0.5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mdp", [gallery.insurance(), gallery.cauchy_cycle(), gallery.cliff(), PARTIAL])
def test_gymnasiums_own_checker(mdp):
    env = agents.make_env(mdp, max_steps=50)
    checker.check_env(env)
    assert env.observation_space.n == mdp.num_states


def test_episodes_have_the_models_return():
    mdp = ddp.MDP.from_table([(0, 0, 0, 0.8, st.expon()), (0, 0, 0, 0.2, st.expon(), True)], 1)
    env, returns = agents.make_env(mdp, start=0), []
    env.reset(seed=0)
    for _ in range(1000):
        env.reset()
        total, terminated = 0.0, False
        while not terminated:
            _, reward, terminated, _, _ = env.step(0)
            total += reward
        returns.append(total)
    assert st.kstest(returns, st.expon(scale=5).cdf).pvalue > 0.01


def test_seeds_and_truncation():
    env = agents.make_env(gallery.cauchy_cycle(), max_steps=3)

    def episode(seed):
        return [env.reset(seed=seed)[0], *(env.step(0)[:4] for _ in range(3))]

    assert episode(1) == episode(1) != episode(2)
    assert [step[3] for step in episode(1)[1:]] == [False, False, True]
    with pytest.raises(ValueError, match="not terminal"):
        agents.make_env(gallery.cliff(), start=23)
