"""Entropic risk, which needs only the step: beta shrinks with the discount. EVaR is its best value over beta.

After Hau, Petrik and Ghavamzadeh (2023). Everything here is batched over beta.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, block_size, slices
from .._core.threads import threads_for
from .rules import Rules
from .submodel import SubModel

# An infinite sum is cut where risk can change its value by no more than this share of the scale.
_LEFT = 1e-11
_FIRST_BETAS, _SPLIT, _MAX_BETAS, _ZOOMS = 48, 4, 20_000, 7


class Entropies:
    def __init__(self, submodel: SubModel, tick: Callable[[], object]) -> None:
        self.submodel, self.tick = submodel, tick
        self.law, self.laws = submodel.choices.edges.rewards.distinct

    def _depth(self, beta: Tensor) -> int:
        submodel = self.submodel
        if submodel.horizon is not None or submodel.gamma == 1:
            return submodel.horizon or LIMITS.steps
        spread = (
            float(submodel.choices.edges.rewards.tail_quantiles(1e-3).abs().max()) / (1 - submodel.gamma)
            + submodel.scale
        )
        left = _LEFT * submodel.scale / spread
        # With a variance, what is left is of second order.
        left = (
            max(left, math.sqrt(left / (float(beta.max()) * spread)))
            if submodel.choices.edges.rewards.tail_power > 2
            else left
        )
        return max(1, math.ceil(math.log(min(left, 0.5)) / math.log(max(submodel.gamma, 1e-300))))

    def _options(self, values: Tensor, beta: Tensor, paid: Tensor) -> Tensor:
        """The entropic risk (S, K, N) of each choice, when the rewards are worth `paid` (E, N) and `values` follow."""
        edges = self.submodel.choices.edges
        terms = paid + torch.where(edges.discount[:, None] > 0, edges.discount[:, None] * values[edges.target], 0.0)
        index = edges.source[:, None].expand_as(terms)
        worst = terms.new_full((edges.rows, len(beta)), math.inf).scatter_reduce_(0, index, terms, "amin")
        powers = (worst[edges.source] - terms).nan_to_num_(0.0, neginf=-math.inf).mul_(beta)
        near, far = (
            torch.zeros_like(worst).index_add_(0, edges.source, edges.prob[:, None] * x)
            for x in (powers.expm1(), powers.exp())
        )
        # The first form keeps its digits for a small beta, and the second where the worst outcome is rare.
        return (worst - torch.where(near > -0.5, near.log1p(), far.log()) / beta).view(len(values), -1, len(beta))

    def _backward(self, beta: Tensor, fixed: Tensor | None, picks: list[Tensor] | None) -> Tensor:
        submodel, depth = self.submodel, self._depth(beta)
        is_stationary = submodel.gamma == 1 and submodel.horizon is None
        values, paid = submodel.mean_at(depth)[1][:, None].repeat(1, len(beta)), None
        earlier = values * 0
        for step in reversed(range(depth)):
            now = (beta * submodel.gamma**step).clamp_(min=1e-200)
            if paid is None or submodel.gamma < 1:
                paid = (-self.laws.log_mgf(-now) / now)[self.law]
            before, options = values, self._options(values, now, paid)
            if fixed is None:
                losses, choice = submodel.pick(options.neg_(), now * 0, step, picks is not None)
                values = -losses
                if picks is not None and choice is not None:
                    picks[:] = [choice[:, 0]] if is_stationary else [choice[:, 0], *picks]
            else:
                choice = fixed[min(step, len(fixed) - 1)]
                values = options.gather(1, choice[:, None, None].expand(-1, 1, len(beta)))[:, 0]
            self.tick()
            if is_stationary and step % 16 == 0:
                change = (before - values).nan_to_num_(0.0).abs_()
                if (depth - step) % 512 < 16 and depth - step > 4 * len(values) + 500:
                    # A value that falls at a steady rate has no floor: episodes are too long for this beta.
                    values = values.masked_fill(
                        (change > 1e-6 * submodel.scale) & (change >= (1 - 1e-9) * earlier), -math.inf
                    )
                earlier = change
                if float(change.max()) <= 1e-13 * submodel.scale:
                    break
        used = submodel.start > 0
        return (
            -(submodel.start[used].log()[:, None] - beta * values[used]).logsumexp(0) / beta
            if int(used.sum()) > 1
            else values[used][0]
        )

    def values(self, beta: Tensor, fixed: Tensor | None = None) -> Tensor:
        """From the start: the best (N,), or that of the choices `fixed` (T, S)."""
        edges = self.submodel.choices.edges
        with threads_for(len(edges) * len(beta)):
            parts = slices(len(beta), len(edges), block_size(beta.device))
            return torch.cat([self._backward(beta[part], fixed, None) for part in parts])

    def evar(self, choices: Tensor, alpha: float, guess: float) -> float:
        """Of the choices (T, S). It is concave in z = 1 / beta, so zooming in from a `guess` at z finds it."""
        reach, found = 4.0, -math.inf
        for _ in range(_ZOOMS):
            z = guess * torch.linspace(-reach, reach, 17, dtype=F64, device=choices.device).exp()
            value, index = (self.values(1 / z, choices) + math.log(alpha) * z).max(0)
            found, guess, reach = (
                max(found, float(value)),
                float(z[index]),
                reach if int(index) in (0, 16) else reach / 8,
            )
        return found

    def best(self, beta: float) -> tuple[float, Tensor]:
        """The value, and the choices (T, S)."""
        submodel, picks = self.submodel, list[Tensor]()
        with threads_for(len(submodel.choices.edges)):
            value = float(self._backward(submodel.start.new_tensor([beta]), None, picks))
        has_rest = submodel.horizon is None and submodel.gamma < 1
        return value, torch.stack([*picks, *[submodel.by_mean[0][0]] * has_rest])


def best_entropic(submodel: SubModel, beta: float, tick: Callable[[], object]) -> tuple[float, float, Rules]:
    value, choices = Entropies(submodel, tick).best(beta)
    if not math.isfinite(value):
        raise ValueError(
            f"no policy has an entropic risk at beta={beta:g}: the bad tail of the rewards, or of "
            "the episodes' length, "
            "has no such exponential moment; lower beta, or use CVaR"
        )
    return value, value, Rules.plain(choices)


def best_evar(submodel: SubModel, alpha: float, tol: float, tick: Callable[[], object]) -> tuple[float, float, Rules]:
    """Branch and bound over z = 1 / beta. The risk rises with z, and z log(alpha) falls, which bounds each interval."""
    risks, slope, device = Entropies(submodel, tick), math.log(alpha), submodel.start.device
    z = submodel.scale * torch.logspace(-7, 5, _FIRST_BETAS, dtype=F64, device=device)
    values, mean = (
        risks.values(1 / z),
        float(submodel.average(submodel.by_mean[1][0][:, None])) if submodel.has_mean else math.inf,
    )
    if not bool(values.isfinite().any()):
        raise ValueError("no policy has an EVaR: the bad tail of the rewards has no exponential moment; use CVaR")
    while True:
        found, before = float((values + slope * z).max()), torch.nn.functional.pad(z[:-1], (1, 0))
        bounds = values + slope * before
        wide = (bounds > found + tol).nonzero()[:, 0]
        if not len(wide) or len(z) > _MAX_BETAS:
            break
        more = torch.lerp(
            before[wide, None], z[wide, None], torch.arange(1, _SPLIT, dtype=F64, device=device) / _SPLIT
        ).flatten()
        z, order = torch.cat([z, more]).sort()
        values = torch.cat([values, risks.values(1 / more)])[order]
    centre = float(z[(values + slope * z).argmax()])
    choices = risks.best(1 / centre)[1]
    found = max(found, risks.evar(choices, alpha, centre))
    beyond = mean + slope * float(z[-1]) if submodel.has_mean else -math.inf
    return found, max(found, float(bounds.max()), beyond), Rules.plain(choices)
