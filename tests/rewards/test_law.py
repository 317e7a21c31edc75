import math

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, cycle, d, loop
from torch import distributions as td

import torchddp as ddp

X = np.linspace(-9, 9, 37)


class TorchLogistic:
    def __init__(self, loc=0.0):
        self.loc = loc

    def cdf(self, x):
        return torch.sigmoid(x - self.loc)

    def icdf(self, u):
        return self.loc + torch.logit(u)


class ScalarExponential:
    """Takes floats only, and is wrong below 0."""

    def cdf(self, x):
        return 1 - math.exp(-float(x))

    def icdf(self, u):
        return -math.log(1 - float(u))


def test_shift_scale_and_negate():
    gamma = ddp.law(td.Gamma(2.0, 1.0))
    close((3 - gamma * 2).cdf(X), st.gamma(2).sf((3 - X) / 2))
    close((np.array([2.0, -1.0, 0.0]) * gamma / 2 + 1).mean, [3, 0, 1])


def test_a_negated_count_keeps_its_atoms_on_the_right_side():
    cost = -ddp.law(td.Poisson(2.0))
    close(cost.cdf([-2.0, -1.5, 0.0]), st.poisson(2).sf([1, 1, -1]))
    assert cost.icdf(st.poisson(2).sf(1)) == -2


def test_mixture_with_an_atom():
    law = ddp.mixture([0, -ddp.law(st.pareto(3))], [0.9, 0.1])
    close(law.cdf([-2, -0.5, 0]), [0.1 / 8, 0.1, 1])
    close(law.icdf([0.1 / 8, 0.1, 0.5, 1.0]), [-2, -1, 0, 0], atol=1e-9)
    close([law.mean, law.variance], [-0.15, 0.3 - 0.15**2])


def test_mixture_of_one_family_with_a_batch():
    weights, loc = d([[0.25, 0.75], [1.0, 0.0]]), d([[-1.0, 2.0], [0.0, 5.0]])
    law = ddp.law(td.MixtureSameFamily(td.Categorical(weights), td.Normal(loc, 1.0)))
    close(law.cdf(X[:, None]), (st.norm.cdf(X[:, None, None], loc) * weights.numpy()).sum(2))


def test_von_mises_is_tabulated():
    close(ddp.law(td.VonMises(d(0.0), d(2.0))).cdf(X / 3), st.vonmises(2).cdf(X / 3), atol=1e-6)


@pytest.mark.parametrize(
    ("source", "truth"),
    [(TorchLogistic(), st.logistic), (ScalarExponential(), st.expon)]
    + ([(st.Normal(mu=1, sigma=2), st.norm(1, 2))] if hasattr(st, "Normal") else []),  # from SciPy 1.15
)
def test_any_object_with_cdf_and_icdf(source, truth):
    law = ddp.law(source)
    close(law.cdf(X), truth.cdf(X))
    close([law.mean, law.variance], truth.stats(), atol=1e-4)


def test_a_torch_class_without_a_twin_is_asked_only_inside_its_support():
    law = td.ContinuousBernoulli(torch.tensor(0.3))
    close(ddp.evaluate(loop(law, 0.5)).returns.mean, [2 * float(law.mean)], atol=1e-5)


def test_a_black_box_with_atoms_has_its_moments():
    class Die:
        cdf, icdf = staticmethod(st.randint(1, 7).cdf), staticmethod(st.randint(1, 7).ppf)

    close([ddp.law(Die()).mean, ddp.law(Die()).variance], [3.5, 35 / 12], atol=2e-3)


def test_a_batched_black_box_gives_each_state_its_own_law():
    loc = d([-3.0, 5.0, 0.0])
    own, known = (ddp.evaluate(cycle(law, 0.5), method=ddp.Auto(200)) for law in (TorchLogistic(loc), st.logistic(loc)))
    close(own.smoothed.cdf(X[:, None]), known.smoothed.cdf(X[:, None]), atol=1e-5)


def test_a_black_box_with_cauchy_tails_has_no_mean():
    class Heavy:
        cdf, icdf = staticmethod(st.cauchy.cdf), staticmethod(st.cauchy.ppf)

    assert ddp.moments(loop(Heavy(), 0.5)).mean.isnan()


def test_scipy_laws_of_one_family_share_a_call():
    mdp = ddp.MDP.from_table([(0, 0, 0, 0.1, st.skewnorm(a)) for a in range(10)], 0.5)
    assert len(mdp.pairs.rewards.groups) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ddp.law("normal"), "cannot use"),
        (lambda: ddp.law(None), "cannot use"),
        (lambda: ddp.law(td.Normal(0.0, -1.0, validate_args=False)), "sd is -1"),
        (lambda: ddp.law(st.gamma), "needs its parameters"),
        (lambda: ddp.law(st.gamma(-1)), "invalid parameters"),
        (lambda: ddp.law(td.Dirichlet(torch.ones(3))), "one number"),
        (lambda: ddp.law(td.TransformedDistribution(td.Normal(0.0, 1.0), [td.AbsTransform()])), "not monotone"),
        (lambda: ddp.mixture([0, 1], [0.5, 0.4]), "sum to 0.9"),
        (lambda: ddp.empirical([1.0, math.nan]), "finite"),
        (lambda: ddp.law(st.norm()) + ddp.law(st.norm()), "mixture"),
    ],
)
def test_bad_laws_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
