"""Chains in continuous time, as models in steps.

Until absorption, a step is a jump. A stay in a state whose rates sum to q lasts Exponential(q), whichever jump ends it,
so the jump pays its lump plus the state's rate of reward times that law. A chain that is seen every h has the
transitions exp(Q h), which uniformisation and squaring give by sums of non-negative terms, so that a small
entry keeps its digits.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._core.tensors import CPU, first, positive_number, row_starts, to_tensor
from ..rewards.family import reflect
from ..rewards.half_line import EXPONENTIAL
from ..rewards.table import Rewards
from . import checks, frames
from .adapters import EdgeData, LawList, from_arrays
from .sums import SUM_TOLERANCE

# A chance of a step below this is left out; with lumps, whose totals are many, below the second figure.
_NEGLIGIBLE, _NEGLIGIBLE_TOTAL = 1e-30, 1e-18
_MAX_TOTALS, _MAX_ENTRIES, _MAX_DENSE = 300, 30_000_000, 4000
#: The chances (S, S) of a step's ends, by the total of the lumps on the way.
_ByTotal = dict[float, scipy.sparse.csr_array]


def from_matrix(matrix: object, reward_rate: object, jump_reward: object, terminal: object, step: object) -> EdgeData:
    """`matrix` (S, S) has the rates, and on its diagonal 0 or minus the sum of each row's others."""
    labels = frames.states_of(matrix, "Q")
    named = {"Q": matrix, "reward_rate": reward_rate, "jump_reward": jump_reward}
    matrix, reward_rate, jump_reward = (frames.aligned(value, labels, name) for name, value in named.items())
    if isinstance(matrix, scipy.sparse.sparray | scipy.sparse.spmatrix):
        entries = scipy.sparse.csr_array(matrix).tocoo()
        shape, rate = entries.shape, to_tensor(entries.data, "Q")
        state, later = (torch.from_numpy(index.astype(np.int64)) for index in (entries.row, entries.col))
    else:
        dense = to_tensor(matrix, "Q")
        dense = torch.atleast_2d(dense.to_dense())
        shape, (state, later, *_) = tuple(dense.shape), dense.nonzero(as_tuple=True)
        rate = dense[state, later]
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"Q has shape {shape}; it needs (S, S)")
    count, device = shape[0], rate.device
    is_jump = _jumps(state, later, rate.detach(), count)
    if not bool(is_jump.any()):
        raise ValueError("Q has no rate above 0; give at least one")
    # A state without exits has an edge of rate 0, so that its rate of reward is still looked at.
    everyone = torch.arange(count, device=device)
    state, later = (torch.cat([index[is_jump], everyone]) for index in (state, later))
    rate = torch.cat([rate[is_jump], rate.new_zeros(count)])
    paid = to_tensor(reward_rate, "reward_rate", device)
    if paid.shape not in ((), (count,)):
        raise ValueError(f"reward_rate has shape {tuple(paid.shape)}; it needs () or ({count},)")
    data = from_arrays(
        state, torch.zeros_like(state), later, rate, _lumps(jump_reward, state, later, count), None, None
    )
    data.terminal, data.origin = (
        checks.terminal_mask(frames.positions(terminal, labels), count, device),
        lambda edge: "",
    )
    data.states = labels or data.states
    return timed(data, paid.expand(count)[state], step)


def _jumps(state: Tensor, later: Tensor, rate: Tensor, count: int) -> Tensor:
    """The entries that are jumps. Raises if the diagonal shows that this is no matrix of rates."""
    is_diagonal = state == later
    if bool((bad := ~rate.isfinite() | ((rate < 0) & ~is_diagonal)).any()):
        at = first(bad)
        raise ValueError(f"Q[{int(state[at])}, {int(later[at])}] is {float(rate[at]):g}; a rate must be 0 or more")
    own, exits, entries = (
        rate.new_zeros(count).index_add_(0, index, rate * mask)
        for index, mask in ((state, is_diagonal), (state, ~is_diagonal), (later, ~is_diagonal))
    )
    if bool((own > 0).any() & ((own + exits - 1).abs() <= SUM_TOLERANCE).all()):
        raise ValueError("the rows of Q sum to 1, so these are probabilities, not rates; use MDP(P[:, None], ...)")
    is_off = ((own + exits).abs() > SUM_TOLERANCE * exits) & ((own < 0) | ((own > 0) & (exits > 0)))
    if bool(is_off.any()):
        at, is_transposed = first(is_off), bool(((own + entries).abs() <= SUM_TOLERANCE * entries).all())
        raise ValueError(
            f"Q[{at}, {at}] is {float(own[at]):g}, but the other rates of its row sum to {float(exits[at]):g}; "
            + (
                "the columns do sum to 0, so transpose Q: a row is the state that is left"
                if is_transposed
                else "make it minus that sum, or 0"
            )
        )
    return rate > 0


