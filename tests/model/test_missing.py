"""Goals that may be missed, against Storm, closed forms and simulation."""

import json
import math

import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import close, holds
from imitation import imitated_cuda

import torchddp as ddp
from torchddp.cli import main
from torchddp.risk import CVaR, Entropic, EVaR, Mean, Quantile, Threshold, Utility

stormpy = pytest.importorskip("stormpy")
INF = math.inf
#: `safe` costs 10. `risky` costs 1, and deadlocks with probability 0.9.
CHOICE = """mdp
module m
  s : [0..2] init 0;
  [safe] s=0 -> (s'=1);
  [risky] s=0 -> 0.1:(s'=1) + 0.9:(s'=2);
endmodule
rewards "cost" [safe] true : 10; [risky] true : 1; endrewards
label "done" = s=1;
"""
#: Each step arrives with 0.3, and is lost for good with 0.1. So it arrives with 0.75, after a geometric time.
RETRY = """dtmc
module m
  s : [0..2] init 0;
  [] s=0 -> 0.6:(s'=0) + 0.3:(s'=1) + 0.1:(s'=2);
endmodule
label "done" = s=1;
"""
#: The same in continuous time, where the time is exponential.
RACE = RETRY.replace("dtmc", "ctmc").replace("0.6:(s'=0) + ", "")


@pytest.fixture
def model(tmp_path):
    def build(text, **options):
        (path := tmp_path / "model.prism").write_text(text)
        return ddp.MDP.from_storm(path, goal="done", **options)

    return build


def test_a_dead_end_is_no_success(model):
    mdp = model(CHOICE)
    result = ddp.evaluate(mdp, {"s=0": "risky"})
    returns = result.returns.at("s=0")
    close(
        torch.stack([returns.cdf(5), returns.prob(INF), returns.sf(5), returns.prob(1), returns.cdf(INF)]),
        [0.1, 0.9, 0.9, 0.1, 1],
    )
    assert returns.quantile([0, 0.1, 0.11, 1]).tolist() == [1, 1, INF, INF]
    assert [float(x) for x in (returns.mean, returns.cvar(0.1), returns.cvar(0.2), returns.cvar(0.01, upper=True))] == [
        INF,
        1,
        INF,
        INF,
    ]
    assert result.returns.at("s=2").prob(INF) == 1 and result.returns.at("s=1").mean == 0
    actions = result.action_returns().at("s=0")
    close(actions.prob(INF)[[mdp.actions.index("safe"), mdp.actions.index("risky")]], [0, 0.9])
    close(result.returns.mix([0.5, 0.25, 0.25]).prob(INF), [0.45, 0.25, 0.25] @ np.array([1, 0, 1]))
    assert ddp.evaluate(mdp, {"s=0": "safe"}, start=mdp.start).returns.mean == 10
    close(ddp.evaluate(mdp, "uniform", start=mdp.start).returns[0].cdf([1, 10]), [0.05, 0.55])


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("text", "law"), [(RETRY, st.geom(0.4)), (RACE, st.expon(0, 2.5))], ids=["steps", "time"])
def test_every_reading_and_interval_has_the_atom(text, law, side, model, tmp_path):
    mdp, below = model(text, missed=side * INF), 0.25 * (side < 0)
    ddp.evaluate(mdp, start=mdp.start).save(tmp_path / "result")
    result, x, levels = ddp.load(tmp_path / "result"), np.array([-1.0, 1.0, 4.5]), np.array([0.2, 0.5, 0.74, 0.76])
    cdf, own = below + 0.75 * law.cdf(x), (levels - below) / 0.75
    points = np.where(own < 0, -INF, np.where(own > 1, INF, law.ppf(own.clip(0, 1))))
    for reading in (result.returns[0], result.smoothed[0]):
        close(reading.cdf(x), cdf, atol=1e-3)
        close(reading.icdf(levels), points, rtol=0.02)
        assert reading.mean == side * INF
        assert (
            abs(
                float(reading.sample((4000,), generator=torch.Generator().manual_seed(0)).isinf().double().mean())
                - 0.25
            )
            < 0.03
        )
    holds(result.cdf_interval(x[:, None]), cdf, 0.01)
    low, high = (end[:, 0].numpy() for end in result.quantile_interval(levels[:, None]))
    assert ((low <= points) & (points <= high) & ((low == high) | (high < low + 0.1))).all()
    u = (np.arange(300_000) + 0.5) / 300_000 * 0.4
    finite_side = (law.isf(u) if side < 0 else law.ppf(u)).mean()
    close(result.returns.cvar(0.3, upper=side < 0), [finite_side], rtol=1e-3)
    low, high = map(float, result.cvar_interval(0.3, upper=side < 0))
    assert low - 1e-4 <= finite_side <= high + 1e-4 and (side < 0 or high - low < 0.01)
    for ends in (
        result.cvar_interval(0.3, upper=side > 0),
        result.cvar_interval(0.8, upper=side < 0),
        result.mean_interval(),
    ):
        assert list(map(float, ends)) == [side * INF] * 2
    assert result.error_bound() == INF and ddp.moments(mdp).mean[0] == side * INF
    assert ddp.metrics.kolmogorov(ddp.monte_carlo(mdp, samples=20_000, states=[0]), result.returns) < 0.02
    with pytest.raises(ValueError, match="atom at infinity"):
        ddp.metrics.wasserstein(result.returns, 0.0)


