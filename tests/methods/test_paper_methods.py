import numpy as np
import pytest
import scipy.optimize
import scipy.stats as st
import scipy_baseline
import torch
from helpers import close, cycle, loop, rough

import torchddp as ddp
from torchddp import gallery, metrics, sizes

METHODS = [ddp.PPA, ddp.ADP, ddp.QSP, ddp.QDP, ddp.CDP, ddp.Auto]


@rough
@pytest.mark.parametrize("family", ["normal", "cauchy"])
@pytest.mark.parametrize("name", ["ADP", "QSP"])
def test_to_the_letter(family, name, is_compiled):
    returns = ddp.evaluate(getattr(gallery, f"{family}_cycle")(), method=getattr(ddp, name)(), iterations=30).returns
    atoms, probs = zip(*scipy_baseline.solve(family, name, 30))
    close(returns.atoms, np.stack(atoms), atol=1e-8, rtol=1e-9)
    close(returns.probs, np.stack(probs), atol=1e-10)


@rough
@pytest.mark.parametrize(
    ("family", "method", "steps", "printed"),
    [
        ("normal", ddp.ADP(), 54, (38868, 0.0003, 0.0007, 0.0003)),
        ("normal", ddp.QSP(), 53, (33036, 0.0002, 0.0025, 0.0005)),
        ("cauchy", ddp.ADP(), 54, (38868, 0.2317, np.inf, 0.6892)),
        ("cauchy", ddp.QSP(), 53, (33036, 0.0012, np.inf, 0.0399)),
    ],
)
def test_the_papers_tables(family, method, steps, printed):
    returns = ddp.evaluate(getattr(gallery, f"{family}_cycle")(), method=method, iterations=steps).returns
    truth = gallery.cycle_returns(family)
    assert 2 * returns.atoms.numel() == printed[0]
    errors = [distance(returns, truth).max() for distance in (metrics.kolmogorov, metrics.wasserstein, metrics.cramer)]
    close(errors, printed[1:], atol=5e-5, rtol=0.06)


def test_the_exact_answers_are_the_papers():
    close(gallery.cycle_returns("normal").mean, [0.761, 5.373, 0.533], atol=5e-4)
    close(gallery.cycle_returns("normal").variance, [2.380, 2.816, 1.666], atol=5e-4)
    close(gallery.cycle_returns("cauchy").scale, [4.597, 5.852, 8.218], atol=5e-4)


@rough
def test_one_step_of_ppa_starts_at_the_centre():
    returns = ddp.evaluate(loop(st.norm(), 0.5), method=ddp.PPA(3, width=2, centre=1), iterations=1).returns
    close(returns.atoms, [[-1, 1, 3]])
    close(returns.probs[0], np.diff(st.norm(0.5).cdf([-np.inf, 0, 2, np.inf])))


@rough
def test_qdp_is_exact_for_finite_rewards_and_finds_roots_otherwise():
    coin = ddp.evaluate(gallery.coin_toss(), method=ddp.QDP(4), iterations=2).returns
    assert coin.atoms.tolist() == [[0, 0.5, 1, 1.5]]
    law = ddp.mixture([st.norm(), 5, st.cauchy(9)], [0.4, 0.2, 0.4])

    def miss(x, level):
        return 0.4 * st.norm.cdf(x) + 0.2 * (x >= 5) + 0.4 * st.cauchy.cdf(x - 9) - level

    expected = [scipy.optimize.brentq(miss, -99, 99, (level,), xtol=1e-13) for level in (np.arange(10) + 0.5) / 10]
    close(ddp.evaluate(loop(law, 0.0), method=ddp.QDP(10)).returns.atoms[0], expected, atol=1e-9)


@rough
def test_cdp_splits_linearly_and_keeps_the_mean():
    close(ddp.evaluate(loop(0.25, 0.0), method=ddp.CDP(3, 0, 2)).returns.probs, [[0.75, 0.25, 0]])
    close(ddp.evaluate(loop(st.uniform(0, 2), 0.0), method=ddp.CDP(3, 0, 2)).returns.probs, [[0.25, 0.5, 0.25]])
    close(
        ddp.evaluate(cycle([-1.0, -100.0, 0.3], 0.99), method=ddp.CDP(32), iterations=3000).returns.mean[0],
        -99.70597 / (1 - 0.99**3),
        atol=1e-6,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_every_method_stops_by_itself_near_the_truth(method, dtype):
    result = ddp.evaluate(gallery.normal_cycle(), method=method(), dtype=dtype)
    assert result.converged and result.returns.probs.dtype == result.returns.atoms.dtype == dtype
    assert metrics.kolmogorov(result.returns, gallery.cycle_returns("normal")).max() < 0.01
    assert metrics.kolmogorov(result.smoothed, gallery.cycle_returns("normal")).max() < 1e-3


@rough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1, 2, 3, 50])
def test_degenerate_grids(method, size):
    rows = [(0, 0, 1, 1, 2.0), (1, 0, 2, 1, 1.0), (3, 0, 3, 0.5, st.uniform()), (3, 0, 0, 0.5, 100)]
    result = ddp.evaluate(ddp.MDP.from_table(rows, 0.5, terminal=[2]), method=method(size), iterations=5)
    returns = result.returns
    assert returns.atoms.isfinite().all() and (returns.atoms.diff() >= 0).all() and (returns.probs >= 0).all()
    close(returns.probs.sum(1), 1)
    assert returns[2].prob(0.0) == pytest.approx(1) and result.smoothed[1].cdf(1.0) == 1
    if method not in (ddp.PPA, ddp.CDP):
        close(returns.quantile([0, 1])[:, 0], 2.5)


@rough
@pytest.mark.parametrize(
    ("size", "expected"),
    [
        (7, [7, 7, 7]),
        (sizes.Polynomial(2, 1.5), [2, 6, 14]),
        (sizes.Exponential(0.5, limit=5), [2, 4, 5]),
        (lambda k: 9 - k, [8, 7, 6]),
    ],
)
def test_sizes(size, expected):
    result = ddp.evaluate(gallery.normal_cycle(), method=ddp.QSP(size), iterations=3)
    assert [record.size for record in result.history] == expected


def test_a_method_of_ones_own():
    class Even(ddp.Method):
        def grid(self, step, size, k):
            low, high = step.support_range(1e-6)
            return ddp.Grid(torch.lerp(low[:, None], high[:, None], torch.linspace(0, 1, size).to(low)))

    class Backwards(ddp.Method):
        def grid(self, step, size, k):
            return ddp.Grid(-torch.arange(size))

    result = ddp.evaluate(gallery.normal_cycle(), method=Even(400))
    assert metrics.kolmogorov(result.smoothed, gallery.cycle_returns("normal")).max() < 1e-4
    with pytest.raises(ValueError, match="Backwards.grid: atoms must be finite and ascending"):
        ddp.evaluate(gallery.normal_cycle(), method=Backwards(5))
