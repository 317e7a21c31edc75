import collections
import json
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.stats as st
from helpers import close

import torchddp as ddp
from torchddp.model import storm

stormpy = pytest.importorskip("stormpy")
FILES = Path(pytest.importorskip("stormpy.examples.files").testfile_dir)


def storms_answer(path, formula):
    program = stormpy.parse_prism_program(FILES / path, prism_compatibility=True)
    question = stormpy.parse_property(formula, program)
    model = stormpy.build_model(program, [question])
    return stormpy.model_checking(model, question, only_initial_states=True).get_value(model.initial_states[0])


@pytest.mark.parametrize(
    ("path", "goal", "reward"),
    [("dtmc/die.pm", '"done"', "coin_flips"), ("dtmc/leader-3-5.pm", '"elected"', "num_rounds")],
)
def test_chains_against_storms_means_and_quantiles(path, goal, reward):
    mdp = ddp.MDP.from_storm(FILES / path, gamma=1, goal=goal, reward=reward)
    returns = ddp.evaluate(mdp, start=mdp.start).returns[0]
    close(returns.mean, storms_answer(path, f'R{{"{reward}"}}=? [F {goal}]'), rtol=1e-5)
    for level in (0.5, 0.9, 0.999):
        assert returns.icdf(level) == storms_answer(path, f'quantile(A, P>={level} [F{{"{reward}"}}<=A {goal}])')


@pytest.mark.parametrize(
    ("path", "goal", "reward"),
    [
        ("mdp/coin2-2.nm", '"finished"', "steps"),
        ("mdp/two_dice.nm", '"done"', "coinflips"),
        ("mdp/leader4.nm", '"elected"', "rounds"),
    ],
)
def test_decisions_against_storms_optima(path, goal, reward):
    mdp = ddp.MDP.from_storm(FILES / path, goal=goal, reward=reward)
    for way in ("min", "max"):
        means = ddp.moments(mdp, ddp.optimal_policy(mdp, minimize=way == "min")).mean
        close(means[mdp.states.index(mdp.start)], storms_answer(path, f'R{{"{reward}"}}{way}=? [F {goal}]'), rtol=1e-4)
    best = ddp.optimize(mdp, ddp.risk.Quantile(0.1), minimize=True)
    assert best.value == best.bound == storms_answer(path, f'quantile(A, Pmax>=0.9 [F{{"{reward}"}}<=A {goal}])')
    limit = int(best.value) - 1
    best = ddp.optimize(mdp, ddp.risk.Threshold(limit), minimize=True)
    close([best.value, best.bound], storms_answer(path, f'Pmax=? [F{{"{reward}"}}<={limit} {goal}]'), atol=1e-5)


def test_every_form_of_the_die(tmp_path):
    built = stormpy.build_model(stormpy.parse_prism_program(FILES / "dtmc/die.pm"))
    program = stormpy.parse_prism_program(FILES / "dtmc/die.pm")
    jani, questions = program.to_jani(stormpy.parse_properties('R{"coin_flips"}=? [F s=7]', program))
    stormpy.io.export_jani_to_file(tmp_path / "die.jani", jani, questions)
    stormpy.io.export_to_drn(built, tmp_path / "die.drn")
    for source, goal in (
        (FILES / "dtmc/die.pm", "s=7"),
        (tmp_path / "die.jani", "s=7"),
        (built, "done"),
        (tmp_path / "die.drn", '"done"'),
    ):
        mdp = ddp.MDP.from_storm(source, goal=goal, reward="coin_flips")
        close(ddp.evaluate(mdp, start=mdp.start).returns[0].prob([3, 4, 5]), [3 / 4, 0, 3 / 16])


MACHINE = """mdp
const int N;
module m
  x : [0..N] init 0;
  [work] x<N -> 0.5 : (x'=x+1) + 0.5 : (x'=x);
  [rush] x<N -> (x'=N);
endmodule
rewards "cost"
  x<N : 1;
  [rush] true : 6;
endrewards
"""


