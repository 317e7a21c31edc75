"""Scoring an agent's distributions against the truth."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import metrics
from .._core.tensors import F64, to_tensor
from .._core.warnings import far_tails_quietly, warn
from ..laws.distribution import ReturnDistribution, cumulative, masses
from ..model import graph
from ..model.mdp import MDP
from ..model.policy import is_by_step, policy_edges, policy_matrix, policy_steps
from ..solver.evaluate import evaluate
from ._forms import from_categorical, from_quantiles, to_categorical, to_quantiles

# A support that cuts off more of a pair's mass than this gets a warning.
_CLIPPED = 0.01
_METRICS = {"wasserstein": metrics.wasserstein, "cramer": metrics.cramer, "kolmogorov": metrics.kolmogorov}


@dataclass(frozen=True, repr=False)
class Score:
    """Tensors have shape (S, A) and are NaN at terminal states and missing actions, which `scored` leaves out.

    Attributes:
        policy: the policy that the truth is for.
        learned, truth: the two sets of distributions.
        wasserstein, cramer, kolmogorov: their distances.
        mean_bias, cvar_bias: learned minus true. Where the true return has no mean, these are NaN and `wasserstein`
            is inf.
        floor: for each distance, the least that any output in the agent's representation could reach.
        clipped_mass: the true mass outside a categorical agent's support; 0 for quantiles.
    """

    policy: Tensor
    learned: ReturnDistribution
    truth: ReturnDistribution
    scored: Tensor
    wasserstein: Tensor
    cramer: Tensor
    kolmogorov: Tensor
    mean_bias: Tensor
    cvar_bias: Tensor
    floor: dict[str, Tensor]
    clipped_mass: Tensor
    alpha: float

    def __repr__(self) -> str:
        lines = [f"{f'{int(self.scored.sum())} state-action pairs':24}{'mean':>11}{'worst':>11}{'mean floor':>12}"]
        rows = {name: getattr(self, name) for name in _METRICS}
        for name, values in (
            rows | {"bias of the mean": self.mean_bias, f"bias of CVaR {self.alpha:g}": self.cvar_bias}
        ).items():
            values = values[self.scored]
            floor = f"{self.floor[name][self.scored].mean():12.4g}" if name in self.floor else ""
            lines.append(f"{name:24}{values.mean():11.4g}{values[values.abs().argmax()]:11.4g}{floor}")
        return "\n".join(lines)


@torch.no_grad()
@far_tails_quietly()
def score(
    mdp: MDP,
    *,
    probs: Any = None,
    support: Any = None,
    quantiles: Any = None,
    levels: Any = None,
    policy: Any = None,
    alpha: float = 0.05,
    **solve: Any,
) -> Score:
    """Compare an agent's outputs over all states with the true state-action distributions of its policy.

    Args:
        probs, support: a categorical agent's probabilities (S, A, N) and atoms (N,).
        quantiles, levels: or a quantile agent's values (S, A, N), and their levels if not the usual midpoints.
        policy: by default greedy in the agent's means. With a policy by step, the truth is that of the first step.
        alpha: the level of the CVaR.
        solve: passed to `evaluate`, such as `method` or `tol`.
    """
    if (probs is None) == (quantiles is None) or (probs is None) != (support is None):
        raise ValueError("give probs= and support= for a categorical agent, or quantiles= for a quantile agent")
    learned = from_quantiles(quantiles, levels) if probs is None else from_categorical(probs, support)
    if learned.batch_shape != mdp.available.shape:
        raise ValueError(
            f"the agent's outputs have shape {tuple(learned.probs.shape)}; they need (S, A, N) with (S, A) = "
            f"{tuple(mdp.available.shape)}. If they are (S, N, A), transpose the last two axes"
        )
    device, scored = learned.probs.device, mdp.available.to(learned.probs.device)
    if policy is None:
        policy = learned.mean.masked_fill(~scored, -math.inf).argmax(1)
    policy = policy_steps(mdp, policy) if is_by_step(policy) else policy_matrix(mdp, policy)
    result = evaluate(mdp, policy, **solve)
    truth = result.action_returns().to(device)
    known = ReturnDistribution.unchecked(truth.atoms.nan_to_num(0.0), truth.probs).to(dtype=F64)

    edges, states = (
        mdp.action_edges().merged(),
        policy_edges(mdp, policy.view(-1, *scored.shape).mean(0), checked=True).merged(),
    )
    no_mean = graph.can_take(states, ~states.rewards.mean.isfinite())
    no_mean = edges.total((~edges.rewards.mean.isfinite() | (no_mean[edges.target] & (edges.discount > 0))).to(F64)) > 0
    no_mean = no_mean.reshape(scored.shape).to(device)

    def masked(values: Tensor, without_mean: float | None = None) -> Tensor:
        values = values if without_mean is None else values.masked_fill(no_mean, without_mean)
        return values.masked_fill(~scored, math.nan)

    def distances(name: str, other: ReturnDistribution) -> Tensor:
        return masked(_METRICS[name](other, known), math.inf if name == "wasserstein" else None)

    clipped = torch.zeros_like(known.mean)
    if probs is None:
        # With the weights fixed, every distance is least with each atom at the middle of its share.
        best = to_quantiles(known, cumulative(learned.probs)[..., 1:].sub(learned.probs / 2).clamp(0, 1))
        closest = dict.fromkeys(_METRICS, ReturnDistribution.unchecked(best, learned.probs))
    else:
        atoms = to_tensor(support, "support", device)
        closest, slack = _closest_categorical(known, atoms), 1e-3 * atoms.diff().min()
        clipped = known.cdf(atoms[0] - slack) + known.sf(atoms[-1] + slack)
        _warn_if_clipped(mdp, known, atoms, clipped * scored)
    return Score(
        policy.to(device),
        learned,
        truth,
        scored,
        distances("wasserstein", learned),
        distances("cramer", learned),
        distances("kolmogorov", learned),
        masked(learned.mean - known.mean, math.nan),
        masked(learned.cvar(alpha) - known.cvar(alpha), math.nan),
        {name: distances(name, closest[name]) for name in _METRICS},
        masked(clipped),
        alpha,
    )


def _closest_categorical(truth: ReturnDistribution, atoms: Tensor) -> dict[str, ReturnDistribution]:
    """Between two atoms a categorical CDF is flat. The best level there is the truth's median, mean or mid-range."""

    def cdf(points: Tensor) -> Tensor:
        return truth.cdf(points[:, None, None]).movedim(0, -1)

    def with_levels(levels: Tensor) -> ReturnDistribution:
        return ReturnDistribution.unchecked(atoms, masses(levels))

    return {
        "wasserstein": with_levels(cdf((atoms[:-1] + atoms[1:]) / 2)),
        "cramer": ReturnDistribution.unchecked(atoms, to_categorical(truth, atoms)),
        "kolmogorov": with_levels((cdf(atoms[:-1]) + cdf(torch.nextafter(atoms[1:], atoms[:-1]))) / 2),
    }


def _warn_if_clipped(mdp: MDP, truth: ReturnDistribution, atoms: Tensor, clipped: Tensor) -> None:
    if float(clipped.max()) > _CLIPPED:
        ends = truth.quantile([_CLIPPED / 4, 1 - _CLIPPED / 4])[:, mdp.available.to(atoms.device)]
        warn(
            f"the support [{atoms[0]:g}, {atoms[-1]:g}] cuts off {float(clipped.max()):.1%} of the true return of "
            f"{mdp.place(int(clipped.argmax()))}; widen it to about [{ends.min():.4g}, {ends.max():.4g}]"
        )
