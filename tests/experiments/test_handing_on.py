"""What the command says of bad input, and what it gives to hand on."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats as st
from helpers import ROOT, close

import torchddp as ddp
from torchddp.io.wording import in_flags

RISK = (
    "state,action,next_state,probability,reward,done\n=a,go,=a,0.96,10,1\n=a,go,=a,0.04,1000,1\n=a,insure,=a,1,60,1\n"
)


@pytest.fixture
def risk(tmp_path):
    (tmp_path / "m.csv").write_text(RISK)
    (tmp_path / "go.csv").write_text("state,action\n=a,go\n")
    (tmp_path / "insure.csv").write_text("state,action\n=a,insure\n")
    return "run", tmp_path / "m.csv", "--gamma", 1


def test_the_cvar_of_costs_is_that_of_the_highest(risk, command):
    asked = (*risk, "--policy", "optimal", "--minimize")
    report = json.loads(command(*asked, "--json", "--side", "both", "--at-most", 9, 10, 20, 1000, "--intervals")[1])
    row = report["states"][0]
    close([row[x] for x in ("cvar05", "best_cvar05", "cvar05_low", "cvar05_high")], [802, 10, 802, 802], atol=1e-3)
    close([row[f"p_at_most_{x}"] for x in ("9", "10", "1000", "20_low")], [0, 0.96, 1, 0.96], atol=1e-6)
    assert report["cvar_tails"] == {"cvar05": "upper", "best_cvar05": "lower"}
    assert "cvar05 is the mean of the worst 5%: the highest costs." in command(*asked)[1]
    assert "worst 5%: the lowest returns." in command(*risk, "--policy", "uniform")[1]


def test_a_heavy_upper_tail_has_no_worst_cost(command, tmp_path):
    (tmp_path / "m.csv").write_text('state,next_state,probability,reward,done\na,b,1,"pareto(1, 0.8)",1\n')
    out = command("run", tmp_path / "m.csv", "--gamma", 1, "--minimize", "--side", "both", "--at-most", 0, "--json")[1]
    heavy, ended = json.loads(out)["states"]
    assert heavy["cvar05"] is None and 1 < heavy["best_cvar05"] < 1.07
    assert (heavy["p_at_most_0"], ended["p_at_most_0"]) == (0, 1)


def test_policies_side_by_side(risk, command, tmp_path):
    go, insure = tmp_path / "go.csv", tmp_path / "insure.csv"
    assert command(*risk, "--policy", go, insure, "--policy", "uniform", "--out", tmp_path / "out.csv")[0] == 0
    rows = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert {row["policy"]: float(row["mean"]) for row in rows} == {"go.csv": 49.6, "insure.csv": 60, "uniform": 54.8}
    both = json.loads(command(*risk, "--policy", go, insure, "--json")[1])["policies"]
    assert [(x["policy"], x["states"][0]["median"]) for x in both] == [("go.csv", 10), ("insure.csv", 60)]
    assert "holds one policy" in command(*risk, "--policy", go, insure, "--out", tmp_path / "out.npz")[2]
    assert json.loads(command("run", "--policy", insure, *risk[1:], "--json")[1])["states"][0]["mean"] == 60


def test_a_workbook_and_a_frame_have_the_commands_table(risk, command, tmp_path):
    openpyxl, _ = pytest.importorskip("openpyxl"), pytest.importorskip("pandas")
    assert command(*risk, "--policy", tmp_path / "go.csv", "--minimize", "--out", tmp_path / "out.xlsx")[0] == 0
    headings, cells = openpyxl.load_workbook(tmp_path / "out.xlsx")["Results"].rows
    assert (cells[0].value, cells[0].data_type) == ("=a", "s")
    frame = ddp.evaluate(ddp.MDP.from_file(tmp_path / "m.csv", 1), {"=a": "go"}).to_frame(minimize=True)
    assert [frame.index.name, *frame.columns] == [cell.value for cell in headings]
    close(frame.loc["=a"].to_numpy(), [cell.value for cell in cells[1:]], atol=1e-9)
    close(frame.loc["=a", ["mean", "cvar05"]].to_numpy(), [49.6, 802], atol=1e-9)


def test_all_faults_at_once_and_without_torch(tmp_path):
    rows = ['a,x,a,0.5,"nromal(0, 1)"', "a,x,b,0.4,1", "a,y,end,1,", "b,x,a,half,1"]
    (tmp_path / "m.csv").write_text("\n".join(["state,action,next_state,probability,reward", *rows]))
    program = "import sys; from torchddp.cli import main; print(main(sys.argv[1:]), 'torch' in sys.modules)"
    flags = ["--out", tmp_path / "r.doc", "--cvar", "5", "--start", "c"]
    done = subprocess.run(
        [sys.executable, "-c", program, "run", tmp_path / "m.csv", *flags], capture_output=True, text=True, cwd=ROOT
    )
    expected = [
        "r.doc: the name must end in",
        "--cvar is 5.0",
        "the discount is missing; give --gamma",
        "line 5, probability",
        "did you mean 'normal'",
        "line 4, reward: the cell is empty",
        "sum to 0.9; make them sum to 1 or pass --normalize",
        "'end' has no transitions out of it; add them, list it under --terminal",
        "needs a policy",
        "no state 'c'",
    ]
    lines = done.stderr.splitlines()
    assert done.stdout == "2 False\n" and len(lines) == len(expected)
    assert all(line.startswith("error: ") and words in line for line, words in zip(lines, expected))


@pytest.mark.parametrize(
    ("message", "flags"),
    [
        ("give a finite horizon with horizon=", "give a finite horizon with --horizon"),
        ("pass horizon=100 or ask for less with Auto(accuracy=)", "pass --horizon 100 or ask for less with --accuracy"),
        ('as in constants="N=..,K=.."', "as in --constants N=..,K=.."),
        ("the model's goal 'step=3 & a' or --columns reward=HEADING", None),
    ],
)
def test_messages_in_the_commands_words(message, flags):
    assert in_flags(message) == (flags or message)


def test_the_value_at_risk_is_a_quantile(risk, command):
    assert "write quantile:0.05" in command("optimize", *risk[1:], "--objective", "var:0.05")[2]


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "x = {{ {} = 1 }}", '[sweep]\n"{}" = [1]'])
@pytest.mark.parametrize("part", ["a", "'a' "])
def test_a_key_of_very_many_parts_is_refused_at_once(form, part, command, tmp_path, monkeypatch):
    (tmp_path / "c.toml").write_text(form.format(".".join([part] * 40_000)))
    if "sweep" not in form:
        monkeypatch.delattr("tomllib.loads")  # which would take gigabytes
    assert "nests more than 20" in command("sweep", tmp_path / "c.toml", "--dry-run")[2]


def test_dots_in_text_are_no_key(command, tmp_path):
    dots = ".".join("a" * 50)
    edge = f'{{ state = \'{dots}\', next_state = """{dots}""", probability = 1, reward = 1 }}'
    (tmp_path / "c.toml").write_text(f"# it's {dots}\n[model]\ngamma = 0.5\nedges = [{edge}]")
    assert command("run", tmp_path / "c.toml")[0] == 0


DRAWN = """draws = 200
[parameters]
mu = "normal(10, 2)"
twice = "2 * mu"
[model]
gamma = 0.5
edges = [
  { state = 0, action = "known", next_state = 0, probability = 1, reward = 19 },
  { state = 0, action = "unsure", next_state = 0, probability = 1, reward = "normal(twice, 3)" },
]
"""


def test_draws_tell_the_parameters_uncertainty_from_chance(command, tmp_path):
    """The return is Normal(4 mu, sqrt(12)), since the policy is chosen before the draw."""
    (tmp_path / "c.toml").write_text(DRAWN)
    report = json.loads(command("run", tmp_path / "c.toml", "--policy", "optimal", "--json")[1])
    (row,), ends = report["states"], st.norm(40, 8).ppf([0.025, 0.975])
    close([row[x] for x in ("mean", "sd", "sd_between", "sd_total")], [40, 12**0.5, 8, 76**0.5], rtol=0.02)
    close([row["mean_credible_low"], row["mean_credible_high"]], ends, atol=0.8)
    close([row["q05_credible_low"], row["q05_credible_high"]], ends + st.norm.ppf(0.05) * 12**0.5, atol=0.8)
    close([row["sd_credible_low"], row["sd_credible_high"]], 12**0.5, rtol=1e-3)
    out = command("run", tmp_path / "c.toml", "--policy", "optimal", "--draws", 5)[1]
    assert report["draws"] == 200 and "credible low" in out and "average over 5 draws" in out


def test_draws_in_a_sweep(command, tmp_path):
    text = DRAWN.replace("200", "20") + '[policy.table]\n0 = "unsure"\n[sweep]\n"model.gamma" = [0.5, 0.75]\n'
    (tmp_path / "c.toml").write_text(text)
    assert command("sweep", tmp_path / "c.toml", "--out", tmp_path / "out")[0] == 0
    rows = list(csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines()))
    close(np.array([[row["mean"], row["sd_between"]] for row in rows], float), [[40, 8], [80, 16]], rtol=0.15)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("normal(twice, 3)", "normal(0, mu - 9)", "in draw"),
        ('"normal(10, 2)"', "10", "draws needs a parameter that is a law"),
        ("normal(10, 2)", "normal(10)", "parameters.mu: in 'normal(10)'"),
        ("draws = 200\n[parameters]", "[parameters]\ndraws = 200", "move it above"),
    ],
)
def test_bad_draws(old, new, message, command, tmp_path):
    (tmp_path / "c.toml").write_text(DRAWN.replace(old, new))
    assert message in command("run", tmp_path / "c.toml", "--policy", "uniform")[2]


def test_a_sweep_makes_a_record_of_the_cheapest_share_again(risk, command, tmp_path):
    text = '[model]\ncsv = "m.csv"\n[policy]\nkind = "optimal"\nminimize = true\n[sweep]\n"model.gamma" = [1]\n'
    (tmp_path / "c.toml").write_text(text)
    sweep = ("sweep", tmp_path / "c.toml", "--out", tmp_path / "out")
    assert command(*sweep)[0] == 0 and "1 from before" in command(*sweep)[1]
    (path,) = (tmp_path / "out/runs").iterdir()
    record = json.loads(path.read_text())
    record["columns"]["cvar05"] = [record.pop("side") and 10]
    path.write_text(json.dumps(record))
    assert command(*sweep)[0] == 0
    close(json.loads(path.read_text())["columns"]["cvar05"], 802, atol=1e-9)
