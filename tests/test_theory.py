import math

import pytest
import scipy.stats as st
from helpers import loop, rough

import torchddp as ddp
from torchddp import metrics, theory


@pytest.mark.parametrize("rate", [{}, {"power": 2.0}, {"theta": 0.5}, {"theta": 0.7}, {"theta": 0.9}])
def test_the_lemma_bounds_the_sum(rate):
    for steps in (1, 5, 60):
        errors = [3 * k ** -rate.get("power", 0) * rate.get("theta", 1) ** k for k in range(1, steps + 1)]
        exact = sum(0.7 ** (steps - k) * error for k, error in enumerate(errors, 1))
        assert theory.accumulated_error(errors, 0.7) == pytest.approx(exact)
        assert theory.accumulated_error_bound(steps, 0.7, 3, **rate) >= exact * (1 - 1e-12)


def test_the_polylogarithm():
    assert theory.accumulated_error_bound(4, 0.7, 1, power=1) == pytest.approx(1 / 0.3**2 / 4)


@rough
def test_qdp_stays_within_its_bound():
    for steps in (1, 4, 20):
        bound = theory.qdp_error_bound(steps, 16, 0.5, 0, 1)
        assert bound == pytest.approx(2 * ((1 - 0.5**steps) / 16 + 0.5**steps))
        result = ddp.evaluate(ddp.gallery.coin_toss(), method=ddp.QDP(16), iterations=steps)
        assert metrics.wasserstein(result.returns, st.uniform(0, 2)) <= bound


@rough
@pytest.mark.parametrize(
    ("law", "tails"),
    [
        (st.t(4), theory.PolynomialTails(2, 2.0)),
        (st.laplace(), theory.ExponentialTails(0.5, 2.0)),
        (st.uniform(-1, 2), theory.BoundedTails(1)),
    ],
)
def test_ppa_on_its_schedule(law, tails):
    size, width = theory.ppa_schedule(0.5, tails)
    for metric in ("wasserstein", "cramer"):
        first = ddp.evaluate(loop(law, 0.5), method=ddp.PPA(size(9), width(9), 0), iterations=1)
        assert getattr(metrics, metric)(first.returns, law) <= theory.projection_error_bound(
            size(9), width(9), 0.5, tails, metric
        )
    early, late = (theory.projection_error_bound(size(k), width(k), 0.5, tails) for k in (20, 30))
    assert late / early == pytest.approx(0.75**10, rel=0.02)


def test_values_worked_out_on_paper():
    assert theory.projection_error_bound(1001, 4, 0.5, theory.PolynomialTails(3, 8)) == pytest.approx(4 * 0.5 * 8 / 4)
    assert theory.projection_error_bound(9, 4, 0.5, theory.BoundedTails(2)) == 4
    assert theory.projection_error_bound(9, 4, 0.5, theory.BoundedTails(3)) == math.inf
    assert theory.projection_error_bound(9, 4, 0.5, theory.PolynomialTails(1)) == math.inf
