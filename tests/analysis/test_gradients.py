import math
import warnings

import numpy as np
import pytest
import scipy.optimize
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


def assert_normal_tails(result, mean, sd, inputs, level):
    score = st.norm.ppf(level)
    x, shortfall = (mean + score * sd).detach(), st.norm.pdf(score) / level * sd
    assert_same_gradient(result.returns.variance, sd**2, inputs)
    assert_same_gradient(result.returns.cvar(level), mean - shortfall, inputs)
    assert_same_gradient(result.returns.cvar(level, upper=True), mean + shortfall, inputs)
    for reading in (result.returns, result.smoothed):
        assert_same_gradient(reading.icdf(level), mean + score * sd, inputs)
        assert_same_gradient(reading.cdf(x), td.Normal(mean, sd).cdf(x), inputs)


@pytest.mark.parametrize("discount", [0.999, 0.99999])
def test_far_tails_under_a_discount_near_one(discount):
    loc, scale, rate = inputs = leaves(1.0, 1.0, math.log(1 - discount))
    gamma = 1 - rate.exp()
    result = ddp.evaluate(loop(td.Normal(loc, scale), gamma))
    mean, sd = loc / (1 - gamma), scale / (1 - gamma**2).sqrt()
    assert_normal_tails(result, mean, sd, inputs, 1e-3)
    assert_same_gradient(result.returns.cvar(1e-3), mean - 3.367 * sd, [scale])


def test_many_states_under_a_discount_near_one():
    """Every state has the same return, but the system is too large for a dense solve."""
    inputs, moves = leaves(1.0), torch.full((26, 1, 26), 0.0)
    moves[:, 0, :2] = 0.5
    returns = ddp.evaluate(ddp.MDP(moves, td.Normal(0.0, inputs[0]), 0.9999)).returns
    assert_same_gradient(returns.cvar(1e-3)[5], -3.367 * inputs[0] / (1 - 0.9999**2) ** 0.5, inputs)


def test_far_tails_under_a_horizon():
    inputs = loc, scale = leaves(1.0, 1.0)
    result = ddp.evaluate(loop(td.Normal(loc, scale), 1.0), horizon=36)
    assert_normal_tails(result, 36 * loc, 6 * scale, inputs, 1e-4)


def episodes(reward, ending):
    return ddp.MDP.from_table([(0, 0, 0, 1 - ending, reward, False), (0, 0, 0, ending, reward, True)], 1.0)


@pytest.mark.parametrize("ending", [0.3, 1e-3])
def test_the_far_tail_of_an_episode_is_made_of_its_longest_runs(ending):
    """A geometric sum of exponential costs is exponential."""
    inputs = cost, log_ending = leaves(1.0, math.log(ending))
    returns = ddp.evaluate(episodes(-ddp.law(td.Exponential(1 / cost)), log_ending.exp())).returns
    scale = cost / log_ending.exp()
    assert_same_gradient(returns.variance, scale**2, inputs)
    assert_same_gradient(returns.cvar(1e-5), scale * (math.log(1e-5) - 1), inputs)
    assert_same_gradient(returns.median, scale * math.log(0.5), inputs)


HEAVY = {
    "pareto": (lambda c, a: td.Pareto(c, 1.1 * a), lambda c, a: c * 1.1 * a / (1.1 * a - 1)),
    "lognormal": (lambda c, a: td.LogNormal(c, 4 * a), lambda c, a: (c + 8 * a**2).exp()),
}


@rough
@pytest.mark.parametrize("name", HEAVY)
def test_a_mean_that_lies_beyond_the_nodes(name):
    inputs, (make, mean_of) = leaves(1.0, 1.0, 0.95), HEAVY[name]
    returns = ddp.evaluate(loop(-ddp.law(make(*inputs[:2])), inputs[2])).returns
    mean = -mean_of(*inputs[:2]) / (1 - inputs[2])
    close(gradient(returns.mean, inputs), gradient(mean, inputs), rtol=1e-6)
    # The two sides of a median make up the mean, and the returns are proportional to the rewards.
    assert_same_gradient((returns.cvar(0.5) + returns.cvar(0.5, upper=True)) / 2, mean, inputs)
    close(gradient(returns.cvar(0.01), inputs[:1]), returns.cvar(0.01), rtol=0.02)


def test_cvar_on_the_heavy_side_of_one_reward():
    inputs = scale, power = leaves(1.0, 1.1)
    returns = ddp.evaluate(loop(-ddp.law(td.Pareto(scale, power)), 0.0)).returns
    assert_same_gradient(returns.cvar(0.01), -scale * power / (power - 1) * 0.01 ** (-1 / power), inputs)


def test_a_moment_that_does_not_exist_has_no_gradient():
    inputs = leaves(1.0)
    returns = ddp.evaluate(loop(td.Pareto(inputs[0], 0.9), 0.5)).returns
    gradient(returns.cvar(0.1), inputs)
    for reading in (returns.mean, returns.variance, returns.cvar(0.1, upper=True)):
        with pytest.warns(ddp.AccuracyWarning, match="too heavy"):
            gradient(reading, inputs)


