"""A step on CDFs at even knots, along edges of fixed reward: each reads its next state's table by interpolation."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import F64, mix, slices, tile_size
from . import compiled


class Readings:
    """Pair p reads the table of `target`[p] at the places j `stretch` + `shift`[p], and beyond an end at that end.

    The sparse `mixing` (S, P) gives each row's weights of the pairs.
    """

    def __init__(self, mixing: Tensor, target: Tensor, shift: Tensor, stretch: float) -> None:
        self.mixing, self.target, self.shift, self.stretch = mixing, target, shift, stretch

    def __call__(self, table: Tensor, out: Tensor, is_compiled: bool) -> None:
        """Fills `out` with the weighted sums of readings of `table` (S, N), whose rows rise from 0 to 1."""
        spans, rows = (compiled.loop("even_grid", name, table) if is_compiled else None for name in ("spans", "rows"))
        if spans and rows:
            values, sums = compiled.array(table), out.numpy()
            live = np.empty((len(table), 2), np.int64)
            compiled.over_rows(spans, len(table), table.numel() / 16, values, live)
            work = len(self._arrays[1]) * table.shape[1] / 16
            compiled.over_rows(rows, len(table), work, *self._arrays, self.stretch, values, live, sums, is_timed=True)
            return
        size = table.shape[1]
        held = table.new_empty(len(self.target), size)
        places = torch.arange(size, dtype=F64, device=table.device) * self.stretch
        for part in slices(len(self.target), size, tile_size(table.device) // 2):
            place = (places + self.shift[part, None]).clamp_(0, size - 1)
            index = place.long().clamp_(max=size - 2)
            later = table.index_select(0, self.target[part])
            torch.lerp(later.gather(1, index), later[:, 1:].gather(1, index), place.sub_(index), out=held[part])
        mix(self.mixing, held, out)

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        pair = self.mixing.col_indices().long()
        columns = self.mixing.crow_indices().long(), self.target[pair], self.shift[pair], self.mixing.values()
        return [compiled.array(x) for x in columns]
