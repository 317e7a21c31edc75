import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import ROOT, close, cycle, d
from torch.distributions import Normal

import torchddp as ddp
from torchddp import gallery, metrics

# "b" never ends, and "c" is reached only by the action that the policy does not take.
ROWS = [
    ("a", "go", "z", 1, st.norm(1)),
    ("a", "turn", "c", 1, 5),
    ("b", "go", "b", 1, 1),
    ("c", "go", "z", 1, 10),
    ("z", "go", "z", 1, 2, True),
]
MDP, POLICY = ddp.MDP.from_table(ROWS, 1), {"a": "go"}


@pytest.mark.parametrize("method", [None, ddp.QSP(500)], ids=repr)
def test_only_what_the_start_reaches_is_solved(method, tmp_path):
    result = ddp.evaluate(MDP, POLICY, method, start=["z", "a"])
    result.save(tmp_path / "result")
    for each in (result, ddp.load(tmp_path / "result")):
        assert each.states == ["z", "a"] and len(each.solved.solution) == 2
        close(each.smoothed.cdf([2.0, 3.0]), [1, 0.5], atol=1e-6)
        close(each.action_returns().at("a").mean, [3, 17], atol=1e-6)
        close(each.mean_interval()[0], [2, 3], atol=1e-9)
        assert each.error_bounds().shape == each.quantile_interval(0.5)[0].shape == (2,)


@pytest.mark.parametrize("start", [{"a": 0.25, "c": 0.75}, [0.25, 0, 0.75, 0], d([0.25, 0, 0.75, 0])])
def test_a_start_distribution(start):
    result = ddp.evaluate(MDP, POLICY, start=start)
    assert result.states == ["start"]
    close(result.returns.cdf([[3.0], [12.0]])[:, 0], [0.125, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("start", "message"),
    [("q", "no state is called 'q'"), ("b", "from state 'b'"), ([], "empty"), ({"a": 0.5}, "sum to 0.5")],
)
def test_bad_starts(start, message):
    with pytest.raises(ValueError, match=message):
        ddp.evaluate(MDP, POLICY, start=start)


def ends(states):
    """State s pays s and ends."""
    return ddp.MDP(torch.eye(states)[:, None], torch.arange(states)[:, None].double(), 0.0)


@pytest.mark.parametrize("form", [list, tuple, np.array, torch.tensor, lambda x: list(np.array(x))])
def test_whole_numbers_as_a_distribution_a_mask_or_labels(form):
    result = ddp.evaluate(ends(3), start=form([0, 0, 1]))
    assert result.states == ["start"] and result.returns.mean.tolist() == [2]
    assert ddp.evaluate(MDP, POLICY, start=form([0, 0, 1, 0])).returns.mean.tolist() == [12]
    assert ddp.evaluate(ends(3), start=form([True, False, True])).states == [0, 2]
    for labels in ([2, 0, 1], [1, 0], [0, 0, 0]):
        assert ddp.evaluate(ends(3), start=form(labels)).states == labels
    with pytest.raises(ValueError, match=r"labels with repeats or a mark.*\[1, 0\].*\[0, 2\]"):
        ddp.evaluate(ends(3), start=form([1, 0, 1]))
    with pytest.raises(ValueError, match="one entry for each of 3 states"):
        ddp.evaluate(ends(3), start=form([True, False]))


def test_two_states_are_read_as_labels_where_a_list_makes_sense():
    with pytest.warns(UserWarning, match=r"labels of two states.*\[1.0, 0.0\].*range\(1, -1, -1\)"):
        assert ddp.evaluate(ends(2), start=[1, 0]).states == [1, 0]
    assert ddp.evaluate(ends(2), start=range(1, -1, -1)).states == [1, 0]
    for start in ([0, 1], [0, 0, 1], [False, False, True]):
        close(ddp.optimize(ends(len(start)), ddp.risk.Mean(), start=start).value, len(start) - 1)


@pytest.mark.parametrize(
    ("start", "states", "means"),
    [("0 0 1", ["start"], [2]), ("0 0.5 0.5", ["start"], [1.5]), ("2 1 0", ["2", "1", "0"], [2, 1, 0])],
)
def test_the_command_and_configs_take_a_number_for_each_state(command, tmp_path, start, states, means):
    (tmp_path / "m.csv").write_text("state,action,next_state,prob,reward\n0,a,0,1,0\n1,a,1,1,1\n2,a,2,1,2\n")
    (tmp_path / "m.toml").write_text(f'[model]\ncsv = "m.csv"\ngamma = 0.0\nstart = [{start.replace(" ", ", ")}]\n')
    for arguments in ([tmp_path / "m.csv", "--gamma=0", "--start", *start.split()], [tmp_path / "m.toml"]):
        found = json.loads(command("run", "--json", *arguments)[1])["states"]
        assert [str(row["state"]) for row in found] == states and [row["mean"] for row in found] == means


def test_gradients_from_a_start():
    loc = d([1.0, 2.0, 3.0]).requires_grad_()
    mdp = ddp.MDP(d([[0, 1, 0], [0, 1, 0], [0, 0, 1]])[:, None], Normal(loc, 1.0), 0.5)
    ddp.evaluate(mdp, start=0).returns.cvar(0.3).sum().backward()
    close(loc.grad, [1, 1, 0], atol=1e-3)


def test_the_command_takes_a_start_and_a_horizon(command):
    arguments = ["run", ROOT / "configs/inline.toml", "--json", "--horizon", 1]
    first = json.loads(command(*arguments)[1])["states"][-1]
    assert json.loads(command(*arguments, "--start", first["state"])[1])["states"] == [pytest.approx(first, abs=1e-3)]


def test_the_default_batches_models_with_different_discounts():
    gammas = [0.5, 0.55, 0.6, 0.9, 0.91, 0.99, 0.992]
    mdps = [getattr(gallery, f"{family}_cycle")(gamma) for family in ("normal", "cauchy") for gamma in gammas]
    results = ddp.evaluate_many([*mdps, gallery.coin_toss(), gallery.coin_toss(0.51), cycle(st.norm(1e4, 1e-2), 0.5)])
    truths = [gallery.cycle_returns(family, gamma) for family in ("normal", "cauchy") for gamma in gammas]
    assert all(metrics.kolmogorov(result.smoothed, truth).max() < 1e-5 for result, truth in zip(results, truths))
    assert metrics.kolmogorov(results[-3].returns, st.uniform(0, 2)) < 1e-3 and results[5].iterations == 1
    assert metrics.kolmogorov(results[-1].returns, st.norm(2e4, 1e-2 / 0.75**0.5)).max() < 1e-3


def test_the_callers_threads_are_left_as_they_were():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        ddp.evaluate(gallery.normal_cycle()).cvar_interval(0.1)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_needs_no_torch(flag):
    command = [sys.executable, "-X", "importtime", "-m", "torchddp", flag]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT, env=os.environ)
    assert "torchddp" in done.stdout and not {"torch", "numpy"} & set(done.stderr.split())


def test_the_command_solves_without_loading_scipys_laws():
    arguments = ["-X", "importtime", "-m", "torchddp", "run", "configs/machine.csv", "--gamma=0.9", "--policy=optimal"]
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0 and "scipy.sparse" in done.stderr and "scipy.stats" not in done.stderr