def test_a_finite_cost_is_paid_on_top(model):
    mdp, steps = model(RETRY, missed=100), st.geom(0.4)
    result = ddp.evaluate(mdp)
    close(result.returns.at("s=0").cdf([2, 102]), [0.75 * steps.cdf(2), 0.75 + 0.25 * steps.cdf(2)], atol=1e-6)
    for mean in (result.returns.mean, ddp.moments(mdp).mean):
        close(mean, [27.5, 0, 100], rtol=1e-6)
    close(ddp.monte_carlo(mdp).mean, [27.5, 0, 100], rtol=0.05)


def test_nothing_is_missed_under_a_discount_or_a_horizon(model):
    mdp = model(CHOICE)
    for result in (ddp.evaluate(mdp.with_gamma(0.9), {"s=0": "risky"}), ddp.evaluate(mdp, {"s=0": "risky"}, horizon=5)):
        close(result.returns.mean, [1, 0, 0])


def test_a_policy_that_idles_misses_the_goal(model):
    mdp = model(CHOICE.replace("endmodule", "[wait] s=0 -> true;\nendmodule"))
    assert ddp.evaluate(mdp, {"s=0": "wait"}, start=mdp.start).returns.prob(INF) == 1


@pytest.mark.parametrize("waits", [False, True])
def test_each_objective_counts_a_miss(waits, model):
    mdp = model(CHOICE.replace("endmodule", "[wait] s=0 -> true;\n" * waits + "endmodule"))
    assert ddp.optimal_policy(mdp, minimize=True)[0, mdp.actions.index("safe")] == 1
    sure = [
        Mean(),
        CVaR(0.1),
        Entropic(0.5),
        EVaR(0.2),
        Quantile(0.5),
        0.5 * Mean() + 0.5 * CVaR(0.2),
        Utility(lambda x: x),
    ]
    cases = [(x, 10, "safe") for x in sure] + [(Threshold(10), 1, "safe")]
    cases += [(Threshold(5), 0.1, "risky"), (Quantile(0.95), 1, "risky")]
    for objective, value, action in cases:
        best = ddp.optimize(mdp, objective, minimize=True)
        close(torch.tensor([best.value, best.bound]), [value] * 2, atol=1e-3)
        assert best.policy("s=0") == action and best.objective == objective
        assert best.returns.prob(INF) == pytest.approx(0.9 * (action == "risky"))
        assert best.measure(Mean()) == (INF if action == "risky" else pytest.approx(10))
    assert ddp.optimize(mdp, Mean(), subject_to=CVaR(0.1) <= 11, minimize=True).value == pytest.approx(10)
    assert [point.measure(Mean()) for point in ddp.frontier(mdp, CVaR(0.1), minimize=True)] == [pytest.approx(10)]


