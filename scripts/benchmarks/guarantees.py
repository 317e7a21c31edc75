"""How narrow the guaranteed intervals and bounds are, and what they cost beside the last release's `error_bound`."""

import itertools
import math
from functools import partial

import direct
import release
import scipy.stats as st
import toy_text
from common import arguments, begin, timed, verdict

import torchddp as ddp
from torchddp import gallery, metrics


def widest(interval: tuple, scale: object = 1.0) -> float:
    return float(((interval[1] - interval[0]).cpu() / scale).max())


def intervals(device: str) -> None:
    """At the level 0.05, in each state's interquartile ranges."""

    def measure(name: str, mdp: ddp.MDP, width: float, ratio: float | None = None, horizon: int | None = None) -> None:
        solve = partial(ddp.evaluate, mdp, "uniform", horizon=horizon, device=device)
        seconds, result = timed(solve, 2)
        spread = (result.returns.icdf(0.75) - result.returns.icdf(0.25)).cpu()
        proof, interval = min((timed(partial(solve().quantile_interval, 0.05)) for _ in range(2)), key=lambda x: x[0])
        verdict(f"{name}, a quantile after {proof:.2f} s", widest(interval, spread), at_most=width)
        if "cauchy" not in name:
            verdict(f"{name}, a CVaR", widest(result.cvar_interval(0.05), spread), at_most=width)
        if ratio:
            verdict(f"{name}, solve and proof over the solve", 1 + proof / seconds, at_most=ratio)
        if ratio and "cauchy" not in name:
            whole, proved = timed(lambda: solve(method=ddp.Auto(prove=True)).proved)
            print(f"     {name}, prove=True: {whole / seconds:.1f} times the solve; {int(proved.sum())} states proved")

    for family in ("norm", "gamma", "cauchy"):
        for gamma in (0.95, 0.99):
            measure(f"48x48 {family}, gamma {gamma}", direct.grid(48, gamma, family), 1e-5, 4)
    for mean in (1, 1e9):
        measure(f"Normal({mean:g}, 1), gamma 0.999", ddp.MDP([[[1.0]]], st.norm(mean), 0.999), 1e-4)
    measure("grid_world(20), gamma 0.999", gallery.grid_world(20, gamma=0.999), 1e-4)
    measure("Uniform, 500 steps", ddp.MDP([[[1.0]]], st.uniform(), 1.0), 1e-4, horizon=500)
    measure("insurance, gamma 0.999", gallery.insurance(0.999), 1e-4)
    measure("cauchy, gamma 0.999", ddp.MDP([[[1.0]]], st.cauchy(1), 0.999), 1e-3)


def fixed_rewards(device: str) -> None:
    """At the level 0.05, in standard deviations. A law has a gap if 0.002 of it spans a tenth of that there."""
    cases = {
        "a coin, gamma 0.99": (gallery.coin_toss(0.99), None),
        "a 20x20 grid": (gallery.grid_world(20, rewards="fixed"), "uniform"),
    }
    for name, gamma, epsilon in itertools.product(("CliffWalking", "Taxi"), (0.9, 0.99), (1.0, 0.1)):
        cases[f"{name}, gamma {gamma}, epsilon {epsilon}"] = toy_text.model(name, gamma, epsilon)
    for (name, (mdp, policy)), horizon in itertools.product(cases.items(), (None, 200)):
        if horizon and mdp.gamma < 0.99:
            continue
        seconds, result = timed(partial(ddp.evaluate, mdp, policy, horizon=horizon, device=device))
        returns, name = result.returns, f"{name}, horizon {horizon}"
        spread = returns.stddev.cpu().masked_fill(returns.stddev.cpu() == 0, math.inf)
        has_gap = (returns.icdf(0.051) - returns.icdf(0.049)).cpu() > spread / 10
        proof, (quantile, cvar) = timed(lambda x=result: (x.quantile_interval(0.05), x.cvar_interval(0.05)))
        verdict(
            f"{name}, a quantile but for {int(has_gap.sum())} gaps",
            widest(quantile, spread.masked_fill(has_gap, math.inf)),
            at_most=1e-2,
        )
        verdict(f"{name}, a CVaR", widest(cvar, spread), at_most=1e-3)
        verdict(f"{name}, both proofs over the solve of {seconds:.2f} s", proof / seconds, at_most=5)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seconds", action="store_true", help="only print the time of error_bound on the grid")
    options = parser.parse_args()
    device = options.device
    if options.seconds:
        return print(timed(ddp.evaluate(gallery.grid_world(48, distinct=True), "uniform").error_bound)[0])
    begin(device)
    print(f"     the release's error_bound on the grid: {release.seconds(__file__, limit=100)}")
    intervals(device)
    fixed_rewards(device)
    for gamma in (0.7, 0.95, 0.99):
        truth, ratios = gallery.cycle_returns("normal", gamma), []
        for method in (
            ddp.Auto(),
            *(kind(None if gamma == 0.7 else 500) for kind in (ddp.PPA, ddp.ADP, ddp.QSP, ddp.CDP)),
        ):
            result = ddp.evaluate(gallery.normal_cycle(gamma), method=method, device=device)
            ratios.append(result.error_bound() / float(metrics.wasserstein(result.returns, truth).max()))
        verdict(f"Normal cycle, gamma {gamma}, bound over error (least {min(ratios):.3f})", max(ratios), at_most=1.5)
    interval = ddp.evaluate(gallery.cauchy_cycle(), device=device).quantile_interval(0.25)
    verdict(
        "Cauchy cycle, a quartile in interquartile ranges",
        widest(interval, 2 * gallery.cycle_returns("cauchy").scale),
        at_most=0.1,
    )


if __name__ == "__main__":
    main()
