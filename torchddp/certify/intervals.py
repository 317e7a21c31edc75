"""Intervals that hold the true mean, CVaR, quantile or CDF."""

import math
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction

import torch
from torch import Tensor

from .._core.limits import LIMITS
from .._core.tensors import F64, ROUNDING, block_size, positive_number, slices
from .._core.threads import threads_for
from .._core.warnings import warn
from ..laws.base import read
from ..laws.distribution import cumulative, integrated_quantile, mass_below, quantiles, rows_last
from ..laws.spacing import ACCURACY
from ..model import linear
from ..strategies.kinds import common_unit, on_lattice
from .certificate import Certificate, amplified, carry
from .inverted import Query
from .reference import certificate, listed_certificate, refined
from .residual import Gaps
from .solved import Solved
from .stop_loss import kernel_error, particle_stop_loss
from .sums import Interval

#: From sorted particles (B, M), their gaps (B, 1), the true returns' support and values (B, N): the ends (B, N).
Reader = Callable[[Tensor, Tensor, Gaps, tuple[float, float], Tensor], Interval]
# Secants of a convex function bound its slope (lemma 4). So many are tried, each this much shorter than the last.
_SECANTS, _RATIO = 72, 2**-0.5
# Without width=, no series is summed for a longer memory, and a listed law is this narrow for its size.
_LONG_MEMORY, _LISTED = 2500, 1e-8
# Under a longer horizon the certificate takes longer than a blurred series, and comes after it.
_SHORT_HORIZON, _SMALL_HORIZON_WORK = 32, 5000
# Rewards are multiples of a unit only to 1e-15 of themselves.
_MOST_CELLS = 1e9
_NO_MEAN = "the rewards' tails are too heavy for a mean; use quantile_interval() or cdf_interval()"


def mean_interval(solved: Solved) -> Interval:
    """From the linear recursion for the mean, and its defect."""
    steps = solved.meant_steps
    edges = solved.endless_edges if steps is None else solved.edges
    reward, error = edges.rewards.mean.nan_to_num(0.0, 0.0, 0.0), kernel_error(edges.rewards)
    paid, onward = edges.total(reward), edges.prob * edges.discount
    unknown = edges.total(error.masked_fill(~edges.rewards.mean.isfinite(), math.inf))

    def rounding(later: Tensor) -> Tensor:
        return ROUNDING * edges.total(reward.abs() + edges.discount * later.abs()[edges.target])

    if steps is None:
        mean = linear.solve(edges, onward, paid)
        margin = amplified(edges, (paid + carry(edges, mean) - mean).abs() + rounding(mean) + unknown)
    else:
        mean, margin = paid * 0 if solved.final is None else solved.final.moments()[:, 0], torch.zeros_like(paid)
        for _ in range(steps):
            mean, margin = paid + carry(edges, mean), rounding(mean) + unknown + carry(edges, margin)
    return (mean - margin)[solved.shown], (mean + margin)[solved.shown]


def _cvar(atoms: Tensor, probs: Tensor, gaps: Gaps, support: tuple[float, float], alpha: Tensor) -> Interval:
    """Lemmas 3 and 5."""
    centre, level = quantiles(atoms, probs, alpha[:, :1]), gaps.level
    atoms, (lowest, highest) = atoms - centre, (end - centre for end in support)

    def sums(levels: Tensor) -> Tensor:
        """With the quantile function continued by the ends of the support."""
        outside = torch.where(levels < 0, levels * lowest, torch.where(levels > 1, (levels - 1) * highest, 0.0))
        return integrated_quantile(atoms, probs, levels.clamp(0, 1)) + outside

    low = torch.fmax(sums(alpha) - gaps.above, sums(alpha - level) - sums(-level) - alpha * gaps.shift)
    high = torch.fmin(sums(alpha) + gaps.below, sums(alpha + level) - sums(level) + alpha * gaps.shift)
    return low / alpha + centre, high / alpha + centre


def _upper_cvar(atoms: Tensor, probs: Tensor, gaps: Gaps, support: tuple[float, float], alpha: Tensor) -> Interval:
    # The transform from above differs from that from below by the mean, whose error is within the same band.
    band = gaps.above + gaps.below
    low, high = _cvar(
        -atoms.flip(1), probs.flip(1), gaps._replace(above=band, below=band), (-support[1], -support[0]), alpha
    )
    return -high, -low


