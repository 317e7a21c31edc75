"""`evaluate_many` against a loop over `evaluate`: 256 three-state models, QSP(size=32), 30 steps."""

import torch
from common import arguments, begin, timed, verdict
from torch.distributions import Normal

import torchddp as ddp


def main() -> None:
    device = arguments(__doc__).parse_args().device
    begin(device)
    torch.manual_seed(0)
    cycle = torch.eye(3).roll(1, 1)[:, None]
    mdps = [
        ddp.MDP(cycle, Normal(3 * torch.randn(3), 0.5 + torch.rand(3)), gamma)
        for gamma in torch.linspace(0.3, 0.8, 256)
    ]
    method = ddp.QSP(size=32)
    loop, singly = timed(lambda: [ddp.evaluate(mdp, None, method, iterations=30, device=device) for mdp in mdps], 3)
    batch, together = timed(lambda: ddp.evaluate_many(mdps, None, method, iterations=30, device=device), 5)
    gap = max(float(ddp.metrics.wasserstein(a.returns, b.returns).max()) for a, b in zip(singly, together))
    print(f"     loop {loop:.2f} s, batched {batch:.3f} s; the answers differ by at most {gap:.0e} (Wasserstein)")
    verdict("the loop's time over the batch's", loop / batch, at_least=10)


if __name__ == "__main__":
    main()