def test_constants_labels_and_the_command(tmp_path, command):
    (path := tmp_path / "machine.prism").write_text(MACHINE)
    mdp = ddp.MDP.from_storm(path, goal="x=N", constants="N=4")
    assert mdp.start == "x=0" and {"work", "rush"} <= set(mdp.actions)
    code, out, _ = command(
        "run",
        path,
        "--goal",
        "x=N",
        "--constants",
        "N=3",
        "--policy",
        "optimal",
        "--minimize",
        "--start",
        "x=0",
        "--json",
    )
    assert code == 0 and json.loads(out)["states"][0]["mean"] == pytest.approx(6)
    with pytest.raises(ValueError, match="undefined constants.*N="):
        ddp.MDP.from_storm(path, goal="x=N")


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("ctmc/tiny.sm", {"gamma": 0.9}, "continuous time.*step="),
        ("dtmc/die.pm", {"step": 1}, "steps of its own"),
        ("dtmc/die.pm", {"goal": "s=7 & d=0"}, "no state that can be reached meets the goal"),
        ("ma/simple.ma", {}, "continuous-time"),
        ("pomdp/maze_2.prism", {}, "partially observable"),
        ("dtmc/die.pm", {"reward": "flips"}, "coin_flips"),
        ("dtmc/die.pm", {"goal": '"over"'}, "over"),
        ("dtmc/die.pm", {"goal": "s=="}, "goal"),
    ],
)
def test_refusals_name_the_cause(path, options, message):
    with pytest.raises(ValueError, match=message):
        ddp.MDP.from_storm(FILES / path, **options)


COUNTER = """dtmc
module m
  x : [-130..200] init -130;
  up : bool init false;
  [] x<200 -> 0.5 : (x'=x+1) & (up'=true) + 0.5 : (up'=false);
endmodule
rewards
  true : 1;
endrewards
"""


@pytest.fixture
def counter(tmp_path):
    (path := tmp_path / "counter.prism").write_text(COUNTER)
    return path


def test_labels_are_storms_valuations(counter):
    options = stormpy.BuilderOptions()
    options.set_build_state_valuations()
    options.set_build_all_reward_models()
    model = stormpy.build_model(stormpy.parse_prism_program(counter), options=options)
    values = {x.name: model.state_valuations.get_values_states(x) for x in model.state_valuations.get_all_variables()}
    expected = [f"up={'true' if up else 'false'} & x={x}" for up, x in zip(values["up"], values["x"])]
    mdp = ddp.MDP.from_storm(model)
    for other in (pickle.loads(pickle.dumps(mdp)), mdp.with_gamma(0.5), mdp):
        assert type(other.states) is list and other.states == expected
    lazy = ddp.MDP.from_storm(model, 0.1)
    assert ddp.evaluate(lazy, start=expected[::-1], horizon=1).states == expected[::-1]
    lazy.states = list(range(len(expected)))
    assert ddp.evaluate(lazy, start=5, horizon=1).states == [5]


def test_a_solve_from_a_start_spells_no_other_label(counter, tmp_path):
    mdp = ddp.MDP.from_storm(counter, goal="x=200")
    result = ddp.evaluate(mdp, ddp.optimal_policy(mdp), start=[mdp.start, "up=true & x=199"])
    assert result.states == ["up=false & x=-130", "up=true & x=199"]
    close(result.returns.at("up=true & x=199").mean, 2, rtol=1e-6)
    for label in ("up=true & x=-130", "x=0 & up=true", "up=1 & x=0", "up=true & x=00", f"up=true & x={10**30}", "", 3):
        with pytest.raises(ValueError, match=r"no state is called .*; the states are \['up=false & x=-130', "):
            ddp.evaluate(mdp, start=label)
    assert "states" not in vars(mdp) and "listed" not in vars(mdp.lazy_states)
    result.save(tmp_path / "result.npz")
    assert ddp.load(tmp_path / "result.npz").solved.mdp.states == mdp.states


