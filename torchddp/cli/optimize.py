"""`torchddp optimize`."""

import json
import sys
from argparse import Namespace

from .._core.extras import require
from ..control.optimize import optimize
from ..experiments import optima
from ..experiments.build import model_of, start_of
from .files import PICTURES, check_output, config_of, note, save_figure


def run_optimize(options: Namespace) -> int:
    objective, (config, opener) = optima.parse_objective(options.objective), config_of(options, (".csv", ".npz"))
    if options.plot is not None:
        require("matplotlib", "plot").use("Agg")
        check_output(options.plot, PICTURES, options.source)
    mdp = model_of(config, opener, note)
    start, horizon, minimize = start_of(config, mdp), config.stop.horizon, config.policy.minimize
    best = optimize(
        mdp,
        objective,
        start=start,
        horizon=horizon,
        tol=options.tol,
        minimize=minimize,
        device=config.compute.device,
        dtype=config.compute.dtype,
        progress=sys.stderr.isatty(),
    )
    try:
        if options.out is not None and options.out.suffix.lower() == ".npz":
            best.policy.save(options.out)
        elif options.out is not None:
            optima.write_policy(options.out, best.policy)
    finally:
        figures = optima.figures(best)
        print(json.dumps(optima.as_json(figures), indent=1) if options.json else optima.as_text(figures))
    if options.plot is not None:
        from .. import plots

        save_figure(plots.best_cvar(mdp, start=start, horizon=horizon, minimize=minimize), options.plot)
    return 0
