"""`torchddp optimize`: objectives as text, and an optimum as a table."""

import math
import re
from pathlib import Path

from .. import risk
from .._core.text import suggestion
from ..control.optimize import Optimum
from ..control.policy import Policy
from ..io.numbers import parse_number
from ..io.report import aligned
from ..io.tables import write_table

_OBJECTIVES = {name.lower(): getattr(risk, name) for name in risk.__all__}
Figures = dict[str, str | float | bool]


def parse_objective(text: str) -> risk.Objective:
    """From cvar:0.05, CVaR(5%) or mean."""
    name, value = re.findall(r"\s*([A-Za-z]*)[\s:=(]*(.*?)[\s)]*$", text)[0]
    if name.lower() not in _OBJECTIVES:
        raise ValueError(f"--objective: unknown objective {name!r}; {suggestion(name, list(_OBJECTIVES))}")
    if bool(value) == (name.lower() == "mean"):
        raise ValueError(f"--objective {text}: mean takes no number, and the others take one, as in cvar:0.05")
    return _OBJECTIVES[name.lower()](*[parse_number(value, ".")] if value else ())


def figures(best: Optimum) -> Figures:
    usual, usual_mean = best.of_mean_optimal()
    return {
        "objective": repr(best.objective),
        "minimize": best.policy.sign < 0,
        "value": best.value,
        "bound": best.bound,
        "converged": best.converged,
        "mean": float(best.returns.mean) if math.isfinite(usual_mean) else math.nan,
        "target": best.policy.target,
        "mean_optimal_value": usual,
        "mean_optimal_mean": usual_mean,
    }


def as_json(found: Figures) -> dict[str, object]:
    return {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in found.items()}


def as_text(found: Figures) -> str:
    def cell(key: str) -> str:
        return f"{found[key]:.8g}".replace("nan", "undefined")

    rows = [
        ["", f"{found['objective']}{' of the cost' if found['minimize'] else ''}", "mean"],
        ["value: the policy found", cell("value"), cell("mean")],
        ["bound: no policy beats", cell("bound"), ""],
        ["the mean-optimal policy", cell("mean_optimal_value"), cell("mean_optimal_mean")],
    ]
    return aligned(rows)


def write_policy(path: Path, policy: Policy) -> None:
    rows = (
        [step, state, None if least == -math.inf else least, action, policy.target]
        for step, state, least, action in policy.rows()
    )
    write_table(path, ["step", "state", "least_budget", "action", "target"], rows)