def _quantile(atoms: Tensor, probs: Tensor, gaps: Gaps, support: tuple[float, float], alpha: Tensor) -> Interval:
    low, high = torch.full_like(alpha, -math.inf), torch.full_like(alpha, math.inf)
    for level, shift in ((gaps.level, gaps.shift), (gaps.kolmogorov, 0.0)):
        under, over = alpha - level - 1e-12, alpha + level + 2e-12
        low = torch.where(under > 0, low.maximum(quantiles(atoms, probs, under.clamp(0, 1)) - shift), low)
        high = torch.where(over < 1, high.minimum(quantiles(atoms, probs, over.clamp(0, 1)) + shift), high)
    centre = quantiles(atoms, probs, alpha[:, :1])
    atoms, shares = atoms - centre, _RATIO ** torch.arange(_SECANTS, dtype=F64, device=atoms.device)
    here = integrated_quantile(atoms, probs, alpha)[:, :, None]
    band = (gaps.above + gaps.below + ROUNDING * (atoms.abs() * probs).sum(1, keepdim=True))[:, :, None]

    def secants(reach: Tensor) -> Tensor:
        there = (alpha[:, :, None] + reach[:, :, None] * shares).clamp_(0, 1)
        rise = integrated_quantile(atoms, probs, there.flatten(1)).view_as(there) - here + band
        return torch.where(there != alpha[:, :, None], rise / (there - alpha[:, :, None]), math.nan)

    low = torch.maximum(low, secants(-alpha).nan_to_num_(-math.inf, neginf=-math.inf).amax(2) + centre)
    high = torch.minimum(high, secants(1 - alpha).nan_to_num_(math.inf, math.inf).amin(2) + centre)
    return low.clamp_(min=support[0]), high.clamp_(max=support[1])


def _cdf(atoms: Tensor, probs: Tensor, gaps: Gaps, support: tuple[float, float], x: Tensor) -> Interval:
    low = mass_below(atoms, probs, x - gaps.shift) - gaps.level
    high = mass_below(atoms, probs, x + gaps.shift) + gaps.level
    own = mass_below(atoms, probs, x)
    low, high = low.maximum(own - gaps.kolmogorov), high.minimum(own + gaps.kolmogorov)
    shares = _RATIO ** torch.arange(_SECANTS, dtype=F64, device=atoms.device)
    here, level = (
        particle_stop_loss(atoms, probs, x)[:, :, None],
        own.nan_to_num(0.0)[:, :, None],
    )
    sums, band = cumulative(probs), (gaps.above + gaps.below)[:, :, None]

    def secants(levels: Tensor, sign: int) -> Tensor:
        there = atoms.gather(1, torch.searchsorted(sums, levels.flatten(1)).sub_(1).clamp_(0, atoms.shape[1] - 1))
        value, run = particle_stop_loss(atoms, probs, there).view_as(levels), there.view_as(levels) - x[:, :, None]
        slope = (value - here + band + 10 * ROUNDING * (value + here)) / run
        return torch.where(run * sign > 0, slope, math.nan).nan_to_num_(sign, sign, sign)

    low = torch.maximum(low, secants(level * (1 - shares), -1).amax(2))
    high = torch.minimum(high, secants(level + (1 - level) * shares, 1).amin(2))
    is_below, is_above = (x < support[0]) | (x == -math.inf), x >= support[1]
    low, high = (end.clamp_(0, 1).masked_fill_(is_below, 0.0).masked_fill_(is_above, 1.0) for end in (low, high))
    return low, high


def support_of(solved: Solved) -> tuple[float, float]:
    low, high = solved.support()
    return low - 1e-9 * abs(low), high + 1e-9 * abs(high)


def _read(solved: Solved, proof: Certificate, reader: Reader, rows: Tensor, values: Tensor) -> Interval:
    support, parts = support_of(solved), []
    for part in slices(len(rows), proof.particles.size + _SECANTS * values.shape[1], block_size(solved.device)):
        own, gaps = proof.particles[rows[part]], Gaps(*(gap[rows[part], None] for gap in proof.gaps))
        parts.append(torch.stack(reader(own.atoms.contiguous(), own.probs, gaps, support, values[part].contiguous())))
    exact = (values >= 0).to(F64) if reader is _cdf else torch.zeros_like(values)
    low, high = torch.where(solved.idle[rows, None], exact, torch.cat(parts, 1))
    return low, high


def cdf_band(solved: Solved, rows: Tensor, x: Tensor) -> Interval:
    """For some `rows` only, at `x` (R, N)."""
    return _interval(solved, "cdf", rows, x.to(F64), math.inf)


def _guess(solved: Solved, kind: str, rows: Tensor, values: Tensor) -> Tensor | None:
    """The solution's own quantiles, if it is known to be near the truth."""
    if kind == "cdf" or not solved.is_met or solved.steps != solved.meant_steps:
        return None
    levels = (1 - values if kind == "upper cvar" else values).contiguous()
    return read(solved.solution, lambda part, own: part.quantiles(own), levels, rows=rows)


def _unit(solved: Solved) -> Fraction | None:
    """What every return is a multiple of, if the rounding of the rewards cannot add up to a part of that."""
    edges = solved.edges
    if edges.gamma < 1 or not edges.is_discrete or solved.final is not None:
        return None
    if (laws := edges.rewards.distinct[1]).listed_size > LIMITS.lattice_outcomes:
        return None
    unit = common_unit(outcomes := laws.listed()[2].loc)
    return unit if unit and float(outcomes.abs().max()) * (solved.meant_steps or 1) < _MOST_CELLS * unit else None


