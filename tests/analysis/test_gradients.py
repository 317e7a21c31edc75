import math

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, d, loop, rough
from torch import distributions as td

import torchddp as ddp

SHORTFALL = st.norm.pdf(st.norm.ppf(0.1)) / 0.1


def leaves(*values):
    return [d(value).requires_grad_() for value in values]


def gradient(value, inputs):
    found = torch.autograd.grad(value.sum(), inputs, retain_graph=True, allow_unused=True, materialize_grads=True)
    return torch.cat([part.reshape(-1) for part in found])


def assert_same_gradient(found, expected, inputs):
    expected = gradient(expected, inputs)
    close(gradient(found, inputs), expected, rtol=0.02, atol=1e-3 * float(expected.abs().max()))


@pytest.mark.parametrize(
    "method", [ddp.Auto(), ddp.ADP(400), ddp.QSP(4000), ddp.QDP(600), ddp.CDP(), ddp.PPA(400)], ids=repr
)
@pytest.mark.parametrize("discount", [0.0, 0.8])
def test_normal_rewards_against_the_closed_form(method, discount):
    inputs = loc, scale, gamma = leaves(1.0, 2.0, discount)
    result = ddp.evaluate(loop(td.Normal(loc, scale), gamma), method=method)
    truth = td.Normal(loc / (1 - gamma), scale / (1 - gamma**2).sqrt())
    x = truth.icdf(d(0.2)).detach()
    assert_same_gradient(result.returns.mean, truth.mean, inputs)
    assert_same_gradient(result.returns.cvar(0.1), truth.mean - SHORTFALL * truth.stddev, inputs)
    assert_same_gradient(result.smoothed.cdf(x), truth.cdf(x), inputs)
    assert_same_gradient(result.smoothed.icdf(0.2), truth.icdf(d(0.2)), inputs)
    assert_same_gradient(result.action_returns().cvar(0.1), truth.mean - SHORTFALL * truth.stddev, inputs)


@pytest.mark.parametrize("gamma", [0.7, 0.97])
def test_cauchy_rewards(gamma):
    inputs = loc, scale = leaves(1.0, 2.0)
    truth = td.Cauchy(loc / (1 - gamma), scale / (1 - gamma))
    x = truth.icdf(d(0.3)).detach()
    assert_same_gradient(ddp.evaluate(loop(td.Cauchy(loc, scale), gamma)).smoothed.cdf(x), truth.cdf(x), inputs)


@rough
@pytest.mark.parametrize("method", [ddp.Auto(), ddp.ADP(300), ddp.QDP(300), ddp.CDP()], ids=repr)
def test_policy_transitions_and_fixed_rewards_against_a_linear_solve(method, rng):
    inputs = logits, moves, rewards = leaves(
        rng.normal(size=(3, 2)), rng.normal(size=(3, 2, 3)), rng.normal(size=(3, 2))
    )
    policy, transitions = logits.softmax(1), moves.softmax(2)
    result = ddp.evaluate(ddp.MDP(transitions, rewards, 0.8), policy, method)
    value = torch.linalg.solve(
        torch.eye(3) - 0.8 * (policy[:, :, None] * transitions).sum(1), (policy * rewards).sum(1)
    )
    assert_same_gradient(result.returns.mean[0], value[0], inputs)
    assert_same_gradient(result.action_returns().mean[1, 0], (rewards + 0.8 * transitions @ value)[1, 0], inputs)


LAWS = {
    "gamma's shape": lambda x: td.Gamma(2 * x, 1.0),
    "beta": lambda x: td.Beta(2 * x, d(3.0)),
    "student's df": lambda x: td.StudentT(5 * x),
    "pareto": lambda x: -ddp.law(td.Pareto(d(1.0), 3 * x)),
    "uniform": lambda x: td.Uniform(d(-1.0), x),
    "poisson": lambda x: td.Poisson(3 * x),
    "bernoulli": lambda x: td.Bernoulli(0.4 * x),
    "fixed": lambda x: 2 * x,
    "mixture": lambda x: ddp.mixture([-3.0, td.Normal(0.0, 1.0)], torch.stack([0.3 * x, 1 - 0.3 * x])),
}


