"""A picture of what a policy does."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._core.tensors import brief, whole_number
from ..control.optimum import Optimum
from ..control.policy import Policy
from ..model.mdp import MDP
from ..model.varying import pooled
from ._figures import figure_and_axes, plain

_MOST_STATES = 40
#: For each state: its step, and its rules as (least budget, action).
Shown = dict[Hashable, tuple[int, list[tuple[float, Hashable]]]]


def policy(best: Optimum | Policy, mdp: MDP | None = None, *, step: int | None = None, ax: Any = None) -> Any:
    """Arrows on a grid world, and otherwise the action by state and reward so far. Only what can occur is drawn.

    Args:
        best: an optimum; or a policy, with its `mdp` if that is a grid.
        step: the step to show. By default each state's first where the reward so far matters, or else its first.
    """
    if not isinstance(best, Optimum | Policy):
        raise ValueError(f"expected what optimize returns, or its policy; not {brief(best)}")
    own, mdp = (best.policy, mdp or best.model) if isinstance(best, Optimum) else (best, mdp)
    shown = _shown(own, None if step is None else whole_number(step, "step", 0))
    if not shown:
        raise ValueError("the policy has no state to act in" + ("" if step is None else f" at step {step}"))
    figure, ax = figure_and_axes(ax)
    if mdp is not None and mdp.grid_shape is not None:
        _arrows(ax, mdp, mdp.grid_shape, own, shown)
    else:
        _bands(ax, own, shown)
    return figure


def _shown(own: Policy, wanted: int | None) -> Shown:
    shown: Shown = {}
    for (step, state), group in itertools.groupby(own.rows(merged=True), key=lambda row: row[:2]):
        rules = [row[2:] for row in group]
        if wanted is not None and step == min(wanted, own.rules.steps - 1):
            shown[state] = wanted, rules
        elif wanted is None and (state not in shown or len(shown[state][1]) == 1 < len(rules)):
            shown[state] = step, rules
    return shown


def _arrows(ax: Any, mdp: MDP, shape: tuple[int, int], own: Policy, shown: Shown) -> None:
    """An action points the way that it moves more than the state's other actions do, on average over the grid."""
    pairs, count = pooled(mdp).pairs, mdp.num_actions
    source, target, prob = (x.detach().cpu().numpy() for x in (pairs.source, pairs.target, pairs.prob))
    moves = np.stack(np.divmod(target, shape[1])) - np.stack(np.divmod(source // count, shape[1]))
    moves = moves * (np.abs(moves).max(0) <= 1) * prob
    ways = np.stack([np.bincount(source % count, move, count) for move in moves])
    ways = np.round(ways / (np.abs(ways).max(0) + 1e-300) * (np.abs(ways).max(0) > 0.05 * np.abs(ways).max()))
    ax.imshow(mdp.terminal.cpu().numpy().reshape(shape), cmap="Greys", vmin=0, vmax=4)
    index, arrows = {label: state for state, label in enumerate(mdp.states)}, list[tuple[float, ...]]()
    for state, (_, rules) in shown.items():
        row, column = divmod(index[state], shape[1])
        for action in dict.fromkeys(action for _, action in rules):
            down, right = ways[:, mdp.actions.index(action)]
            if down or right:
                arrows.append((column, row, right, down, len(rules) > 1))
            else:
                ax.text(column, row, plain(action), ha="center", va="center", fontsize="x-small")
    for depends, label in enumerate(("the action", f"by the {_paid(own)} so far")):
        if group := [arrow[:4] for arrow in arrows if arrow[4] == depends]:
            style = {"angles": "xy", "scale_units": "xy", "scale": 2.2, "units": "xy", "width": 0.05}
            ax.quiver(*zip(*group), color=f"C{depends}", label=label, **style)
    for state in own.start or ():
        ax.plot(*divmod(index[state], shape[1])[::-1], "o", color="black")
    ax.set(xlabel="column", ylabel="row")
    ax.locator_params(integer=True)
    if any(arrow[4] for arrow in arrows):
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, frameon=False)


def _bands(ax: Any, own: Policy, shown: Shown) -> None:
    states = list(shown)
    if len(states) > _MOST_STATES:
        kept = set(sorted(states, key=lambda state: len(shown[state][1]) == 1)[:_MOST_STATES])
        ax.set_title(f"{_MOST_STATES} of {len(states)} states")
        states = [state for state in states if state in kept]
    cuts = {x: [own.target - least * own.gamma ** shown[x][0] for least, _ in shown[x][1][1:]] for x in states}
    low, high = min(marks := [0.0, *itertools.chain(*cuts.values())]), max(marks)
    margin, colours = 0.25 * (high - low) or max(1.0, abs(own.target)), dict[Hashable, int]()
    for row, state in enumerate(states):
        ends = [high + margin, *cuts[state], low - margin]
        for (_, action), right, left in zip(shown[state][1], ends, ends[1:]):
            label = None if action in colours else plain(action)
            number = colours.setdefault(action, len(colours))
            ax.barh(row, right - left, left=left, color=f"C{number % 10}", hatch="//" * (number // 10 % 2), label=label)
    has_steps = own.rules.steps > 1
    ax.set_yticks(range(len(states)), [plain(x) + f", step {shown[x][0]}" * has_steps for x in states])
    ax.tick_params(axis="y", labelsize=min(10, math.floor(240 / len(states))))
    ax.set(xlabel=f"{'discounted ' * (own.gamma < 1)}{_paid(own)} so far", ylabel="state")
    ax.set(xlim=(low - margin, high + margin), ylim=(len(states) - 0.5, -0.5))
    ax.legend(title="action", loc="center left", bbox_to_anchor=(1.0, 0.5))


def _paid(own: Policy) -> str:
    return "cost" if own.sign < 0 else "reward"
