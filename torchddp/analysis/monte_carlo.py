"""Estimating returns by simulation."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.memory import check_memory
from .._core.tensors import F64, block_size, brief, resolve_device, resolve_dtype, slices, whole_number
from ..laws.distribution import ReturnDistribution
from ..model import linear, missing
from ..model.edges import Edges
from ..model.mdp import MDP
from ..model.policy import check_ends, ordinary, own_horizon, policy_edges
from ..model.scope import Scope, Start
from ..model.steps import Chooser, Planned
from ..model.varying import ByStep

# By default a path is followed until this share of the return is left.
_FADE = 1e-5
# Up to this degree, a few comparisons take the place of a binary search over all edges.
_SCANNED_DEGREE = 8
_STEPS_BETWEEN_PRUNING = 8


class EdgeSampler:
    """Draws one edge of each given row."""

    def __init__(self, edges: Edges, dtype: torch.dtype = F64) -> None:
        self.first, self.last = edges.starts[:-1], edges.starts[1:] - 1
        total = edges.prob.cumsum(0)
        within = total - (total - edges.prob)[self.first][edges.source]
        within[self.last] = 1.0
        self.degree, self.dtype = int((self.last - self.first).max()) + 1, dtype
        self.keys = edges.source + within.clamp(max=1)
        slots = range(self.degree - 1) if self.degree <= _SCANNED_DEGREE else ()
        self.thresholds = [within[torch.minimum(self.first + slot, self.last)].to(dtype) for slot in slots]

    def __call__(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        if self.degree > _SCANNED_DEGREE:
            u = torch.rand(rows.shape, dtype=F64, device=rows.device, generator=generator)
            return torch.searchsorted(self.keys, u.add_(rows), right=True).clamp_(max=self.last[rows])
        edge = self.first.index_select(0, rows)
        if self.degree > 1:
            u = torch.rand(rows.shape, dtype=self.dtype, device=rows.device, generator=generator)
            for threshold in self.thresholds:
                edge += u >= threshold.index_select(0, rows)
        return edge


def _charged(mdp: MDP, policy: Tensor, steps: int | None) -> MDP:
    stuck = missing.stuck_states(mdp, policy, steps)
    return mdp if stuck is None else missing.charged(mdp, stuck, policy > 0, mdp.missed or 0.0)


def _paths(mdp: MDP, policy: object, starts: Tensor, steps: int | None) -> tuple[Edges, Chooser | None, int]:
    """The edges to draw from, and the length of a path. With a chooser, their rows are pairs of state and action."""
    if (plain := ordinary(mdp, policy, steps, starts)) is not None:
        edges = taken = policy_edges(_charged(plain.mdp, plain.policy, steps), plain.policy, checked=True).merged()
        choose = None
    elif isinstance(mdp, ByStep) and isinstance(policy, Planned):
        own, count = policy.chooser(mdp, starts)[0], mdp.num_states
        whole = ordinary(mdp, "uniform", steps)
        assert whole is not None and steps is not None
        return whole.mdp.action_edges().merged(), lambda state, *history: own(state % count, *history), steps
    else:
        assert isinstance(policy, Planned)
        choose, table = policy.chooser(mdp, starts)
        mdp = _charged(mdp, table, steps)
        taken = policy_edges(mdp, table, checked=True).merged()
        # Paths end where nothing more can be paid.
        edges = mdp.action_edges().merged().ending_in(taken.idle)
    if steps is not None:
        return edges, choose, steps
    kept = Scope.of(taken, Start(starts.to(mdp.device))).kept if isinstance(policy, Planned) else None
    taken = taken if kept is None else taken.restricted(kept)
    check_ends(mdp if plain is None else plain.mdp, taken, kept)
    if choose is None:
        return edges, None, linear.steps_to_fade(taken, 1.0, _FADE, LIMITS.steps)
    # The policy may last longer than an even draw among its actions does.
    most = math.log(_FADE) / math.log(max(mdp.gamma, _FADE)) if mdp.gamma < 1 else math.inf
    return edges, choose, math.ceil(min(most, LIMITS.steps))


@torch.no_grad()
def monte_carlo(
    mdp: MDP,
    policy: Any = None,
    samples: int = 10_000,
    *,
    steps: int | None = None,
    seed: int = 0,
    states: Any = None,
    device: Any = None,
    dtype: Any = None,
) -> ReturnDistribution:
    """The empirical law of `samples` simulated returns from each state, all paths at once.

    Args:
        steps: the length of a path. By default that of a policy by step, or until 1e-5 of the return is left.
        seed: the same seed gives the same result on one device. The global generator is not touched.
        states: the indices of the start states; all by default.
    """
    if not isinstance(mdp, MDP):
        raise ValueError(f"expected an MDP, not {brief(mdp)}")
    device, dtype = resolve_device(device, mdp.device), resolve_dtype(dtype)
    samples = whole_number(samples, "samples")
    steps = own_horizon(mdp, policy) if steps is None else whole_number(steps, "steps", 0)
    mdp.check_horizon(steps)
    starts = torch.arange(mdp.num_states, device=device)
    try:
        starts = starts if states is None else starts[states].reshape(-1)
    except (IndexError, TypeError) as error:
        raise ValueError(f"states must be indices from 0 to {mdp.num_states - 1}") from error
    edges, choose, steps = _paths(mdp, policy, starts, steps)
    edges = edges.to(device)
    check_memory(4 * 8 * len(starts) * samples, device, f"{samples} samples a state", "lower samples, or give states=")
    generator = torch.Generator(device).manual_seed(whole_number(seed, "seed", 0))
    sampler, discount = EdgeSampler(edges, dtype), edges.discount.to(dtype)
    can_end = bool((discount == 0).any())
    totals = discount.new_zeros(len(starts) * samples)
    for part in slices(len(totals), 1, block_size(device) // 8):
        path = torch.arange(part.start, part.stop, device=device)
        state, total = starts[path // samples], totals[part].clone()
        weight = torch.ones_like(total)
        for step in range(steps):
            edge = sampler(state * mdp.num_actions + choose(state, step, total) if choose else state, generator)
            paid = edges.rewards.sample(edge, generator, dtype)
            # A path that has ended walks on with no weight, and may meet the infinite cost of a miss.
            total.addcmul_(weight, paid if mdp.missed is None else paid.masked_fill_(weight == 0, 0.0))
            state = edges.target.index_select(0, edge)
            weight *= discount.index_select(0, edge) if can_end else edges.gamma
            if can_end and step % _STEPS_BETWEEN_PRUNING == 0:
                totals[path] = total
                running = weight.nonzero()[:, 0]
                path, state, total, weight = path[running], state[running], total[running], weight[running]
                if not len(path):
                    break
        totals[path] = total
    atoms = totals.view(len(starts), samples).sort(1).values
    return ReturnDistribution.unchecked(
        atoms, torch.full_like(atoms, 1 / samples), mdp.states if states is None else None
    )
