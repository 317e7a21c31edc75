"""`evaluate_many` against a loop over `evaluate`, on 256 three-state models with different rewards and discounts."""

import sys

import release
import torch
from common import arguments, begin, timed, verdict
from torch.distributions import Normal

import torchddp as ddp


def models() -> list[ddp.MDP]:
    torch.manual_seed(0)
    cycle = torch.eye(3).roll(1, 1)[:, None]
    return [
        ddp.MDP(cycle, Normal(3 * torch.randn(3), 0.5 + torch.rand(3)), gamma)
        for gamma in torch.linspace(0.3, 0.8, 256)
    ]


def main() -> None:
    mdps = models()
    if sys.argv[1:2] == ["--seconds"]:
        return print(timed(lambda: [ddp.evaluate(mdp) for mdp in mdps], 2)[0])
    device = arguments(__doc__).parse_args().device
    begin(device)
    for options, target in (({}, 5), ({"method": ddp.QSP(size=32), "iterations": 30}, 10)):
        loop, singly = timed(lambda: [ddp.evaluate(mdp, device=device, **options) for mdp in mdps], 2)  # noqa: B023
        batch, together = timed(lambda: ddp.evaluate_many(mdps, device=device, **options), 3)  # noqa: B023
        gap = max(float(ddp.metrics.wasserstein(a.returns, b.returns).max()) for a, b in zip(singly, together))
        print(
            f"     {options or 'the default'}: loop {loop:.2f} s, batched {batch:.3f} s; they "
            f"differ by {gap:.0e} (Wasserstein)"
        )
        verdict("the loop's time over the batch's", loop / batch, at_least=target)
        if not options:
            before = release.seconds(__file__, limit=120)
            verdict(f"the release's loop ({before}) over the batch", release.figure(before) / batch, at_least=20)


if __name__ == "__main__":
    main()