def _lumps(jump_reward: object, state: Tensor, later: Tensor, count: int) -> Tensor:
    if isinstance(jump_reward, scipy.sparse.sparray | scipy.sparse.spmatrix) and jump_reward.shape == (count, count):
        found = scipy.sparse.csr_array(jump_reward)[state.cpu().numpy().copy(), later.cpu().numpy().copy()]
        return to_tensor(found, "jump_reward", state.device)
    lumps = to_tensor(jump_reward, "jump_reward", state.device)
    if lumps.shape not in ((), (count, count)):
        raise ValueError(f"jump_reward has shape {tuple(lumps.shape)}; it needs () or ({count}, {count})")
    return lumps.expand(count, count)[state, later]


def timed(jumps: EdgeData, reward_rate: Tensor, step: object) -> EdgeData:
    """From edges whose `prob` is a rate and whose law is a lump. `reward_rate` (E,) is that of each edge's state."""
    detached = jumps.prob.detach()
    for values, is_good, words in (
        (detached, detached.isfinite() & (detached >= 0), "the rate is {:g}; it must be 0 or more"),
        (reward_rate.detach(), reward_rate.isfinite(), "the rate of reward is {:g}; it must be a finite number"),
    ):
        if not bool(is_good.all()):
            edge = first(~is_good)
            raise ValueError(f"{jumps.place(edge)}: {words.format(float(values[edge]))}")
    exits = detached.new_zeros(len(jumps.states)).index_add_(0, jumps.state, detached)
    jumps = replace(jumps, terminal=jumps.terminal | (exits == 0))
    if step is None:
        return _until_absorbed(jumps, reward_rate)
    if (length := positive_number(step, "step")) == math.inf:
        raise ValueError("step must be finite; leave it out for the reward until absorption")
    return _seen_every(jumps, reward_rate, length)


def _until_absorbed(jumps: EdgeData, reward_rate: Tensor) -> EdgeData:
    pair = jumps.state * len(jumps.actions) + jumps.action
    exits = jumps.prob.new_zeros(len(jumps.states) * len(jumps.actions)).index_add(0, pair, jumps.prob)[pair]
    exits = exits.where(exits > 0, 1.0)
    edges = torch.arange(len(pair), device=pair.device)
    origin, weight, lumps = jumps.outcomes(edges)
    mean = (reward_rate / exits)[origin]
    if bool((is_sum := (mean != 0) & ~lumps.flag("fixed")).any()):
        raise ValueError(
            f"{jumps.place(int(origin[first(is_sum)]))}: a jump's reward can be a law only where the rate of reward "
            "is 0; give a number, or pay the law on a jump of its own"
        )
    families = tuple(dict.fromkeys((*lumps.families, EXPONENTIAL, reflect(EXPONENTIAL))))
    gain, loss = families.index(EXPONENTIAL), families.index(reflect(EXPONENTIAL))
    kind = lumps.kind.masked_fill(mean > 0, gain).masked_fill(mean < 0, loss)
    used, kind = kind.unique(return_inverse=True)
    rewards = Rewards(
        tuple(families[index] for index in used.tolist()),
        kind,
        lumps.loc,
        mean.abs().where(mean != 0, lumps.scale),
        lumps.shapes,
    )
    starts = row_starts(origin, len(edges))
    is_live = ~jumps.terminal[jumps.state]
    data = replace(jumps, prob=jumps.prob / exits, laws=LawList(starts, weight, rewards), member=edges)
    # Time stops at absorption, so a rate of reward there is no prize that goes unpaid.
    return replace(data.only(is_live), is_continuous=True)


