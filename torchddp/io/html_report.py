"""A report for someone who did not run the solve: one HTML file, without scripts or links."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np
import torch

from .._core.text import printable
from .._core.warnings import far_tails_quietly
from .._version import __version__
from .html_chart import Curve, chart, key
from .report import CHANCE, CREDIBLE, GOAL, Answer, formatter

_MAX_STATES, _MAX_CHARTS, _MAX_TURNED = 200, 6, 4
_LEVELS = np.concatenate([[1e-4, 1e-3], np.linspace(0.0025, 0.9975, 399), [1 - 1e-3, 1 - 1e-4]])
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 66rem; margin: 0 auto;
  padding: 1rem 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #d0d7de }
p, li { max-width: 46rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .35rem .6rem; border-bottom: 1px solid #d0d7de; text-align: right; vertical-align: top }
thead th { vertical-align: bottom; background: #f3f5f7 }
td { white-space: nowrap }
.label { text-align: left; white-space: normal; min-width: 5rem; max-width: 20rem; overflow-wrap: break-word }
small { display: block; color: #57606a; font-weight: normal }
.warning { background: #fff4d6; border-left: 4px solid #bf8700; padding: .5rem .75rem }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 26rem), 1fr)); gap: 1.5rem }
figure { margin: 0; min-width: 0; max-width: 46rem; break-inside: avoid }
figure > div { padding: .75rem 1.25rem 0 2.6rem }
figure p { margin: .1rem 0; font-size: .88rem }
figure span { display: inline-block; margin-right: .8rem }
figcaption { font-weight: 600 }
.chart { overflow: visible; display: block }
text { font-size: 12px; fill: #57606a; text-anchor: middle }
text.end { text-anchor: end }
.grid { stroke: #e4e8ec }
polyline, .curve { fill: none; stroke-width: 2.5; vector-effect: non-scaling-stroke }
.mean { stroke-width: 1.5; stroke-dasharray: 7 4 }
.cvar { stroke-width: 2.5; stroke-dasharray: 2 3 }
"""


def _text(value: object) -> str:
    return escape(printable(value))


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], labels: int) -> str:
    """From cells that are HTML already. The first `labels` columns are text."""

    def row(cells: Sequence[str], tag: str) -> str:
        kinds = (' class="label"' if index < labels else "" for index in range(len(cells)))
        return "<tr>" + "".join(f"<{tag}{kind}>{cell}</{tag}>" for kind, cell in zip(kinds, cells)) + "</tr>"

    head = f"<thead>{row(headings, 'th')}</thead>" if headings else ""
    return (
        f'<div class="scroll"><table>{head}<tbody>{"".join(row(cells, "td") for cells in rows)}</tbody></table></div>'
    )


