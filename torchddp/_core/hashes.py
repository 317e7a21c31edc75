"""Hashes of the rows of a table, in NumPy."""

import numpy as np

# The odd multipliers of SplitMix64 (Steele, Lea and Flood).
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def hashed(*columns: np.ndarray) -> np.ndarray:
    """64 bits (N,) for each row of `columns` (N,), which hold integers or booleans. Their widths do not matter."""
    bits = np.full(len(columns[0]), _FIRST)
    for column in columns:
        bits += column.astype(np.int64).view(np.uint64)
        for multiplier in (_FIRST, _SECOND):
            bits *= multiplier
            bits ^= bits >> np.uint64(31)
    return bits