def test_a_finite_cost_no_sure_policy_and_a_prize(model):
    for missed, value in ((5, 5.5), (100, 10)):
        assert ddp.optimize(model(CHOICE, missed=missed), Mean(), minimize=True).value == pytest.approx(value)
    best = ddp.optimize(model(RETRY), CVaR(0.5), minimize=True)
    assert best.value == best.bound == INF and best.returns.cdf(1) == pytest.approx(0.3)
    assert ddp.optimize(model(RETRY), Quantile(0.1), minimize=True).value == INF
    assert ddp.optimize(model(CHOICE, missed=-INF), Mean()).value == pytest.approx(10)
    with pytest.warns(UserWarning, match="the best policy seeks it; pass minimize=True"):
        assert ddp.optimize(model(CHOICE), Mean()).value == INF
    with pytest.raises(ValueError, match="it is the best outcome"):
        ddp.optimize(model(CHOICE), CVaR(0.1))


def test_a_policy_that_gambles_when_it_is_late(model):
    """Two steps cost 1 or 4. Then the sure way costs 3, and the quick one 1 but may be lost."""
    mdp = model("""mdp
module m
  s : [0..5] init 0;
  [go] s=0 -> 0.5:(s'=1) + 0.5:(s'=2);
  [slow] s=1 -> (s'=2);
  [safe] s=2 -> (s'=3);
  [risky] s=2 -> 0.6:(s'=3) + 0.4:(s'=4);
endmodule
rewards "cost" [go] true : 1; [slow] true : 3; [safe] true : 3; [risky] true : 1; endrewards
label "done" = s=3;
""")
    best = ddp.optimize(mdp, Threshold(5), minimize=True)
    assert best.value == pytest.approx(0.8) and [best.policy("s=2", *x) for x in ((1, 1), (2, 4))] == ["safe", "risky"]
    played, simulated = ddp.evaluate(mdp, best.policy).returns[0], ddp.monte_carlo(mdp, best.policy, states=[0])[0]
    for law, error in ((best.returns, 1e-12), (played, 1e-12), (simulated, 0.02)):
        close(law.prob([4, 5, INF]), [0.5, 0.3, 0.2], atol=error)


def choice(model, commands, rewards, **options):
    """From s=0, with the goal s=1 and a dead end at s=2."""
    module = f"module m s : [0..3] init 0; k : [0..900] init 0; {commands} endmodule"
    return model(f'mdp {module} rewards "c" {rewards} endrewards label "done" = s=1;', **options)


def test_a_stand_in_for_infinity_never_shows(model):
    commands = "[a] s=0 -> 0.999:(s'=1) + 0.001:(s'=2); [b] s=0 -> 0.99:(s'=1) + 0.01:(s'=2);"
    mdp = choice(model, commands, "[a] true : 10; [b] true : 1;")
    best = ddp.optimize(mdp, Utility(lambda x: x.clamp(max=1e5)), minimize=True)
    assert best.policy(mdp.start) == "a" and best.value == pytest.approx(109.99) and best.converged
    assert best.measure(Threshold(1e7)) == pytest.approx(0.999) and best.of_mean_optimal(Threshold(1e7)) == (
        pytest.approx(0.999),
        INF,
    )
    assert ddp.optimal_policy(mdp, minimize=True)[0, mdp.actions.index("a")] == 1
    with pytest.raises(ValueError, match="no policy is sure of the goal"):
        ddp.optimize(mdp, Mean(), subject_to=CVaR(0.5) <= 1000, minimize=True)


def test_a_long_way_round_is_no_miss(model):
    commands = """[quick] s=0 -> 0.5:(s'=1) + 0.5:(s'=2); [long] s=0 -> (s'=3);
        [on] s=3 & k<800 -> (k'=k+1); [on] s=3 & k=800 -> (s'=1);"""
    best = ddp.optimize(choice(model, commands, "true : 1;"), Quantile(0.05), minimize=True)
    assert (best.value, best.bound, float(best.returns.mean)) == pytest.approx((802,) * 3)


def test_giving_up_pays_its_way_and_a_dead_end_needs_no_rule(model):
    commands = "[go] s=0 -> (s'=1); [quit] s=0 -> (s'=2); [left] s=2 -> true; [right] s=2 -> true;"
    for missed, value in ((20, 22), (10, 15)):
        mdp = choice(model, commands, "[go] true : 22; [quit] true : 5;", missed=missed)
        best = ddp.optimize(mdp, Mean(), minimize=True)
        assert (best.value, float(ddp.evaluate(mdp, best.policy).returns.mean)) == pytest.approx((value, value))
        quits = {mdp.start: "quit", "s=2": "left"}
        assert ddp.evaluate(mdp, quits, start=mdp.start).returns.mean == 5 + missed


