"""The policy that a config describes."""

from collections.abc import Mapping
from typing import Any

from ..io.model_files import Source, by_text, find_label
from ..io.policy_files import read_policy
from ..io.tables import Notify
from ..model.mdp import MDP
from ..model.policy import epsilon_greedy, optimal_policy
from .config import Config, Opener


def policy_of(config: Config, mdp: MDP, opener: Opener, notify: Notify) -> Any:
    section = config.policy
    policy: Any = section.kind
    if section.kind == "optimal":
        policy = optimal_policy(mdp, minimize=section.minimize)
    elif section.file is not None:
        source = Source(section.file, opener(section.file), config.model.encoding, section.sheet, section.columns)
        policy = read_policy(source, mdp, config.model.decimal, notify)
    elif section.table is not None:
        states, actions = by_text(mdp.states), by_text(mdp.actions)
        policy = {
            find_label(state, states, "state"): {
                find_label(action, actions, "action"): prob
                for action, prob in (choice.items() if isinstance(choice, Mapping) else [(choice, 1.0)])
            }
            for state, choice in section.table.items()
        }
    elif policy is None and bool((mdp.available.sum(1) > 1).any()):
        raise ValueError(
            f"the model has {mdp.num_actions} actions, so it needs a policy; pass --policy uniform, optimal or a file "
            "(in a config: [policy])"
        )
    return epsilon_greedy(mdp, policy, section.epsilon) if section.epsilon else policy