def _seen_every(jumps: EdgeData, reward_rate: Tensor, step: float) -> EdgeData:
    count, device = len(jumps.states), jumps.prob.device
    if len(jumps.actions) > 1:
        raise ValueError("step= needs a chain without actions, since a choice would be made between two looks at it")
    if jumps.prob.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "with step=, the rates cannot be differentiated; detach them, or build torch.matrix_exp(Q * step)"
        )
    live = ((jumps.prob > 0) & ~jumps.terminal[jumps.state]).nonzero()[:, 0]
    origin, weight, lumps = jumps.outcomes(live)
    edge = live[origin]
    if not bool((is_plain := lumps.flag("fixed") & lumps.loc.isfinite()).all()):
        raise ValueError(f"{jumps.place(int(edge[first(~is_plain)]))}: with step=, a jump's reward must be a number")
    # A jump that is done leads to one more state, which nothing leaves.
    later = jumps.next_state if jumps.done is None else jumps.next_state.masked_fill(jumps.done, count)
    columns = (jumps.state[edge], later[edge], jumps.prob[edge] * weight, lumps.loc)
    source, target, rate, lump = (column.detach().to(CPU).numpy() for column in columns)
    chances = _exponential(source, target, rate, lump, count + 1, step)
    parts = [(matrix[:count].tocoo(), total) for total, matrix in chances.items()]
    state, later, prob, total = (
        torch.from_numpy(np.concatenate(column)).to(device)
        for column in zip(*((x.row, x.col, x.data, np.full(x.nnz, total)) for x, total in parts))
    )
    paid = reward_rate.new_zeros(count).index_put((jumps.state,), reward_rate) * step
    state, is_done = state.long(), later == count
    later = torch.where(is_done, state, later)
    laws = LawList(
        torch.arange(len(prob) + 1, device=device), torch.ones_like(prob), Rewards.constant(total + paid[state])
    )
    return replace(
        jumps,
        state=state,
        action=torch.zeros_like(state),
        next_state=later,
        prob=prob,
        done=is_done,
        laws=laws,
        member=torch.arange(len(prob), device=device),
        origin=lambda edge: "",
    )


def _exponential(
    state: np.ndarray, later: np.ndarray, rate: np.ndarray, lump: np.ndarray, count: int, step: float
) -> _ByTotal:
    """exp(Q step), as the 2^k-th power of a time in which at most one tick of the uniformised chain is expected."""
    exits = np.bincount(state, rate, count)
    fastest, least = float(exits.max()) or 1.0, _NEGLIGIBLE_TOTAL if lump.any() else _NEGLIGIBLE
    squarings = max(0, math.ceil(math.log2(fastest) + math.log2(step)))
    ticks = fastest * math.ldexp(step, -squarings)
    tick: _ByTotal = {0.0: scipy.sparse.csr_array(scipy.sparse.diags_array(1 - exits / fastest))}
    _check_size(len(lumps := np.unique(lump).tolist()), 0)
    for value in lumps:
        own = lump == value
        matrix = scipy.sparse.csr_array((rate[own] / fastest, (state[own], later[own])), shape=(count, count))
        tick[value] = tick[value] + matrix if value in tick else matrix
    term: _ByTotal = {0.0: scipy.sparse.csr_array(scipy.sparse.eye_array(count))}
    found, power = dict(term), 0
    while term:
        power += 1
        term = _product(term, tick, ticks / power, math.ldexp(least, -squarings))
        found |= {total: found[total] + matrix if total in found else matrix for total, matrix in term.items()}
    for left in reversed(range(squarings)):
        found = _normalised(found)
        found = _product(found, found, 1.0, math.ldexp(least, -left))
    return _normalised(found)


def _normalised(chances: _ByTotal) -> _ByTotal:
    scale = scipy.sparse.diags_array(1 / sum(matrix.sum(1) for matrix in chances.values()))
    return {total: scipy.sparse.csr_array(scale @ matrix) for total, matrix in chances.items()}


def _product(before: _ByTotal, after: _ByTotal, factor: float, least: float) -> _ByTotal:
    """`factor` times the chances of one stretch of time and then another, without those below `least`."""
    count = next(iter(before.values())).shape[0]
    is_dense = count <= _MAX_DENSE and all(
        max(x.nnz for x in side.values()) > count**2 / 20 for side in (before, after)
    )
    peaks = {total: matrix.max() for total, matrix in after.items()}
    ways: dict[float, list[tuple[float, float]]] = {}
    for early, matrix in before.items():
        peak = matrix.sum(1).max() * factor
        for late in after:
            if peak * peaks[late] >= least:
                ways.setdefault(float(f"{early + late:.14g}"), []).append((early, late))
    found: _ByTotal = {}
    for total, pairs in ways.items():
        products = (before[a].toarray() @ after[b].toarray() if is_dense else before[a] @ after[b] for a, b in pairs)
        matrix = scipy.sparse.csr_array(sum(products) * factor)
        matrix.data[matrix.data < least] = 0
        matrix.eliminate_zeros()
        if matrix.nnz:
            found[total] = matrix
            _check_size(len(found), sum(x.nnz for x in found.values()))
    return found


def _check_size(totals: int, entries: int) -> None:
    if totals > _MAX_TOTALS or entries > _MAX_ENTRIES:
        what = f"{_MAX_TOTALS} totals of rewards on jumps" if totals > _MAX_TOTALS else f"{_MAX_ENTRIES:,} outcomes"
        raise ValueError(f"one step of this chain has over {what}; give a shorter step=")
