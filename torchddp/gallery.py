"""Built-in problems."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Cauchy, Distribution, Normal

from ._core.memory import check_memory
from ._core.tensors import CPU, F64, positive_number, whole_number
from .model.mdp import MDP
from .rewards.convert import law, mixture
from .rewards.law import Law, finite
from .rewards.named import named_law

__all__ = [
    "betting_game",
    "cauchy_cycle",
    "cliff",
    "cohort",
    "coin_toss",
    "cycle_returns",
    "grid_world",
    "insurance",
    "normal_cycle",
    "random_sparse",
]

_CYCLE_LOC = (-3.0, 5.0, 0.0)
_CYCLE_SCALE = {"normal": (1.0, math.sqrt(2), math.sqrt(0.5)), "cauchy": (0.5, 0.1, 5.0)}
_MOVES = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}
# The location and scale of the reward on a grid world's three kinds of cell, and their shares.
_TERRAIN = ((-1.0, 0.5, 0.7), (-5.0, 2.0, 0.2), (2.0, 1.0, 0.1))
_BYTES_AN_EDGE = 300


def _doubles(values: Any) -> Tensor:
    return torch.tensor(values, dtype=F64, device=CPU)


def _cycle(family: str, gamma: float) -> MDP:
    return MDP(torch.eye(3, device=CPU).roll(1, 1)[:, None], named_law(family, _CYCLE_LOC, _CYCLE_SCALE[family]), gamma)


def normal_cycle(gamma: float = 0.7) -> MDP:
    """The paper's model (i): three states in a cycle, with Normal rewards of variances 1, 2 and 1/2."""
    return _cycle("normal", gamma)


def cauchy_cycle(gamma: float = 0.7) -> MDP:
    """The paper's model (ii): the same cycle, with Cauchy rewards of scales 0.5, 0.1 and 5."""
    return _cycle("cauchy", gamma)


def cycle_returns(family: str, gamma: float = 0.7) -> Distribution:
    """The exact return laws of the "normal" or the "cauchy" cycle."""
    if family not in _CYCLE_SCALE or not 0 <= gamma < 1:
        raise ValueError("family must be 'normal' or 'cauchy', and gamma at least 0 and below 1")

    def summed(values: Any, power: int) -> Tensor:
        lap = sum(gamma ** (power * t) * _doubles(values).roll(-t) ** power for t in range(3))
        return torch.as_tensor(lap / (1 - gamma ** (3 * power)), device=CPU)

    if family == "normal":
        return Normal(summed(_CYCLE_LOC, 1), summed(_CYCLE_SCALE[family], 2).sqrt())
    return Cauchy(summed(_CYCLE_LOC, 1), summed(_CYCLE_SCALE[family], 1))


def coin_toss(gamma: float = 0.5, p: float = 0.5) -> MDP:
    """One state that pays 1 with probability `p`, else 0. With the defaults the return is uniform on [0, 2]."""
    return MDP(_doubles([[[1.0]]]), finite([0.0, 1.0], [1 - p, p]), gamma)


def _rewards(family: str, loc: Tensor, scale: Tensor) -> Law:
    """Rewards centred at `loc` that spread by `scale`."""
    standard = {
        "normal": lambda: named_law("normal", 0, 1),
        "gamma": lambda: math.sqrt(2) - named_law("gamma", 2, math.sqrt(2)),  # a cost, with mean 0 and variance 1
        "cauchy": lambda: named_law("cauchy", 0, 1),
        "studentt": lambda: named_law("studentt", 3, 0, 1),
        "fixed": lambda: law(0.0),
    }
    if family not in standard:
        raise ValueError(f"unknown rewards {family!r}; use one of {', '.join(standard)}")
    return standard[family]() * scale + loc


