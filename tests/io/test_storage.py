import copy
import errno
import json
import pickle
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import ROOT, close, loop, rough
from torch import distributions as td

import torchddp as ddp
from torchddp import gallery
from torchddp.solver import resume as checkpoint


def labelled_model():
    laws = [-ddp.law(st.gamma(2)), st.skewnorm(2), ddp.empirical(range(20)), td.Kumaraswamy(2.0, 3.0)]
    return ddp.MDP.from_table(
        [("a", None, ("b", 1), 0.25, law) for law in laws] + [(("b", 1), "go", 7, 1, 2, True)], 0.5
    )


@rough
@pytest.mark.parametrize(
    ("mdp", "options"),
    [
        (labelled_model(), {"method": ddp.QSP(30)}),
        (gallery.grid_world(5, goal=True), {"dtype": "float32"}),
        (loop(st.expon(), 1), {"iterations": 3}),
    ],
)
def test_a_loaded_result_does_all_that_the_saved_one_did(mdp, options, tmp_path):
    saved = ddp.evaluate(mdp, "uniform", **options)
    bound = saved.error_bound()
    saved.save(tmp_path / "result")
    loaded = ddp.load(tmp_path / "result", device="cpu")
    for name in ("states", "actions", "gamma", "grid_shape", "history", "settings", "strategy", "converged"):
        assert getattr(loaded, name) == getattr(saved, name)
    for read in (lambda r: r.returns.atoms, lambda r: r.smoothed.cdf(1.0), lambda r: r.action_returns().mean):
        close(read(loaded), read(saved), atol=0)
    assert loaded.error_bound() == bound and [path.name for path in tmp_path.iterdir()] == ["result"]


def test_a_law_of_ones_own_is_left_out(tmp_path):
    own = SimpleNamespace(cdf=st.norm(1).cdf, icdf=st.norm(1).ppf)
    ddp.evaluate(loop(own, 0.5)).save(tmp_path / "own.npz")
    loaded = ddp.load(tmp_path / "own.npz")
    close(loaded.returns.mean, [2], atol=1e-4)
    with pytest.raises(ValueError, match="law of your own"):
        loaded.action_returns()


def test_results_can_be_sent_between_processes():
    result = ddp.evaluate(labelled_model(), "uniform", ddp.Auto(100))
    close(copy.deepcopy(result).smoothed.log_prob(1.0), pickle.loads(pickle.dumps(result)).smoothed.log_prob(1.0))
    close(pickle.loads(pickle.dumps(result)).error_bounds(), result.error_bounds())


def test_version_1_opens_for_good():
    result = ddp.load(ROOT / "tests/data/result_v1.npz")
    assert (result.states, result.actions, result.gamma) == (["low", ("high", 1), "end"], ["stay", "leave"], 0.5)
    # "low" stays for ever on Normal(1, 2); the other state leaves with a cost that is Gamma(2).
    close(result.smoothed.cdf([3.0, -1.0, 0.0]), [st.norm(2, 2 / 0.75**0.5).cdf(3), st.gamma(2).sf(1), 1], atol=1e-3)
    close(result.action_returns().mean[0], [2, 9.5], atol=1e-2)
    assert result.iterations == 20 and result.error_bound("cramer") < 0.2


