"""Families that call out: to SciPy, or to the user's own object."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from .._core.tensors import CPU, F64, brief, slices, tile_size, to_tensor
from .family import Family
from .special import on_host


@dataclass(unsafe_hash=True)
class SciPyFamily(Family):
    """A SciPy distribution with no twin here. Every call goes through NumPy on the host."""

    generator: Any

    def __post_init__(self) -> None:
        self.name, self.arity = f"scipy {self.generator.name}", self.generator.numargs
        self.continuous = isinstance(self.generator, scipy.stats.rv_continuous)
        self.traceable, self.splined, self.blend_width, self.cost = False, self.continuous, 0.0, 8.0
        self.has_far_quantiles = self._has_formula("_ppf")

    def _has_formula(self, method: str) -> bool:
        """True unless the law leaves `method` to SciPy's own search or quadrature."""
        generic = scipy.stats.rv_continuous if self.continuous else scipy.stats.rv_discrete
        return getattr(type(self.generator), method) is not getattr(generic, method)

    def _call(self, method: str, x: Tensor, shape: tuple[Tensor, ...]) -> Tensor:
        def call(*arguments: np.ndarray) -> np.ndarray:
            *shapes, values = np.broadcast_arrays(*arguments)  # some of SciPy's laws only work on flat arrays
            return getattr(self.generator, method)(values.ravel(), *map(np.ravel, shapes)).reshape(values.shape)

        out = on_host(call, *shape, x)
        if bool((out.isnan() & ~x.isnan()).any()):
            raise ValueError(f"SciPy's {self.generator.name}.{method} gave NaN; check the law's parameters")
        return out

    def _whole(self, x: Tensor) -> Tensor:
        """Some of SciPy's discrete CDFs are wrong between whole numbers."""
        return x if self.continuous else x.floor()

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self._call("cdf", self._whole(x), shape)

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self._call("sf", self._whole(x), shape)

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        # A discrete ppf(0) is one below the support.
        return self._call("ppf", u, shape) + (0 if self.continuous else u == 0)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self._call("isf", u, shape) + (0 if self.continuous else u == 1)

    def pdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self._call("pdf", x, shape) if self.continuous else torch.zeros_like(x)

    def mean(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self._moment("mean", 1, super().mean, like, shape)

    def variance(self, like: Tensor, *shape: Tensor) -> Tensor | float:
        return self._moment("var", 2, super().variance, like, shape)

    def _moment(
        self, name: str, order: int, ours: Callable[..., Tensor | float], like: Tensor, shape: tuple[Tensor, ...]
    ) -> Tensor:
        """SciPy's, unless it has none, or would integrate a tail that its quadrature may not reach the end of."""
        power = torch.minimum(*(like + side for side in self.tails(like, *shape)))
        is_integrated = not (self._has_formula("_stats") or self._has_formula("_munp"))
        if self.continuous and is_integrated and (self.has_far_quantiles or bool(power.isfinite().any())):
            return like + ours(like, *shape)
        found = on_host(lambda *args: getattr(self.generator, name)(*args[:-1]), *shape, like)
        is_missing = ~found.isfinite() & (power > order)
        return torch.where(is_missing, like + ours(like, *shape), found) if bool(is_missing.any()) else found

    def describe(self) -> dict[str, Any] | None:
        name = self.generator.name
        return {"name": "scipy", "scipy": name} if getattr(scipy.stats, name, None) is self.generator else None


def _devices_of(source: object, depth: int = 3) -> list[torch.device]:
    """Of the tensors that an object holds, also within its parts."""
    if isinstance(source, Tensor):
        return [source.device]
    held = source if isinstance(source, list | tuple | dict) else getattr(source, "__dict__", ())
    parts = list(held.values() if isinstance(held, dict) else held if isinstance(held, list | tuple) else ())[:64]
    found = [device for part in parts if depth for device in _devices_of(part, depth - 1)]
    return sorted(found, key=lambda device: device.type == "cpu")


class BlackBox(Family):
    """Any object with `cdf` and `icdf`, and perhaps `sf` and `isf`. Shape: the flat index into the object's batch."""

    arity = 1
    continuous = exact_moments = traceable = False
    blend_width = 0.0
    cost = 8.0

    def __init__(self, source: Any, is_continuous: bool = False) -> None:
        self.continuous = self.splined = is_continuous
        self.source, self.name = source, type(source).__name__
        self.device, self.form = CPU, "tensor"
        self.batch_shape = self._probe()
        self.size = math.prod(self.batch_shape)
        self._sf_name, self._isf_name = (self._offered(names) for names in (("sf", "ccdf"), ("isf", "iccdf")))
        self.detail = max(1, 64 // self.size**2)  # it may have atoms, which only many nodes resolve
        self.low, self.high = self._end(0.0, -math.inf), self._end(1.0, math.inf)
        levels = torch.tensor([0.1, 0.5, 0.9], dtype=F64, device=self.device)[:, None].expand(3, self.size)
        points = self._ask("icdf", levels)
        nudged = torch.minimum(points + 1e-6 * (points.abs() + points[-1] - points[0]), self.high)
        if not bool((points.diff(dim=0) >= 0).all() & (self._ask("cdf", nudged) >= levels - 1e-3).all()):
            raise ValueError(f"{self.name}: icdf must increase and cdf(icdf(u)) must reach u; check both methods")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlackBox) and other.source is self.source

    def __hash__(self) -> int:
        return id(self.source)

    def _raw(self, method: str, x: Tensor) -> Any:
        function = getattr(self.source, method)
        if self.form == "tensor":
            return function(x)
        with np.errstate(all="ignore"):
            return function(x.numpy()) if self.form == "array" else np.vectorize(function, otypes=[float])(x.numpy())

    def _probe(self) -> tuple[int, ...]:
        """Find out what the object's methods accept, and its batch shape."""
        failure: Exception | None = None
        # Its parameters may lie anywhere: in attributes, in a module, in a closure. So each device is tried.
        devices = dict.fromkeys(
            [*_devices_of(self.source), CPU, *(torch.device("cuda", i) for i in range(torch.cuda.device_count()))]
        )
        forms = [] if type(self.source).__module__.startswith("scipy") else [("tensor", device) for device in devices]
        for self.form, self.device in [*forms, ("array", CPU), ("scalar", CPU)]:
            try:
                with torch.enable_grad():
                    median = self._raw("icdf", torch.tensor(0.5, dtype=F64, device=self.device))
                shape = tuple(np.shape(median))
                levels = torch.full((2, 3, *shape), 0.5, dtype=F64, device=self.device)
                with torch.no_grad():
                    out = self._raw("cdf", to_tensor(self._raw("icdf", levels), "icdf", self.device))
                if np.shape(out) != levels.shape:
                    raise ValueError("cdf and icdf must work elementwise")
            except Exception as error:  # the user's code may fail in any way on the wrong kind of argument
                failure = failure or error
                continue
            self.requires_grad = isinstance(median, Tensor) and median.requires_grad
            return shape
        raise ValueError(f"cannot use {brief(self.source)} as a law: its cdf or icdf fails with {failure!r}")

    def _ask(self, method: str, x: Tensor) -> Tensor:
        """The object's answer for `x` (n, batch size)."""
        with torch.no_grad():
            out = to_tensor(self._raw(method, x.reshape(len(x), *self.batch_shape)), method, self.device)
        if bool(out.isnan().any()):
            raise ValueError(f"{self.name}.{method} gave NaN; it must be defined over the law's whole support")
        return out.reshape(x.shape)

    def _offered(self, names: tuple[str, ...]) -> str | None:
        """The first of these methods of the upper tail that the object has, if it agrees with `icdf` at a quartile."""
        level = torch.full((1, self.size), 0.25, dtype=F64, device=self.device)
        for name in (name for name in names if hasattr(self.source, name)):
            with contextlib.suppress(Exception):  # the name may mean something else
                point = self._ask("icdf", 1 - level)
                given, right = (level, point) if name.startswith("i") else (point, 1 - self._ask("cdf", point))
                if torch.allclose(self._ask(name, given), right):
                    return name
        return None

    def _end(self, level: float, default: float) -> Tensor:
        """An end of the support, if `icdf` tells it, so that `cdf` is never asked outside."""
        levels = torch.full((1, self.size), level, dtype=F64, device=self.device)
        # A torch distribution declares its support, and refuses values outside it.
        with contextlib.suppress(NotImplementedError, AttributeError):
            bound = getattr(self.source.support, "upper_bound" if level else "lower_bound")
            return to_tensor(bound, "support", self.device).detach().expand(self.batch_shape).reshape(1, -1)
        try:
            end, near = self._ask("icdf", levels), self._ask("icdf", levels.clamp(1e-12, 1 - 1e-12))
        except Exception:  # many quantile functions refuse 0 and 1
            return torch.full_like(levels, default)
        return torch.where((end - near) * math.copysign(1, default) >= 0, end, default)

    def _cdf_table(self, x: Tensor) -> Tensor:
        inside = x.clamp(self.low, self.high).clamp(-1e300, 1e300)
        values = self._ask("cdf", inside)
        if bool(((values < -1e-6) | (values > 1 + 1e-6)).any()):
            raise ValueError(f"{self.name}.cdf gave a value outside [0, 1]; it must be right on the whole real line")
        return torch.where(x < self.low, 0.0, torch.where(x >= self.high, 1.0, values.clamp(0, 1)))

    def _sf_table(self, x: Tensor) -> Tensor:
        values = self._ask(str(self._sf_name), x.clamp(self.low, self.high).clamp(-1e300, 1e300))
        return torch.where(x < self.low, 1.0, torch.where(x >= self.high, 0.0, values.clamp(0, 1)))

    def _quantile_table(self, method: str, u: Tensor) -> Tensor:
        """Below the rounding of 1, a level is asked for only if the object gives a number for it."""
        values = self._ask(method, u.clamp(1e-16, 1 - 2e-16))
        if bool(((u > 0) & (u < 1e-16)).any()):
            with contextlib.suppress(Exception):
                far = self._ask(method, u.clamp(1e-300, 1 - 2e-16))
                values = torch.where(far.isfinite(), far, values)
        first, last = (self.low, self.high) if method == "icdf" else (self.high, self.low)
        return torch.where(u <= 0, first, torch.where(u >= 1, last, values.clamp(self.low, self.high)))

    def _spread(self, table: Any, x: Tensor, member: Tensor) -> Tensor:
        """The object answers for its whole batch at once, so give each value to all members and keep one answer."""
        flat = x.detach().to(self.device, F64).reshape(-1, 1)
        if self.size == 1:
            return table(flat).reshape(x.shape).to(x)
        members = member.detach().expand_as(x).to(self.device).reshape(-1, 1).long()
        parts = [
            table(flat[part].expand(-1, self.size)).gather(1, members[part])
            for part in slices(len(flat), self.size, tile_size(self.device))
        ]
        return torch.cat(parts).reshape(x.shape).to(x)

    def cdf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self._spread(self._cdf_table, x, shape[0])

    def icdf(self, u: Tensor, *shape: Tensor) -> Tensor:
        return self._spread(partial(self._quantile_table, "icdf"), u, shape[0])

    def sf(self, x: Tensor, *shape: Tensor) -> Tensor:
        return self._spread(self._sf_table, x, shape[0]) if self._sf_name else super().sf(x, *shape)

    def isf(self, u: Tensor, *shape: Tensor) -> Tensor:
        if self._isf_name is None:
            return super().isf(u, *shape)
        return self._spread(partial(self._quantile_table, self._isf_name), u, shape[0])

    def describe(self) -> dict[str, Any] | None:
        return None