def _slippery_moves(rows: int, columns: int, slip: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Edges of a walk that goes the chosen way with probability 1 - slip, and each other way with slip / 3."""
    if not 0 <= slip <= 1:
        raise ValueError(f"slip is {slip}; it must be from 0 to 1")
    check_memory(16 * _BYTES_AN_EDGE * rows * columns, CPU, f"a grid of {rows} by {columns}", "make it smaller")
    state, ways = torch.arange(rows * columns, device=CPU)[:, None, None], torch.arange(4, device=CPU)
    down, right = torch.tensor(list(_MOVES.values()), device=CPU).unbind(1)
    entered = (state // columns + down).clamp(0, rows - 1) * columns + (state % columns + right).clamp(0, columns - 1)
    prob = _doubles([slip / 3, 1 - slip])[(ways[:, None] == ways).long()]
    state, action, entered, prob = (x.flatten() for x in torch.broadcast_tensors(state, ways[:, None], entered, prob))
    return state, action, entered, prob


def _as_grid(mdp: MDP, rows: int, columns: int) -> MDP:
    mdp.grid_shape, mdp.actions = (rows, columns), list(_MOVES)
    return mdp


def grid_world(
    size: int = 8,
    columns: int | None = None,
    *,
    gamma: float = 0.95,
    slip: float = 0.2,
    rewards: str = "normal",
    distinct: bool = False,
    goal: bool = False,
    seed: int = 0,
) -> MDP:
    """A slippery grid of `size` rows (and as many columns by default), where the cell entered sets the reward.

    Args:
        rewards: "normal", "gamma", "cauchy", "studentt" or "fixed".
        distinct: give every cell its own location and scale, instead of one of three kinds.
        goal: make the last cell terminal.
    """
    rows, columns = whole_number(size, "size"), whole_number(size if columns is None else columns, "columns")
    state, action, entered, prob = _slippery_moves(rows, columns, slip)
    generator = torch.Generator().manual_seed(whole_number(seed, "seed", 0))
    draws = torch.rand(3, rows * columns, dtype=F64, device=CPU, generator=generator)
    if distinct:
        loc, scale = -5 + 7 * draws[0], 0.5 + 1.5 * draws[1]
    else:
        terrain = _doubles(_TERRAIN)
        loc, scale, _ = terrain[torch.searchsorted(terrain[:2, 2].cumsum(0), draws[2])].unbind(1)
    reward, terminal = _rewards(rewards, loc[entered], scale[entered]), [rows * columns - 1] if goal else None
    return _as_grid(MDP.from_edges(state, action, entered, prob, reward, gamma, terminal=terminal), rows, columns)


def cliff(
    rows: int = 4, columns: int = 6, *, gamma: float = 0.95, slip: float = 0.03, fall: float = 20.0, noise: float = 0.0
) -> MDP:
    """A walk from the bottom left (state `(rows - 1) * columns`) to the bottom right, with a cliff between them.

    A step costs 1, with Normal `noise`. Falling costs `fall` more and ends the episode. The shortest route runs along
    the edge and has the best mean; a longer one has a better worst case.
    """
    rows, columns = whole_number(rows, "rows", 2), whole_number(columns, "columns", 3)
    state, action, entered, prob = _slippery_moves(rows, columns, slip)
    start, goal = (rows - 1) * columns, rows * columns - 1
    loc = -1 - fall * ((entered > start) & (entered < goal)).to(F64)
    reward = named_law("normal", loc, positive_number(noise, "noise")) if noise else loc
    terminal = list(range(start + 1, goal + 1))
    mdp = MDP.from_edges(state, action, entered, prob, reward, gamma, terminal=terminal)
    mdp.start_distribution = {start: 1.0}
    return _as_grid(mdp, rows, columns)


def insurance(gamma: float = 0.9, *, alpha: float = 2.5, premium: float = 1.5) -> MDP:
    """An insurer's yearly profit in calm, normal and stormy climates, with Pareto claims of tail power `alpha`.

    The action "keep" keeps the whole risk. "reinsure" passes on 70% of each claim for 60% of the premium.
    """
    climates = {"calm": (0.05, (0.8, 0.2, 0.0)), "normal": (0.1, (0.15, 0.7, 0.15)), "stormy": (0.3, (0.0, 0.4, 0.6))}
    claim = named_law("pareto", 4.0, alpha)
    rows = []
    for climate, (risk, changes) in climates.items():
        for action, income, share in (("keep", premium, 1.0), ("reinsure", 0.4 * premium, 0.3)):
            profit = income - mixture([0.0, share * claim], [1 - risk, risk])
            rows += [(climate, action, after, p, profit) for after, p in zip(climates, changes) if p]
    return MDP.from_table(rows, gamma)


def cohort(years: int = 50, *, cycles_a_year: int = 1, discount_rate: float = 0.03, half_cycle: bool = True) -> MDP:
    """Quality-adjusted life years from age 50, by step: "well", "sick" and "severe" people die ever faster with age.

    Args:
        discount_rate: for a year.
        half_cycle: a cycle pays the mean of the qualities at its two ends, instead of that at its start.
    """
    length = 1 / whole_number(cycles_a_year, "cycles_a_year")
    if not 0 <= discount_rate < math.inf:
        raise ValueError(f"discount_rate is {discount_rate}; give 0 or more, such as 0.03")
    ages = length * torch.arange(whole_number(years, "years") * cycles_a_year, dtype=F64, device=CPU)
    rates = _doubles([[0, 0.1, 0, 0], [0.2, 0, 0.1, 0], [0, 0, 0, 0], [0, 0, 0, 0]]).repeat(len(ages), 1, 1)
    rates[:, :, 3] = 0.004 * (0.08 * ages[:, None]).exp() * _doubles([1, 3, 10, 0])
    moves = torch.linalg.matrix_exp(length * (rates - torch.diag_embed(rates.sum(2)))).clamp_(min=0)
    quality = length * _doubles([1, 0.75, 0.5, 0])
    paid = (quality[:, None] + quality) / 2 if half_cycle else quality[:, None].expand(4, 4)
    reward, gamma = law(paid[:, None] * (quality > 0)[:, None, None]), (1 + discount_rate) ** -length
    models = [MDP(table[:, None], reward, gamma, terminal=[3]) for table in moves]
    for model in models:
        model.states, model.start_distribution = ["well", "sick", "severe", "dead"], {"well": 1.0}
    return MDP.by_step(models)


def betting_game(rounds: int = 9, *, money: int = 5, cap: int = 100, gamma: float = 1.0) -> MDP:
    """Bet 0 to 5 in each round: gain the bet with probability 0.7, lose it with 0.25, gain ten times it with 0.05.

    A state is (round, money), and an action is the bet. The last round costs `cap` minus the final money, so solve it
    with `minimize=True`.
    """
    rounds, cap = whole_number(rounds, "rounds"), whole_number(cap, "cap")
    rows, holdings = [], {min(cap, whole_number(money, "money", 0))}
    for now in range(rounds):
        is_last, later = now == rounds - 1, set()
        for held, (factor, prob) in itertools.product(sorted(holdings), ((1, 0.7), (-1, 0.25), (10, 0.05))):
            for bet in range(min(5, held) + 1):
                later.add(after := min(cap, held + factor * bet))
                rows.append(((now, held), bet, (now + 1, after), prob, (cap - after) * is_last, is_last))
        holdings = later
    mdp = MDP.from_table(rows, gamma)
    mdp.start_distribution = {mdp.states[0]: 1.0}
    return mdp


def random_sparse(
    states: int = 100,
    actions: int = 2,
    successors: int = 3,
    *,
    gamma: float = 0.9,
    rewards: str = "normal",
    seed: int = 0,
) -> MDP:
    """Each state and action leads to `successors` random states, each edge with a reward law of its own.

    `rewards` is as in `grid_world`.
    """
    shape = whole_number(states, "states"), whole_number(actions, "actions"), whole_number(successors, "successors")
    check_memory(_BYTES_AN_EDGE * math.prod(shape), CPU, f"a model of {math.prod(shape)} edges", "make it smaller")
    generator = torch.Generator().manual_seed(whole_number(seed, "seed", 0))
    draws = torch.rand(4, math.prod(shape), dtype=F64, device=CPU, generator=generator)
    edge = torch.arange(math.prod(shape), device=CPU)
    state, action, entered = edge // (shape[1] * shape[2]), edge // shape[2] % shape[1], (draws[0] * shape[0]).long()
    reward = _rewards(rewards, 4 * draws[2] - 2, 0.5 + 1.5 * draws[3])
    return MDP.from_edges(state, action, entered, 0.1 + draws[1], reward, gamma, normalize=True)
