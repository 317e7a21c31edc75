"""Bridges to distributional RL agents: their forms of a distribution, training targets, scores and environments."""

from typing import Any

from ..model.mdp import MDP
from ._forms import from_categorical, from_quantiles, to_categorical, to_quantiles
from ._score import Score, score
from ._targets import categorical_target, quantile_target

__all__ = [
    "Score",
    "categorical_target",
    "from_categorical",
    "from_quantiles",
    "make_env",
    "quantile_target",
    "score",
    "to_categorical",
    "to_quantiles",
]


def make_env(mdp: MDP, *, start: Any = None, max_steps: int | None = None) -> Any:
    """`mdp` as a Gymnasium environment, with state and action indices as observations and actions.

    `reset(seed=...)` fixes both transitions and rewards. `info["action_mask"]` marks the actions that exist; any
    other acts as the state's first one.

    Args:
        start: a state index, or probabilities (S,). By default uniform over the states that are not terminal.
        max_steps: truncate episodes after this many steps.
    """
    from ._env import MDPEnv  # needs gymnasium

    return MDPEnv(mdp, start, max_steps)