class _Page:
    def __init__(self, answers: Sequence[Answer]) -> None:
        self.answers, self.summary = answers, answers[0].summary
        self.asked, self.noun = self.summary.asked, self.summary.asked.noun
        self._cell = formatter([answer.summary for answer in answers], least=0, grouping=",")
        self.mdp = answers[0].mdp
        is_live = torch.stack([~x.result.solved.is_zero[x.result.solved.shown] for x in answers]).any(0)
        #: The rows of the summary whose return is not just 0, with the model's own start first.
        self.rows: list[int] = is_live.nonzero()[:, 0].tolist() or [0]
        self.rows.sort(key=lambda row: self.summary.states[row] != self.mdp.start)

    def number(self, name: str, value: float) -> str:
        if name.startswith((CHANCE, GOAL)) and math.isfinite(value):
            text = self._cell(name, value)
            return f"{100 * float(text):.{max(0, len(text) - 4)}f}%"
        return self._cell(name, value).replace("inf", "∞").replace("-", "−", value < 0)

    def figure(self, answer: Answer, name: str, row: int) -> str:
        """With its interval under it, if it has one."""
        columns = answer.summary.columns
        ends = [
            name + end for end in (CREDIBLE if answer.summary.draws else ("_low", "_high")) if name + end in columns
        ]
        interval = " to ".join(self.number(end, columns[end][row]) for end in ends)
        return self.number(name, columns[name][row]) + (f"<small>{interval}</small>" if ends else "")

    def named(self, answer: Answer) -> str:
        return f"{_text(answer.policy)}: " if len(self.answers) > 1 else ""

    def lead(self) -> str:
        row, lines = self.rows[0], []
        for answer in self.answers:
            values = {name: self.number(name, column[row]) for name, column in answer.summary.columns.items()}
            line = f"{self.named(answer)}the mean is <b>{values['mean']}</b>, and the median {values['median']}."
            for name, (level, _) in list(self.asked.tails.items())[:1]:
                side = "best" if name.startswith("best") else "worst"
                line += f" The {side} {100 * level:g}% of outcomes average <b>{values[name]}</b>."
            if GOAL in values:
                line += f" The goal is reached with a chance of <b>{values[GOAL]}</b>."
            lines.append(line)
        start = f"The total {self.noun} from <b>{_text(self.summary.states[row])}</b>"
        return f"<p>{start}: {lines[0]}</p>" if len(lines) == 1 else f"<p>{start}, by policy:</p>{_list(lines)}"

    def results(self) -> str:
        words, has_names = self.summary.meanings, len(self.answers) > 1
        if self.summary.draws:
            words |= {
                "sd": "Standard deviation by chance alone",
                "sd_between": "Standard deviation of the mean between draws",
            }
            words["sd_total"] = "Standard deviation in all"
        if self.asked.bound:
            words["error_bound"] = f"Bound on the error ({self.asked.bound.title()})"
        rows = [
            [
                _text(self.summary.states[row]),
                *[_text(answer.policy)] * has_names,
                *(self.figure(answer, x, row) for x in words),
            ]
            for row in self.rows[:_MAX_STATES]
            for answer in self.answers
        ]
        headings = ["From the state", *["Policy"] * has_names, *map(escape, words.values())]
        if len(rows) <= _MAX_TURNED:  # a few long rows read better as columns
            headings, *rows = map(list, zip(headings, *rows))
        table = _table(headings, rows, 1 + (has_names and headings[1] == "Policy"))
        worst = "highest costs" if self.asked.minimize else "lowest returns"
        remarks = [
            f"The worst outcomes are the {worst}. CVaR, the conditional value at risk, is the mean of such a share."
        ]
        if self.summary.draws and self.summary.credible:
            remarks.append(
                f"Some parameters are uncertain, so the model was solved for {self.summary.draws:,} draws of "
                f"them. Each figure "
                f"is its average over the draws. Under it stands its {100 * self.summary.credible:g}% "
                f"credible interval, which "
                "shows how little the parameters are known. That is another matter than the spread by chance, which "
                "would remain if they were known exactly."
            )
        elif self.asked.intervals:
            remarks.append("The true value of a figure is guaranteed to lie in the interval under it.")
        if len(self.rows) > _MAX_STATES:
            remarks.append(f"{_MAX_STATES} of {len(self.rows):,} states are shown. A .csv or .xlsx file has them all.")
        if ended := len(self.summary.states) - len(self.rows):
            remarks.append(
                f"{_count(ended, 'state')} with nothing left to pay {'is' if ended == 1 else 'are'} left out."
            )
        return table + "".join(f"<p>{remark}</p>" for remark in remarks)

    @far_tails_quietly()
    def charts(self) -> str:
        figures, tail = [], next(iter(self.asked.tails), None)
        for row in self.rows[:_MAX_CHARTS]:
            curves, keys, state = [], [], self.summary.states[row]
            for index, answer in enumerate(self.answers):
                solved, columns = answer.result.solved, answer.summary.columns
                quantiles = (
                    solved.whole_returns(solved.shown[row : row + 1]).quantile(_LEVELS)[:, 0].detach().cpu().numpy()
                )
                curves.append(Curve(quantiles, _LEVELS, columns["mean"][row], columns[tail][row] if tail else math.nan))
                entries = [f"{key('curve', index)} {_text(answer.policy)}"] * (len(self.answers) > 1)
                entries.append(f"{key('mean', index)} mean {self.number('mean', curves[-1].mean)}")
                entries += [f"{key('cvar', index)} CVaR {self.number(tail, curves[-1].cvar)}"] if tail else []
                keys.append("<p>" + " ".join(f"<span>{entry}</span>" for entry in entries) + "</p>")
            drawn = chart(curves, self.noun, f"The chance of at most each total {self.noun}, from {printable(state)}")
            figures.append(
                f"<figure><figcaption>From {_text(state)}</figcaption><div>{drawn}</div>{''.join(keys)}</figure>"
            )
        said = f"Each curve gives the chance that the total {self.noun} is at most the amount under it."
        if self.summary.draws:
            said += " The curves are for the parameters at their means, and the marks are averages over the draws."
        if len(self.rows) > _MAX_CHARTS:
            said += f" {_MAX_CHARTS} of {len(self.rows):,} states are drawn; the others are left out."
        return f'<p>{said}</p><div class="charts">{"".join(figures)}</div>'

    def model(self, parameters: Mapping[str, object], step: float | None) -> str:
        mdp, horizon = self.mdp, self.answers[0].horizon
        facts = {
            "States": f"{mdp.num_states:,}"
            + (f", of which {ends:,} end the run" if (ends := int(mdp.terminal.sum())) > 1 else ""),
            "Actions": ", ".join(map(_text, mdp.actions[:20])) + ", …" * (mdp.num_actions > 20)
            if mdp.num_actions > 1
            else "",
            "Transitions": f"{mdp.num_edges:,}",
            "Time": "continuous" if mdp.is_continuous else f"continuous, seen every {step:g}" if step else "",
            "Discount": "none" if mdp.gamma == 1 else f"each step counts {mdp.gamma:g} times as much as the one before",
            "Length": "until the run ends" if horizon is None else f"at most {_count(horizon, 'step')}",
            "Amounts": "costs: lower is better" if self.asked.minimize else "rewards: higher is better",
        }
        rows = [*facts.items(), *((f"Parameter {_text(name)}", _text(value)) for name, value in parameters.items())]
        return _table([], [row for row in rows if row[1]], 2)

    def policy(self) -> str:
        mdp = self.mdp
        states = (mdp.available.sum(1) > 1).nonzero()[:, 0].tolist()
        if not states:
            return "<p>No state has a choice of actions.</p>"

        def choice(answer: Answer, state: int) -> str:
            policy = answer.result.solved.policy
            if tuple(policy.shape) != tuple(mdp.available.shape):
                return "depends on the step, or on the run so far"
            shares = [(_text(action), share) for action, share in zip(mdp.actions, policy[state].tolist()) if share]
            return ", ".join(action if share == 1 else f"{action} ({100 * share:.3g}%)" for action, share in shares)

        rows = [
            [_text(mdp.lazy_states[x]), *(choice(answer, x) for answer in self.answers)] for x in states[:_MAX_STATES]
        ]
        headings = ["In the state", *(f"Action ({_text(answer.policy)})" for answer in self.answers)]
        said = f"{_MAX_STATES} of {len(states):,} states with a choice are shown." if len(states) > _MAX_STATES else ""
        said = said or "States with just one action are left out." * (len(states) < int((~mdp.terminal).sum()))
        return _table(headings, rows, len(headings)) + f"<p>{said}</p>" * bool(said)

    def accuracy(self, notes: Sequence[str]) -> str:
        lines = []
        for answer in self.answers:
            result, worst = answer.result, float(answer.result.accuracy.max())
            how = "proved" if bool(result.proved.all()) else "measured, and checked against exact facts of the model"
            if not math.isfinite(worst):
                line = f"The method {_text(result.strategy)} does not measure its own error."
            elif worst < 1e-12:
                line = "The chances are exact, up to rounding."
            else:
                line = f"The computed chances are right to within {_points(worst)}. That was {how}."
            lines.append(
                self.named(answer) + line + " <b>The solve did not reach its goal.</b>" * (not result.converged)
            )
        said = (
            "The figures were computed from the model, not simulated. They say nothing of how well it fits the world."
        )
        others = dict.fromkeys([*(note for answer in self.answers for note in answer.summary.notes), *notes])
        return f"<p>{said}</p>{_list([*lines, *map(_text, others)])}"