def test_a_solution_too_coarse_for_its_gradient_is_warned_about():
    inputs = leaves(1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        returns = ddp.evaluate(loop(td.Normal(0.0, inputs[0]), 0.9), method=ddp.QDP(8)).returns
    with pytest.warns(ddp.AccuracyWarning, match="gradient may be off"):
        gradient(returns.cvar(0.1), inputs)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_quantiles_and_cdfs_in_a_probability(dtype):
    """State 0 leads to Normal(0, 1) or Normal(2, 1), in states 1 and 2. Action 1 exists only in state 0."""
    inputs = (p,) = leaves(0.3)
    rows = [(0, 0, 1, p, 0.0), (0, 0, 2, 1 - p, 0.0), (0, 1, 1, 1.0, 0.0)]
    rows += [(state, 0, state, 1.0, td.Normal(loc, 1.0), True) for state, loc in ((1, 0.0), (2, 2.0))]
    result = ddp.evaluate(ddp.MDP.from_table(rows, 1.0), [0, 0, 0], dtype=dtype)
    x = scipy.optimize.brentq(lambda x: 0.3 * st.norm.cdf(x) + 0.7 * st.norm.cdf(x - 2) - 0.5, -5, 5)
    rise, density = st.norm.cdf(x) - st.norm.cdf(x - 2), 0.3 * st.norm.pdf(x) + 0.7 * st.norm.pdf(x - 2)
    mixed = result.returns.mix(torch.stack([0 * p, p, 1 - p]))
    for law in (result.returns[0], result.action_returns()[0, 0], result.returns.to(torch.float32)[0], mixed):
        close(gradient(law.median, inputs), -rise / density, rtol=0.02)
        close(gradient(law.cdf(x), inputs), rise, rtol=0.02)
        close(gradient(law.sf(x), inputs), -rise, rtol=0.02)
    close(gradient(result.action_returns().quantile([0.5])[0, 0, 0], inputs), -rise / density, rtol=0.02)
    assert result.action_returns().median[1, 1].isnan() and mixed.median.dtype == dtype


def test_a_quantile_of_fixed_rewards_that_leave_no_atom():
    """The return is 2 U for a fair coin, and the chance that it is below 1/2 is that of two zeros."""
    inputs = (p,) = leaves(0.5)
    returns = ddp.evaluate(loop(td.Bernoulli(p), 0.5)).returns
    close(gradient(returns.icdf(0.25), inputs), 2.0, rtol=0.05)


@pytest.mark.parametrize("level", [0.5, 0.01])
def test_a_quantile_in_a_real_atom_only_moves(level):
    inputs = cost, ending = leaves(1.0, 0.1)
    returns = ddp.evaluate(episodes(-cost, ending)).returns
    steps = math.floor(math.log(level) / math.log(0.9)) + 1
    close(gradient(returns.icdf(level), inputs), [-steps, 0], rtol=1e-3)
    assert_same_gradient(returns.cdf(-steps - 0.5), (1 - ending) ** steps, inputs)


def test_atoms_move_with_the_rewards():
    inputs = leaves(1.0)
    atoms = ddp.evaluate(loop(td.Normal(inputs[0], 1.0), 0.5), method=ddp.QDP(200)).returns.atoms
    close(gradient(atoms.mean(), inputs), 2.0, rtol=0.02)


def test_no_steps_leave_the_gradient_of_the_start():
    inputs = leaves([1.0, 3.0], [0.25, 0.75])
    returns = ddp.evaluate(loop(0.0, 0.5), horizon=0, initial=ddp.ReturnDistribution(*inputs)).returns
    close(gradient(returns.mean, inputs), [0.25, 0.75, -1.5, 0.5])
    close(gradient(returns.median, inputs), [0, 1, 0, 0])


def test_gradients_change_no_reading():
    plain, tracked = (ddp.evaluate(loop(td.StudentT(3.0, loc), 0.9)) for loc in (d(1.0), *leaves(1.0)))
    for read in (lambda x: x.variance, lambda x: x.icdf(1e-4), lambda x: x.cdf(9.0), lambda x: x.cvar(0.01)):
        assert torch.equal(read(plain.returns), read(tracked.returns))
        assert torch.equal(read(plain.action_returns()), read(tracked.action_returns()))


@pytest.mark.filterwarnings("ignore::torchddp.AccuracyWarning")
@pytest.mark.parametrize("level", [0.1, 0.3, 0.9])
def test_a_quantile_of_few_steps_in_float32(level):
    sd = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    mdp = ddp.MDP([[[1.0]]], torch.distributions.Normal(1.0, sd), 0.7)
    quantile = ddp.evaluate(mdp, method=ddp.ADP(50), iterations=8, dtype="float32").returns.quantile(level)
    close(torch.autograd.grad(quantile.sum(), sd)[0], st.norm.ppf(level) / 0.51**0.5, atol=0.03)
