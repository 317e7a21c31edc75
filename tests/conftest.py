import os

import numpy as np
import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=[True, False], ids=["compiled", "torch"])
def is_compiled(request, monkeypatch):
    """Sends all work, however small or large, through the compiled loops or through torch."""
    from torchddp._core.limits import LIMITS
    from torchddp.kernels import compiled

    for name in [name for name in vars(LIMITS) if name.startswith("plain_") and name != "plain_horizon"]:
        monkeypatch.setattr(LIMITS, name, 0 if request.param else float("inf"))
    yield request.param
    assert all(compiled._loaded.values()), "a loop did not compile"


@pytest.fixture
def command(capsys):
    """Runs the command in this process, and returns its exit code, output and errors."""
    from torchddp.cli import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