def _points(chance: float) -> str:
    """Rounded up to one digit."""
    unit = 10.0 ** math.floor(math.log10(100 * chance))
    return f"{np.format_float_positional(math.ceil(100 * chance / unit) * unit, 12, trim='-')} percentage points"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{item}</li>" for item in items) + "</ul>"


@torch.no_grad()
def as_html(
    answers: Sequence[Answer], source: str, parameters: Mapping[str, object], step: float | None, notes: Sequence[str]
) -> str:
    """`source` names the model, and `notes` are what was said while it was read."""
    page = _Page(answers)
    title = f"The total {page.noun} of {_text(source)}"
    warnings = [f'<p class="warning">{page.named(x)}{_text(warning)}</p>' for x in answers for warning in x.warnings]
    sections = {
        "Results": page.results(),
        "The whole distribution": page.charts(),
        "The policy" if len(answers) == 1 else "The policies": page.policy(),
        "The model": page.model(parameters, step),
        "How accurate the figures are": page.accuracy(notes),
    }
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">""",
            f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
            *warnings,
            page.lead(),
            *(f"<section>\n<h2>{heading}</h2>\n{content}\n</section>" for heading, content in sections.items()),
            f"<footer><small>Computed by torchddp {__version__}.</small></footer>\n</body>\n</html>\n",
        ]
    )
