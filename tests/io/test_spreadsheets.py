"""Matrices, rates, money, merged cells and errors, as people keep them."""

import json
import re
import warnings
import zipfile

import numpy as np
import pytest
from helpers import close

import torchddp as ddp
from torchddp.cli import main
from torchddp.cli.parser import parse
from torchddp.io.numbers import parse_number

P, PAID = np.array([[0.9, 0.07, 0.03], [0.25, 0.5, 0.25], [0, 0, 1]]), np.array([1200.5, -300, 0])
MEANS = dict(zip(["well", "ill", "dead"], np.linalg.solve(np.eye(3) - 0.9 * P, PAID)))
MATRIX = ",well,ill,dead,reward\nwell,0.9,0.07,0.03,1200.5\nill,0.25,0.5,0.25,-300\ndead,0,0,1,0\n"
EDGES = """state,next_state,probability (%),Cost
well,well,90,"$1,200.50"
well,ill,7,"$1,200.50"
well,dead,3,"$1,200.50"
ill,well,25,-$300
ill,ill,50,($300.00)
ill,dead,25%,$-300
dead,dead,100,$ -
"""


@pytest.fixture
def read(tmp_path):
    def model(text, gamma=0.9, **options):
        (tmp_path / "model.csv").write_text(text, encoding="utf-8")
        with warnings.catch_warnings(action="ignore"):
            return ddp.MDP.from_file(tmp_path / "model.csv", gamma, **options)

    return model


def means(mdp, policy=None):
    return pytest.approx(dict(zip(mdp.states, ddp.moments(mdp, policy).mean.tolist())))


@pytest.mark.parametrize(
    "text",
    [
        MATRIX,
        "Yearly transitions, 2021\n\nFrom / To" + MATRIX + "\nSource: a registry, 2021, table 4\n",
        MATRIX.replace(",", ";").replace(".", ","),
        MATRIX[1:],
        MATRIX.replace(",well,ill,dead", "STATE,WELL,Ill ,dead."),
        'to,Dead,well,ill,Total,Profit\nwell,3,90,7,100,"$1,200.50"\nill,25,25,50,100,($300)\nDead,100,,-,100,0\n'.replace(
            "Dead", "dead"
        ),
        ",,To,,\n,,well,ill,dead\nFrom,well,90%,7%,3%\n,ill,1/4,1/2,1/4\n,dead,,,100%\n,Reward,1200.5,-300,0\n",
        EDGES,
        EDGES.replace("\nwell,ill", "\n,ill").replace("\nill,ill", "\n,ill").replace("\nill,dead", "\n,dead"),
        EDGES + "\nNote: in dollars of 2021, before tax, 5, 6, 7\n* Estimated from a small sample\n",
        EDGES.replace("$", "€").replace("1,200.50", "1.200,50").replace("300.00", "300").replace(" (%)", ""),
    ],
)
def test_one_model_however_it_is_kept(text, read):
    assert means(read(text)) == MEANS


def test_a_state_that_has_a_column_but_no_row(read):
    text = MATRIX.replace("dead,0,0,1,0\n", "")
    assert means(read(text, terminal="dead")) == MEANS
    with pytest.raises(ValueError, match="'dead' has no transitions.*terminal="):
        read(text)


def test_a_matrix_without_rewards_counts_steps(read):
    assert means(read("state,1,2\n1,0.75,0.25\n2,0,1\n", 1)) == {1: 4, 2: 0}


def test_states_of_one_letter(read):
    text = ",S,A,R,cost\nS,0.5,0.5,0,1\nA,0,0.5,0.5,2\n"
    assert means(read(text + "R,0,0,1,0\n", 1)) == {"S": 6, "A": 4, "R": 0}
    assert means(read(text, 1, terminal="R")) == {"S": 6, "A": 4, "R": 0}


