"""`torchddp optimize`."""

import json
import sys
from argparse import Namespace
from typing import Any

from .._core.extras import require
from ..control.optimize import frontier, optimize
from ..control.optimum import Optimum
from ..experiments import optima
from ..experiments.build import model_of, start_of
from ..risk import Mean, Objective
from .files import PICTURES, check_output, config_of, note, save_figure


def run_optimize(options: Namespace) -> int:
    objective, is_frontier = _objective(options), options.frontier is not None
    limit = None if options.subject_to is None else optima.parse_limit(options.subject_to)
    config, opener = config_of(options, (".csv",) if is_frontier else (".csv", ".npz"))
    for picture, other in ((options.plot, None), (options.plot_policy, options.plot)):
        if picture is not None:
            require("matplotlib", "plot").use("Agg")
            check_output(picture, PICTURES, options.source, other)
    mdp = model_of(config, opener, note)
    where: dict[str, Any] = {"start": start_of(config, mdp), "horizon": config.stop.horizon}
    where["minimize"] = config.policy.minimize
    how: dict[str, Any] = {"tol": options.tol, "time_limit": config.stop.time_limit, "progress": sys.stderr.isatty()}
    how |= {"device": config.compute.device, "dtype": config.compute.dtype}
    if is_frontier:
        return _show_frontier(options, frontier(mdp, objective, **where, **how))
    best = optimize(mdp, objective, subject_to=limit, **where, **how)
    try:
        if options.out is not None and options.out.suffix.lower() == ".npz":
            best.policy.save(options.out)
        elif options.out is not None:
            optima.write_policy(options.out, best.policy)
    finally:
        figures = optima.figures(best)
        text = f"{optima.as_text(figures)}\n\n{optima.what_to_do(best)}" if not options.json else ""
        print(text or json.dumps(optima.as_json(figures), indent=1))
    if options.plot is not None or options.plot_policy is not None:
        from .. import plots

        if options.plot_policy is not None:
            save_figure(plots.policy(best), options.plot_policy)
        if options.plot is not None:
            save_figure(plots.best_cvar(mdp, **where), options.plot)
    return 0


def _objective(options: Namespace) -> Objective:
    """With --frontier, the risk."""
    given = None if options.objective is None else optima.parse_objective(options.objective)
    if options.frontier is None:
        if given is None and options.subject_to is None:
            raise ValueError("say what to optimize, with --objective (such as cvar:0.05), --subject-to or --frontier")
        if options.subject_to is not None and given not in (None, Mean()):
            raise ValueError(f"--subject-to finds the best mean, not {given!r}; leave --objective out")
        return given or Mean()
    if options.subject_to is not None or options.plot_policy is not None:
        raise ValueError("--frontier lists many policies, so it takes neither --subject-to nor --plot-policy")
    risk = optima.parse_objective(options.frontier, "--frontier") if options.frontier else given
    if risk is None or given not in (None, Mean(), risk):
        raise ValueError("--frontier needs one risk to trade against the mean, as in --frontier cvar:0.1")
    return risk


def _show_frontier(options: Namespace, found: list[Optimum]) -> int:
    points = [optima.point(best) for best in found]
    try:
        if options.out is not None:
            optima.write_frontier(options.out, points)
    finally:
        print(json.dumps(list(map(optima.as_json, points)), indent=1) if options.json else optima.frontier_text(found))
    if options.plot is not None:
        from .. import plots

        save_figure(plots.frontier(found), options.plot)
    return 0
