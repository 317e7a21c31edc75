"""The report, as a browser shows it."""

import re
import shutil

import pytest
from helpers import ROOT, close

LABEL = "<script>document.title='run'</script><img src=x>&amp;" + "long" * 30
MODEL = f"""state,action,next_state,probability,reward,done
{LABEL},<b>go</b>,{LABEL},0.96,10,1
{LABEL},<b>go</b>,{LABEL},0.04,1000,1
{LABEL},insure,{LABEL},1,60,1
"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if (program := shutil.which("chromium")) is None:
        pytest.skip("chromium is not installed")
    with playwright.sync_playwright() as driver, driver.chromium.launch(executable_path=program) as browser:
        yield browser


@pytest.mark.parametrize("width", [1280, 360])
def test_in_a_browser(width, browser, command, tmp_path):
    (tmp_path / "m.csv").write_text(MODEL)
    flags = (
        "--gamma",
        1,
        "--minimize",
        "--policy",
        "optimal",
        "uniform",
        "--at-most",
        50,
        "--out",
        tmp_path / "r.html",
    )
    assert command("run", tmp_path / "m.csv", *flags)[0] == 0
    page, requests = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "r.html").as_uri())
    assert len(requests) == 1 and page.title() == "The total cost of m.csv"
    assert page.locator("script, img, a, link").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    rows = {
        cells[0]: cells[1:]
        for cells in page.locator("tr").evaluate_all("x => x.map(r => [...r.cells].map(c => c.innerText))")
    }
    assert rows["Mean"] == ["50", "55"] and rows["Mean of the worst 5% (CVaR)"] == ["802", "436"]
    assert rows["Chance of at most 50"] == ["96.00%", "48.00%"]
    assert rows[LABEL] == ["<b>go</b>", "<b>go</b> (50%), insure (50%)"]

    def centre(selector, text=None):
        box = page.locator(selector, has_text=text).first.evaluate("x => x.getBoundingClientRect().toJSON()")
        assert 0 <= box["left"] <= box["right"] <= width
        return (box["left"] + box["right"]) / 2

    zero, thousand = (centre(".chart text", re.compile(f"^{text}$")) for text in ("0", "1,000"))
    marks = [1000 * (centre(f".chart .{kind}") - zero) / (thousand - zero) for kind in ("mean", "cvar")]
    close(marks, [49.6, 802], atol=5)
    centre(".chart text", "100%")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["gymnasium.toml", "--intervals"], ["6 of 11 states are drawn", "at most 100 steps", "guaranteed"]),
        (["gallery.toml", "--iterations", 30], ["undefined", "−∞", "QSP does not measure", "no finite mean"]),
        (["draws.toml", "--draws", 10], ["10 draws", "95% credible interval", "pert(4, 8, 16)"]),
        (["machine.csv", "--gamma", 0.9, "--policy", "uniform"], ["percentage points", "measured", "lowest returns"]),
    ],
)
def test_what_a_report_says(arguments, words, command, tmp_path):
    pytest.importorskip("gymnasium")
    assert command("run", ROOT / "configs" / arguments[0], *arguments[1:], "--out", tmp_path / "r.html")[0] == 0
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert all(word in text for word in words) and not re.search(r"://|src=|href=|url\(|\bnan\b", text)
