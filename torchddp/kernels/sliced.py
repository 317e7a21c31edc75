"""Sparse matrices for loops that take eight rows at once: the sliced ELLPACK format of Monakov and others (2010)."""

import numpy as np
from torch import Tensor

from . import compiled
from .compiled import WIDTH, whole_vectors


def by_rows(matrix: Tensor) -> list[np.ndarray]:
    """The starts, columns and values of a CSR `matrix`."""
    starts, columns = (compiled.array(x).astype(np.uint32) for x in (matrix.crow_indices(), matrix.col_indices()))
    return [starts, columns, compiled.array(matrix.values())]


def by_slices(matrix: Tensor, spare: int) -> list[np.ndarray]:
    """The same for slices of `WIDTH` rows: the first entry of each row, then the second, and so on.

    Short rows are filled up with zeros in the column `spare`.
    """
    own = compiled.array(matrix.crow_indices()).astype(np.int64)
    degrees = np.zeros(whole_vectors(len(own) - 1), np.int64)
    degrees[: len(own) - 1] = np.diff(own)
    starts = np.append(0, np.maximum.reduce(degrees.reshape(-1, WIDTH).T.copy()).cumsum() * WIDTH)
    firsts = (starts[:-1, None] + np.arange(WIDTH)).reshape(-1)[: len(own) - 1]
    places = np.repeat(firsts - WIDTH * own[:-1], degrees[: len(own) - 1]) + np.arange(0, WIDTH * own[-1], WIDTH)
    columns, values = np.full(starts[-1], spare, np.uint32), np.zeros(starts[-1])
    columns[places], values[places] = compiled.array(matrix.col_indices()), compiled.array(matrix.values())
    return [starts.astype(np.uint32), columns, values]
