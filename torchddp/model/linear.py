"""Linear algebra and reachability on an edge list, through SciPy's sparse matrices."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import torch
from torch import Tensor

from .edges import Edges

# Up to these sizes a dense, then a sparse, factorisation is quick whatever the pattern. Above, it may fill in.
_DENSE_STATES, _DIRECT_STATES = 128, 1500
_KRYLOV_STEPS, _KRYLOV_ROUNDS = 1000, 4


class Moments(NamedTuple):
    """The mean and variance of each state's return, shape (S,). Infinite or NaN where they do not exist."""

    mean: Tensor
    variance: Tensor


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def matrix(edges: Edges, weights: Tensor) -> scipy.sparse.csr_array:
    """The (S, S) matrix with `weights` (E,) on the edges."""
    entries = (_array(weights), (_array(edges.source), _array(edges.target)))
    out = scipy.sparse.csr_array(entries, shape=(edges.rows, edges.rows))
    out.eliminate_zeros()
    return out


def solve(edges: Edges, weights: Tensor, right: Tensor) -> Tensor:
    """The x with x = right + matrix(edges, weights) @ x."""
    b = _array(right)
    if edges.rows <= _DENSE_STATES:
        dense = np.eye(edges.rows)
        np.subtract.at(dense, (_array(edges.source), _array(edges.target)), _array(weights))
        return torch.from_numpy(np.linalg.solve(dense, b)).to(right.device)
    system = scipy.sparse.eye_array(edges.rows, format="csr") - matrix(edges, weights)
    x = _krylov(system, b) if edges.rows > _DIRECT_STATES else None
    if x is None:
        x = scipy.sparse.linalg.spsolve(system.tocsc(), b)
    return torch.from_numpy(x).to(right.device)


def _krylov(system: scipy.sparse.csr_array, b: np.ndarray) -> np.ndarray | None:
    """BiCGSTAB, restarted on the true residual; None if that does not get down to rounding."""
    x, residual = np.zeros_like(b), b
    for _ in range(_KRYLOV_ROUNDS):
        size = np.abs(residual).max()
        if size <= 1e-12 * np.abs(x).max():
            return x
        with np.errstate(all="ignore"):
            x = x + size * scipy.sparse.linalg.bicgstab(system, residual / size, rtol=1e-13, maxiter=_KRYLOV_STEPS)[0]
        residual = b - system @ x
    return None


def can_reach(edges: Edges, goal: Tensor, through: Tensor | None = None) -> Tensor:
    """The states that can get to a state of `goal` (S,) along edges that go on, and that are in `through` (E,)."""
    if not bool(goal.any()) or bool(goal.all()):
        return goal.clone()
    usable = (edges.discount > 0) & (edges.prob > 0)
    backward = matrix(edges, (usable if through is None else usable & through).to(edges.prob.dtype)).T
    seeds = _array(goal).nonzero()[0]
    distance = scipy.sparse.csgraph.dijkstra(backward, indices=seeds, unweighted=True, min_only=True)
    return torch.from_numpy(np.isfinite(distance)).to(goal.device)


def can_take(edges: Edges, marked: Tensor, through: Tensor | None = None) -> Tensor:
    """The states from which an edge of `marked` (E,) may be taken some day."""
    return can_reach(edges, edges.total(marked.to(edges.prob.dtype)) > 0, through)


def never_ends(edges: Edges) -> Tensor:
    """The states from which no edge that ends the return can be reached."""
    return ~can_take(edges, edges.discount == 0)


def steps_to_fade(edges: Edges, power: float, level: float, limit: int) -> int:
    """The least n (at most `limit`) with E[(product of the first n discounts)^power] <= level in every state."""
    gamma = edges.gamma
    if gamma == 0:
        return 1
    most = limit if gamma == 1 else min(limit, max(1, math.ceil(math.log(level) / (power * math.log(gamma)))))
    if bool((edges.discount == gamma).all()):
        return most
    step, weight = matrix(edges, edges.prob * edges.discount**power), np.ones(edges.rows)
    for count in range(1, most):
        weight = step @ weight
        if weight.max() <= level:
            return count
    return most


def accumulate(edges: Edges, weights: Tensor, right: Tensor, steps: int | None) -> Tensor:
    """`solve`, or its first `steps` terms."""
    if steps is None:
        return solve(edges, weights, right)
    step, b, x = matrix(edges, weights), _array(right), np.zeros(edges.rows)
    for _ in range(steps):
        x = b + step @ x
    return torch.from_numpy(x).to(right.device)


def return_moments(edges: Edges, steps: int | None = None) -> Moments:
    """Exact moments of the return, or of its first `steps` terms."""
    rewards, discount = edges.rewards, edges.discount
    reward_mean, reward_variance = (x.nan_to_num(0.0, 0.0, 0.0) for x in (rewards.mean, rewards.variance))
    onward, onward_squared = edges.prob * discount, edges.prob * discount**2

    def spread(mean: Tensor, later: Tensor) -> Tensor:
        # Centring each term keeps the digits that E[G^2] - E[G]^2 would lose when rewards are far from 0.
        return edges.total(reward_variance + (reward_mean + discount * later[edges.target] - mean[edges.source]) ** 2)

    if steps is None:
        mean = solve(edges, onward, edges.total(reward_mean))
        variance = solve(edges, onward_squared, spread(mean, mean)).clamp_(min=0)
    else:
        mean = variance = edges.prob.new_zeros(edges.rows)
        for _ in range(steps):
            later, mean = mean, edges.total(reward_mean + discount * mean[edges.target])
            variance = spread(mean, later) + edges.total(discount**2 * variance[edges.target])

    def exposed(marked: Tensor) -> Tensor:
        if steps is None or not bool(marked.any()):
            return can_take(edges, marked)
        return accumulate(edges, edges.prob * (discount > 0), edges.total(marked.to(mean.dtype)), steps) > 0

    lower, upper = (exposed(power <= 1) for power in rewards.tails)
    mean = mean.masked_fill(upper, math.inf).masked_fill(lower, -math.inf).masked_fill(lower & upper, math.nan)
    return Moments(mean, variance.masked_fill(exposed(~rewards.variance.isfinite()), math.inf))
