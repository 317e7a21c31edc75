"""What a GPU needs, checked on an imitation of one; and the same solves on a GPU where there is one."""

import numpy as np
import pytest
import scipy.special
import scipy.stats as st
import torch
from helpers import close, d, loop, rough
from imitation import imitated_cuda
from operations import Operations

import torchddp as ddp
from torchddp import gallery, risk
from torchddp._core import memory
from torchddp.experiments import selfcheck
from torchddp.rewards.special import betainc_in_torch
from torchddp.solver import batches, resume

LAWS = [st.norm(), st.gamma(2), st.t(5), st.poisson(2), 1.5, ddp.empirical(range(20)), st.triang(0.3), st.beta(2, 2)]
MIXED = ddp.MDP.from_table([(i % 2, 0, i // 2 % 2, 0.25, law, i == 0) for i, law in enumerate(LAWS)], 0.6)
SMOOTH = ddp.MDP.from_table([(0, 0, 0, 0.5, st.norm()), (0, 0, 0, 0.5, st.laplace(1), True)], 0.6)
MANY = ddp.MDP.from_edges(*[np.zeros(5000)] * 3, np.full(5000, 2e-4), np.linspace(0, 3, 5000), 0.9)
CASES = {
    **{
        method.__name__: (SMOOTH, {"method": method(40), "iterations": 3})
        for method in (ddp.PPA, ddp.ADP, ddp.QDP, ddp.CDP)
    },
    "fast kernel": (SMOOTH, {"method": ddp.QSP(300), "iterations": 2, "kernel": "fast"}),
    "every family": (MIXED.with_gamma(0), {"method": ddp.Auto(accuracy=0.05), "horizon": 1}),
    "particles": (gallery.coin_toss(), {}),
    "durations": (gallery.cliff(3, 3, gamma=0.5), {}),
    "paths": (ddp.MDP.from_table([(0, 0, 0, 0.8, 1), (0, 0, 0, 0.1, -2), (0, 0, 0, 0.1, 3, True)], 0.6), {}),
    "levels": (gallery.cliff(3, 3, gamma=1.0), {"start": 6}),
    "lattice": (gallery.cliff(3, 3, gamma=1.0), {"horizon": 9}),
    "spectrum": (gallery.grid_world(3, distinct=True), {}),
    "spectrum with atoms": (ddp.MDP.from_table([(0, 0, 0, 0.5, st.norm()), (0, 0, 0, 0.5, 3, True)], 1), {}),
    "tolerance": (gallery.coin_toss(), {"tol": 1e-4}),
}


def readings(mdp, options, device):
    result = ddp.evaluate(mdp, "uniform", device=device, **options)
    returns, smoothed = result.returns, result.smoothed[:2]
    values = [
        returns.cvar(0.2),
        returns.cdf(0.31),
        smoothed.cdf(0.31),
        smoothed.icdf(0.31),
        smoothed.log_prob(0.31).exp(),
    ]
    values += [
        result.action_returns()[0].cdf(0.31),
        result.error_bounds("cramer"),
        ddp.metrics.cramer(returns, st.norm()),
    ]
    values += [
        *result.cvar_interval(0.1),
        *result.quantile_interval(0.31),
        *result.cdf_interval(0.31),
        *result.mean_interval(),
    ]
    assert all(value.device.type == device for value in values)
    return torch.cat(values).cpu()


@rough
@pytest.mark.parametrize("name", CASES)
def test_the_imitation_agrees_with_the_cpu_and_nothing_is_made_on_the_default_device(name):
    with imitated_cuda():
        found = readings(*CASES[name], "cuda")
    with torch.device("meta"):
        close(found, readings(*CASES[name], "cpu"), atol=2e-3, rtol=1e-2)


def test_the_shared_grid_on_the_imitation():
    with imitated_cuda():
        result = ddp.evaluate(MANY, horizon=4, device="cuda")
        assert result.strategy == "grid"
        close(result.returns.cdf(1.5 * (1 - 0.9**4) / 0.1), 0.5, atol=1e-4)


@pytest.mark.parametrize("horizon", [3, None])
def test_a_lattice_keeps_its_atoms(horizon):
    rows = [(s, 0, s + 1, 0.5, reward, s == 2) for s in range(3) for reward in (0.1, 0.0)]
    with imitated_cuda():
        result = ddp.evaluate(ddp.MDP.from_table(rows, 1), horizon=horizon, device="cuda")
        close([x.tolist() for x in (result.returns[0].prob(0.3), result.returns[0].cdf(0.3))], [0.125, 1])


@rough
@pytest.mark.parametrize("method", [ddp.Auto(), ddp.QSP(20)], ids=repr)
def test_a_run_takes_its_own_checkpoint(method, tmp_path, monkeypatch, rng):
    mdp, policy, write = gallery.grid_world(4, gamma=0.5), rng.dirichlet(np.ones(4), 16), resume.Checkpointer.__call__
    options = {"device": "cuda", "checkpoint": tmp_path / "state", "checkpoint_every": 0}

    def write_and_die(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, imitated_cuda(), pytest.raises(KeyboardInterrupt):
        patch.setattr(resume.Checkpointer, "__call__", write_and_die)
        ddp.evaluate(mdp, policy, method, **options)
    with imitated_cuda():
        ddp.evaluate(mdp, policy, method, **options).save(tmp_path / "result")
    close(ddp.load(tmp_path / "result").returns.mean, ddp.evaluate(mdp, policy, method).returns.mean, atol=1e-6)


def test_a_law_of_ones_own_with_parameters_on_the_device():
    with imitated_cuda():
        rate = [torch.tensor([2.0], device="cuda")]

        class Own:
            def cdf(self, x):
                return -(-rate[0] * x.clamp(min=0)).expm1()

            def icdf(self, u):
                return -(-u).log1p() / rate[0]

        close(ddp.evaluate(loop(Own(), 0.5), method=ddp.QSP(300), device="cuda").returns.mean, 1, atol=2e-2)


@pytest.mark.parametrize(
    "objective",
    [risk.Mean(), risk.CVaR(0.2), risk.Quantile(0.2), risk.Threshold(-4.2), risk.Entropic(0.3), risk.EVaR(0.3)],
    ids=repr,
)
@pytest.mark.parametrize(("gamma", "noise", "horizon"), [(0.5, 0.5, None), (1.0, 0.0, 6)])
def test_the_optimiser_on_the_imitation(objective, gamma, noise, horizon):
    mdp = gallery.cliff(2, 3, gamma=gamma, noise=noise)
    with imitated_cuda():
        found = ddp.optimize(mdp, objective, horizon=horizon, tol=0.1, device="cuda")
        assert found.returns.device.type == "cuda"
    close(found.bound, ddp.optimize(mdp, objective, horizon=horizon, tol=0.1).bound, atol=1e-6)


@pytest.mark.parametrize("horizon", [None, 3])
def test_gradients_of_every_reading_on_the_imitation(horizon):
    def gradients(device):
        x = d([0.3, 1.0]).requires_grad_()
        rows = [(0, 0, 0, x[0], torch.distributions.Gamma(2 * x[1], 1.0)), (0, 0, 0, 1 - x[0], x[1], True)]
        returns = ddp.evaluate(ddp.MDP.from_table(rows, 0.6), horizon=horizon, device=device).returns
        readings = returns.variance + returns.icdf(0.9) + returns.cdf(2.0) + (returns.atoms * returns.probs).sum()
        readings.sum().backward()
        return x.grad

    with imitated_cuda():
        found = gradients("cuda")
    close(found, gradients("cpu"), rtol=1e-3)


def test_gradients_batches_and_simulation_on_the_imitation():
    loc = d(1.0).requires_grad_()
    with imitated_cuda():
        ddp.evaluate(loop(torch.distributions.Normal(loc, 1.0), 0.5), device="cuda").returns.cvar(0.2).sum().backward()
        batch = ddp.evaluate_many([gallery.normal_cycle(gamma) for gamma in (0.7, 0.72)], device="cuda")
        close(batch[0].returns.mean, gallery.cycle_returns("normal").mean.numpy(), atol=1e-6)
        close(ddp.monte_carlo(loop(st.norm(1), 0.5), device="cuda").mean, 2, atol=0.05)
    close(loc.grad, 2, atol=1e-3)


@pytest.mark.parametrize("mdp", [gallery.grid_world(48, distinct=True), gallery.cauchy_cycle()], ids=["grid", "cycle"])
def test_a_default_solve_seldom_waits_and_keeps_its_edges_on_the_device(mdp):
    with imitated_cuda() as imitation:
        ddp.evaluate(mdp, "uniform", device="cuda")
    assert imitation.waits.total() <= 100, imitation.waits.most_common()
    assert imitation.copied_to_host < max(200, mdp.num_states)


def test_a_training_step_waits_for_nothing():
    probs, support, reward = torch.rand(8, 11).softmax(1), torch.linspace(-3, 3, 11), torch.randn(8)
    for wrap in (lambda x: x, lambda x: torch.distributions.Normal(x, 1.0, validate_args=False)):
        with imitated_cuda() as imitation:
            there = [x.to("cuda") for x in (probs, support, reward)]
            targets = (
                ddp.agents.categorical_target(*there[:2], wrap(there[2]), 0.9, False),
                ddp.agents.quantile_target(there[0], wrap(there[2]), 0.9, False),
            )
            assert not imitation.waits
            close(targets[0], ddp.agents.categorical_target(probs, support, wrap(reward), 0.9, False), atol=1e-5)


@pytest.mark.parametrize("largest", [3.0, 300.0, 1e6])
def test_the_incomplete_beta_function_takes_few_operations(largest, rng):
    a, b = np.exp(rng.uniform(-3, np.log(largest), (2, 200)))
    x = st.beta.ppf(rng.random(200), a, b)
    with Operations() as operations:
        found = betainc_in_torch(d(a), d(b), d(x))
    close(found, scipy.special.betainc(a, b, x), atol=1e-14 * largest + 1e-12)
    assert operations.count < 1000


@rough
@pytest.mark.parametrize("method", [ddp.CDP(300), ddp.QSP(100), ddp.Auto()], ids=repr)
def test_the_same_answer_inside_a_training_scripts_settings(method):
    def answers():
        result = ddp.evaluate(gallery.normal_cycle(), method=method, dtype=torch.float32)
        target = ddp.agents.categorical_target(torch.full((2, 5), 0.2), torch.arange(5.0), st.norm(), 0.9, False)
        return [
            result.returns.probs,
            result.smoothed.cdf(1.0),
            result.error_bounds(),
            result.returns.mix([0.2, 0.3, 0.5]).probs,
            target,
        ]

    plain = answers()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert all(map(torch.equal, answers(), plain))
            assert torch.is_autocast_enabled("cpu") and torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": "1000000", "slurm/job/step/memory.max": "max", "slurm/cpu.max": "100000 100000"},
        ),
        (
            "4:memory:/pod/box\n3:cpu,cpuacct:/pod",
            {
                "memory/pod/memory.limit_in_bytes": "1000000",
                "cpu/pod/cpu.cfs_quota_us": "50000",
                "cpu/pod/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_limits_in_nested_cgroups(own, files, tmp_path):
    for name, text in {"../../../proc/self/cgroup": own, **files}.items():
        (path := (tmp_path / "sys/fs/cgroup" / name).resolve()).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert memory.host_memory(tmp_path) == 1_000_000 and memory.cores(tmp_path) == 1


def test_memory_is_what_is_free_and_shared_among_workers(monkeypatch):
    whole = memory.total_memory(torch.device("cpu"))
    monkeypatch.setenv(memory.SHARERS, "4")
    assert memory.total_memory(torch.device("cpu")) == whole // 4
    with imitated_cuda(free=5 << 20):
        assert memory.total_memory(torch.device("cuda")) == 7 << 20


def test_running_out_of_memory_splits_a_batch_or_says_so(monkeypatch):
    solve, models = batches.AutoBatch.solve, [loop(st.norm(k), 0.5) for k in range(7)]

    def only_a_few(self, tasks):
        if len(tasks) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return solve(self, tasks)

    monkeypatch.setattr(batches.AutoBatch, "solve", only_a_few)
    close([result.returns.mean[0] for result in ddp.evaluate_many(models)], 2 * np.arange(7), atol=1e-9)
    monkeypatch.setattr(ddp.QSP, "grid", lambda *_: only_a_few(None, models))
    with pytest.raises(MemoryError, match="ran out after 0 steps.*start="):
        ddp.evaluate(models[0], method=ddp.QSP())


def test_the_self_check(command, monkeypatch):
    code, out, _ = command("selfcheck")
    assert code == 0 and all(
        name in out for name in ("spectrum", "integers", "durations", "grid", "paths", "particles")
    )
    monkeypatch.setattr(
        "torchddp.experiments.selfcheck._cases",
        lambda: [selfcheck.Case("wrong", lambda *_: (d([1.0]), ""), np.zeros(1), "")],
    )
    assert command("selfcheck")[0] == 1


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
    close(readings(*CASES[name], "cuda"), readings(*CASES[name], "cpu"), atol=2e-3, rtol=1e-2)
