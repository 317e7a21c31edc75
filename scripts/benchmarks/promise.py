"""The default's promise, and the guarantees, on awkward random models against exact listing or simulation."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import awkward  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--models", type=int, default=2000)
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--guarantees", action="store_true", help="check the bounds and intervals instead, for all methods")
parser.add_argument("--verbose", action="store_true", help="print every model")
options = parser.parse_args()

times, warned, wrong, exact = [], 0, 0, 0
for seed in range(options.first, options.first + options.models):
    model = awkward.draw(seed)
    mdp, state = model.mdp(), seed % model.states
    started = time.perf_counter()
    result, warnings = awkward.solve(mdp, model, **(awkward.any_way(seed, model) if options.guarantees else {}))
    times.append(time.perf_counter() - started)
    truth = awkward.truth(model, state, 20_000 if options.guarantees else 100_000)
    if options.guarantees:
        faults = awkward.broken_guarantees(result, model, state, truth)
    else:
        faults = [] if warnings else awkward.broken_promises(result, model, state, truth)
    warned, wrong, exact = warned + bool(warnings), wrong + bool(faults), exact + (truth.samples == np.inf)
    if faults or options.verbose or (warnings and not options.guarantees):
        spent = f"{times[-1]:.2f} s of {time.perf_counter() - started:.2f}"
        print(
            seed,
            model.gamma,
            model.horizon,
            result.strategy.replace(" ", ""),
            result.iterations,
            spent,
            *faults,
            *warnings,
            flush=True,
        )
print(f"{len(times)} models, {exact} of them listed exactly: {wrong} wrong, {warned} warned")
quantiles = ", ".join(f"{level}% within {np.percentile(times, level):.2f} s" for level in (50, 95, 100))
print(f"{np.mean(np.array(times) <= 1):.1%} solved within a second; {quantiles}")
sys.exit(bool(wrong))
