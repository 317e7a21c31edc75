"""The default's promise, and the guarantees, on awkward random models against exact listing or simulation."""

import argparse
import functools
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import awkward  # noqa: E402


class Verdict(NamedTuple):
    what: str
    seconds: float
    is_listed: bool
    faults: list[str]
    warnings: list[str]


def judged(seed: int, guarantees: bool) -> Verdict:
    model = awkward.draw(seed)
    mdp, state = model.mdp(), seed % model.states
    started = time.perf_counter()
    result, warnings = awkward.solve(mdp, model, **(awkward.any_way(seed, model) if guarantees else {}))
    seconds, truth = time.perf_counter() - started, awkward.truth(model, state, 20_000 if guarantees else 100_000)
    if guarantees:
        faults, warnings = awkward.broken_guarantees(result, model, state, truth), []
    else:
        faults = [] if warnings else awkward.broken_promises(result, model, state, truth)
    what = f"seed {seed}: {seconds:.2f} s by {result.strategy}, gamma {model.gamma}, horizon {model.horizon}"
    return Verdict(what, seconds, truth.samples == np.inf, faults, warnings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--guarantees", action="store_true", help="check the bounds and intervals, for all methods")
    parser.add_argument("--jobs", type=int, default=torch.get_num_threads(), help="processes, of one thread each")
    parser.add_argument("--verbose", action="store_true", help="print every model")
    options = parser.parse_args()
    seeds, verdicts = range(options.first, options.first + options.models), []
    with ProcessPoolExecutor(options.jobs, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        for verdict in pool.map(functools.partial(judged, guarantees=options.guarantees), seeds):
            verdicts.append(verdict)
            notes = [*(f"WRONG: {x}" for x in verdict.faults), *(f"WARNED: {x}" for x in verdict.warnings)]
            if notes or options.verbose:
                print(verdict.what, *notes, sep="; ", flush=True)
    times = np.array([verdict.seconds for verdict in verdicts])
    listed, wrong, warned = np.sum([(x.is_listed, bool(x.faults), bool(x.warnings)) for x in verdicts], 0)
    print(f"{len(times)} models, {listed} of them listed exactly: {wrong} wrong")
    if not options.guarantees:
        quantiles = ", ".join(f"{level}% within {np.percentile(times, level):.2f} s" for level in (50, 95, 100))
        print(f"{warned} warned; {np.mean(times <= 1):.1%} solved within a second; {quantiles}")
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