def test_a_matrix_for_each_action(read):
    mdp = read("action,state,a,b,reward\nstay,a,1,0,1\n,b,0,1,0\ngo,a,0,1,5\n,b,0,1,0\n")
    assert means(mdp, {"a": "stay", "b": "go"}) == {"a": 10, "b": 0}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MATRIX.replace("0.07", "0.o7"), "line 2, under 'ill', probability"),
        (MATRIX.replace("0.07", "0.7"), "line 2: state 'well', action 0: probabilities sum to 1.63"),
        (",a,b,reward\na,33.3,66.6,1\nb,0,100,0\n", "^[^\n]*sum to 0.999; [^\n]*normalize=True$"),
        (MATRIX + "\n" + MATRIX, "'well' has a row on line 2 too"),
        (MATRIX.replace("\nill,", "\nilll,"), "'ill' has no transitions.*'illl'"),
        ("from,to,rate\nup,worn,1\nWorn,down,2\n", "'worn'.* and 'Worn'.* count as different"),
        (",a,b\na,0.9,0.4\nb,0.1,0.6\n", "transpose"),
        (",a,b,Fee,QALY\na,0.9,0.1,5,7\nb,0,1,0,0\n", r"\['Fee', 'QALY'\].*columns=\{'reward': HEADING\}"),
        ("rates,a,b,c\na,,1,\nb,2,,3\n", "the column 'c' has no row"),
        (",a,b\na,-2,1\nb,2,-1\n", "the diagonal is -2"),
        (EDGES.replace("-$300", "-€300"), "one currency"),
        (EDGES.replace("\nill,well", "\n,well"), "line 5, state: the cell is empty"),
        (EDGES.replace("well,dead,3", "#REF!,dead,3"), "line 4, state: the cell holds the error #REF!"),
        (EDGES + "ill\n", "line 9, next_state: the cell is empty"),
        ("state,next_state,probability,reward\na,a,1,€1.200\n", "may mean 1.2 or 1200"),
    ],
)
def test_faults_name_their_place(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "value"),
    [("$1,200.50", 1200.5), ("-$5", -5), ("(£1,200.50)", -1200.5), ("1.200,50 €", 1200.5), ("CHF 1'200", 1200)],
)
def test_money(text, value):
    assert parse_number(text, None) == value


BY_CYCLE = "{},state,next_state,probability,reward\n" + "".join(
    f"{cycle},alive,alive,{1 - dies:g},1\n{cycle},alive,dead,{dies},1\n"
    for cycle, dies in ((10, 0.7), (1, 0.01), (2, 0.2))
)


@pytest.mark.parametrize("heading", ["step", "Cycle", "year", "period", "Age (years)"])
@pytest.mark.parametrize("normalize", [False, True])
def test_steps_are_never_averaged(heading, normalize, tmp_path):
    with pytest.warns(UserWarning, match="each of the 3 values in the column .* is one step, from 1 to 10"):
        mdp = ddp.MDP.from_file(written(tmp_path, BY_CYCLE.format(heading)), 1, terminal=["dead"], normalize=normalize)
    close(ddp.evaluate(mdp, start="alive").returns.mean, [2.782])


def written(folder, text):
    (path := folder / "cohort.csv").write_text(text)
    return path


def test_a_table_by_step_through_the_command_a_sweep_and_a_frame(tmp_path, capsys):
    path = written(tmp_path, BY_CYCLE.format("cycle").replace("0.2,1", "20%,1").replace("0.8,1", "80%,1"))
    given = [str(path), "--gamma", "1", "--terminal", "dead", "--start", "alive"]
    assert main(["run", *given, "--intervals", "--policy", "optimal", "--out", str(tmp_path / "report.html")]) == 0
    assert "2.782" in capsys.readouterr().out and "at most 3 steps" in (tmp_path / "report.html").read_text()
    assert main(["optimize", *given, "--objective", "threshold:3"]) == 0 and "0.792" in capsys.readouterr().out
    config = '[model]\ncsv = "cohort.csv"\ngamma = 1\nterminal = ["dead"]\n[sweep]\n"model.gamma" = [0.5, 1.0]\n'
    (tmp_path / "sweep.toml").write_text(config)
    assert main(["sweep", str(tmp_path / "sweep.toml"), "--out", str(tmp_path / "out")]) == 0
    assert all(mean in (tmp_path / "out/results.csv").read_text() for mean in ("1.693", "2.78"))
    with pytest.warns(UserWarning, match="is one step"):
        mdp = ddp.MDP.from_table(pytest.importorskip("pandas").read_csv(path), 1, terminal=["dead"])
    close(ddp.moments(mdp.with_gamma(0.5)).mean[0], 1.693)