def test_a_limit_and_a_frontier_speak_of_the_true_costs(model):
    mdp = model(CHOICE)
    with pytest.raises(ValueError, match=r"no policy that is sure of the goal with CVaR\(alpha=0.1\) <= 5 was found"):
        ddp.optimize(mdp, Mean(), subject_to=CVaR(0.1) <= 5, minimize=True)
    points = ddp.frontier(mdp, Threshold(5), minimize=True)
    assert [(x.measure(Mean()), x.measure(Threshold(5))) for x in points] == [
        pytest.approx((10, 0)),
        pytest.approx((INF, 0.1)),
    ]


def test_a_drawn_start_a_batch_and_a_device(model):
    mdp = model(RETRY)
    drawn = ddp.evaluate(mdp, start={"s=0": 0.4, "s=1": 0.1, "s=2": 0.5}).returns[0]
    close(drawn.cdf([0, 1, INF]), [0.1, 0.1 + 0.4 * 0.3, 1])
    for result in ddp.evaluate_many([model(RACE)] * 2):
        close(result.returns.prob(INF), [0.25, 0, 1])
    with imitated_cuda():
        close(ddp.evaluate(mdp, device="cuda").returns.cdf(1).cpu(), [0.3, 1, 0])


def test_a_rare_miss_and_a_rare_arrival_keep_their_digits(model):
    for arrives, lost in ((0.4 - 4e-15, 4e-15), (4e-15, 0.4 - 4e-15)):
        mdp = model(RETRY.replace("0.3:", f"{arrives!r}:").replace("0.1:", f"{lost!r}:"))
        returns = ddp.evaluate(mdp, start=mdp.start).returns[0]
        close(torch.stack([returns.prob(INF), returns.cdf(1)]), [lost / 0.4, arrives], rtol=1e-9, atol=0)


def test_the_command_prints_the_chance_and_draws_it(tmp_path, capsys):
    (path := tmp_path / "retry.prism").write_text(RETRY)
    given = ["run", str(path), "--goal", "done", "--start", "initial", "--minimize", "--intervals"]
    assert main([*given, "--out", str(tmp_path / "report.html")]) == 0
    assert (
        "0.7500" in capsys.readouterr().out and "Chance of reaching the goal" in (tmp_path / "report.html").read_text()
    )
    assert main([*given, "--missed", "100", "--json"]) == 0
    state = json.loads(capsys.readouterr().out)["states"][0]
    close(torch.tensor([state["mean"], state["p_goal"]]), [27.5, 0.75], rtol=1e-6)
    figure = ddp.plots.cdf(ddp.evaluate(ddp.MDP.from_storm(path, goal="done")), ["s=0"], band=True)
    assert 0.74 < figure.axes[0].lines[0].get_ydata().max() <= 0.75


def test_the_goal_itself_has_the_interval_0(model):
    result = ddp.evaluate(model(CHOICE), "uniform")
    for ends in (result.quantile_interval(0.05), result.cvar_interval(0.05), result.cvar_interval(0.05, upper=True)):
        assert [float(end[result.states.index("s=1")]) for end in ends] == [0, 0]


def test_the_command_says_what_a_miss_counts_as(tmp_path, capsys):
    (path := tmp_path / "retry.prism").write_text(RETRY)
    for flags, said in (
        ([], "best outcome. If the rewards are costs, give --minimize"),
        (["--horizon", "3"], "costs nothing"),
    ):
        assert main(["run", str(path), "--goal", "done", *flags]) == 0
        assert said in capsys.readouterr().out


def test_bad_input(model, tmp_path):
    with pytest.raises(ValueError, match="missed is 'high'; give what a missed goal costs"):
        model(RETRY, missed="high")
    result = ddp.evaluate(mdp := model(CHOICE), "uniform")
    with pytest.raises(ValueError, match="give goal= too"):
        ddp.MDP.from_storm(tmp_path / "model.prism", missed=3)
    with pytest.raises(ValueError, match="initial has an atom at infinity"):
        ddp.evaluate(mdp, "uniform", horizon=2, initial=result)
    with pytest.raises(ValueError, match="infinite cost has no gradient"):
        ddp.evaluate(mdp, ddp.epsilon_greedy(mdp, "uniform", 0.5).requires_grad_())