def _is_in_an_atom(solved: Solved, query: Query) -> bool:
    """True if a small model's level lies in an atom, where a certificate is far narrower than any blur."""
    if query.guess is None or (solved.meant_steps or 0) * len(solved.edges) > _SMALL_HORIZON_WORK:
        return False
    beside = [_guess(solved, query.kind, query.rows, (query.values + x).clamp(0, 1)) for x in (-ACCURACY, ACCURACY)]
    is_live = ~solved.idle[query.rows, None]
    return any(x is not None and bool(((x == query.guess) & is_live).any()) for x in beside)


def _by_series(solved: Solved, query: Query, is_blurred: bool) -> bool:
    """Narrows it, and says whether no other proof need follow."""
    inverted = solved.inverted
    if inverted is None or (inverted.model.memory > _LONG_MEMORY and query.asked is None):
        return False
    inverted.has_run = True
    with threads_for(0), torch.no_grad():
        return inverted.blur(query) if is_blurred else inverted.sharpen(query)


def interval(solved: Solved, kind: str, value: Tensor, width: float | None, labels: Sequence[Hashable]) -> Interval:
    """Of "cvar", "upper cvar", "quantile" or "cdf" at `value`, refined until it is at most `width` wide."""
    values, restore = rows_last(value.detach().to(F64), solved.shown.shape)
    if not values.numel():
        return restore(values), restore(values)
    wanted = math.inf if width is None else positive_number(width, "width")
    low, high = _interval(solved, kind, solved.shown, values, wanted)
    reason = _NO_MEAN if "cvar" in kind else "the level lies beyond what can be proved; pass width= to refine the proof"
    report(low, high, wanted, labels, reason)
    return restore(low), restore(high)


def _interval(solved: Solved, kind: str, rows: Tensor, values: Tensor, width: float) -> Interval:
    """Each kind of proof narrows what the cheaper ones before it left too wide."""
    reader = {"cvar": _cvar, "upper cvar": _upper_cvar, "quantile": _quantile, "cdf": _cdf}[kind]
    unit, steps, (lowest, highest) = _unit(solved), solved.meant_steps, support_of(solved)
    if unit and kind == "cdf":  # no outcome lies between two multiples of the unit
        cells = values / float(unit)
        cells = (cells + (ROUNDING * cells.abs()).clamp_(max=1e-3)).floor_() + 0.5
        values = torch.where(cells.abs() < _MOST_CELLS**1.3, on_lattice(cells, unit), values)
    exact, is_idle = (values >= 0).to(F64) * (kind == "cdf"), solved.idle[rows, None]
    outer = ((values >= highest).to(F64), (values >= lowest).to(F64)) if kind == "cdf" else (lowest, highest)
    least, most = (torch.where(is_idle, exact, end) for end in outer)
    asked = width if width < math.inf else None
    query = Query(kind, rows, values, least, most, asked, _guess(solved, kind, rows, values), float(unit or 0))

    def ends(proof: Certificate | None) -> Interval:
        low, high = query.low, query.high
        if proof is not None:
            found = _read(solved, proof, reader, rows, values)
            low, high = low.maximum(found[0]), high.minimum(found[1])
        if unit and kind == "quantile":
            low, high = (low / float(unit) - 1e-6).ceil(), (high / float(unit) + 1e-6).floor()
            return on_lattice(low, unit), on_lattice(high, unit)
        return low, high

    def excess(proof: Certificate) -> float:
        low, high = ends(proof)
        return (float((high - low).nan_to_num(0.0, 0.0).max()) / width) ** (0.5 if "cvar" in kind else 1)

    if (listed := listed_certificate(solved)) is not None:
        query.low, query.high = ends(listed)
        size = 1.0 if kind == "cdf" else torch.minimum(query.low.abs(), query.high.abs()).nan_to_num(0.0, 0.0)
        if bool((query.width <= (asked or _LISTED * size)).all()):
            return ends(None)
    if _by_series(solved, query, is_blurred=False):
        return ends(None)
    if steps is None or steps <= _SHORT_HORIZON or steps in solved.certificates or _is_in_an_atom(solved, query):
        query.low, query.high = ends(certificate(solved, steps))
    if _by_series(solved, query, is_blurred=True):
        return ends(None)
    return ends(certificate(solved, steps) if asked is None else refined(solved, steps, excess))


def report(low: Tensor, high: Tensor, width: float, labels: Sequence[Hashable], reason: str = _NO_MEAN) -> None:
    """Warn of intervals (S, N) that are infinite, or wider than `width`."""
    widths = (high - low).nan_to_num(0.0, math.inf).amax(1) if low.numel() else low.new_zeros(1)
    state = int(widths.argmax())
    if (widest := float(widths[state])) == math.inf:
        warn(f"the interval of state {labels[state]!r} is infinite: {reason}")
    elif widest > width:
        warn(
            f"width={width:g} was not reached: the interval of state {labels[state]!r} is "
            f"{widest:.3g} wide, and a finer "
            "proof would take too long or gain nothing. It still holds the true value"
        )
