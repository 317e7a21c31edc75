"""The default's promise, and the guarantees, on random models.

`awkward` models are small, and their truth is a listing or a simulation. The other kinds are in tests/hard.py, whose
truth sees a level of 1e-6.
"""

import argparse
import collections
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
import hard  # noqa: E402

MODELS = {"awkward": 2000} | dict.fromkeys(hard.KINDS, 60)


class Verdict(NamedTuple):
    what: str
    strategy: str
    seconds: float
    faults: list[str]
    warnings: list[str]


def judged(seed: int, kind: str, guarantees: bool) -> Verdict:
    model = awkward.draw(seed) if kind == "awkward" else hard.draw(kind, seed)
    mdp, started = model.mdp(), time.perf_counter()
    result, warnings = awkward.solve(mdp, model, **(awkward.any_way(seed, model) if guarantees else {}))
    seconds = time.perf_counter() - started
    if guarantees:
        state, warnings = seed % model.states, []
        faults = awkward.broken_guarantees(result, model, state, awkward.truth(model, state, 20_000))
    elif warnings:
        faults = []
    elif kind == "awkward":
        state = seed % model.states
        faults = awkward.broken_promises(result, model, state, awkward.truth(model, state))
    else:
        faults = hard.broken_promises(result, model, hard.truth(model))
    what = f"{kind} {seed}: {seconds:.2f} s by {result.strategy}, gamma {model.gamma}, horizon {model.horizon}"
    return Verdict(what, result.strategy, seconds, faults, warnings)


def summary(kind: str, verdicts: list[Verdict]) -> str:
    wrong, warned = np.sum([(bool(x.faults), bool(x.warnings)) for x in verdicts], 0)
    times = np.percentile([x.seconds for x in verdicts], [50, 95, 100])
    used = collections.Counter(name for x in verdicts for name in x.strategy.split(", "))
    return (
        f"{kind}: {len(verdicts)} models, {wrong} wrong, {warned} warned; median {times[0]:.2f} s, 95% within "
        f"{times[1]:.2f} s, longest {times[2]:.1f} s; " + ", ".join(f"{name} {n}" for name, n in used.most_common())
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--models", type=int, help="of each kind; by default 2000 awkward ones, and 60 of the others")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--guarantees", action="store_true", help="check the proofs on awkward models, for all methods")
    parser.add_argument("--jobs", type=int, default=torch.get_num_threads(), help="processes, of one thread each")
    parser.add_argument("--verbose", action="store_true", help="print every model")
    options, is_wrong = parser.parse_args(), False
    with ProcessPoolExecutor(options.jobs, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        for kind in ["awkward"] if options.guarantees else options.kinds:
            seeds, verdicts = range(options.first, options.first + (options.models or MODELS[kind])), []
            for verdict in pool.map(functools.partial(judged, kind=kind, guarantees=options.guarantees), seeds):
                verdicts.append(verdict)
                notes = [*(f"WRONG: {x}" for x in verdict.faults), *(f"WARNED: {x}" for x in verdict.warnings)]
                if notes or options.verbose:
                    print(verdict.what, *notes, sep="; ", flush=True)
            print(summary(kind, verdicts), flush=True)
            is_wrong |= any(verdict.faults for verdict in verdicts)
    sys.exit(is_wrong)


if __name__ == "__main__":
    main()