def test_a_hundred_steps_are_not_per_cent(tmp_path):
    text = "age,state,next_state,probability,reward\n" + "".join(
        f"{k},a,a,{1 - k / 200},1\n{k},a,b,{k / 200},1\n" for k in range(100)
    )
    with pytest.warns(UserWarning, match="each of the 100 values"):
        mdp = ddp.MDP.from_file(written(tmp_path, text), 1, terminal=["b"])
    close(ddp.moments(mdp).mean[0], 1 + np.cumprod(1 - np.arange(99) / 200).sum())


def test_the_faults_of_a_step_are_named(read):
    with pytest.raises(ValueError, match=r"cycle 2: .*line 6.* probabilities sum to 0.9"):
        read(BY_CYCLE.format("cycle").replace("0.2,1", "0.1,1"), terminal="dead")
    with pytest.raises(ValueError, match="cycle 1: .* has no row for state 'ill'"):
        read(BY_CYCLE.format("cycle") + "2,ill,dead,1,0\n10,ill,dead,1,0\n", terminal="dead")


def test_a_year_that_only_describes_its_rows(read):
    assert means(read("state,next_state,probability,reward,year\na,a,0.5,1,2019\na,a,0.5,3,2021\n")) == {"a": 20}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BY_CYCLE.format("Scenario"), "for each value in the column 'Scenario'"),
        ("state,next_state,probability,reward\nalive,alive,0.9,1\nalvie,dead,0.1,1\n", "under 'alvie', not 'alive'"),
        ("state,action,next_state,probability,reward\na,wait,a,0.9,1\na,Wait,dead,0.1,1\n", "under 'Wait'"),
        ("state,next_state,probability,reward\na,b,0.9,1\nb,dead,0.1,1\nb,a,1,1\n", "under the wrong label"),
    ],
)
def test_rescaling_is_not_advised_where_a_slip_explains_the_sum(text, cause, read):
    with pytest.raises(ValueError, match=cause) as error:
        read(text, terminal=["dead"])
    assert "normalize" not in str(error.value)


def test_a_misspelt_label_in_python():
    with pytest.raises(ValueError, match="under 'wokring', not 'working'; spell the two alike$"):
        ddp.MDP.from_table([("working", 0, "working", 0.9, 1), ("wokring", 0, "working", 0.1, 1)], 0.9)


RATES = "From,To,Rate (per hour){}\nup,worn,0.5{}\nworn,up,3{}\nworn,down,1{}\n"


@pytest.mark.parametrize(
    ("text", "up", "worn"),
    [
        (RATES.format(*[""] * 4), 9, 7),
        (RATES.format(*[""] * 4).replace("\nup", "\n,,1/h\nup").replace("\nworn,down", "\n,down"), 9, 7),
        (RATES.format(",reward", ",0", ",10", ","), 30, 30),
        (RATES.format(",Reward rate,reward", ",1,", ",-4,", ",,100"), 104, 102),
        (",up,worn,down\nup,-0.5,0.5,0\nworn,3,-4,1\ndown,0,0,0\n", 9, 7),
        ("Rates;up;worn;down;cost rate\nup;;0,5;;1\nworn;3;;1;-4\ndown\n", 4, 2),
    ],
)
def test_tables_of_rates(text, up, worn, read):
    assert means(read(text, None)) == {"up": up, "worn": worn, "down": 0}


