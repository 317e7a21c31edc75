"""What a GPU needs, checked without one; and the same solves on a GPU where there is one."""

import pytest
import scipy.stats as st
import torch
from helpers import close, rough
from operations import Operations

import torchddp as ddp
from torchddp import gallery

LAWS = [st.norm(), st.gamma(2), st.t(5), st.poisson(2), 1.5, ddp.empirical(range(20)), st.skewnorm(2), st.beta(2, 2)]
MIXED = ddp.MDP.from_table([(i % 2, 0, i // 2 % 2, 0.25, law, i == 0) for i, law in enumerate(LAWS)], 0.6)
CASES = {
    **{
        method.__name__: (MIXED, {"method": method(40), "iterations": 3})
        for method in (ddp.PPA, ddp.ADP, ddp.QDP, ddp.CDP)
    },
    "fast kernel": (MIXED, {"method": ddp.QSP(300), "iterations": 2, "kernel": "fast"}),
    "quantiles": (MIXED, {"method": ddp.Auto(50)}),
    "outcomes": (gallery.cliff(gamma=0.5), {}),
    "integers": (gallery.cliff(gamma=1.0), {"iterations": 9}),
    "matrices": (gallery.grid_world(6, rewards="cauchy", goal=True), {}),
    "spectra": (gallery.grid_world(6, distinct=True), {}),
    "tolerance": (gallery.coin_toss(), {"tol": 1e-4}),
}


def readings(mdp, options, device):
    result = ddp.evaluate(mdp, "uniform", device=device, **options)
    returns, smoothed = result.returns, result.smoothed[:2]
    values = [returns.cvar(0.2), returns.cdf(0.3), smoothed.cdf(0.3), smoothed.icdf(0.31), smoothed.log_prob(0.3).exp()]
    values += [
        result.action_returns()[0].cdf(0.3),
        result.error_bounds("cramer"),
        ddp.metrics.cramer(returns, st.norm()),
    ]
    assert all(value.device.type == device for value in values)
    return torch.cat(values)


@rough
@pytest.mark.parametrize("name", CASES)
def test_no_tensor_is_made_on_the_default_device(name):
    with torch.device("meta"):
        found = readings(*CASES[name], "cpu")
    assert torch.equal(found, readings(*CASES[name], "cpu"))


@rough
def test_nor_by_models_gradients_batches_or_simulation():
    scale = torch.tensor(2.0, requires_grad=True)
    law = torch.distributions.Gamma(scale, scale)
    with torch.device("meta"):
        mdp = ddp.MDP([[[0.5, 0.5]], [[1.0, 0.0]]], law, 0.5, terminal=[1])
        ddp.evaluate(mdp, method=ddp.QSP(30), device="cpu").returns.cvar(0.5).sum().backward()
        models = [gallery.insurance(), gallery.grid_world(2), gallery.random_sparse(4), gallery.normal_cycle()]
        batch = ddp.evaluate_many(models, "uniform", ddp.QSP(9), iterations=2, device="cpu")
        samples = ddp.monte_carlo(MIXED, samples=20, device="cpu")
        policy = ddp.optimal_policy(models[1], 0.1)
    assert all(x.device.type == "cpu" for x in (scale.grad, batch[0].returns.atoms, samples.atoms, policy))


@rough
@pytest.mark.parametrize("kernel", ["direct", "fast", "auto"])
@pytest.mark.parametrize("method", [ddp.ADP(12), ddp.QSP(12), ddp.CDP(12), ddp.Auto(12)], ids=repr)
def test_operations_a_step_do_not_grow_with_the_states(method, kernel):
    def per_step(side):
        counts = []
        for steps in (4, 8):
            mdp = gallery.grid_world(side)
            with Operations() as operations:
                ddp.evaluate(mdp, "uniform", method, iterations=steps, kernel=kernel)
            counts.append(operations.count)
        return (counts[1] - counts[0]) / 4

    assert per_step(9) <= 1.25 * per_step(4)


@rough
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", CASES)
def test_cuda_agrees_with_the_cpu(name):
    close(readings(*CASES[name], "cuda"), readings(*CASES[name], "cpu"), atol=1e-3)
