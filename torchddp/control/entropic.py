"""Entropic risk, which needs only the step: beta shrinks with the discount. EVaR is its best value over beta.

After Hau, Petrik and Ghavamzadeh (2023). Everything here is batched over beta.
"""

import functools
import math

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING, block_size, slices
from .._core.threads import threads_for
from ..model.edges import Edges
from .progress import Progress
from .rules import Rules
from .search import Found
from .submodel import SubModel

# An infinite sum is cut where risk can change its value by no more than this share of the scale.
_LEFT = 1e-11
_FIRST_BETAS, _SPLIT, _MAX_BETAS, _ZOOMS = 48, 4, 20_000, 7
# Without a discount, values are looked at after this many sweeps, and have settled if they fall by this share.
_LOOK, _SETTLED = 12, 1e-13


class Entropies:
    def __init__(self, submodel: SubModel, progress: Progress | None = None) -> None:
        self.submodel, self.progress = submodel, progress or Progress()

    def _depth(self, beta: Tensor) -> int:
        submodel = self.submodel
        if submodel.horizon is not None:
            return submodel.horizon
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

    def _options(self, edges: Edges, values: Tensor, beta: Tensor, paid: Tensor) -> Tensor:
        """The entropic risk (S, K, N) of each choice, when the rewards are worth `paid` (E, N) and `values` follow."""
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

    def _step(
        self, step: int, values: Tensor, beta: Tensor, paid: Tensor, fixed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The values (S, N) one step earlier, and each choice's (S, K, N)."""
        choices = self.submodel.at(step)
        options = self._options(choices.edges, values, beta, paid)
        if fixed is not None:
            choice = fixed[min(step, len(fixed) - 1)]
            return options.gather(1, choice[:, None, None].expand(-1, 1, len(beta)))[:, 0], options
        if not (self.submodel.is_episodic and bool(self.submodel.level_loops[0].any())):
            return options.masked_fill_(~choices.allowed[:, :, None], -math.inf).amax(1), options
        # A loop that adds up to 0 acts as one state. Otherwise going round would keep any value that it hopes for.
        (inside, loop), mean = self.submodel.level_loops, self.submodel.by_mean[1][0][:, None]
        values = options.masked_fill_((~choices.allowed | inside)[:, :, None], -math.inf).amax(1)
        group = loop[:, None].expand_as(values)
        best = torch.full_like(values, -math.inf).scatter_reduce_(0, group, values - mean, "amax").gather(0, group)
        return torch.where(inside.any(1, keepdim=True), best + mean, values), options

    def _choice(self, step: int, options: Tensor) -> Tensor:
        """The best (S,) of `options` (S, K). Ties go to the mean-optimal choice."""
        submodel, (best, choice) = self.submodel, options.max(1)
        usual = submodel.mean_at(step)[0]
        is_tie = options.gather(1, usual[:, None])[:, 0] >= best - 1e-13 * best.abs()
        choice = torch.where(is_tie, usual, choice)
        if not (submodel.is_episodic and bool(submodel.level_loops[0].any())):
            return choice
        # The members of a loop that have its best way out take it, and the others walk to them.
        (inside, loop), gain = submodel.level_loops, best - submodel.by_mean[1][0]
        top = torch.full_like(gain, -math.inf).scatter_reduce_(0, loop, gain, "amax")[loop]
        walks = inside.any(1) & (gain < top)
        return torch.where(walks, submodel.choices.towards(~walks, inside, ends=False)[0], choice)

    def _paid(self, step: int, beta: Tensor) -> Tensor:
        law, laws = self.submodel.at(step).edges.rewards.distinct
        return (-laws.log_mgf(-beta) / beta).where(~laws.flag("fixed")[:, None], laws.loc[:, None])[law]

    def _by_steps(self, beta: Tensor, fixed: Tensor | None, picks: list[Tensor] | None) -> Tensor:
        submodel, depth = self.submodel, self._depth(beta)
        values = submodel.mean_at(depth)[1][:, None].repeat(1, len(beta))
        self.progress.begin("search", depth)
        for step in reversed(range(depth)):
            now = (beta * submodel.gamma**step).clamp_(min=1e-200)
            if step >= depth - 2 or submodel.gamma < 1 or submodel.varying:
                paid = self._paid(step, now)
            values, options = self._step(step, values, now, paid, fixed)
            if picks is not None:
                picks.insert(0, self._choice(step, options[:, :, 0]))
            self.progress.tick()
        return values

    def _settled(self, beta: Tensor, fixed: Tensor | None, picks: list[Tensor] | None) -> Tensor:
        """Without a discount or a horizon. Values that no step raises are at least those of every policy that ends.

        The means are such values, and they fall from there. Where a loop has no exponential moment they fall steadily,
        perhaps for long, so they leap ahead whenever the values after the leap are still of that kind.
        """
        submodel, paid = self.submodel, self._paid(0, beta)
        values, leap = submodel.by_mean[1][0][:, None].repeat(1, len(beta)), torch.full_like(beta, 4.0)
        floor, waiting = self._floor(beta, paid, fixed), torch.arange(len(beta), device=beta.device)
        self.progress.begin("search", 4 * submodel.outline.steps_to_fade(1e-3))
        for look in range(LIMITS.steps // _LOOK):
            step = functools.partial(self._step, 0, beta=beta[waiting], paid=paid[:, waiting], fixed=fixed)
            now = before = values[:, waiting]
            for _ in range(_LOOK):
                now = step(now)[0]
            fall = (before - now).nan_to_num_(0.0, 0.0).clamp_(min=0)
            is_open = ((fall > _SETTLED * submodel.scale + ROUNDING * now.abs()) | (before.isinf() != now.isinf())).any(
                0
            )
            if look >= 4:
                trial = now - leap[waiting] * fall
                for _ in range(_LOOK // 2):
                    trial = torch.maximum(trial, step(trial)[0])
                holds = (
                    step(trial)[0] <= trial.nan_to_num(neginf=-1e300) + ROUNDING / 10 * now.abs().nan_to_num(0, 0)
                ).all(0)
                now = torch.where(holds, torch.minimum(trial, now), now)
                leap[waiting] = (leap[waiting] * torch.where(holds, 4.0, 0.25)).clamp_(1, 1e15)
            values[:, waiting] = now.masked_fill(now < floor[waiting], -math.inf)
            self.progress.tick(_LOOK)
            if not len(waiting := waiting[is_open]):
                break
        if fixed is not None:  # a value that still falls is not one that the policy is known to reach
            values[:, waiting] = -math.inf
        if picks is not None:
            picks.append(self._choice(0, self._step(0, values, beta, paid, None)[1][:, :, 0]))
        return values

    def _floor(self, beta: Tensor, paid: Tensor, fixed: Tensor | None) -> Tensor:
        """No finite value (N,) is lower: a path meets each state once, and no float leaves a loop more seldom."""
        choices, count = self.submodel.choices, len(self.submodel)
        edges, state = choices.edges, choices.by_state.source
        used = edges.prob > 0 if fixed is None else edges.source == state * choices.width + fixed[0][state]
        worst = paid[used].nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
        return -2 * count * (worst + (40 - edges.prob[used].min().log()) / beta)

    def _backward(self, beta: Tensor, fixed: Tensor | None, picks: list[Tensor] | None) -> Tensor:
        submodel, used = self.submodel, self.submodel.start > 0
        values = (self._settled if submodel.is_episodic else self._by_steps)(beta, fixed, picks)[used]
        if len(values) == 1:
            return values[0]
        return -(submodel.start[used].log()[:, None] - beta * values).logsumexp(0) / beta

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


def best_entropic(submodel: SubModel, beta: float, found: Found, progress: Progress) -> None:
    risks = Entropies(submodel, progress)
    found.bound, choices = risks.best(beta)
    if not math.isfinite(found.bound):
        raise ValueError(
            f"no policy has an entropic risk at beta={beta:g}: the bad tail of the rewards, or of the episodes' "
            "length, has no such exponential moment; lower beta, or use CVaR"
        )
    value = float(risks.values(submodel.start.new_tensor([beta]), choices)) if submodel.is_episodic else found.bound
    found.offer(Rules.plain(choices), value, None)


def best_evar(submodel: SubModel, alpha: float, tol: float, found: Found, progress: Progress) -> None:
    """Branch and bound over z = 1 / beta. The risk rises with z, and z log(alpha) falls, which bounds each interval."""
    risks, slope, device = Entropies(submodel, progress), math.log(alpha), submodel.device
    z = submodel.scale * torch.logspace(-7, 5, _FIRST_BETAS, dtype=F64, device=device)
    values = risks.values(1 / z)
    # A loop without exponential moments may hide a finite risk far beyond the scale.
    while (
        submodel.has_mean and float((values + slope * z).max()) < submodel.mean + slope * float(z[-1]) and z[-1] < 1e100
    ):
        more = z[-1] * torch.logspace(0.25, 6, 24, dtype=F64, device=device)
        z, values = torch.cat([z, more]), torch.cat([values, risks.values(1 / more)])
    if not bool(values.isfinite().any()):
        raise ValueError("no policy has an EVaR: the bad tail of the rewards has no exponential moment; use CVaR")
    beyond = submodel.mean + slope * float(z[-1]) if submodel.has_mean else -math.inf
    while True:
        best, before = float((values + slope * z).max()), torch.nn.functional.pad(z[:-1], (1, 0))
        bounds, centre = values + slope * before, float(z[(values + slope * z).argmax()])
        found.bound = min(found.bound, max(best, float(bounds.max()), beyond))
        wide = (bounds > best + tol / 2).nonzero()[:, 0]
        if (is_last := not len(wide) or len(z) > _MAX_BETAS) or found.rules is None:
            choices = risks.best(1 / centre)[1]
            reached = float(risks.values(z.new_tensor([1 / centre]), choices)) + slope * centre
            found.offer(Rules.plain(choices), reached, None)
        if is_last:
            return found.offer(Rules.plain(choices), risks.evar(choices, alpha, centre), None)
        shares = torch.arange(1, _SPLIT, dtype=F64, device=device) / _SPLIT
        more = torch.lerp(before[wide, None], z[wide, None], shares).flatten()
        z, order = torch.cat([z, more]).sort()
        values = torch.cat([values, risks.values(1 / more)])[order]
