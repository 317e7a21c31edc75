"""Tables and workbooks as people save them. Each holds one model: pay 2400.5, and stay half the time."""

import json
import zipfile

import pytest

from torchddp.io import workbooks

HEADER = "state,next_state,probability,reward,done\n"
ROWS = "a,a,0.5,-2400.5,\na,a,0.5,-2400.5,yes\n"


def mean_of(command, path, *flags):
    code, out, err = command("run", path, "--gamma", 1, "--json", *flags)
    assert code == 0, err
    return json.loads(out)["states"][0]["mean"]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (HEADER + 'a,a,0.5,(2400.5),\na,a,0.5,"2,400.50-",yes\n', []),
        (HEADER + "-,-,[0-1],EUR,\n" + ROWS, []),
        (HEADER + ",,%,(EUR),\n" + ROWS + "Total,,1.0,-4801,\n", []),
        ("```csv\n" + HEADER + ROWS + "```\n", []),
        (HEADER + ROWS + ",,1,-4801,\n", []),
        ("idstatefrom,idaction,idstateto,probability,reward,done\n1,1,1,0.5,-2400.5,\n1,1,1,0.5,-2400.5,1\n", []),
        ("Source,Target,Prob,Reward (EUR),Done\n" + ROWS, []),
        ("state,next_state,probability,reward,done,source\n" + ROWS, []),
        ("von,nach,p,Gewinn,done\n" + ROWS, ["--columns", "state=von", "next_state=nach", "reward=Gewinn"]),
    ],
)
def test_forms_of_a_table(text, flags, command, tmp_path):
    (tmp_path / "model.csv").write_text(text)
    assert mean_of(command, tmp_path / "model.csv", *flags) == pytest.approx(-4801)


@pytest.mark.parametrize("other", ["Low stock", "low  stock", "low_stock", "low stokc"])
def test_a_label_spelled_two_ways_shows_both(other, command, tmp_path):
    (tmp_path / "model.csv").write_text(f"{HEADER}low stock,low stock,0.5,1,\nlow stock,{other},0.5,1,\n")
    code, _, err = command("run", tmp_path / "model.csv", "--gamma", 0.5)
    assert code == 2 and "'low stock'" in err and repr(other) in err


@pytest.fixture
def book(tmp_path):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes on the model"])
    header = ["State", "Action", "Next state", "Probability", "Reward", "Done"]
    for name, reward in (("Model", -2400.5), ("Cheap", 1.234)):
        sheet = book.create_sheet(name)
        for row in (
            ["A title"],
            [],
            header,
            [1, "go", 1, 0.5, reward, False],
            [1, "go", 1, 0.5, reward, True],
            [1, "stop", 1, 1, 0, True],
        ):
            sheet.append(row)
    for row in (["state", "action"], [1, "go"]):
        (book["Policy"] if "Policy" in book else book.create_sheet("Policy")).append(row)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_a_workbook_with_a_model_and_a_policy(book, command):
    assert mean_of(command, book, "--sheet", "Model", "--policy", book) == pytest.approx(-4801)
    assert mean_of(command, book, "--sheet", "Cheap", "--policy", book, "--decimal", ",") == pytest.approx(2.468)
    assert "['Model', 'Cheap']; choose one" in command("run", book, "--gamma", 1)[2]
    assert "its sheets are" in command("run", book, "--gamma", 1, "--sheet", "Other")[2]
    config = '[model]\ncsv = "book.xlsx"\ngamma = 1\n[policy]\nfile = "book.xlsx"\n'
    config += '[sweep]\n"model.sheet" = ["Model", "Cheap"]\n'
    (book.parent / "sweep.toml").write_text(config)
    assert command("sweep", book.parent / "sweep.toml", "--out", book.parent / "out")[0] == 0


def test_workbooks_that_are_too_large_or_damaged(book, command, monkeypatch):
    with zipfile.ZipFile(book.with_name("other.xlsx"), "w") as archive:
        archive.writestr("note.txt", "no workbook")
    assert "not a workbook" in command("run", book.with_name("other.xlsx"), "--gamma", 1)[2]
    monkeypatch.setattr(workbooks, "MAX_CELLS", 10)
    assert "stray cells" in command("run", book, "--gamma", 1)[2]
    monkeypatch.setattr(workbooks, "MAX_UNPACKED_BYTES", 1000)
    assert "unpacks to more" in command("run", book, "--gamma", 1)[2]
