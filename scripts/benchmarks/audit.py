"""What the audit adds to a solve, on the models of direct.py and on some of each hard kind."""

import sys
import time
import warnings
from pathlib import Path

import direct
import numpy as np
from common import arguments, begin, timed, verdict

import torchddp as ddp
from torchddp.certify import audit

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import hard  # noqa: E402

TARGET = 0.15


def measured(mdp: ddp.MDP, device: str, horizon: int | None = None, repeats: int = 3) -> tuple[float, float]:
    """The seconds of the solve and of its audits, in the quickest of some runs."""
    findings, spent, runs = audit.findings, [], []

    def counted(*given: object) -> object:
        started = time.perf_counter()
        found = findings(*given)
        spent.append(time.perf_counter() - started)
        return found

    audit.findings = counted
    try:
        while len(runs) < repeats and sum(map(sum, runs)) < 5:
            spent.clear()
            seconds, _ = timed(lambda: ddp.evaluate(mdp, "uniform", horizon=horizon, device=device))
            runs.append((seconds - sum(spent), sum(spent)))
    finally:
        audit.findings = findings
    return min(runs, key=sum)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--models", type=int, default=8, help="of each hard kind")
    options = parser.parse_args()
    begin(options.device)
    warnings.filterwarnings("ignore", "the environment cuts")
    models = {
        f"48 x 48 {family} at {gamma}": direct.grid(48, gamma, family)
        for family in ("norm", "cauchy", "walls")
        for gamma in (0.95, 0.999)
    }
    models["200 x 200 norm at 0.95"] = direct.grid(200, 0.95, "norm")
    models |= {f"Taxi at {gamma}": direct.toy("Taxi", gamma) for gamma in (0.95, 1.0)}
    models["the Normal cycle"] = ddp.gallery.normal_cycle()
    for name, mdp in models.items():
        solve, added = measured(mdp, options.device)
        verdict(f"{name}: {added:.3f} s over {solve:.3f} s", added / solve, at_most=TARGET)
    for kind in hard.KINDS if options.models else ():
        drawn = [hard.draw(kind, seed) for seed in range(options.models)]
        solve, added = np.sum([measured(model.mdp(), options.device, model.horizon) for model in drawn], 0)
        verdict(f"{len(drawn)} of {kind}: {added:.3f} s over {solve:.3f} s", added / solve, at_most=TARGET)


if __name__ == "__main__":
    main()
