"""The paper's two tables, beside its printed figures. Monte Carlo draws as many paths as the paper's did."""

import math

from common import arguments, begin, timed, verdict

import torchddp as ddp
from torchddp import gallery, metrics

INF = math.inf
# The paper's size, steps, seconds, and KS, W1 and Cramér distances.
PAPER = {
    "normal": {
        "ADP": (38868, 54, 40.17, 0.0003, 0.0007, 0.0003),
        "QSP": (33036, 53, 34.32, 0.0002, 0.0025, 0.0005),
        "MC": (15588, 30, 45.00, 0.0125, 0.0296, 0.0132),
        "MC2": (38868, 30, 134.11, 0.0079, 0.0168, 0.0067),
    },
    "cauchy": {
        "ADP": (38868, 54, 36.96, 0.2317, INF, 0.6892),
        "QSP": (33036, 53, 34.61, 0.0012, INF, 0.0399),
        "MC": (14643, 30, 44.99, 0.0138, INF, 0.0967),
        "MC2": (38868, 30, 146.22, 0.0080, INF, 0.1285),
    },
}
# The same four rows from an independent implementation, with more digits than the paper prints.
REFERENCE = {
    ("normal", "ADP"): (0.00034, 0.00071, 0.00033),
    ("normal", "QSP"): (0.00023, 0.0026, 0.00053),
    ("cauchy", "ADP"): (0.2455, INF, 0.666),
    ("cauchy", "QSP"): (0.00123, INF, 0.0405),
}


def solve(family: str, name: str, size: int, steps: int, device: str) -> ddp.ReturnDistribution:
    mdp = getattr(gallery, f"{family}_cycle")()
    if name.startswith("MC"):
        return ddp.monte_carlo(mdp, samples=size // 3, steps=steps, device=device)
    return ddp.evaluate(mdp, method=getattr(ddp, name)(), iterations=steps, device=device).returns


def main() -> None:
    device = arguments(__doc__).parse_args().device
    begin(device)
    worst = 0.0
    for family, rows in PAPER.items():
        print(f"{family.title()} rewards; the paper's figures are in brackets")
        print(f"{'':5}{'size':>6}{'n':>4}{'seconds':>17}{'KS':>19}{'W1':>19}{'Cramér':>19}")
        for name, (size, steps, paper_seconds, *printed) in rows.items():
            seconds, returns = timed(lambda: solve(family, name, size, steps, device), 2)  # noqa: B023
            distances = (metrics.kolmogorov, metrics.wasserstein, metrics.cramer)
            errors = [float(distance(returns, gallery.cycle_returns(family)).max()) for distance in distances]
            stored = returns.atoms.numel() * (1 if name.startswith("MC") else 2)
            cells = "".join(f"{error:10.5f} [{figure:6.4f}]" for error, figure in zip(errors, printed))
            print(f"{name:5}{stored:6}{steps:4}{seconds:8.3f} [{paper_seconds:6.2f}]{cells}")
            for error, reference in zip(errors, REFERENCE.get((family, name), ())):
                worst = max(worst, 0.0 if error == reference else abs(error / reference - 1))
        print()
    verdict("ADP and QSP, largest relative difference from the reference", worst, at_most=0.1)


if __name__ == "__main__":
    main()