def test_rates_from_the_command(command, tmp_path):
    (path := tmp_path / "m.csv").write_text("state,next_state,rate\nup,down,2\n")
    row = json.loads(command("run", path, "--json", "--at-most", 1)[1])["states"][0]
    close([row["mean"], row["p_at_most_1"]], [0.5, 1 - np.exp(-2)], atol=1e-3)
    row = json.loads(command("run", path, "--json", "--step", 0.5, "--horizon", 2, "--gamma", 0.5)[1])["states"][0]
    close(row["mean"], 0.5 + 0.25 * np.exp(-1))
    for flags in (["--gamma", 0.9], ["--horizon", 5]):
        assert (
            "continuous time, where a discount or a horizon needs a length of step; give --step"
            in command("run", path, *flags)[2]
        )


def test_rates_with_actions_and_in_a_config(tmp_path):
    edges = (
        "{state='a', action='slow', next_state='b', rate='1/mttf'}, {state='a', action='fast', next_state='b', rate=4}"
    )
    (tmp_path / "c.toml").write_text(f"[parameters]\nmttf = 2\n[model]\nedges = [{edges}]\n")
    mdp = ddp.MDP.from_file(tmp_path / "c.toml", parameters={"mttf": np.float64(8)})
    assert means(mdp, ddp.optimal_policy(mdp)) == {"a": 8, "b": 0}


def workbook(path, rows, *merged):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


HEAD = ["state", "next_state", "probability", "reward", "done"]


def test_merged_cells_and_a_footnote(tmp_path):
    rows = [["A title"], HEAD, ["a", "a", 0.5, 7, False], [None, "a", 0.5, None, True], [], ["All in euros of 2020"]]
    path = workbook(tmp_path / "m.xlsx", rows, "A1:E1", "A3:A4", "D3:D4", "A6:E6")
    with pytest.warns(UserWarning, match="row 6 is read as a footnote"):
        assert means(ddp.MDP.from_file(path, 1)) == {"a": 14}


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (["a", "a", 0.5, 7, "#REF!"], "row 3, done: cell E3 holds the error #REF!"),
        (["a", "a", 0.5, "#DIV/0!", True], "cell D3 holds the error #DIV/0!"),
        (["a", "a", 0.5, 7, "=1>0"], "cell E3 holds a formula without a stored value"),
        (["=A2", "=B2", "=C2", "=D2", "=E2"], "cell A3 holds a formula"),
        (["#N/A"] * 5, "cell C3 holds the error #N/A"),
    ],
)
def test_a_cell_with_an_error_is_named(last, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ddp.MDP.from_file(workbook(tmp_path / "m.xlsx", [HEAD, ["a", "a", 0.5, 7], last]), 0.5, normalize=True)


def test_errors_beside_the_table_and_an_uncomputed_total_do_no_harm(tmp_path):
    rows = [["#REF!"], HEAD, ["a", "a", 1, 7], ["Total", None, "=SUM(C3:C3)"]]
    with pytest.warns(UserWarning, match="totals"):
        assert means(ddp.MDP.from_file(workbook(tmp_path / "m.xlsx", rows), 0.5)) == {"a": 14}


def test_an_error_in_an_open_document(tmp_path):
    pytest.importorskip("python_calamine")

    def row(cells, last=""):
        texts = (f'<table:table-cell office:value-type="string"><text:p>{x}</text:p></table:table-cell>' for x in cells)
        return f"<table:table-row>{''.join(texts)}{last}</table:table-row>"

    error = '<table:table-cell office:value-type="string" office:string-value="" calcext:value-type="error">'
    rows = row(HEAD) + row(["a", "a", 1, 7], f"{error}<text:p>#REF!</text:p></table:table-cell>")
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    with zipfile.ZipFile(tmp_path / "m.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f'<table:table table:name="Model">{rows}</table:table>'
        archive.writestr("content.xml", f"<office:document-content {spaces}>{table}</office:document-content>")
    with pytest.raises(ValueError, match="cell E2 holds the error #REF!"):
        ddp.MDP.from_file(tmp_path / "m.ods", 0.5)


FUNNEL = ",Lead,Trial,Won,Lost,Cost\nLead,0,40,0,60,10\nTrial,0,0,50,50,100\n"


@pytest.mark.parametrize(
    ("text", "ends", "mean", "remark"),
    [
        ("Conversion rates (%)\n" + FUNNEL + "Won,,,,,\nLost,,,,,\n", ["Won", "Lost"], 50, "read as probabilities"),
        ("Conversion rates (%)\n" + FUNNEL, ["Won", "Lost"], 50, "each row sums to 100"),
        ("Progression rates\n,a,b,c,Cost\na,0,0.8,0.2,100\nb,0,0,1,50\nc,0,0,0,0\n", ["c"], 140, "sums to 1,"),
        ("Rates\n,a,b\na,,4\nb,,\n", [], 0.25, "diagonal is empty.*continuous time"),
        ("Rates\n,a,b\na,-1,1\nb,,\n", [], 1, "diagonal is negative.*continuous time"),
    ],
)
def test_rates_and_probabilities_are_told_apart_aloud(text, ends, mean, remark, tmp_path):
    with pytest.warns(UserWarning) as notes:
        mdp = ddp.MDP.from_file(written(tmp_path, text), 1, terminal=ends)
    assert any(re.search(remark, str(note.message)) for note in notes)
    assert mdp.is_continuous == ("continuous" in remark)
    close(ddp.moments(mdp).mean[0], mean)


def test_a_discount_rate_above_a_matrix_is_not_its_title(read):
    text = "Discount rate 3%\n,A,B,Cost\nA,0,1,10\nB,1,0,20\n"
    assert means(read(text, 0.5)) == {"A": 80 / 3, "B": 100 / 3}
    with pytest.raises(ValueError, match="sum to 0.9"):
        read(text.replace("A,0,1", "A,0,0.9"), 1)


AILING = "\n,Well,Sick,Dead\nWell,,10,2\nSick,,,20\nDead,,,\n"


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("Transition rates (% per year)" + AILING, 12.5),
        ("Rates in per cent" + AILING.replace("Well,,", "Well,-12,").replace("Sick,,,", "Sick,,-20,"), 12.5),
        ("Rates (%)" + AILING.replace("10", "10%"), 12.5),
        ("Rates per 1,000 person-years" + AILING, 125),
        ("Rates per year, 95% sure\nDiscount rate (%),3" + AILING, 0.125),
        ("from,to,rate (% per year)\nWell,Sick,10\nWell,Dead,2\nSick,Dead,20\n", 12.5),
        ("from,to,rate (per 100 years)\nWell,Sick,10\nWell,Dead,2\nSick,Dead,20\n", 12.5),
    ],
)
def test_rates_in_per_cent_and_per_thousand(text, mean, read):
    close(ddp.moments(read(text, 1)).mean[0], mean)