@pytest.mark.parametrize("has_room", [True, False])
def test_a_large_model_has_storms_transitions_and_actions(has_room, monkeypatch, tmp_path):
    options = stormpy.BuilderOptions()
    options.set_build_all_reward_models()
    options.set_build_choice_labels()
    model = stormpy.build_model(stormpy.parse_prism_program(FILES / "mdp/leader4.nm"), options=options)
    matrix, starts = model.transition_matrix, model.nondeterministic_choice_indices
    expected = {}
    for state in range(model.nr_states):
        seen = collections.Counter()
        for row in range(starts[state], starts[state + 1]):
            name = "+".join(sorted(model.choice_labeling.get_labels_of_choice(row)))
            label = seen[name] if not name else f"{name} #{seen[name] + 1}" if seen[name] else name
            seen[name] += 1
            expected |= {(state, label, entry.column): entry.value for entry in matrix.get_row(row)}
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path if has_room else tmp_path / "missing"))
    if has_room:
        monkeypatch.delattr(storm, "_entries")
    mdp = ddp.MDP.from_storm(model, 0.5, reward="rounds")
    assert mdp.actions == list(dict.fromkeys(label for _, label, _ in expected)) and not list(tmp_path.iterdir())
    columns = (x.tolist() for x in (mdp.pairs.source, mdp.pairs.target, mdp.pairs.prob))
    found = {(pair // mdp.num_actions, mdp.actions[pair % mdp.num_actions], to): p for pair, to, p in zip(*columns)}
    assert found == pytest.approx(expected, rel=1e-15)


def test_a_copy_sees_a_renamed_state(tmp_path):
    path = tmp_path / "two.prism"
    path.write_text("dtmc module m s:[0..2]; [] s<2 -> (s'=s+1); [] s=2 -> true; endmodule rewards s<2: 1; endrewards")
    mdp = ddp.MDP.from_storm(path, goal="s=2")
    other, mdp.labels = mdp.with_gamma(0.5), "the user's own"
    mdp.states[0] = "home"
    assert ddp.evaluate(other, start="home").returns.mean == 1.5


def written(tmp_path, text, name="model.prism"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def from_the_start(mdp, policy=None, **options):
    return ddp.evaluate(mdp, policy, start=mdp.start, **options).returns[0]


def test_a_cluster_in_continuous_time_against_storm():
    path, goal = "ctmc/cluster2.sm", '!"minimum"'
    time = from_the_start(ddp.MDP.from_storm(FILES / path, goal=goal, reward="time"))
    close(time.mean, storms_answer(path, f"T=? [F {goal}]"), rtol=1e-3)
    close(time.cdf(2000), storms_answer(path, f"P=? [F<=2000 {goal}]"), rtol=0.02)
    repairs = ddp.MDP.from_storm(FILES / path, goal=goal, reward="num_repairs")
    assert set(repairs.pairs.rewards.loc.tolist()) == {0, 1} and repairs.start.startswith(
        "left=false & left_n=2 & line="
    )
    close(ddp.moments(repairs).mean[0], storms_answer(path, f'R{{"num_repairs"}}=? [F {goal}]'), rtol=1e-3)
    seen = ddp.MDP.from_storm(FILES / path, reward="num_repairs", step=2)
    close(ddp.moments(seen, horizon=50).mean[0], storms_answer(path, 'R{"num_repairs"}=? [C<=100]'), rtol=1e-5)


RACE = """{kind}
module m
  s : [0..1];
  [rare] s=0 -> 1 : (s'=1);
  [usual] s=0 -> {rate} : (s'=1);
endmodule
rewards {rewards} endrewards
"""


@pytest.mark.parametrize(("kind", "rate", "chance"), [("ctmc", 99, 0.01), ("dtmc", 1, 0.5)])
def test_commands_that_race_keep_their_own_rewards(kind, rate, chance, tmp_path):
    path = written(tmp_path, RACE.format(kind=kind, rate=rate, rewards="[rare] true : 1000;"))
    for goal in ("s=1", None):
        mdp = ddp.MDP.from_storm(path, goal=goal)
        assert mdp.states == ["s=0", "s=1"]
        close(from_the_start(mdp).prob([0, 1000]), [1 - chance, chance])


def test_a_rate_of_reward_in_prisms_own_syntax_and_no_log(tmp_path, capfd):
    path = written(tmp_path, RACE.format(kind="ctmc", rate=3, rewards="s=0 : 8;"), "race.sm")
    close(from_the_start(ddp.MDP.from_storm(path)).cdf([1, 5]), st.expon(scale=2).cdf([1, 5]), atol=1e-3)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", ["dtmc", "mdp", "ctmc"])
def test_a_jani_reward_stays_on_its_outcome(kind, tmp_path):
    def to_the_end(chance, paid):
        assignments = [{"ref": "s", "value": 1}, *[{"ref": "cost", "value": paid}] * bool(paid)]
        return {"location": "l", "probability": {"exp": chance}, "assignments": assignments}

    edge = {"location": "l", "guard": {"exp": {"op": "=", "left": "s", "right": 0}}}
    edge |= {"rate": {"exp": 2}} if kind == "ctmc" else {}
    edges = [edge | {"destinations": [to_the_end(0.01, 1000), to_the_end(0.99, 0)]}]
    edges += [edge | {"destinations": [to_the_end(0.5, 20), to_the_end(0.5, 30)]}] * (kind == "mdp")
    bit = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": 1}
    model = {
        "jani-version": 1,
        "name": "rare",
        "type": kind,
        "constants": [{"name": "bound", "type": "int"}],
        "variables": [
            {"name": "s", "type": bit, "initial-value": 0},
            {"name": "cost", "type": "real", "transient": True, "initial-value": 0},
        ],
        "automata": [{"name": "m", "locations": [{"name": "l"}], "initial-locations": ["l"], "edges": edges}],
        "system": {"elements": [{"automaton": "m"}]},
    }
    mdp = ddp.MDP.from_storm(written(tmp_path, json.dumps(model), "rare.jani"), goal="s=1")
    close(from_the_start(mdp, ddp.optimal_policy(mdp, minimize=True)).prob([0, 1000]), [0.99, 0.01])
    if kind == "mdp":
        close(from_the_start(mdp, ddp.optimal_policy(mdp)).prob([20, 30]), [0.5, 0.5])


COUNT = """dtmc
const double p;
const int T;
const int twice = 2 * T;
module m
  n : [0..3];
  [go] n<3 -> p : (n'=n+{jump}) + {rest} : (n'=n+1);
endmodule
"""


def test_a_variable_that_leaves_its_range_names_the_command(tmp_path):
    with pytest.raises(ValueError, match=r"out-of-bounds value \(4\).*command \[go\] \(n < 3\)"):
        ddp.MDP.from_storm(written(tmp_path, COUNT.format(jump=2, rest="1-p")), goal="n=3", constants="p=0.5")
    with pytest.raises(ValueError, match="out of bounds"):
        ddp.MDP.from_storm(written(tmp_path, COUNT.format(jump=2, rest="0.666666")), constants="p=0.333333")


@pytest.mark.parametrize(("p", "rest"), [(0, "1-p"), (np.float32(0.25), "1-p"), (np.float64(0.333333), "0.666666")])
def test_constants_of_any_type_and_steps_as_the_reward(p, rest, tmp_path):
    path = written(tmp_path, COUNT.format(jump=0, rest=rest))
    close(ddp.moments(ddp.MDP.from_storm(path, goal="n=3", constants={"p": p})).mean[0], 3 / (1 - p), rtol=1e-5)
    with pytest.raises(ValueError, match='constants="T=.."'):
        ddp.MDP.from_storm(path, goal="n=twice", constants={"p": p})
    assert ddp.MDP.from_storm(path, goal="n=twice", constants={"p": p, "T": np.float64(1)}).num_states == 3


def test_a_timed_automaton_is_refused_as_one(tmp_path):
    text = "pta\nmodule m\n s:[0..1]; x:clock;\n invariant (s=0 => x<=2) endinvariant\n [] x>=1 -> (s'=1);\nendmodule"
    with pytest.raises(ValueError, match="timed automaton"):
        ddp.MDP.from_storm(written(tmp_path, text))
