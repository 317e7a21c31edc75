"""From a table of text to a model."""

import torch

from .._core.tensors import to_tensor
from ..model import adapters, rates
from ..model.mdp import MDP
from .reward_text import LawCollector, terms_of
from .rows import NO_DISCOUNT, Reading, read_rows
from .tables import Notify, Table


def build_model(table: Table, gamma: object, step: float | None, reading: Reading, notify: Notify) -> MDP:
    """A table of rates needs no `gamma`."""
    if gamma is None and "rate" not in table.columns:
        raise ValueError(NO_DISCOUNT)
    if step is not None and "rate" not in table.columns:
        raise ValueError(f"step= is for a table of rates, and {table.name} has probabilities; leave it out")
    rows, laws, positions = read_rows(table, reading, notify), LawCollector(), dict[int, int]()
    for row, value in enumerate(rows.reward):
        if id(value) not in positions:  # equal cells were parsed once
            try:
                positions[id(value)] = laws.add(terms_of(value))
            except ValueError as error:
                raise ValueError(f"{table.place(row)}, reward: {error}") from None
    data = adapters.from_labels(
        rows.state,
        rows.action,
        rows.next_state,
        to_tensor(rows.weight, "probability"),
        rows.done,
        laws.laws(),
        [positions[id(value)] for value in rows.reward],
        rows.terminal,
        lambda row: f"{table.place(row)}: ",
    )
    if rows.reward_rate is not None:
        return MDP.from_data(
            rates.timed(data, to_tensor(rows.reward_rate, "reward_rate"), step), 1.0 if gamma is None else gamma
        )
    if not rows.steps:
        return MDP.from_data(data, gamma, reading.normalize)
    # A state that only a later step's done edges enter is terminal in the others too.
    data.terminal = data.terminal | (torch.bincount(data.state, minlength=len(data.states)) == 0)
    masks = (
        torch.zeros_like(data.state, dtype=torch.bool).index_fill_(0, data.state.new_tensor(x), True)
        for x in rows.steps
    )
    models = [MDP.from_data(data.only(mask), gamma, reading.normalize) for mask in masks]
    for model in models:
        model.states, model.actions = models[0].states, models[0].actions
    return MDP.by_step(models)