def test_any_damage_gives_a_clear_error_or_none_at_all(tmp_path, rng):
    data, path = (ROOT / "tests/data/result_v1.npz").read_bytes(), tmp_path / "damaged.npz"
    atoms = ddp.load(ROOT / "tests/data/result_v1.npz").returns.atoms
    cuts = [data[:size] for size in (0, 3, len(data) // 2, len(data) - 1)]
    flips = [data[:i] + bytes([data[i] ^ 0x10]) + data[i + 1 :] for i in rng.integers(len(data), size=150)]
    for content in [*cuts, *flips, b"state,mean\n"]:
        path.write_bytes(content)
        try:
            loaded = ddp.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:  # the byte was in a date of the zip's directory
            assert content in flips and torch.equal(loaded.returns.atoms, atoms)


def test_newer_files_and_pickles_are_refused(tmp_path):
    arrays = dict(np.load(ROOT / "tests/data/result_v1.npz"))
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 99})
    np.savez(tmp_path / "newer.npz", **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    np.savez(tmp_path / "pickled.npz", **arrays | {"probs": np.array([{}])})
    with pytest.raises(ValueError, match="newer torchddp"):
        ddp.load(tmp_path / "newer.npz")
    with pytest.raises(ValueError, match="damaged"):
        ddp.load(tmp_path / "pickled.npz")


def test_a_full_disk_keeps_the_old_file(tmp_path, monkeypatch):
    result, path = ddp.evaluate(gallery.coin_toss()), tmp_path / "result.npz"
    result.save(path)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space left.*result.npz"):
        result.save(path)
    assert path.read_bytes() == before and zipfile.is_zipfile(path) and list(tmp_path.iterdir()) == [path]


@rough
@pytest.mark.parametrize(
    ("mdp", "options"),
    [
        (gallery.cauchy_cycle(), {"method": ddp.QSP(), "iterations": 20}),
        (gallery.normal_cycle(), {"method": ddp.CDP(50)}),
        (gallery.normal_cycle(0.5), {"tol": 1e-3}),
        (gallery.grid_world(6, gamma=0.8, goal=True), {}),
        (gallery.cliff(gamma=0.5), {}),
        (gallery.cliff(gamma=1.0), {"iterations": 12}),
    ],
)
def test_a_solve_interrupted_after_every_step_ends_the_same(mdp, options, tmp_path, monkeypatch):
    whole, write = ddp.evaluate(mdp, "uniform", **options), checkpoint.Checkpointer.__call__

    def write_and_die(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpointer, "__call__", write_and_die)
    for _ in range(whole.iterations):
        with pytest.raises(KeyboardInterrupt):
            ddp.evaluate(mdp, "uniform", **options, checkpoint=tmp_path / "state", checkpoint_every=0)
    resumed = ddp.evaluate(mdp, "uniform", **options, checkpoint=tmp_path / "state")
    assert [record[:3] for record in resumed.history] == [record[:3] for record in whole.history]
    assert torch.equal(resumed.returns.probs, whole.returns.probs) and torch.equal(
        resumed.returns.atoms, whole.returns.atoms
    )
    assert torch.equal(resumed.smoothed.cdf(-3.0), whole.smoothed.cdf(-3.0))


@rough
def test_a_checkpoint_is_never_used_for_another_solve(tmp_path):
    path = tmp_path / "state"
    ddp.evaluate(gallery.normal_cycle(), method=ddp.QSP(), iterations=5, checkpoint=path)
    for mdp, method in (
        (gallery.normal_cycle(0.8), ddp.QSP()),
        (gallery.cauchy_cycle(), ddp.QSP()),
        (gallery.normal_cycle(), ddp.ADP()),
    ):
        with pytest.raises(ValueError, match="another model"):
            ddp.evaluate(mdp, method=method, iterations=9, checkpoint=path)
    with pytest.raises(ValueError, match="checkpoint, not a torchddp result"):
        ddp.load(path)
    assert ddp.evaluate(gallery.normal_cycle(), method=ddp.QSP(), iterations=9, checkpoint=path).iterations == 9


@rough
def test_a_checkpoint_of_version_1_resumes(tmp_path):
    path, mdp = tmp_path / "state", gallery.normal_cycle()
    path.write_bytes((ROOT / "tests/data/checkpoint_v1.npz").read_bytes())
    resumed, whole = (ddp.evaluate(mdp, method=ddp.QSP(), iterations=15, checkpoint=file) for file in (path, None))
    close(resumed.returns.atoms, whole.returns.atoms, atol=1e-9)


V1 = {
    "shared_grid": (gallery.normal_cycle(0.99), {}),
    "quantiles": (gallery.normal_cycle(0.5), {"method": ddp.Auto(200)}),
    "outcomes": (gallery.coin_toss(), {"method": ddp.Auto(300)}),
    "integers": (gallery.cliff(2, 3, gamma=1.0), {"iterations": 12}),
}


@pytest.mark.parametrize("name", V1)
def test_results_of_version_1_give_the_numbers_that_they_gave(name, tmp_path):
    expected = json.loads((ROOT / "tests/data/v1/readings.json").read_text())[name]
    ddp.load(ROOT / f"tests/data/v1/result_{name}.npz").save(tmp_path / "again")
    for result in map(ddp.load, (ROOT / f"tests/data/v1/result_{name}.npz", tmp_path / "again")):
        close(result.returns.cdf(expected["x"]), expected["cdf"])
        close(result.returns.cvar(0.05), expected["cvar"])
        close(result.smoothed.cdf(expected["x"]), expected["smoothed"])
        close(result.smoothed.icdf(0.5), expected["median"], atol=1e-9)
        close(result.action_returns().mean, expected["actions"], atol=1e-5)


@pytest.mark.parametrize("name", V1)
def test_checkpoints_of_strategies_that_are_gone_resume(name, tmp_path):
    (mdp, options), path = V1[name], tmp_path / "state"
    path.write_bytes((ROOT / f"tests/data/v1/checkpoint_{name}.npz").read_bytes())
    resumed, whole = (ddp.evaluate(mdp, "uniform", **options, checkpoint=file) for file in (path, None))
    assert resumed.converged and ddp.metrics.wasserstein(resumed.returns, whole.returns).max() < 0.01
