"""From the edges that a reader found to a checked edge list, with a row for each state and action."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.tensors import F64, first, kept_in_order, picked
from .._core.warnings import note
from . import adapters, checks
from .edges import Edges
from .sums import Sums


def checked_pairs(data: adapters.EdgeData, normalize: bool, place: Callable[[int], str]) -> tuple[Tensor, Edges]:
    """The actions (S, A) that exist, and their edges. Those that go on have the discount 1. `place` names a pair."""
    shape = len(data.states), len(data.actions)
    done = torch.zeros_like(data.state, dtype=torch.bool) if data.done is None else data.done
    pair = data.state * shape[1] + data.action

    def pair_place(index: int) -> str:
        members = pair == index
        return (data.origin(first(members)) if bool(members.any()) else "") + place(index)

    prob = data.prob.masked_fill(data.terminal[data.state], 0.0)
    prob = checks.check_probabilities(prob, data.place)
    if (is_barred := data.barred()) is not None:
        # A reward of -inf on all that an action does says that it is not available.
        open_ways = prob.new_zeros(shape[0] * shape[1]).index_add_(0, pair, prob.detach() * ~is_barred)
        prob = prob.masked_fill(is_barred & (open_ways == 0)[pair], 0.0)
    sums = prob.new_zeros(shape[0] * shape[1]).index_add(0, pair, prob)
    available = (sums > 0).reshape(shape)
    if not normalize:
        checks.check_sums(sums, sums > 0, pair_place, lambda at: _mend_for_sums(data, prob, pair == at))
    terminal = ~available.any(1)
    _check_dead_ends(data, done, terminal)
    _note_unpaid(data)

    keep = kept_in_order(pair, picked(sums > 0, pair) if prob.requires_grad else prob > 0)
    origin, weight, rewards = data.outcomes(keep)
    edge = picked(keep, origin)
    checks.check_rewards(rewards, lambda index: data.place(int(edge[index])))
    weight = checks.check_probabilities(weight, lambda index: f"{data.place(int(edge[index]))}, in its reward law")
    shares = weight.new_zeros(len(keep)).index_add_(0, origin, weight.detach())
    checks.check_sums(shares, shares >= 0, lambda index: f"{data.place(int(keep[index]))}, in its reward law")
    pair, target = picked(pair, edge), picked(data.next_state, edge)
    prob = picked(prob, edge) * weight / picked(sums, pair)
    goes_on = ~(picked(done, edge) | picked(terminal, target))
    return available, Edges(len(sums), pair, target, prob, goes_on.to(F64), rewards)


def _mend_for_sums(data: adapters.EdgeData, prob: Tensor, is_member: Tensor) -> str:
    state, action, later, prob = (x.detach().cpu() for x in (data.state, data.action, data.next_state, prob))
    sums = Sums(data.states, data.actions, state.numpy(), action.numpy(), later.numpy(), prob.numpy())
    return sums.mend(first(is_member))


def _note_unpaid(data: adapters.EdgeData) -> None:
    """Textbook grid worlds put their prize on the terminal state itself, where we pay nothing."""
    if not bool(data.terminal[data.state].any()):
        return
    mean = data.means()
    is_unpaid = data.terminal[data.state] & (mean != 0) & (mean != -torch.inf)
    # A reward that is the same for leaving any state, or that is paid on entering, was not meant as a prize.
    others = ~data.terminal[data.state]
    is_unpaid &= ~torch.isin(mean.nan_to_num(0.0), mean[others].nan_to_num(0.0))
    if bool(is_unpaid.any()):
        edge = first(is_unpaid)
        note(
            f"state {data.states[int(data.state[edge])]!r} is terminal, so its reward of "
            f"{float(mean[edge]):g} is never "
            "paid; put it on the edges into that state, or give the state a done edge that pays it instead of "
            "listing it as terminal. Set it to 0 to silence this"
        )


def _check_dead_ends(data: adapters.EdgeData, done: Tensor, terminal: Tensor) -> None:
    """A state without actions must be meant as terminal: a forgotten row would silently cut returns short."""
    if not bool((terminal & ~data.terminal).any()):
        return
    entered = data.prob.detach() > 0
    by_done, by_other = torch.zeros_like(terminal), torch.zeros_like(terminal)
    by_done[data.next_state[entered & done]] = True
    by_other[data.next_state[entered & ~done & ~data.terminal[data.state]]] = True
    stray = terminal & ~data.terminal & (by_other | ~by_done if data.done is None else by_other)
    if bool(stray.any()):
        raise ValueError(
            f"state {data.states[first(stray)]!r} has no transitions out of it (its probabilities sum to 0); "
            "add them, list the state as terminal, or mark the edges into it as done"
        )
