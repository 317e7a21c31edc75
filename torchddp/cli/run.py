"""`torchddp run`."""

import json
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from .._core.files import write_text
from ..experiments.answers import answers_of
from ..experiments.build import settings_of
from ..experiments.config import Config
from ..io import report
from ..io.html_report import as_html
from ..io.tables import write_table
from ..io.wording import in_flags
from ..io.workbooks import write_workbook
from .files import REPORTS, config_of, note


def run(options: Namespace) -> int:
    notes: list[str] = []

    def notify(message: str) -> None:
        if in_flags(message) not in notes:
            notes.append(in_flags(message))
            note(message)

    configs, openers = zip(*(config_of(options, REPORTS, policy, notify) for policy in options.policies or [None]))
    named = list(zip(_names(configs), configs))
    answers = answers_of(named, settings_of(configs[0]), openers[0], notify, sys.stderr.isatty(), options.checkpoint)
    for answer in answers:
        answer.warnings = [in_flags(warning) for warning in answer.warnings]
        for warning in answer.warnings:
            print(f"warning: {f'{answer.policy}: ' * (len(answers) > 1)}{warning}", file=sys.stderr)
    try:
        if options.out is not None:
            _write(options.out, answers, options.source.name, configs[0], _without_folder(notes, options.source))
    finally:
        print(json.dumps(report.as_json(answers), indent=1) if options.json else report.as_text(answers))
    return 0


def _without_folder(notes: Sequence[str], source: Path) -> list[str]:
    """A file that is handed on should not tell where its author keeps things."""
    return [remark.replace(str(source), source.name) for remark in notes]


def _names(configs: Sequence[Config]) -> list[str]:
    """A file's own name stands for its policy, unless two have the same."""
    names = [config.policy.file or config.policy.kind or "policy" for config in configs]
    short = [Path(name).name for name in names]
    return short if len(set(short)) == len(short) else names


def _write(path: Path, answers: Sequence[report.Answer], title: str, config: Config, notes: Sequence[str]) -> None:
    suffix = path.suffix.lower()
    if suffix == ".npz":
        answers[0].result.save(path)
    elif suffix == ".json":
        write_text(path, json.dumps(report.as_json(answers), indent=1) + "\n")
    elif suffix == ".html":
        write_text(path, as_html(answers, title, config.parameters, config.model.step, notes))
    elif suffix == ".csv":
        write_table(path, *report.as_rows(answers))
    else:
        (headings, rows), summary = report.as_rows(answers), answers[0].summary
        said = dict.fromkeys(line for answer in answers for line in (*answer.summary.notes, *answer.warnings))
        remarks = [["note", line] for line in (*report.legend(summary), *said, *notes)]
        about: list[Sequence[object]] = [
            ["name", "meaning"],
            ["model", title],
            ["gamma", answers[0].result.gamma],
            *summary.meanings.items(),
        ]
        write_workbook(path, {"Results": [headings, *rows], "Notes": [*about, *remarks]})
