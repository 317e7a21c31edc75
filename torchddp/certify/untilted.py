"""The series without a tilt, from one pass up the ladder (lemmas 13 and 14 of docs/proofs.md).

At t_k = (2 k + 1) pi / L, the sum of 2 sin(t_k u) / (L t_k) is half the sign of u, for |u| < L. The characteristic
function at those even frequencies is interpolated between rungs, with an error that a high moment bounds. So a high
discount costs a few lanes, where `Series.planned` takes one for each term.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING, block_size, slices
from ..bellman.spectrum.transfer import COMPLEX, Transfer, positions_from
from ..kernels import ladder
from ..laws.base import wave
from ..rewards.transforms import log_transform
from .chernoff import Chernoff
from .series import BLUR, Interval, Series, first_enough, log_rests
from .transform import Transform

# Below this discount a lane for each term is as quick.
_LEAST_GAMMA = 0.8
# The numbers of nodes that an interpolation may have, and the most that they may lie apart in log t.
_ORDERS, _SPACING = (8, 12, 16, 24, 32, 40), 0.03
# The envelope is recorded at this spacing in log t, and so many times in a run.
_ENVELOPE_SPACING, _RUN = 0.1, 8


@dataclass(frozen=True)
class Untilted(Series):
    """`values` are the characteristic function at the t_k."""

    #: Of -Y.
    opposite: Chernoff
    #: The mean of Y is within this of `centre`.
    drift: float

    def _points(self) -> tuple[Tensor, Tensor]:
        t = _frequencies(self.values.shape[1], self.period, self.log.device)
        return torch.complex(t * 0, t), torch.full_like(t, 2 / self.period)

    def _sum(self, y: Tensor, power: int) -> Tensor:
        return super()._sum(y, power) + (0.0, 0.5, (self.centre - y) / 2 + self.period / 4)[power]

    def _outside(self, y: Tensor, power: int) -> tuple[Tensor, Tensor]:
        """Bounds on the function from L above y, and on its mirror image from L below."""
        reach = self.period * (1 - 2 * BLUR)
        above, below = self.chernoff.exponents(y + reach, power), self.opposite.exponents(reach - y, power)
        return above.amin(2).exp(), below.amin(2).exp()

    def tail(self, y: Tensor) -> Interval:
        total, error, (above, below) = self._sum(y, 1), self._error(y, 1) + ROUNDING, self._outside(y, 1)
        low = torch.fmax(total - error - below, 1 - ROUNDING - self.opposite.exponents(-y, 1).amin(2).exp())
        high = torch.fmin(total + error + above, self.chernoff.exponents(y, 1).amin(2).exp())
        return low.nan_to_num(0.0).clamp(0, 1), high.nan_to_num(1.0).clamp(0, 1)

    def stop_loss(self, y: Tensor) -> Interval:
        total, (above, below) = self._sum(y, 2), self._outside(y, 2)
        error = self._error(y, 2) + self.drift / 2 + ROUNDING * (self.period + y.abs() + self.centre.abs())
        return total - error, total + error + above + below


def untilted(transform: Transform, chernoff: dict[int, Chernoff], rows: Tensor, goal: float) -> dict[int, Series]:
    """For each sign, the series of all states, which aims at `goal` for `rows`. Empty where it would not pay."""
    if transform.horizon is not None or not _LEAST_GAMMA <= transform.gamma < 1:
        return {}
    below, above = (side.rows(rows).quantile(rows.new_full((1, 1), goal, dtype=F64)) for side in chernoff.values())
    period = float((below + above).max())
    if not 0 < period < math.inf:
        return {}
    transfer, rung = Transfer(transform.edges, 1.0), -math.log(transform.gamma)
    reached, log_rest = _rests(transform, transfer, rows, period, goal)
    if (last := first_enough(log_rest[rows, :, 0].exp(), 1.0, goal)) is None:
        return {}
    t = _frequencies(math.ceil(float(reached[last]) * period / (2 * math.pi) + 0.5), period, rows.device)
    orders = t.new_tensor(_ORDERS)
    moments = _log_moments(transform, chernoff, orders)
    # Between n even nodes that lie d apart, the error is about (d / 2)^n times the n-th moment.
    apart = 2 * ((math.log(goal) - moments[rows].amax(0)) / orders).exp()
    best = int(apart.argmax())
    spacing = min(_SPACING, float(apart[best] / t[-1]))
    if not spacing * len(t) > rung:
        return {}
    lanes, stride = math.ceil(rung / spacing), max(1, int(spacing / rung))
    fixed, lane = transform.work(2 * float(t[-1]), goal)
    if lanes * lane + fixed / 10 > LIMITS.series_work:
        return {}
    values, radius = _interpolated(transform, transfer, t, (lanes, stride), _ORDERS[best], moments[:, best], goal)
    centre, spread, drift = transform.centre[:, None], transform.spread[:, None], transform.moment_bound[2]
    return {
        sign: Untilted(
            0.0,
            period,
            centre * 0,
            radius,
            own,
            log_rest[:, last],
            chernoff[sign],
            sign * centre,
            spread,
            chernoff[-sign],
            drift,
        )
        for sign, own in ((1, values), (-1, values.conj().resolve_conj()))
    }


def _frequencies(count: int, period: float, device: torch.device) -> Tensor:
    return (2 * torch.arange(count, dtype=F64, device=device) + 1) * (math.pi / period)


def _rests(transform: Transform, transfer: Transfer, rows: Tensor, period: float, goal: float) -> tuple[Tensor, Tensor]:
    """Frequencies (K,), and `log_rests` (S, K, 2) beyond them. The envelope climbs the ladder from 1 (lemma 9)."""

    def logs(positions: Tensor) -> ladder.Logs:
        t = positions.exp()[:, None]
        return ladder.Logs(*log_transform(transfer.laws, t * 0 + 1e-100 / period, t, is_envelope=True))

    rung, device = -math.log(transform.gamma), rows.device
    stride, first = max(1, round(_ENVELOPE_SPACING / rung)), math.log(math.pi / period)
    bound, found = torch.ones(transfer.size, 1, dtype=COMPLEX, device=device), list[Tensor]()
    while len(found) * _RUN * stride * rung < math.log(2 * LIMITS.series_terms):
        positions = first + positions_from(len(found) * _RUN * stride + 1, _RUN * stride, rung, device)
        # The compiled loop keeps the digits of a factor only beside 1.
        run = ladder.climb(transfer.links, bound, positions[:, None], logs, stride, False)
        bound[: transfer.states] = run[-1]
        found.append(run.real[:, :, 0].T)
        if float(found[-1][rows, -1].max()) < goal / 100:
            break
    t = (first + positions_from(1, len(found) * _RUN, stride * rung, device)).exp() * (1 + 1e-9)
    return t, log_rests((torch.cat(found, 1) * 1.001).log(), t, BLUR * period)


def _log_moments(transform: Transform, chernoff: dict[int, Chernoff], orders: Tensor) -> Tensor:
    """The logs (S, N) of bounds on E |G - centre|^n, since u^n <= (n / (e l))^n exp(l u) for u >= 0."""
    sides = []
    for sign, side in chernoff.items():
        logs = side.exponents(sign * transform.centre[:, None], 1)
        sides.append((logs + orders[:, None] * ((orders[:, None] / side.tilts).log() - 1)).amin(2))
    return torch.logaddexp(*sides)


def _interpolated(
    transform: Transform, transfer: Transfer, t: Tensor, shape: tuple[int, int], order: int, moment: Tensor, goal: float
) -> tuple[Tensor, Tensor]:
    """The function (S, K) at `t` and its error, from a ladder with the `shape` of lanes and stride (lemma 14)."""
    (lanes, stride), rung, device, centre = shape, -math.log(transform.gamma), t.device, transform.centre[:, None]
    spacing = rung * stride / lanes
    first = math.log(float(t[0])) - (order / 2 + 1) * spacing
    records = math.ceil((math.log(float(t[-1])) - first + (order / 2 + 1) * spacing) / (spacing * lanes)) + 1
    positions = first + positions_from(0, records * lanes, spacing, device).view(records, lanes)
    nodes = positions.exp().flatten()
    index = torch.searchsorted(nodes, t)[:, None] + torch.arange(-order // 2, order // 2, device=device)
    near, is_own = nodes[index], torch.eye(order, dtype=torch.bool, device=device)
    weights = ((t[:, None] - near)[:, None] / (near[:, :, None] - near[:, None])).masked_fill_(is_own, 1.0).prod(2)
    table = t.new_zeros(len(t), len(nodes)).scatter_(1, index, weights)

    steps, start_error = transform.start(float(nodes[lanes - 1]), goal / 10)
    transfer.expect(steps + records * stride, lanes)
    phi = wave(centre * (positions[0] - steps * rung).exp())
    phi, sums = transfer.up_to(phi, positions[0], rung, steps), t.new_zeros(len(t), 2 * len(centre))
    below = positions_from(0, stride, rung, device).flip(0)[:, None]
    for part in [
        slice(0, 1),
        *(slice(x.start + 1, x.stop + 1) for x in slices(records - 1, phi.numel(), block_size(device))),
    ]:
        run = transfer.run(phi, positions[part, None] - below) if part.start else phi[None]
        phi, own = run[-1], slice(part.start * lanes, part.stop * lanes)
        centred = run.transpose(1, 2).flatten(0, 1) * wave(-nodes[own, None] * centre.T)
        sums.addmm_(table[:, own], torch.view_as_real(centred).flatten(1))
    values = torch.view_as_complex(sums.view(len(t), -1, 2)).T * wave(centre * t)

    # A position is rounded, and so a frequency by this many times as much.
    top, turns = near[:, -1], 1 + float(positions.abs().max() + steps * rung) / 16
    count = steps + records * stride
    rounding = ROUNDING * (count * transform.terms + turns * top * transform.size * (1 + 1 / rung))
    known = (
        start_error
        + rounding.expm1()
        + ROUNDING * (order + turns * top * (centre.abs() + moment[:, None].div(order).exp()))
    )
    missed = (t[:, None] - near).abs().log().sum(1) - math.lgamma(order + 1)
    return values, 1.001 * (known * weights.abs().sum(1) + (moment[:, None] + missed).exp())
