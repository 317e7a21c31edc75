"""Bounds on the mean of a convex function, for laws that are known by their cells."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.limits import LIMITS
from . import compiled

#: The least and the greatest mean over the inner cells, and what the band and the shift let it be off by.
Range = tuple[Tensor, Tensor, Tensor]


class Bands(NamedTuple):
    """R laws in K + 1 cells. Each of the inner ones holds its mean."""

    bounds: Tensor  # (R, K)
    means: Tensor  # (R, K + 1)
    masses: Tensor  # (K + 1,)
    #: A band (K - 1,) around the CDF on the inner cells, and a sideways shift (R, 1).
    band: Tensor
    shift: Tensor

    def range_of(self, convex: Callable[[Tensor], Tensor], share_of_band: float) -> Range:
        """By the inequalities of Jensen and of Edmundson and Madansky. `convex` may add leading axes."""
        inner, mass, widths = self.means[:, 1:-1], self.masses[1:-1], self.bounds.diff(dim=1)
        ends = convex(self.bounds)
        rises = ends.diff(dim=-1)
        share = ((inner - self.bounds[:, :-1]) / widths).nan_to_num_(0.0, 0.0, 0.0)
        least = convex(inner)
        moved = (convex(inner + self.shift) - least).abs_() @ mass
        return least @ mass, (ends[..., :-1] + share * rises) @ mass, share_of_band * (rises.abs() @ self.band) + moved

    def ranges_of_powers(self, offset: Tensor, share_of_band: float) -> list[Range]:
        """Of (x - `offset`)^2 for `offset` (R, 1), of x^4, and of |x|^3 above and below 0."""
        is_large = self.means.numel() >= LIMITS.plain_table_entries / 4
        if is_large and (loop := compiled.loop("bands", "powers", self.means)):
            out = np.empty((4, 3, len(offset)))
            given = self.bounds, self.means, self.masses, self.band * share_of_band, self.shift[:, 0], offset[:, 0]
            loop(*map(compiled.array, given), out)
            found = torch.from_numpy(out).unbind(1)
        else:

            def powers(x: Tensor) -> Tensor:
                cube = x * x * x
                return torch.stack([(x - offset).square(), cube * x, cube.clamp(min=0), (-cube).clamp(min=0)])

            found = self.range_of(powers, share_of_band)
        return list(zip(*found))
