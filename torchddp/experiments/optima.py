"""`torchddp optimize`: objectives as text, and optima as tables."""

import itertools
import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

from .. import risk
from .._core.text import suggestion
from ..control.optimum import Optimum
from ..control.policy import Policy
from ..io.numbers import parse_number
from ..io.report import aligned
from ..io.tables import write_table

# A utility is a function, which text cannot give.
_OBJECTIVES = {name.lower(): getattr(risk, name) for name in risk.__all__ if name != "Utility"}
_TERM = re.compile(r"\s*(?:([\d.]+(?:[eE][-+]?\d+)?%?)\s*\*?)?\s*([A-Za-z]*)[\s:=(]*(.*?)[\s)]*", re.DOTALL)
_SHOWN_RULES = 20
Figures = dict[str, str | float | bool]


@dataclass
class _Line:
    """From the step `first` to `stop`, `state` has these rules of least budget and action."""

    first: int
    stop: int
    state: Hashable
    rules: list[tuple[float, Hashable]]


def parse_objective(text: str, flag: str = "--objective") -> risk.Objective:
    """From cvar:0.05, CVaR(5%), mean, or a blend such as 0.5*mean + 0.5*cvar:0.1."""
    terms = []
    # A plus sign may also be a number's own.
    for part in re.split(r"(?<![:=(\s])(?<!\d[eE])\s*\+", text):
        weight, name, value = _parts(part)
        if name.lower() not in _OBJECTIVES:
            raise ValueError(f"{flag}: unknown objective {name!r}; {suggestion(name, list(_OBJECTIVES))}")
        if bool(value) == (name.lower() == "mean"):
            raise ValueError(f"{flag} {text}: mean takes no number, and the others take one, as in cvar:0.05")
        term = _OBJECTIVES[name.lower()](*[parse_number(value, ".")] if value else ())
        terms.append(parse_number(weight, ".") * term if weight else term)
    return sum(terms[1:], terms[0])


def _parts(term: str) -> tuple[str, ...]:
    match = _TERM.fullmatch(term)
    assert match is not None
    return match.groups("")


def parse_limit(text: str) -> risk.Limit:
    """From cvar:0.1 >= -12."""
    parts = re.split(r"(>=|<=|≥|≤)", text)
    if len(parts) != 3:
        raise ValueError(f"--subject-to {text}: write one limit with >= or <=, in quotes, as in 'cvar:0.1 >= -12'")
    level = parse_number(parts[2].strip(), ".")
    return risk.Limit(parse_objective(parts[0], "--subject-to"), level, is_upper=parts[1] in "<=≤")


def figures(best: Optimum) -> Figures:
    usual, usual_mean = best.of_mean_optimal()
    found: Figures = {
        "objective": repr(best.objective),
        "minimize": best.minimize,
        "value": best.value,
        "bound": best.bound,
        "converged": best.converged,
        "mean": float(best.returns.mean) if not math.isnan(usual_mean) else math.nan,
        "target": best.policy.target,
        "mean_optimal_value": usual,
        "mean_optimal_mean": usual_mean,
    }
    if (limit := best.subject_to) is not None:
        found |= {"subject_to": repr(limit), "risk": best.measure(limit.risk)}
        found["mean_optimal_risk"] = best.of_mean_optimal(limit.risk)[0]
    return found


def as_json(found: Figures) -> dict[str, object]:
    return {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in found.items()}


def as_text(found: Figures) -> str:
    def cell(key: str) -> str:
        return f"{found[key]:.8g}".replace("nan", "undefined")

    other = "risk" if "subject_to" in found else "mean"
    rows = [
        [
            "",
            f"{found['objective']}{' of the cost' if found['minimize'] else ''}",
            str(found.get("subject_to", "mean")),
        ],
        ["value: the policy found", cell("value"), cell(other)],
        ["bound: no policy beats", cell("bound"), ""],
        ["the mean-optimal policy", cell("mean_optimal_value"), cell(f"mean_optimal_{other}")],
    ]
    return aligned(rows)


