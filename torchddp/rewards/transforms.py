"""log E exp(z X) at z = a + i b, for the families that have a formula. The table in docs/proofs.md lists them.

A formula gives the log modulus and the phase. Where E exp(a X) does not exist, or is too near its pole to keep its
digits, the log modulus is inf.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .discrete import Binomial, Constant, NegativeBinomial, Poisson
from .family import Family, Reflected
from .half_line import Exponential, Gamma, Uniform
from .real_line import Laplace, Logistic, Normal
from .table import Rewards

Logs = tuple[Tensor, Tensor]
# No formula is used nearer to its pole than this.
_MARGIN = 0.1


def _constant(a: Tensor, b: Tensor) -> Logs:
    return 0 * (a + b), 0 * (a + b)


def _normal(a: Tensor, b: Tensor) -> Logs:
    return (a * a - b * b) / 2, a * b


def _gamma(a: Tensor, b: Tensor, shape: Tensor | float = 1.0) -> Logs:
    modulus = (a * (a - 2) + b * b).log1p() * (shape / -2)
    return modulus.masked_fill_(a > 1 - _MARGIN, math.inf), shape * torch.atan2(b, 1 - a)


def _laplace(a: Tensor, b: Tensor) -> Logs:
    right, left = _gamma(a, b), _gamma(-a, -b)
    return right[0] + left[0], right[1] + left[1]


def _logistic(a: Tensor, b: Tensor) -> Logs:
    x, y = math.pi * a, math.pi * b
    modulus = (torch.hypot(x, y) / torch.hypot(x.sin(), y.sinh())).log()
    phase = torch.atan2(y, x) - torch.atan2(x.cos() * y.tanh(), x.sin())
    return modulus.masked_fill_(a.abs() > 1 - _MARGIN, math.inf), phase


def _expm1(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The real and the imaginary part of exp(a + i b) - 1."""
    return a.expm1() * b.cos() - 2 * (b / 2).sin() ** 2, a.exp() * b.sin()


def _uniform(a: Tensor, b: Tensor) -> Logs:
    # 1 - X has the same law, so only a <= 0 is needed, where nothing overflows.
    real, imaginary = _expm1(-a.abs(), b)
    modulus = (torch.hypot(real, imaginary) / torch.hypot(a, b)).log()
    phase = torch.atan2(imaginary, real) - torch.atan2(b, -a.abs())
    return modulus + a.clamp(min=0), torch.where(a > 0, b - phase, phase)


def _poisson(a: Tensor, b: Tensor, rate: Tensor) -> Logs:
    real, imaginary = _expm1(a, b)
    return rate * real, rate * imaginary


def _coins(a: Tensor, b: Tensor, count: Tensor, chance: Tensor) -> Logs:
    """Of (1 + `chance` (exp(z) - 1))^`count`."""
    real, imaginary = (chance * part for part in _expm1(a, b))
    is_near = (real.abs() < 0.5) & (imaginary.abs() < 0.5)
    near = (real * (2 + real) + imaginary * imaginary).log1p() / 2
    modulus = count * torch.where(is_near, near, torch.hypot(1 + real, imaginary).log())
    return modulus.masked_fill_(1 + chance * a.expm1() < _MARGIN, math.inf), count * torch.atan2(imaginary, 1 + real)


def _negative_binomial(a: Tensor, b: Tensor, count: Tensor, chance: Tensor) -> Logs:
    return _coins(a, b, -count, (chance - 1) / chance)


_FORMULAS: dict[type[Family], Callable[..., Logs]] = {
    Constant: _constant,
    Normal: _normal,
    Exponential: _gamma,
    Gamma: _gamma,
    Laplace: _laplace,
    Logistic: _logistic,
    Uniform: _uniform,
    Poisson: _poisson,
    Binomial: _coins,
    NegativeBinomial: _negative_binomial,
}


def unreflected(family: Family) -> tuple[Family, int]:
    return (family.base, -1) if isinstance(family, Reflected) else (family, 1)


def has_formula(family: Family) -> bool:
    return type(unreflected(family)[0]) in _FORMULAS


def _envelope(family: Family, a: Tensor, b: Tensor, *shape: Tensor) -> Tensor:
    """The largest log modulus from `b` >= 0 on (lemma 9)."""
    formula = _FORMULAS[type(family)]
    if family.discrete:
        return formula(a, 0 * b, *shape)[0]
    if isinstance(family, Uniform):
        first = b.clamp(max=math.pi)
        return formula(a, first)[0] + (torch.hypot(a, first) / torch.hypot(a, b)).log()
    return formula(a, b, *shape)[0]


def log_transform(rewards: Rewards, a: Tensor, b: Tensor, is_envelope: bool = False) -> Logs:
    """Of E laws at `a` and `b`, which broadcast to (K, 1, J): shape (K, E, J). An envelope has no phase."""
    parts = []
    for own, index in rewards.groups:
        (family, sign), loc, scale = unreflected(own), rewards.loc[index, None], rewards.scale[index, None]
        given = sign * scale * a, scale * b, *(column[:, None] for column in rewards.shape_columns(own, index))
        if is_envelope:
            modulus = _envelope(family, *given)
            phase = torch.zeros_like(modulus)
        else:
            modulus, phase = _FORMULAS[type(family)](*given)
            phase = torch.addcmul(loc * b, phase, loc.new_tensor(sign))
        parts.append((index, modulus.add_(loc * a).nan_to_num_(math.inf, math.inf), phase))
    return rewards.of_groups(parts)
