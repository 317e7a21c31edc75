import math

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, loop

import torchddp as ddp
from torchddp import gallery


def waiting_model(alpha, gamma, law):
    """The paper's first example: only entering state 1 pays, by a law with a density."""
    return ddp.MDP.from_table([(0, 0, 0, 1 - alpha, 0), (0, 0, 1, alpha, law), (1, 0, 1, 1, law)], gamma)


@pytest.mark.parametrize(
    ("alpha", "bounded", "holder"),
    [(0.1, "not shown", "not shown"), (0.2, "not shown", "not shown"), (0.3, "yes", "not shown"), (0.4, "yes", "yes")],
)
def test_the_papers_first_example(alpha, bounded, holder):
    criteria = ddp.density_criteria(waiting_model(alpha, 0.8, st.norm()))
    assert (criteria.exists, criteria.bounded, criteria.holder) == (["yes"] * 2, [bounded, "yes"], [holder, "yes"])
    if bounded == "yes":
        close(criteria.bound[0], st.norm.pdf(0) * alpha / (1 - (1 - alpha) / 0.8), rtol=1e-6)


def test_the_papers_second_example_has_a_density_that_is_not_shown():
    assert ddp.density_criteria(gallery.coin_toss()).exists == ["not shown"]


def test_each_property_needs_it_of_the_reward():
    found = [ddp.density_criteria(loop(law, 0.5)) for law in (st.gamma(0.5), st.uniform(), st.gamma(1.5))]
    assert [c.exists + c.bounded + c.holder for c in found] == [
        ["yes", "not shown", "not shown"],
        ["yes", "yes", "not shown"],
        ["yes", "yes", "yes"],
    ]
    assert found[2].holder_exponent == 0.5


def test_an_end_before_any_density_leaves_an_atom():
    mdp = ddp.MDP.from_table([(0, 0, 1, 0.9, 1), (0, 0, 1, 0.1, 1, True), (1, 0, 1, 1, st.norm())], 0.9)
    assert ddp.density_criteria(mdp).exists == ["not shown", "yes"]


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (st.norm(scale=2), st.norm.pdf(1) / 4),
        (st.cauchy(), 3 * math.sqrt(3) / (8 * math.pi)),
        (st.laplace(), 0.5),
        (st.gamma(2), 1.0),
        (st.gamma(1.5), 1 / math.gamma(1.5)),
        (st.beta(2, 2), 6.0),
    ],
)
def test_holder_constants(law, exact):
    assert exact <= ddp.density_criteria(loop(law, 0.5)).holder_constant <= 1.06 * exact


def test_the_difference_quotient_and_its_bound():
    result, truth = ddp.evaluate(gallery.normal_cycle()), gallery.cycle_returns("normal")
    x, best = torch.linspace(-8, 14, 300, dtype=torch.float64)[:, None], result.density_width()
    for width in (None, 0.05, 1.0):
        assert (result.density(x, width) - truth.log_prob(x).exp()).abs().max() <= result.density_error_bound(width)
    assert result.density_error_bound() < min(result.density_error_bound(best * factor) for factor in (0.8, 1.25))
    close(result.density(x, 0.1), truth.log_prob(x).exp(), atol=6e-3)


@pytest.mark.parametrize("gamma", [0.7, 0.99])
def test_the_smoothed_reading(gamma):
    smoothed, truth = ddp.evaluate(gallery.normal_cycle(gamma)).smoothed, gallery.cycle_returns("normal", gamma)
    levels = torch.linspace(0.01, 0.99, 15, dtype=torch.float64)[:, None]
    close(smoothed.icdf(levels), truth.icdf(levels), atol=2e-3)
    close(smoothed.log_prob(truth.icdf(levels)), truth.log_prob(truth.icdf(levels)), atol=1e-3)
    close(smoothed[1].icdf([0, 1]), [-np.inf, np.inf])
    close(smoothed[1].cdf([np.inf, np.nan, -np.inf]), [1, np.nan, 0])


def test_a_density_behind_a_fixed_reward():
    mdp = ddp.MDP.from_table([(0, 0, 1, 1, 3), (1, 0, 1, 1, st.norm(0, 2), True)], 0.5)
    x = np.linspace(1, 5, 9)
    close(ddp.evaluate(mdp).smoothed[0].log_prob(x).exp(), st.norm(3).pdf(x), atol=3e-3)
