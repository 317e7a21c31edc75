import pytest
import torch
from helpers import close, d

from torchddp import ReturnDistribution

TWO = ReturnDistribution(
    [[4.0, 0.0, 10.0, 99.0], [-5.0, 1.0, 2.0, 3.0]], [[0.5, 0.2, 0.3, 0.0], [0.0, 0.25, 0.25, 0.5]]
)


def test_moments_and_cdf():
    close(TWO.mean, [5, 2.25])
    close(TWO.variance, [13, 0.6875])
    close(TWO.cdf(d([0.0, 2.0, 4.0])[:, None]), [[0.2, 0], [0.2, 0.5], [0.7, 1]])
    close(TWO.sf(d([0.0, 2.0, 4.0])[:, None]), [[0.8, 1], [0.8, 0.5], [0.3, 0]])
    close(TWO.prob(4.0), [0.5, 0])
    assert TWO.cdf(torch.zeros(5, 7, 1)).shape == (5, 7, 2)


def test_quantiles_never_pick_padding():
    close(TWO.quantile([0, 0.2, 0.21, 1]), [[0, 1], [0, 1], [4, 1], [10, 3]])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sum_one_ulp_short_still_reaches_its_level(dtype):
    tenths = ReturnDistribution(torch.arange(10, dtype=dtype), torch.full((10,), 0.1, dtype=dtype))
    for levels in (torch.arange(1, 11) / 10, [k / 10 for k in range(1, 11)]):
        close(tenths.icdf(levels), range(10))


def test_cvar_splits_the_atom_on_the_boundary():
    close(TWO.cvar(0.4), [2, (0.25 + 0.3) / 0.4])
    close(TWO.cvar(0.4, upper=True), [8.5, 3])
    close(TWO.cvar(1), TWO.mean)


def test_mixing_over_start_states():
    mixed = TWO.mix([0.25, 0.75])
    assert mixed.batch_shape == ()
    close(mixed.cdf([0.0, 3.0]), [0.05, 0.8])


def test_indexing_and_sampling():
    assert TWO[1].batch_shape == () and TWO[[1, 0, 1]].batch_shape == (3,) and len(list(TWO)) == 2
    close((TWO.sample((4000,))[:, 0] == 4).double().mean(), 0.5, atol=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TWO.cvar(5), "between 0 and 1"),
        (lambda: TWO.cvar(0), "above 0"),
        (lambda: TWO.cdf(torch.zeros(5)), r"x\[:, None\]"),
        (lambda: TWO.mix([1, 1]), "sum to 1"),
        (lambda: ReturnDistribution([0, 1], [2.0, -1.0]), "non-negative"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