SQUARE = ",A,B\nA,.9,.1\nB,.5,.5\n"


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (",A,B,,State,Cost\nA,.9,.1,,B,2\nB,.5,.5,,A,10\n", {}),
        (",A,B,State,Profit\nA,.9,.1,b,2\nB,.5,.5,a,10\n", {}),
        (",A,B,,,Cost\nA,.9,.1,,,\nB,.5,.5,,B,2\n,,,,A,10\n", {}),
        (",1,2,,State,Cost\n1,.9,.1,,2,2\n2,.5,.5,,1,10\n", {}),
        (",A,B,Cost,,State,Fee\nA,.9,.1,10,,B,7\nB,.5,.5,2,,A,8\n", {}),
        ("State,Cost,,,A,B\nB,2,,A,.9,.1\nA,10,,B,.5,.5\n", {}),
        ("State,Profit,A,B\nA,10,.9,.1\nB,2,.5,.5\n", {}),
        ("Profit,State,A,B\n10,A,.9,.1\n2,B,.5,.5\n", {}),
        (",A,B,Row total,Check,Total cost\nA,.9,.1,1,1,10\nB,.5,.5,1,1,2\nColumn sum,1.4,.6,2,2,12\n", {}),
        (SQUARE + "Utility,10,2\n", {}),
        (SQUARE + "Cost,10,2\nUtility,.8,.2\n", {}),
        (SQUARE + "Weight,10,2\nCost,.8,.2\n", {"reward": "Weight"}),
    ],
)
def test_rewards_beside_and_under_a_matrix(text, columns, read):
    truth = np.linalg.solve(np.eye(2) - 0.9 * np.array([[0.9, 0.1], [0.5, 0.5]]), [10, 2])
    close(ddp.moments(read(text, columns=columns)).mean, truth)


