"""How narrow the guaranteed intervals and bounds are, and what they cost beside the last release's `error_bound`."""

import release
from common import arguments, begin, timed, verdict

import torchddp as ddp
from torchddp import gallery, metrics


def widest(interval: tuple, scale: object = 1.0) -> float:
    return float(((interval[1] - interval[0]).cpu() / scale).max())


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seconds", action="store_true", help="only print the time of error_bound on the grid")
    options = parser.parse_args()
    device = options.device
    if options.seconds:
        return print(timed(ddp.evaluate(gallery.grid_world(48, distinct=True), "uniform").error_bound)[0])
    begin(device)
    print(f"     the release's error_bound on the grid: {release.seconds(__file__, limit=100)}")
    for gamma, distinct in ((0.95, True), (0.95, False), (0.99, True)):
        mdp = gallery.grid_world(48, gamma=gamma, distinct=distinct)
        result, sd = ddp.evaluate(mdp, "uniform", device=device), ddp.moments(mdp, "uniform").variance.sqrt()
        seconds, interval = timed(lambda: result.cvar_interval(0.05))  # noqa: B023
        laws = "a law a cell" if distinct else "three laws"
        print(f"     48x48, {laws}, gamma {gamma}: the proof takes {seconds:.1f} s")
        verdict("cvar_interval(0.05), in standard deviations", widest(interval, sd), at_most=0.02)
        verdict(
            "quantile_interval(0.05), in standard deviations", widest(result.quantile_interval(0.05), sd), at_most=0.1
        )
        verdict("mean_interval()", widest(result.mean_interval()), at_most=1e-6)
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
