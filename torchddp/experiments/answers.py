"""From a config to what the command reports: one solve, or one for each draw of the parameters."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from .._core.text import messages_of
from .._core.threads import threads_for
from ..certify.distances import tolerance_metric
from ..io.models import build_model
from ..io.report import CREDIBLE, Answer, Asked, Summary, summarise
from ..io.tables import Notify, Table
from ..model.mdp import MDP
from ..model.policy import own_horizon
from ..solver.advice import cut_off
from ..solver.arguments import Settings, Task
from ..solver.evaluate import solve
from ..solver.many import solve_many
from . import parameters
from .build import model_of, start_of
from .config import Config, Opener
from .policies import policy_of
from .sources import reading_of, table_of

CHECKPOINT_SECONDS = 60.0
# Draws are built and solved about this many edges at a time.
_HELD_EDGES = 2_000_000


def asked_of(config: Config) -> Asked:
    report = config.report
    return Asked(
        report.quantiles,
        report.cvar,
        report.at_most,
        config.policy.minimize,
        report.side,
        report.bound,
        report.intervals,
    )


def answers_of(
    configs: Sequence[tuple[str, Config]],
    settings: Settings,
    opener: Opener,
    notify: Notify,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> list[Answer]:
    """`configs` has each policy's name, and a config that differs from the others in nothing else."""
    first, table = configs[0][1], None
    if first.has_laws:
        table = table_of(first.model, opener, notify)
        mdp = _at(first, table, parameters.central(first), notify)
    else:
        mdp = model_of(first, opener, notify)
    # A policy is chosen once: whoever follows it does not know the draw.
    policies, start = [policy_of(config, mdp, opener, notify) for _, config in configs], start_of(first, mdp)
    tasks = [Task.checked(mdp, policy, None, settings, start) for policy in policies]
    answers, asked = [], asked_of(first)
    for (name, _), policy, task in zip(configs, policies, tasks):
        result, doubts = solve(task, settings, progress, checkpoint, CHECKPOINT_SECONDS)
        if remark := cut_off(task, settings):
            notify(remark)
        if table is not None:
            summary, others = _over_draws(first, table, policy, start, settings, progress)
            doubts += others
        else:
            if asked.bound is None and first.stop.tol is not None:
                asked = replace(asked, bound=tolerance_metric(result.solved.edges))
            summary = summarise(result, asked)
        horizon = settings.steps(1.0) if mdp.gamma == 1 else settings.horizon
        answers.append(
            Answer(name, result, summary, doubts, mdp, own_horizon(mdp, policy) if horizon is None else horizon)
        )
    return answers


def _at(config: Config, table: Table, names: dict[str, float], notify: Notify) -> MDP:
    return build_model(table, config.model.gamma, config.model.step, reading_of(config.model, names), notify)


def _over_draws(
    config: Config, table: Table, policy: object, start: object, settings: Settings, progress: bool
) -> tuple[Summary, list[str]]:
    runs, asked = parameters.drawn(config), asked_of(config)

    def task(number: int) -> Task:
        try:
            return Task.checked(_at(config, table, runs[number], lambda _: None), policy, None, settings, start)
        except ValueError as error:
            values = ", ".join(
                f"{x} = {runs[number][x]:g}" for x, law in config.parameters.items() if isinstance(law, str)
            )
            raise ValueError(
                f"in draw {number + 1}, where {values}: {messages_of(error)[0]}. A beta law, or clip(law, low, high), "
                "keeps a parameter in its range"
            ) from None

    summaries, doubted, size = dict[int, Summary](), dict[int, str](), max(1, _HELD_EDGES // len(table.lines))
    with tqdm(total=len(runs), unit="draw", leave=False, disable=not progress) as bar, threads_for(len(table.lines)):
        for low in range(0, len(runs), size):
            for index, (result, doubts) in solve_many(
                [task(x) for x in range(low, min(low + size, len(runs)))], settings
            ):
                summaries[low + index] = summarise(result, asked)
                doubted |= {low + index: doubts[0]} if doubts else {}
                bar.update()
    said = [
        f"{len(doubted)} of {len(runs)} draws have warnings; draw {x + 1}: {doubted[x]}" for x in sorted(doubted)[:1]
    ]
    return _pooled([summaries[number] for number in range(len(runs))], config.report.credible), said


def _pooled(summaries: Sequence[Summary], credible: float) -> Summary:
    draws = {name: np.array([summary.columns[name] for summary in summaries]) for name in summaries[0].columns}
    with np.errstate(invalid="ignore"):  # under heavy tails a figure may be infinite
        columns = {name: values.mean(0) for name, values in draws.items()}
        columns["sd_between"] = draws["mean"].std(0)
        columns["sd_total"] = np.sqrt((draws["sd"] ** 2).mean(0) + columns["sd_between"] ** 2)
    for name, values in draws.items():
        ends = np.quantile(values, [(1 - credible) / 2, (1 + credible) / 2], axis=0, method="inverted_cdf")
        columns |= {name + side: end for side, end in zip(CREDIBLE, ends)}
    notes = list(dict.fromkeys(note for summary in summaries for note in summary.notes))
    listed = {name: values.tolist() for name, values in columns.items()}
    return replace(summaries[0], columns=listed, notes=notes, draws=len(summaries), credible=credible)
