"""The kernels: the paper's four runs against a blocked SciPy sum, growth with the particles, and memory."""

import subprocess
import sys

import numpy as np
import scipy_baseline
from common import arguments, begin, peak_gigabytes, timed, verdict

import torchddp as ddp

MODELS = {"normal": ddp.gallery.normal_cycle(), "cauchy": ddp.gallery.cauchy_cycle()}
RUNS = [(family, method, steps) for family in MODELS for method, steps in (("ADP", 54), ("QSP", 53))]


def four_runs(device: str, **options: object) -> list[ddp.Result]:
    return [
        ddp.evaluate(MODELS[family], method=getattr(ddp, method)(), iterations=steps, device=device, **options)
        for family, method, steps in RUNS
    ]


def step_seconds(family: str, method: str, size: int, device: str, steps: int = 8) -> float:
    """The fastest step from `size` particles to as many."""
    result = ddp.evaluate(MODELS[family], method=getattr(ddp, method)(size), iterations=steps, device=device)
    return min(record.time for record in result.history[2:])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--compile", action="store_true", help="also time the direct kernel under torch.compile")
    parser.add_argument("--million", action="store_true", help="only print the peak memory at 1e6 particles")
    options = parser.parse_args()
    device = options.device
    begin(device)
    if options.million:
        times = [step_seconds(family, method, 10**6, device, steps=3) for family, method, _ in RUNS]
        print(f"     a step with 1e6 particles a state takes {min(times):.1f} to {max(times):.1f} s")
        return verdict("GB for the whole process", peak_gigabytes(), at_most=4)

    seconds, results = timed(lambda: four_runs(device), 5)
    baseline, expected = timed(lambda: [scipy_baseline.solve(*run) for run in RUNS])
    # The best of 2^12, 2^14, ..., 2^22 terms a block: SciPy's temporaries then stay in the cache.
    tuned, _ = timed(lambda: [scipy_baseline.solve(*run, block=1 << 16) for run in RUNS])
    gap = max(
        np.abs(result.returns.probs[state].cpu().numpy() - probs).max()
        for result, particles in zip(results, expected)
        for state, (_, probs) in enumerate(particles)
    )
    print(f"     four runs: {seconds:.2f} s; the weights differ by at most {gap:.0e}")
    print(f"     with kernel='direct': {timed(lambda: four_runs(device, kernel='direct'))[0]:.2f} s")
    if options.compile:
        first, again = (timed(lambda: four_runs(device, kernel="direct", compile=True))[0] for _ in range(2))
        print(f"     and compile=True: {again:.2f} s, after {first - again:.0f} s of compiling")
    verdict(f"SciPy in blocks of 2^20 terms ({baseline:.1f} s) over ours", baseline / seconds, at_least=100)
    verdict(f"SciPy in blocks tuned to the cache ({tuned:.1f} s) over ours", tuned / seconds, at_least=100)
    for family, method, _ in RUNS:
        small, large = (step_seconds(family, method, size, device) for size in (10**4, 10**5))
        verdict(
            f"{family} {method}, a step at 1e5 particles ({large * 1e3:.0f} ms) over one at 1e4",
            large / small,
            at_most=15,
        )
    subprocess.run([sys.executable, __file__, "--million", "--device", device], check=True)


if __name__ == "__main__":
    main()
