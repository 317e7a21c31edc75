"""Files that the release 415a822 wrote."""

import json

import numpy as np
import pytest
from data.v2.cases import CASES
from helpers import ROOT, close, rough

import torchddp as ddp

FOLDER = ROOT / "tests/data/v2"
READINGS = json.loads((FOLDER / "readings.json").read_text())
CHECKPOINTS = sorted(path.stem.removeprefix("checkpoint_") for path in FOLDER.glob("checkpoint_*"))


@pytest.mark.parametrize("name", READINGS)
def test_results_give_the_numbers_that_they_gave(name, tmp_path):
    expected, path = READINGS[name], FOLDER / f"result_{name}.npz"
    ddp.load(path).save(tmp_path / "again")
    for result in map(ddp.load, (path, tmp_path / "again")):
        close(result.returns.cdf(expected["x"]), expected["cdf"])
        close(result.returns.cvar(0.05), expected["cvar"])
        close(result.smoothed.cdf(expected["x"]), expected["smoothed"], atol=1e-10)


@rough
@pytest.mark.parametrize("file", CHECKPOINTS)
def test_checkpoints_go_on_from_where_they_were(file, tmp_path):
    name = file.rsplit("_", 1)[0]
    (mdp, options, _), path = CASES[name], tmp_path / "state"
    path.write_bytes((FOLDER / f"checkpoint_{file}.npz").read_bytes())
    with np.load(path) as entries:
        history = json.loads(entries["header"].tobytes())["history"]
    resumed, whole = (ddp.evaluate(mdp, **options, checkpoint=each) for each in (path, None))
    assert resumed.converged and resumed.strategy == whole.strategy
    assert [list(record) for record in resumed.history[: len(history)]] == history
    accuracy = getattr(options.get("method"), "accuracy", None) or 1e-3
    assert ddp.metrics.kolmogorov(resumed.returns, whole.returns).max() <= 2 * accuracy


def test_a_policy_plays_as_it_did():
    policy = ddp.load_policy(FOLDER / "policy.npz")
    fresh = ddp.optimize(ddp.gallery.cliff(2, 3, gamma=1.0), ddp.risk.CVaR(0.2)).policy
    start = policy.states[0]
    assert policy.target == fresh.target and policy(start) == fresh(start)
