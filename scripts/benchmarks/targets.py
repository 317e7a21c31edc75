"""`categorical_target` beside the floor/ceil code that C51 implementations use."""

import torch
from common import arguments, begin, timed, verdict
from torch import Tensor
from torch.distributions import Normal

from torchddp.agents import categorical_target

CALLS, GAMMA, LOW, HIGH = 200, 0.99, -10.0, 10.0


def floor_and_ceil(next_probs: Tensor, support: Tensor, reward: Tensor, gamma: float, done: Tensor) -> Tensor:
    """With the usual repair for atoms that are hit exactly."""
    batch, size = next_probs.shape
    landing = (reward[:, None] + gamma * (1 - done[:, None]) * support).clamp(LOW, HIGH)
    position = (landing - LOW) / ((HIGH - LOW) / (size - 1))
    lower, upper = position.floor().long(), position.ceil().long()
    offset = torch.arange(batch, device=support.device)[:, None] * size
    out = next_probs.new_zeros(batch * size)
    out.index_add_(0, (lower + offset).view(-1), (next_probs * (upper + (lower == upper) - position)).view(-1))
    out.index_add_(0, (upper + offset).view(-1), (next_probs * (position - lower)).view(-1))
    return out.view(batch, size)


def microseconds(functions: list, *inputs: object) -> list[float]:
    """The functions take turns, so that a noisy moment hits them alike."""
    rounds = [[timed(lambda f=f: [f(*inputs) for _ in range(CALLS)])[0] for f in functions] for _ in range(7)]
    return [min(times) / CALLS * 1e6 for times in zip(*rounds)]


def main() -> None:
    device = arguments(__doc__).parse_args().device
    begin(device)
    torch.manual_seed(0)
    for batch, size in ((32, 51), (256, 51), (1024, 201)):
        support = torch.linspace(LOW, HIGH, size, device=device)
        probs, reward = torch.randn(batch, size, device=device).softmax(1), torch.randn(batch, device=device)
        done = (torch.rand(batch, device=device) < 0.1).float()
        inputs = (probs, support, reward, GAMMA, done)
        torch.testing.assert_close(categorical_target(*inputs), floor_and_ceil(*inputs), atol=1e-4, rtol=0)
        ours, usual = microseconds([categorical_target, floor_and_ceil], *inputs)
        (uneven,) = microseconds([categorical_target], probs, (support / 3).sinh(), reward, GAMMA, done)
        law = timed(lambda: categorical_target(probs, support, Normal(reward, 1.0), GAMMA, done), 3)[0]  # noqa: B023
        print(f"     B={batch}, N={size}: {ours:.0f} us, floor/ceil {usual:.0f} us")
        print(f"     on an uneven support {uneven:.0f} us, with a Normal law {law * 1e6:.0f} us")
        verdict("time over floor/ceil's", ours / usual, at_most=1)


if __name__ == "__main__":
    main()
