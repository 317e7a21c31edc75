import json
import re
import runpy
import shlex
import shutil

import pytest
from helpers import ROOT

from torchddp.cli.parser import parse
from torchddp.experiments.config import Config, _section
from torchddp.rewards.parameters import PARAMETERS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pages_with("python")
def test_python_examples_run_without_a_warning(page, tmp_path, monkeypatch, capsys):
    for extra in ("gymnasium", "matplotlib", "pandas", "python_calamine"):
        pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path("example.py")
    out = capsys.readouterr().out
    assert out and "nan" not in out


@pages_with("toml")
def test_config_examples_run(page, command, tmp_path):
    for block in blocks(page, "toml"):
        (tmp_path / "c.toml").write_text(block)
        arguments = (
            ["sweep", tmp_path / "c.toml", "--out", tmp_path] if "[sweep]" in block else ["run", tmp_path / "c.toml"]
        )
        assert command(*arguments)[0] == 0


@pages_with("sh")
def test_commands_are_valid_and_name_real_files(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["torchddp"]:
            parse(words[1:])
        assert all((ROOT / word).exists() for word in words if word.startswith(("configs/", "scripts/")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [title.lower().replace(" ", "-").replace("'", "") for title in titles]


def test_the_reference_has_every_key_and_law():
    text = (ROOT / "docs/config.md").read_text(encoding="utf-8")
    for name in Config.model_fields:
        for key in getattr(_section(Config, name), "model_fields", ()):
            assert f"`{name}.{key}`" in text
    for name, parameters in PARAMETERS.items():
        assert f"`{name}({', '.join(parameters)})`" in text


def test_the_tutorial_has_what_its_command_prints(command, tmp_path, monkeypatch):
    pytest.importorskip("python_calamine")
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    page = ROOT / "docs/tutorial.md"
    code, out, _ = command(*shlex.split(blocks(page, "sh")[0])[1:], "--json")
    assert code == 0 and (tmp_path / "out/pump.html").exists()
    for answer in json.loads(out)["policies"]:
        (cells,) = re.findall(rf"^\| {answer['policy']} \|(.*)\|$", page.read_text(encoding="utf-8"), re.MULTILINE)
        found = [answer["states"][0][name] for name in ("mean", "q95", "cvar05", "p_at_most_50000")]
        assert found == pytest.approx([float(cell) for cell in cells.replace(",", "").split("|")], rel=1e-3)
