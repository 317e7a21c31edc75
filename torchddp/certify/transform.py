"""The transform M_s(z) = E exp(z G_s) at complex z, with proved errors (lemmas 7 to 10 of docs/proofs.md).

M_s(z) = sum over edges of p E exp(z R) M_s'(gamma z). With a discount or a horizon that is stepped through, and
otherwise it is a linear system. Errors are measured against M_s(Re z), so they stay relative in a far tail.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.deadline import check_time
from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING, mix, slices, sorted_sparse, tile_size
from ..kernels.ladder import LEAST_LOG
from ..kernels.tilts import HUGE, log_sums
from ..laws.base import wave
from ..linalg.complex_systems import ELIMINATED_STATES, solve_each
from ..rewards.transforms import log_transform
from .centred import Centred

# A step takes as long as moving this many more numbers along an edge, and a sparse factorisation as so many steps.
_STEP_WORK, _SOLVE_STEPS = 20_000, 300
# Values are raised by this, since denormal numbers are slow.
_FLOOR = 1e-100
# Within these powers of ten from 1, what underflows in a linear system is less than its rounding.
_RANGE, _LOG_RANGE = 1e140, 300.0
# Tilts lie this far apart in their logarithm, unless they would be more than the second figure.
_TILT_SPACING, _MOST_TILTS = 0.33, 120
# From this discount on a pass is slow. It is spared if that makes the variance at most so many times too large.
_QUICK_GAMMA, _QUICK_LOSS, _QUICK_SPACING = 0.93, 2.5, 0.08
# A pass starts where those quick bounds have reached this log.
_START_LOG = 0.4


class Tilted(NamedTuple):
    """M_s is within exp(`log`) `radius` of exp(`log`) `values`. These are (S, 1), (S, 1) and (S, K)."""

    log: Tensor
    radius: Tensor
    values: Tensor


class Transform(Centred):
    """For rewards that all have a formula."""

    @property
    def _is_solved(self) -> bool:
        return self.horizon is None and self.gamma == 1

    def work(self, largest: float, precision: float) -> tuple[float, float]:
        """In numbers moved along an edge, for |z| up to `largest`: that of any pass, and that of each of its lanes."""
        rows, lane = self.edges.rows, len(self.edges) + self.edges.rows
        if self._is_solved:
            return 0.0, rows**3 + 30 * lane if rows <= ELIMINATED_STATES else _SOLVE_STEPS * lane + 5 * _STEP_WORK
        steps = self.start(largest, precision)[0]
        return steps * _STEP_WORK, steps * (lane + 2 * len(self.laws))

    def log_bounds(self, low: float, high: float, is_far: bool = True) -> tuple[Tensor, Tensor] | None:
        """Ascending tilts l (J,) from about `low` to `high`, and upper bounds (2, S, J) on log M_s(-l) and log M_s(l).

        A bound is inf where none is proved. None if they would take too long. Only if a tail `is_far` are they fine.
        """
        if self.horizon is not None or not _QUICK_GAMMA <= self.gamma < 1:
            return self._by_a_pass(low, high, None)
        edges, (tilts, excess) = self.edges, self._by_worst_steps(low, high)
        means = self.centre[:, None] * torch.stack([-tilts, tilts])[:, None]
        logs = excess[:, None] + means + ROUNDING * means.abs()
        worst = float(edges.total(edges.rewards.variance + (edges.rewards.mean + self.increments[0]) ** 2).max())
        count = int((excess.amax(0) <= _START_LOG).sum())
        if count == len(tilts) or (not is_far and worst <= _QUICK_LOSS * (1 - self.gamma**2) * self.spread.min() ** 2):
            return tilts, logs
        start = (float(tilts[count - 1]), math.expm1(_START_LOG)) if count else None
        if (found := self._by_a_pass(float(tilts[count]), high, start)) is None:
            return tilts, logs
        is_lower = tilts < found[0][0] * 0.99
        return torch.cat([tilts[is_lower], found[0]]), torch.cat([logs[:, :, is_lower], found[1]], 2)

    def _by_a_pass(self, low: float, high: float, start: tuple[float, float] | None) -> tuple[Tensor, Tensor] | None:
        """`start` is a tilt up to which the first guess is too low by at most its second entry, as a share."""
        spacing = max(_TILT_SPACING, math.log(high / low) / _MOST_TILTS)
        lanes, every, records = 2 + int(math.log(high / low) / spacing), 1, 1
        if self.horizon is None and (rung := -math.log(max(self.gamma, 1e-300))) > 0 and rung < lanes * spacing:
            # The steps up to a tilt pass through the lower ones.
            lanes, every = math.ceil(rung / spacing), max(1, int(spacing / rung))
            spacing, records = every * rung / lanes, 2 + int(math.log(high / low) / (every * rung))
        fixed, lane = self.work(high, 0.1)
        if fixed + 2 * lanes * lane > LIMITS.series_work:
            return None
        tilts = high * (-spacing * torch.arange(lanes, dtype=F64, device=self.edges.device)).exp()
        both = torch.cat([-tilts, tilts])
        if self._is_solved:
            log, radius, _ = self._solved(both, both[:0], False)
        else:
            log, radius, _ = self._stepped(both, both[:0], False, self._from(high, start), every, records)
        logs = (log + radius.log1p()).nan_to_num_(math.inf, math.inf).view(-1, records, 2, lanes)
        lower = self.gamma ** (every * torch.arange(records, dtype=F64, device=tilts.device))
        return (lower[:, None] * tilts).flatten().flip(0), logs.permute(2, 0, 1, 3).flatten(2).flip(2)

    def _by_worst_steps(self, low: float, high: float) -> tuple[Tensor, Tensor]:
        """Ascending tilts (J,), and bounds (2, J) on every log E exp(-+l (G - centre)), without a pass (lemma 15)."""
        edges, (move, rounding), rung = self.edges, self.increments, -math.log(self.gamma)
        span = math.log(high / low)
        every = max(1, int(max(_QUICK_SPACING, span / (4 * _MOST_TILTS)) / rung))
        powers = torch.arange(1 + int(span / (every * rung)), -1, -1, dtype=F64, device=move.device)
        tilts, steps = high * self.gamma ** (every * powers), list[Tensor]()
        for some in torch.cat([-tilts, tilts]).split(max(1, tile_size(move.device) // len(edges))):
            paid = log_transform(self.laws, some[None, None], 0 * some[None, None])[0][0].clamp_(max=HUGE)
            terms = paid[self.pair].addcmul_(move[:, None], some).add_(edges.prob.log()[:, None])
            steps.append(log_sums(terms, edges.source, edges.rows).amax(0).clamp_(min=0))
        worst = torch.cat(steps).view(2, -1) * (1 + 1e-9) + ROUNDING * self.terms + tilts * rounding
        sums = (worst.cumsum(1) * (1 - self.gamma**every) + worst[:, :1] * self.gamma**every) / (1 - self.gamma)
        kept = torch.arange(len(tilts) - 1, -1, -max(1, int(_TILT_SPACING / (every * rung))), device=move.device).flip(
            0
        )
        return tilts[kept], (sums * (1 + 1e-9)).masked_fill_(sums > HUGE / 2, math.inf)[:, kept]

    def at(self, tilt: float, t: Tensor, precision: float) -> Tilted:
        """At `tilt` + i `t` (K,), with a radius of about `precision` if rounding allows."""
        tilts = t.new_tensor([tilt])
        start = (0, 0.0) if self._is_solved else self.start(math.hypot(tilt, float(t.max())), precision)
        return self._solved(tilts, t, False) if self._is_solved else self._stepped(tilts, t, False, start)

    def log_envelope(self, tilt: float, t: Tensor) -> Tensor:
        """Upper bounds (S, K) on log |M_s(`tilt` + i u)| for all u from each of `t` (K,) on (lemma 9)."""
        tilts = t.new_tensor([tilt])
        if self._is_solved:
            log, radius, values = self._solved(tilts, t, True)
            bounds = values.abs() + radius
        else:
            log, radius, values = self._stepped(tilts, t, True, self.start(abs(tilt), 0.1))
            bounds = values * (1 + radius) * 1.001
        return (log + bounds.log()).nan_to_num_(math.inf, math.inf)

    @cached_property
    def moment_bound(self) -> tuple[float, float, float]:
        """Lemma 7's kappa, its B(kappa) + B(-kappa) - 2, and its bound on |E G - centre|."""
        edges, rewards = self.edges, self.edges.rewards
        move, rounding = self.increments
        miss = rewards.mean + move
        own = torch.maximum(rewards.variance.sqrt(), rewards.scale * ~rewards.flag("fixed"))
        rate = 0.25 / (float((miss.abs() + own).max()) + rounding + 1e-300)
        for _ in range(40):
            rates = move.new_tensor([rate, -rate])
            logs = log_transform(rewards, rates[None, None], 0 * rates[None, None])[0][0] + move[:, None] * rates
            growth = sum(float(edges.total(column.exp()).max().clamp(min=1)) for column in logs.unbind(1))
            if (growth := growth * math.exp(rate * rounding) - 2 + 1e-9) < 10:
                break
            rate /= 2
        return rate * (1 - self.gamma), growth, (float(edges.total(miss).abs().max()) + rounding) / (1 - self.gamma)

    def start(self, largest: float, precision: float) -> tuple[int, float]:
        """The steps for |z| up to `largest`, and the relative error of the first guess there (lemma 7)."""
        if self.horizon is not None or self.gamma == 0:
            return self.horizon or 1, 0.0
        kappa, growth, drift = self.moment_bound
        if not math.isfinite(growth):
            return 1, math.inf
        low = min(kappa * min(1.0, math.sqrt(precision / growth)) * 0.99, precision / max(drift, 1e-300))
        steps = max(1, math.ceil(math.log(low / largest) / math.log(self.gamma)))
        z = largest * self.gamma**steps
        return steps, z * drift + (z / kappa) ** 2 * growth

    def _from(self, high: float, start: tuple[float, float] | None) -> tuple[int, float]:
        """`start` for upper bounds alone."""
        if start is None:
            return self.start(high, 0.1)
        return math.ceil(math.log(start[0] / high) / math.log(self.gamma)) + 1, start[1]

    def _charge(self, size: Tensor, paid: Tensor) -> Tensor:
        """Lemma 8's rounding of a step at |z| = `size`, whose rewards have |log M| up to `paid`."""
        return ROUNDING * (self.terms + size * self.size + paid * (1 + size * self.scale))

    def _stepped(
        self, tilts: Tensor, t: Tensor, is_envelope: bool, start: tuple[int, float], every: int = 1, records: int = 1
    ) -> Tilted:
        """A step takes a mean under the tilted chances, so no error grows.

        With several `tilts` there is no `t`. Then the logs `every`, 2 `every`, ... steps before the last follow.
        """
        edges, count = self.edges, self.edges.rows
        sizes = torch.hypot(tilts, t.max()) if len(t) and not is_envelope else tilts.abs()
        steps, start_error = start
        steps, kept = max(steps, every * (records - 1) + 1), list[Tensor]()
        guess = torch.nn.functional.pad(self.centre * (self.horizon is None), (0, 1))[:, None] * self.gamma**steps
        logs, phase = guess * tilts, guess * t
        values = torch.ones_like(phase) if is_envelope else wave(phase)
        keys, entry = (edges.source * len(self.laws) + self.pair).unique(return_inverse=True)
        mixing = sorted_sparse(
            keys, edges.prob.new_zeros(len(keys)).index_add_(0, entry, edges.prob), (count, len(self.laws))
        )
        out = values[:count] if is_envelope else torch.view_as_real(values[:count]).flatten(1)
        chances, log_prob = mixing.values(), edges.prob.log()[:, None]
        # A step is quicker if all states share one scale. Raising what underflows leaves an upper bound.
        apart = float(sizes.max() * (self.centre.max() - self.centre.min() + self.centre.abs().max() * edges.has_ends))
        wider = float(sizes.max() ** 2 * (self.spread.max() ** 2 - self.spread.min() ** 2)) / 2
        shares_scale = not len(t) and len(tilts) <= 4 and max(2 * apart, wider / 2) < _LOG_RANGE
        rounding = ROUNDING * (1 + sizes * guess.abs().max())
        discounts = self.gamma ** torch.arange(steps - 1, -1, -1, dtype=F64, device=tilts.device)[:, None, None]
        for part in slices(steps, len(self.laws) * (len(tilts) + len(t)), tile_size(tilts.device) // 2):
            check_time()
            a, b = discounts[part] * tilts, discounts[part] * t
            paid = log_transform(self.laws, a, 0 * a)[0].clamp_(max=HUGE)
            factors = _factors(*log_transform(self.laws, a, b, is_envelope), paid, is_envelope) if len(t) else paid
            seen = logs.new_zeros(len(paid), count, len(tilts))
            for own, factor, record in zip(paid.unbind(), factors.unbind(), seen.unbind()):
                terms = logs.index_select(0, self.target).add_(own)
                if shares_scale:
                    top = torch.stack([column.max() for column in terms.unbind(1)])
                    logs[:count] = mix(mixing, terms.sub_(top).clamp_(min=-_LOG_RANGE).exp_(), record).log_().add_(top)
                    continue
                terms = terms.index_select(0, self.pair).add_(log_prob)
                logs[:count] = record.copy_(log_sums(terms, edges.source, count))
                if len(t):
                    chances.zero_().index_add_(0, entry, terms.sub_(record.index_select(0, edges.source)).exp_()[:, 0])
                    moved = values.index_select(0, self.target).mul_(factor)
                    mix(mixing, moved if is_envelope else torch.view_as_real(moved).flatten(1), out).add_(_FLOOR)
            step = self._charge(discounts[part, 0] * sizes, _largest(paid)) + ROUNDING * _largest(seen)
            rounding += step.sum(0)
            wanted = (steps - 1 - every * k for k in range(records - 1, -1, -1))
            kept += [seen[k - part.start].clone() for k in wanted if part.start <= k < part.stop]
        logs, radius = torch.cat(kept[::-1], 1), (math.log1p(start_error) + rounding).expm1().repeat(count, records)
        return Tilted(logs, radius.masked_fill_(logs > HUGE / 2, math.inf), values[:count])

    def _solved(self, tilts: Tensor, t: Tensor, is_envelope: bool) -> Tilted:
        """Lemma 10: the residual, times a solution that is checked to dominate the inverse."""
        prob, a = self.edges.prob[:, None], tilts[None, None]
        paid = log_transform(self.laws, a, 0 * a)[0]
        weights, rounding = prob * paid[0].exp()[self.pair], self._charge(tilts.abs(), _largest(paid)[0])
        real = self._fixed_point(weights, None)
        reach = self._fixed_point(weights, real)
        slack = reach * (1 - rounding) - self._step(weights, reach, 0.0) * (1 + rounding)
        is_proved = ((slack >= real / 2) & (reach > 0) & (real > 1 / _RANGE) & (real < _RANGE)).all(0)
        values, own = real, weights
        if len(t):
            modulus, phase = (x[0] for x in log_transform(self.laws, a, t[None, None], is_envelope))
            own = prob * torch.polar(modulus.exp(), phase)[self.pair]
            values = self._fixed_point(own, None)
            rounding = self._charge(tilts.abs() if is_envelope else torch.hypot(tilts, t.max()), _largest(paid)[0])
        size = values.abs()
        residual = (self._step(own, values, 1.0) - values).abs() + rounding * (self._step(weights, size, 1.0) + size)
        share = (residual / real).amax(0)
        share = share.max() if len(t) else share
        radius = 2 * share * reach / real + ROUNDING * (1 + real.log().abs())
        return Tilted(real.log(), radius.masked_fill_(~is_proved, math.inf), (values / real)[:, : len(t)])

    def _step(self, weights: Tensor, values: Tensor, at_the_end: float) -> Tensor:
        later = torch.cat([values, torch.full_like(values[:1], at_the_end)])[self.later]
        return torch.zeros_like(values).index_add_(0, self.edges.source, weights * later)

    def _fixed_point(self, weights: Tensor, right: Tensor | None) -> Tensor:
        """x = `right` + W x. By default `right` is what the edges that end weigh."""
        edges, zero = self.edges, weights.new_zeros(self.edges.rows, weights.shape[1])
        right = self._step(weights, zero, 1.0) if right is None else right
        stays, ends = (self.later == edges.source)[:, None], (self.later == edges.rows)[:, None]
        diagonal = 1 - zero.index_add(0, edges.source, weights.masked_fill(~stays, 0))
        moves = weights.masked_fill(stays | ends, 0)
        parts = slices(weights.shape[1], min(edges.rows, ELIMINATED_STATES) ** 2, 8 * tile_size(edges.device))
        found = [solve_each(edges.source, edges.target, moves[:, x], diagonal[:, x], right[:, x], False) for x in parts]
        return torch.cat(found, 1)


def _factors(modulus: Tensor, phase: Tensor, paid: Tensor, is_envelope: bool) -> Tensor:
    """The characteristic functions of the tilted rewards."""
    modulus = modulus.sub_(paid).clamp_(LEAST_LOG, 0).exp_()
    if is_envelope:
        return modulus
    phase.nan_to_num_(0.0, 0.0, 0.0)
    return torch.complex(phase.cos().mul_(modulus), phase.sin_().mul_(modulus))


def _largest(logs: Tensor) -> Tensor:
    """Of the sizes (K, N, J) along N, without those that stand for infinity."""
    sizes = logs.abs()
    return sizes.masked_fill_(logs > HUGE / 2, 0.0).amax(1)