def test_what_only_looks_like_a_state_or_a_reward(read, tmp_path):
    assert means(read(",A,B\nA,0.9,0.1\nB,0,1\nUtility,0.8,0.2\n", 0.5)) == {"A": 0.82 / 0.55, "B": 0.4}
    assert means(read(",A,B,Row total\nA,0.9,0.1,1\nB,0,1,1\n", 1)) == {"A": 10, "B": 0}
    with pytest.warns(UserWarning) as notes:
        ddp.MDP.from_file(written(tmp_path, SQUARE + "New,.8,.2\n"), 0.9)
    assert "'New' has no column, and is read as a state" in str(notes[0].message)
    for text, message in (
        (",A,B,Zeile\nA,.9,.1,1\nB,.5,.5,1\n", "'Zeile' has each row's sum"),
        ("Cost,State,,B,A,\n2,B,,.1,.9,A\n10,A,,.5,.5,B\n", "two columns list the states"),
        (SQUARE + "Utility,1,0\nFee,3,4\n", r"the rows \['Utility', 'Fee'\]"),
        (",A,B,,State,Cost\nA,.9,.1,,B,2\nB,.5,.5,,,\n", "lacks 'A'"),
        (",A,B,,State,Cost\nA,.9,.1,,B,2\nB,.5,.5,,B,3\n", "'B' twice"),
    ):
        with pytest.raises(ValueError, match=message):
            read(text)


@pytest.mark.parametrize("state", ["Source 1: well", "Note. A", "*starred"])
def test_a_complete_last_row_is_no_footnote(state, read):
    mdp = read(f"state,action,next_state,probability,reward,done\na,x,a,1,2,\n{state},x,sink,1,5,1\n", 0.5)
    assert means(mdp) == {"a": 4, state: 5, "sink": 0}


@pytest.mark.parametrize("note", ["*estimated", "\nestimated", "own data", "† estimated, 2020", "(1) annex\n*rounded"])
def test_short_footnotes(note, read):
    assert means(read(f"state,next_state,probability,reward\nA,A,1,2\n{note}\n", 0.5)) == {"A": 4}


@pytest.mark.parametrize(("word", "value"), [("-inf", -np.inf), ("-1e3", -1000), ("-5", -5)])
def test_a_flag_takes_any_negative_number(word, value):
    assert parse(["run", "model.prism", "--missed", word]).missed == value


@pytest.mark.parametrize("size", [5, 6])
def test_a_frame_of_whole_percentages_is_a_matrix(size):
    frame = pytest.importorskip("pandas").DataFrame(50 * (np.eye(size, dtype=int) + np.eye(size, k=1, dtype=int)))
    frame.iloc[-1, -1] = 100
    with pytest.warns(UserWarning):
        close(ddp.moments(ddp.MDP.from_table(frame, 1)).mean, 2.0 * np.arange(size)[::-1])


def test_the_advice_for_endless_rates_can_be_followed(read):
    text = "from,to,rate\na,b,1\nb,a,2\n"
    with pytest.raises(
        ValueError, match="never ends; change the policy, make a state terminal.* step= and then give horizon="
    ):
        ddp.evaluate(read(text, 1))
    for search in (ddp.optimal_policy, lambda mdp: ddp.optimize(mdp, ddp.risk.CVaR(0.5), start="a")):
        with pytest.raises(ValueError, match="; make a state terminal, or build the model with step="):
            search(read(text, 1))
    close(ddp.moments(read(text, 1, terminal="b")).mean[0], 1)
    close(ddp.moments(read(text, 1, step=0.5), horizon=4).mean[0], 2)
