"""`Result.proved` for smooth laws."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats as st
from helpers import loop
from imitation import imitated_cuda

import torchddp as ddp
from torchddp import gallery

MODELS = {
    "a discount": (loop(st.norm(1), 0.9), None, st.norm(10, 0.19**-0.5)),
    "a horizon": (loop(st.gamma(2), 1.0), 5, st.gamma(10)),
    "one step": (loop(st.logistic(), 0.0), None, st.logistic()),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("accuracy", [1e-2, 1e-3, 1e-4])
def test_a_proof_bounds_the_error_and_meets_the_promise(name, accuracy):
    mdp, horizon, law = MODELS[name]
    result = ddp.evaluate(mdp, horizon=horizon, method=ddp.Auto(accuracy=accuracy, prove=True))
    x = law.ppf(np.linspace(0.001, 0.999, 999))
    assert result.proved.all()
    assert np.abs(result.returns[0].cdf(x).numpy() - law.cdf(x)).max() <= float(result.accuracy) <= accuracy


def test_the_first_interval_runs_it_and_a_file_keeps_it(tmp_path):
    result = ddp.evaluate(gallery.grid_world(4), "uniform")
    assert not result.proved.any()
    result.cvar_interval(0.05)
    result.save(tmp_path / "result")
    assert result.proved.all() and ddp.load(tmp_path / "result").proved.all()


def test_in_a_batch_from_some_states_and_on_a_device():
    models, method = [gallery.normal_cycle(gamma) for gamma in (0.5, 0.9)], ddp.Auto(prove=True)
    assert all(result.proved.all() for result in ddp.evaluate_many(models, method=method))
    assert ddp.evaluate(models[0], method=method, start=[2]).proved.tolist() == [True]
    with imitated_cuda():
        assert ddp.evaluate(models[1], method=method, device="cuda").proved.all()


@pytest.mark.parametrize(
    ("other", "is_proved"),
    [
        (st.norm(1.00003), True),
        (st.norm(1.0007), False),
        (ddp.mixture([st.norm(1), st.norm(1, 9)], [1 - 1e-7, 1e-7]), False),
    ],
    ids=["near", "moved", "another tail"],
)
def test_lemma_20_refuses_the_law_of_another_model(other, is_proved):
    result = ddp.evaluate(MODELS["a discount"][0], method=ddp.Auto(prove=True))
    result.solved = replace(result.solved, solution=ddp.evaluate(loop(other, 0.9)).solved.solution)
    assert bool(result.proved) == is_proved


def test_what_cannot_be_proved_keeps_its_measurement():
    for mdp in (gallery.cauchy_cycle(), gallery.coin_toss(0.9), loop(st.fisk(3), 0.5)):
        result = ddp.evaluate(mdp, method=ddp.Auto(prove=True))
        assert not result.proved.any() and result.accuracy.equal(ddp.evaluate(mdp).accuracy)
    assert not ddp.evaluate(gallery.normal_cycle(), method=ddp.Auto(prove=True), dtype="float32").proved.any()
    with pytest.raises(TypeError, match="prove is 'no'; give True or False"):
        ddp.Auto(prove="no")
