"""Torch laws given by logits keep the digits of their rare outcomes."""

import pytest
import torch
from helpers import close, d, loop
from scipy.special import expit
from torch import distributions as td

import torchddp as ddp


def pair(x):
    return torch.stack([torch.zeros_like(x), x], -1)


# From a logit: a law whose chance of being at most the point is about the factor times expit(-logit).
LAWS = {
    "bernoulli": (lambda x: td.Bernoulli(logits=x), 0.0, 1),
    "bernoulli's other end": (lambda x: -ddp.law(td.Bernoulli(logits=-x)), -1.0, 1),
    "binomial": (lambda x: td.Binomial(5, logits=x), 4.0, 5),
    "binomial's other end": (lambda x: -ddp.law(td.Binomial(5, logits=-x)), -1.0, 5),
    "geometric": (lambda x: -ddp.law(td.Geometric(logits=x)), -1.0, 1),
    "negative binomial": (lambda x: -ddp.law(td.NegativeBinomial(3, logits=-x)), -1.0, 3),
    "categorical": (lambda x: td.Categorical(logits=pair(x)), 0.0, 1),
    "mixture": (lambda x: td.MixtureSameFamily(td.Categorical(logits=pair(x)), td.Normal(d([0, 99]), 1)), 50.0, 1),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(("dtype", "logit"), [(torch.float32, 20.0), (torch.float32, 120.0), (torch.float64, 45.0)])
def test_a_rare_outcome(name, dtype, logit):
    make, point, factor = LAWS[name]
    close(ddp.law(make(torch.tensor(logit, dtype=dtype))).cdf(point), factor * expit(-logit), atol=0, rtol=1e-7)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.filterwarnings("ignore:the chance beyond 50 is below")
def test_a_rare_outcome_in_a_return_and_its_gradient(name):
    (make, point, factor), logit = LAWS[name], torch.tensor(20.0, requires_grad=True)
    chance = ddp.evaluate(loop(make(logit), 0.0)).smoothed.cdf(point)
    close(torch.autograd.grad(chance.sum(), logit)[0], -factor * expit(-20.0), atol=0, rtol=1e-4)


@pytest.mark.parametrize("logits", [[-20.0, 0.5, 20.0], [0.3]])
def test_means_of_batches_that_have_derived_their_probabilities(logits):
    x, odds = torch.tensor(logits), torch.tensor(logits).double().exp()
    for source, mean in [
        (td.Binomial(5, logits=x), 5 / (1 + 1 / odds)),
        (td.NegativeBinomial(3, logits=x), 3 * odds),
        (td.Bernoulli(logits=x), 1 / (1 + 1 / odds)),
    ]:
        assert source.probs.dtype == torch.float32
        for each in (source, source.expand((1, len(x)))):
            close(ddp.law(each).mean.reshape(-1), mean, atol=0, rtol=1e-6)
    close(ddp.law(td.Geometric(logits=x)).mean, 1 / odds, atol=0, rtol=1e-9)


def test_probabilities_stay_as_given_after_torch_has_clamped_their_logits():
    source = td.Bernoulli(probs=torch.tensor([0.0, 2.0**-40]))
    assert bool(source.logits.isfinite().all())
    close(ddp.law(source.expand((2,))).mean, [0, 2.0**-40], atol=0)
    relaxed = td.RelaxedBernoulli(torch.tensor(1.0), probs=torch.tensor(2.0**-40))
    close(ddp.law(relaxed).icdf(0.5), 2.0**-40, atol=0, rtol=1e-9)