@pytest.mark.parametrize("name", LAWS)
def test_against_finite_differences(name):
    def readings(x):
        rows = [(0, 0, 1, 0.6, LAWS[name](x)), (0, 0, 0, 0.4, LAWS[name](x)), (1, 0, 0, 1.0, td.Normal(0.0, 1.0))]
        result = ddp.evaluate(ddp.MDP.from_table(rows, 0.6))
        return torch.stack(
            [
                result.returns.mean[1],
                result.returns.cvar(0.1)[0],
                result.smoothed.cdf(0.5)[0],
                result.smoothed.cdf(0.5)[1],
            ]
        )

    (x,) = leaves(1.0)
    found = torch.cat([gradient(value, [x]) for value in readings(x)])
    close(found, (readings(d(1.02)) - readings(d(0.98))) / 0.04, rtol=0.02, atol=5e-4)


def test_cvar_of_a_few_atoms():
    inputs = p, loss, win = leaves(0.05, -10.0, 1.0)
    mdp = ddp.MDP.from_table([(0, 0, 1, 1.0, 0.0), (1, 0, 1, p, loss, True), (1, 0, 1, 1 - p, win, True)], 0.5)
    assert_same_gradient(ddp.evaluate(mdp).returns.cvar(0.2)[0], 0.5 * (p * loss + (0.2 - p) * win) / 0.2, inputs)


def test_an_action_of_probability_zero_still_has_a_gradient():
    (policy,) = leaves([[1.0, 0.0]])
    mean = ddp.evaluate(ddp.MDP([[[1.0], [1.0]]], [[1.0, 3.0]], 0.5), policy).returns.mean
    close(gradient(mean, [policy]), [0, 4], atol=1e-3)


@rough
@pytest.mark.parametrize(("gamma", "steps"), [(1.0, 5), (0.9, 1), (0.9, 4)])
def test_a_few_steps(gamma, steps):
    inputs = loc, scale, start = leaves(1.0, 2.0, 0.5)
    result = ddp.evaluate(loop(td.Normal(loc, scale), gamma), iterations=steps, initial=start)
    mean = loc * sum(gamma**t for t in range(steps)) + gamma**steps * start
    sd = scale * math.sqrt(sum(gamma ** (2 * t) for t in range(steps)))
    assert_same_gradient(result.returns.cvar(0.1), mean - SHORTFALL * sd, inputs)
    if gamma == 1:
        assert_same_gradient(result.smoothed.cdf(3.0), td.Normal(mean, sd).cdf(d(3.0)), inputs)


@rough
def test_memory_does_not_grow_with_steps_times_particles_squared():
    def saved(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            ddp.evaluate(loop(td.Normal(*leaves(1.0, 2.0)), 0.95), method=ddp.ADP(500), iterations=steps)
        return sum(sizes)

    assert 0 < saved(40) - saved(20) < 20 * 5000


def test_gradients_change_no_value():
    plain, tracked = (ddp.evaluate(loop(td.Normal(loc, 1.0), 0.5)) for loc in (d(1.0), *leaves(1.0)))
    assert not plain.returns.atoms.requires_grad and torch.equal(plain.returns.atoms, tracked.returns.atoms)
    assert tracked.error_bound() == plain.error_bound()


def test_a_law_of_ones_own_is_refused_rather_than_given_zero():
    class Shifted:
        (loc,) = leaves(1.0)

        def cdf(self, x):
            return (x - self.loc).sigmoid()

        def icdf(self, u):
            return self.loc + u.logit()

    with pytest.raises(ValueError, match="Shifted require grad"):
        ddp.evaluate(loop(Shifted(), 0.5))
    with torch.no_grad():
        close(ddp.evaluate(loop(Shifted(), 0.5)).returns.mean, np.array([2.0]), atol=1e-4)


def test_a_grid_world_against_finite_differences():
    mdp, direction = ddp.gallery.grid_world(5, gamma=0.9, goal=True), torch.randn(25, 4, dtype=torch.float64)

    def readings(x):
        result = ddp.evaluate(mdp, (x * direction).softmax(1))
        return torch.stack([result.returns.cvar(0.05)[0], result.smoothed[0].cdf(-15.0)])

    (x,) = leaves(1.0)
    found = torch.cat([gradient(value, [x]) for value in readings(x)])
    close(found, (readings(d(1.05)) - readings(d(0.95))) / 0.1, rtol=0.02)
