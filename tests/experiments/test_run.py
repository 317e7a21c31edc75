import csv
import json
import subprocess
import sys

import pytest
from helpers import ROOT, close

import torchddp as ddp
from torchddp.io import tables

CLEAN = 'state,next_state,probability,reward,done\ncafé,café,0.75,"normal(2.5, 1)",false\ncafé,end,0.25,-1.5,true\n'
MEAN = (0.75 * 2.5 - 0.25 * 1.5) / (1 - 0.75 * 0.5)
QUICK = ("--gamma", 0.5, "--size", 100, "--json")
FORMS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("2.5\t", "2.5,").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "unquoted law": CLEAN.replace('"', "").encode(),
    "fractions": CLEAN.replace("0.75", "3/4").replace("0.25", "25%").encode(),
    "semicolons": "sep=;\nstate;next_state;probability;reward;done\n"
    "café;café;0,75;normal(2,5; 1);FALSCH\ncafé;end;0,25;-1,5;WAHR".encode(),
    "title, case and blanks": (
        "My model, v2\n\n State , Next State,PROBABILITY,Reward,Done,\n\n" + CLEAN.split("\n", 1)[1] + ",,,,\n"
    ).encode(),
    "no last cell": CLEAN.replace(",false", "").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(form, command, tmp_path):
    (tmp_path / "m.csv").write_bytes(FORMS[form])
    code, out, _ = command("run", tmp_path / "m.csv", *QUICK)
    states = json.loads(out)["states"]
    assert code == 0 and [row["state"] for row in states] == ["café", "end"]
    close([row["mean"] for row in states], [MEAN, 0], atol=2e-3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.75", "0.7"), "line 2: state 'café', action 0: probabilities sum to 0.95"),
        (CLEAN.replace("-1.5", "abc"), "line 3, reward"),
        (CLEAN.replace("-1.5", ""), "line 3, reward: the cell is empty"),
        (CLEAN.replace("-1.5", "-1,5"), "line 3: 6 cells under 5 headings"),
        (CLEAN.replace("true", "maybe"), "line 3, done"),
        (CLEAN.replace("true", "false"), "'end' has no transitions"),
        (CLEAN.replace("done", "dnoe"), "did you mean 'done'"),
        (CLEAN.replace("reward", "rewrad"), "rename 'rewrad'"),
        (CLEAN.replace("done", "prob"), "two columns"),
        ("state;next_state;probability;reward\na;a;1;1.250\n", "line 2, reward: '1.250' may mean 1.25 or 1250"),
        ("state,next_state,probability,reward\n", "no rows"),
        ("", "no header"),
        ("PK\x03\x04", "save it as CSV"),
    ],
)
def test_bad_files_name_the_line_and_the_cause(content, message, command, tmp_path):
    (tmp_path / "m.csv").write_text(content, encoding="utf-8")
    code, out, err = command("run", tmp_path / "m.csv", *QUICK)
    assert code == 2 and not out and message in err


def test_options_settle_what_is_ambiguous(command, tmp_path):
    (tmp_path / "m.csv").write_text("state;next_state;probability;reward\nдом;дом;1;1.250\n", encoding="cp1251")
    (row,) = json.loads(command("run", tmp_path / "m.csv", *QUICK, "--decimal", ",", "--encoding", "cp1251")[1])[
        "states"
    ]
    assert (row["state"], row["mean"]) == ("дом", 2500)


