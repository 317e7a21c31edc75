"""Loading a CSV model, against its size. Every row has a reward law of its own, which is the slowest case."""

import numpy as np
from common import begin, timed, verdict

from torchddp.io.model_files import Source, model_table
from torchddp.io.models import build_model
from torchddp.io.rows import Reading


def seconds_to_load(edges: int) -> float:
    means = np.random.default_rng(0).normal(size=edges)
    rows = (f's{e // 4},s{(e * 7 + 1) % (edges // 4)},0.25,"normal({mean:.7f}, 1.5)"\n' for e, mean in enumerate(means))
    source = Source("model.csv", ("state,next_state,probability,reward\n" + "".join(rows)).encode())
    return timed(lambda: build_model(model_table(source, print), 0.9, None, Reading(), print), 2)[0]


if __name__ == "__main__":
    begin("cpu")
    small, large = seconds_to_load(10**5), seconds_to_load(10**6)
    verdict(f"a million edges ({large:.1f} s) over a tenth of that ({small:.1f} s)", large / small, at_most=15)
