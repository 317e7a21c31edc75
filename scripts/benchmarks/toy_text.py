"""Discounted Taxi and CliffWalking, beside the latest release. Times are warm, and leave out building the model."""

import itertools
import statistics
import sys
import warnings

import gymnasium
import release
from common import arguments, begin, timed, verdict

import torchddp as ddp

ENVIRONMENTS = {
    "Taxi": ("Taxi", {}),
    "rainy Taxi": ("Taxi", {"is_rainy": True}),
    "CliffWalking": ("CliffWalking", {}),
    "slippery CliffWalking": ("CliffWalking", {"is_slippery": True}),
}


def model(name: str, gamma: float, epsilon: float) -> tuple[ddp.MDP, object]:
    warnings.filterwarnings("ignore", "the environment cuts")
    environment, options = ENVIRONMENTS[name]
    newest = max(key for key in gymnasium.registry if key.startswith(f"{environment}-v"))
    mdp = ddp.MDP.from_gymnasium(gymnasium.make(newest, **options), gamma)
    return mdp, ddp.optimal_policy(mdp) * (1 - epsilon) + epsilon / mdp.num_actions


def seconds(name: str, gamma: float, epsilon: float, horizon: int | None, device: str = "cpu") -> float:
    mdp, policy = model(name, gamma, epsilon)
    return timed(lambda: ddp.evaluate(mdp, policy, horizon=horizon, device=device))[0]


def main() -> None:
    if sys.argv[1:2] == ["--seconds"]:
        name, gamma, epsilon, horizon = sys.argv[2:]
        print(seconds(name, float(gamma), float(epsilon), int(horizon) or None))
        return
    parser = arguments(__doc__)
    parser.add_argument("--horizons", type=int, nargs="+", default=[0, 200], help="0 stands for none")
    options = parser.parse_args()
    begin(options.device)
    for horizon in (None, 200):  # loads the compiled loops
        seconds("Taxi", 0.9, 1.0, horizon, options.device)
    ratios = []
    for name, gamma, epsilon, horizon in itertools.product(ENVIRONMENTS, (0.9, 0.99), (1.0, 0.1), options.horizons):
        ours = seconds(name, gamma, epsilon, horizon or None, options.device)
        theirs = release.seconds(__file__, name, str(gamma), str(epsilon), str(horizon), limit=300)
        ratios.append(release.figure(theirs) / ours)
        print(
            f"{name}, gamma {gamma}, epsilon {epsilon}, horizon {horizon or None}: {ours:.2f} s; the release {theirs}",
            flush=True,
        )
    verdict("the release's time over ours, geometric mean", statistics.geometric_mean(ratios), at_least=10)
    verdict("the least", min(ratios), at_least=5)


if __name__ == "__main__":
    main()