def test_limits(command, tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(tables.MAX_TABLE_BYTES + 1)
    assert "limit of 1024 MB" in command("run", tmp_path / "huge.csv", *QUICK)[2]
    for depth in (30, 100_000):
        (tmp_path / "deep.toml").write_text("a = " + "[" * depth + "]" * depth)
        assert "nests more than 20" in command("run", tmp_path / "deep.toml")[2]


def test_no_object_is_built_for_a_row(command, tmp_path, monkeypatch):
    rows = "".join(f'{i},{i},1,"gamma(2, {1 + i / 3000})"\n' for i in range(3000))
    (tmp_path / "m.csv").write_text("state,next_state,probability,reward\n" + rows)
    monkeypatch.setattr(ddp.Law, "__init__", None)
    code, out, _ = command("run", tmp_path / "m.csv", "--gamma", 0, "--size", 64, "--method", "qdp")
    assert code == 0 and "20 of 3000 states are shown" in out and len(out.splitlines()) < 30


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ('[model]\ngalery = "cliff"', "unknown key 'model.galery'; did you mean 'gallery'"),
        ('gamma = 0.5\n[model]\ngallery = "cliff"', "it belongs in [model]"),
        ('[model]\ngallery = "clif"', "did you mean 'cliff'"),
        ('[model]\ngallery = "cliff"\noptions = { slp = 1 }', "did you mean 'slip'"),
        ('[model]\ngallery = "cliff"\noptions = { slip = "x" }', "wrong type"),
        ('[model]\ngallery = "cliff"', "needs a policy"),
        ('[model]\ngallery = "cliff"\ngamma = 2', "model.gamma is 2"),
        ('[model]\ngallery = "cliff"\ncsv = "m.csv"', "exactly one"),
        ('[model]\ncsv = "missing.csv"\ngamma = 0.5', "missing.csv: No such file"),
        ('[model]\ngymnasium = "os:system"\ngamma = 0.5', "would import"),
        ('[model]\ngallery = "coin_toss"\n[method]\nlow = 1', "belongs to cdp"),
        (
            "[model]\ngamma = 0.5\nedges = [{ state = 0, next_state = 0, probability = 1, rewad = 1 }]",
            "edges.0.rewad'; did you mean 'reward'",
        ),
        ("[model", "not valid TOML"),
    ],
)
def test_bad_configs(config, message, command, tmp_path):
    (tmp_path / "c.toml").write_text(config)
    code, _, err = command("run", tmp_path / "c.toml")
    assert code == 2 and message in err


@pytest.mark.parametrize(
    "path", sorted(set((ROOT / "configs").glob("*.toml")) - {ROOT / "configs/sweep.toml"}), ids=lambda p: p.name
)
def test_the_example_configs(path, command, monkeypatch, tmp_path):
    if path.stem == "gymnasium":
        pytest.importorskip("gymnasium")
    monkeypatch.chdir(tmp_path)
    code, out, err = command("run", path, "--json")
    report = json.loads(out)
    assert (code, err) == (0, "") and report["converged"] and all(row["median"] is not None for row in report["states"])


def test_a_policy_file_and_every_output(command, tmp_path):
    (tmp_path / "m.csv").write_text("state,action,next_state,probability,reward\n=A1,low,=A1,1,1\n=A1,high,=A1,1,3\n")
    (tmp_path / "p.csv").write_text("State;Action;Probability\n=A1;low;25%\n=A1;high;0,75\n")
    run = ("run", tmp_path / "m.csv", "--gamma", 0.5, "--policy", tmp_path / "p.csv", "--tol", 0.01, "--out")
    assert [command(*run, tmp_path / f"out.{suffix}")[0] for suffix in ("csv", "json", "npz")] == [0, 0, 0]
    (row,) = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert row["state"] == "'=A1" and float(row["error_bound"]) <= 0.01
    saved = json.loads((tmp_path / "out.json").read_text())["states"][0]["mean"]
    close([float(row["mean"]), saved, ddp.load(tmp_path / "out.npz").returns.mean[0]], 5, atol=1e-9)
    assert "an input of this run" in command(*run, tmp_path / "m.csv")[2]


def test_a_mean_that_does_not_exist_is_not_printed(command):
    out = command("run", ROOT / "configs/gallery.toml", "--iterations", 30)[1]
    assert out.count("undefined") == 6 and "no finite mean" in out
    row = json.loads(command("run", ROOT / "configs/gallery.toml", "--iterations", 30, "--json")[1])["states"][0]
    assert row["mean"] is row["sd"] is row["cvar05"] is None


def test_the_demo_as_a_module():
    done = subprocess.run(
        [sys.executable, "-m", "torchddp", "demo", "--dtype", "float32"], capture_output=True, text=True, cwd=ROOT
    )
    medians = [line.split()[2] for line in done.stdout.splitlines() if "torchddp" in line]
    assert (done.returncode, done.stderr) == (0, "") and medians == ["0.761", "5.373", "0.533"] * 2
