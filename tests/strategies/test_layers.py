"""Long models without loops."""

import numpy as np
import pytest
import scipy.stats as st
from helpers import close
from imitation import imitated_cuda

import torchddp as ddp
from torchddp.strategies import layers


def chain(steps, outcomes, gamma):
    """Step k has the `outcomes`(k), each (steps ahead, probability, reward). 0 steps ahead is an end."""
    rows = [
        (k, 0, min(k + ahead, steps - 1), prob, reward, ahead == 0 or k + ahead >= steps)
        for k in range(steps)
        for ahead, prob, reward in outcomes(k)
    ]
    return ddp.MDP.from_table(rows, gamma)


def test_a_lifetime_is_exact():
    death = np.linspace(0.001, 0.2, 60)
    result = ddp.evaluate(chain(60, lambda k: [(1, 1 - death[k], 1 + k / 7), (0, death[k], 0.0)], 0.97), start=[0, 5])
    totals = np.cumsum((1 + np.arange(60) / 7) * 0.97 ** np.arange(60))
    assert result.strategy == "layers" and result.proved.all()
    close(result.returns[0].sf(totals - 1e-9), np.cumprod(1 - death), atol=1e-13)


def test_merged_outcomes_keep_the_promise(is_compiled):
    """Coins at the discount 2^(-1/4) add up to four uniform laws."""
    result = ddp.evaluate(chain(150, lambda k: [(1, 0.5, 0.0), (1, 0.5, 1.0)], 2**-0.25), start=[0])
    widths, corners = 2 * 2 ** (-np.arange(4) / 4), (np.arange(16)[:, None] >> np.arange(4)) & 1
    levels = np.r_[np.geomspace(1e-6, 0.01, 30), np.linspace(0.02, 0.98, 200)]
    x = result.returns[0].quantile(levels).numpy()
    true = np.maximum(x[:, None] - corners @ widths, 0) ** 4 @ (-1.0) ** corners.sum(1) / 24 / widths.prod()
    assert result.strategy == "layers" and (abs(true - levels) <= np.minimum(1e-3, 0.1 * levels)).all()


def test_edges_that_skip_layers_against_simulation():
    mdp = chain(80, lambda k: [(1, 0.6, np.sin(k)), (3, 0.3, ddp.finite([-1, 2], [0.5, 0.5])), (40, 0.1, 0.5)], 0.95)
    with imitated_cuda():
        result = ddp.evaluate(mdp, start=[0, 30], device="cuda")
        returns = result.returns.to("cpu")
    assert result.strategy == "layers"
    x = np.linspace(-3, 6, 301)[:, None] + 1e-7
    close(returns.cdf(x), ddp.monte_carlo(mdp, samples=200_000, states=[0, 30]).cdf(x), atol=4e-3)


def test_heavy_outcomes_of_light_paths_are_kept():
    """The order of the first rewards does not matter. The last has many outcomes, and rarely pays."""
    last = ddp.finite(np.r_[0, np.random.default_rng(0).normal(0, 9, 200)], np.r_[0.2, np.full(200, 0.004)])
    result = ddp.evaluate(
        chain(40, lambda k: [(1, 0.5, 0.0), (1, 0.5, 2**0.5)] if k < 39 else [(1, 1.0, last)], 1.0), start=[0]
    )
    heads = np.arange(13, 27)
    masses = result.returns[0].cdf(heads * 2**0.5 + 1e-9) - result.returns[0].cdf(heads * 2**0.5 - 1e-9)
    close(masses, 0.2 * st.binom.pmf(heads, 39, 0.5), atol=5e-4)


def test_it_holds_one_layer_and_resumes(tmp_path, monkeypatch):
    mdp, held, merged = chain(200, lambda k: [(1, 0.7, np.cos(k)), (1, 0.3, 2.0)], 0.9), [], layers.merge.merged

    def counting(runs, prob, later, *rest):
        held.append(len(later[0]))
        if len(held) == 100:
            raise KeyboardInterrupt
        return merged(runs, prob, later, *rest)

    monkeypatch.setattr(layers.merge, "merged", counting)
    options = {"start": [0], "checkpoint": tmp_path / "saved", "checkpoint_every": 0}
    with pytest.raises(KeyboardInterrupt):
        ddp.evaluate(mdp, **options)
    resumed = ddp.evaluate(mdp, **options)
    assert max(held) == 2 and len(held) < 210
    assert resumed.returns.atoms.equal(ddp.evaluate(mdp, start=[0]).returns.atoms)
