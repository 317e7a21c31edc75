import pytest
from imitation import imitated_cuda

import torchddp as ddp
from torchddp.solver import resume


@pytest.fixture
def resumed(tmp_path, monkeypatch):
    """Solves on the imitated device, dying once after a checkpoint at which `is_time()`; then saves and loads."""

    def solve(mdp, is_time):
        write = resume.Checkpointer.__call__
        options = {"device": "cuda", "checkpoint": tmp_path / "a", "checkpoint_every": 0}

        def write_and_die(*arguments):
            write(*arguments)
            if is_time():
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, imitated_cuda(), pytest.raises(KeyboardInterrupt):
            patch.setattr(resume.Checkpointer, "__call__", write_and_die)
            ddp.evaluate(mdp, **options)
        with imitated_cuda():
            ddp.evaluate(mdp, **options).save(tmp_path / "b")
        return ddp.load(tmp_path / "b")

    return solve
