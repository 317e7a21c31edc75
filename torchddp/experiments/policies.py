"""The policy that a config describes."""

import io
import zipfile
from collections.abc import Mapping
from typing import Any

from ..control.policy import Policy, read_saved_policy
from ..io.model_files import Source, by_text, find_label
from ..io.policy_files import BudgetRows, read_policy
from ..io.tables import Notify
from ..model.mdp import MDP
from ..model.policy import epsilon_greedy, optimal_policy, policy_steps
from .config import Config, Opener

# No float can tell a horizon that leaves less than this of a return from none.
_UNFELT = 1e-30


def policy_of(config: Config, mdp: MDP, opener: Opener, notify: Notify) -> Any:
    section, horizon = config.policy, config.stop.horizon
    policy: Any = section.kind
    if section.kind == "optimal":
        is_felt = horizon is not None and mdp.gamma**horizon > _UNFELT
        policy = optimal_policy(mdp, minimize=section.minimize, horizon=max(1, horizon or 0) if is_felt else None)
    elif section.file is not None:
        source = Source(section.file, opener(section.file), config.model.encoding, section.sheet, section.columns)
        policy = _from_file(source, mdp, config.model.decimal, notify)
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


def _from_file(source: Source, mdp: MDP, decimal: str | None, notify: Notify) -> object:
    file = io.BytesIO(source.data)
    if source.name.lower().endswith(".npz") or (zipfile.is_zipfile(file) and b"header.npy" in source.data[:64]):
        return read_saved_policy(source.name, source.data)
    found = read_policy(source, mdp, decimal, notify)
    if isinstance(found, BudgetRows):
        return Policy.of_rows(found.rows, found.target, mdp)
    if not isinstance(found, list):
        return found
    try:
        return policy_steps(mdp, found)
    except ValueError as error:
        raise ValueError(f"{source.name}, {error}") from None