def what_to_do(best: Optimum) -> str:
    """The policy's first rules, for the states that have a choice. Steps that say the same share a line."""
    policy, mdp, paid = best.policy, best.model, "cost" if best.minimize else "reward"
    has_choice = {mdp.lazy_states[state] for state in (mdp.available.sum(1) > 1).nonzero()[:, 0].tolist()}
    last, lines, latest = policy.rules.steps - 1, list[_Line](), dict[Hashable, _Line]()
    for (step, state), group in itertools.groupby(policy.rows(merged=True), key=lambda row: row[:2]):
        if state not in has_choice:
            continue
        rules = [row[2:] for row in group]
        if state in latest and latest[state].rules == rules and (len(rules) == 1 or policy.gamma == 1):
            latest[state].stop = step
        else:
            lines.append(_Line(step, step, state, rules))
            latest[state] = lines[-1]
    if not lines:
        return "The policy meets no state that has a choice."
    rows = [["state", "step", f"{paid} so far", "action"]]
    for line in lines[: _SHOWN_RULES + 1]:
        first, stop, state, rules = line.first, line.stop, line.state, line.rules
        steps = "any" if (first, stop) == (0, last) else f"{first} on" if stop == last else f"{first} to {stop}"
        for index, (_, action) in reversed(list(enumerate(rules))):
            when = _condition(policy, first, stop == last, [least for least, _ in rules], index)
            rows.append([str(state), str(first) if first == stop < last else steps, when, str(action)])
    more = ["... and more; --out writes all the rules."] * (len(rows) > _SHOWN_RULES + 1)
    note = [f"The {paid} so far is discounted."] * (policy.gamma < 1 and any(row[2] != "any" for row in rows[1:]))
    return "\n".join([aligned(rows[: _SHOWN_RULES + 1]), *more, *note])


def _condition(policy: Policy, step: int, is_repeated: bool, budgets: Sequence[float], index: int) -> str:
    """The totals for which the rule at `index` holds, among those with the least `budgets`."""

    def total(budget: float) -> str:
        if is_repeated and policy.gamma < 1:
            return f"{policy.target:.6g} {'-' if budget > 0 else '+'} {abs(budget):.6g} * {policy.gamma:g}^step"
        return f"{policy.target - budget * policy.gamma**step + 0.0:.6g}"

    above = [f"above {total(budgets[index + 1])}"] if index + 1 < len(budgets) else []
    return ", ".join([*above, *([f"up to {total(budgets[index])}"] if index else [])]) or "any"


def write_policy(path: Path, policy: Policy) -> None:
    rows = (
        [step, state, None if least == -math.inf else least, action, policy.target]
        for step, state, least, action in policy.rows(merged=True)
    )
    write_table(path, ["step", "state", "least_budget", "action", "target"], rows)


def point(best: Optimum) -> Figures:
    """An optimum of a frontier."""
    assert best.risk is not None
    found: Figures = {
        "mean": best.measure(risk.Mean()),
        "risk": best.measure(best.risk),
        "objective": repr(best.objective),
    }
    limit = "" if best.subject_to is None else repr(best.subject_to)
    return found | {"subject_to": limit, "value": best.value, "bound": best.bound, "converged": best.converged}


def frontier_text(optima: Sequence[Optimum]) -> str:
    rows = [["mean", f"{optima[0].risk!r}{' of the cost' if optima[0].minimize else ''}", "the best at"]]
    for found in map(point, optima):
        rows.append([f"{found['mean']:.8g}", f"{found['risk']:.8g}", str(found["subject_to"] or found["objective"])])
    return aligned(rows)


def write_frontier(path: Path, points: Sequence[Figures]) -> None:
    write_table(path, list(points[0]), (list(found.values()) for found in points))
