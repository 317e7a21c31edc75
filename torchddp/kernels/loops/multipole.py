"""The kernel of `multipole.py` as a loop, on binary trees.

The leaves come first among a tree's boxes and the root last. A node lies at its box's centre plus its offset.
"""

import math

import numpy as np
from numba import njit
from numpy import ndarray

from .functions import arctan, normal_tail

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_TABLE = "f8[:, :]"
SIGNATURES = {"sums": f"(i8, i8, b1, {_TABLE}, {_TABLE}, {_TABLE}, f8, f8[:, ::1])"}
# Sums may be taken in any order, but the differences of places must stay as they are written.
exact = njit(error_model="numpy", fastmath={"contract"})
summing = njit(error_model="numpy", fastmath={"contract", "reassoc"})

_NODES = 16
_ANGLES = np.linspace(math.pi, 0, _NODES)
_PLACES = np.cos(_ANGLES)
_BARYCENTRIC = (-1.0) ** np.arange(_NODES) * np.array([0.5, *[1] * (_NODES - 2), 0.5])
# From values at the nodes to the last two Chebyshev coefficients.
_LAST = np.linalg.inv(np.cos(_ANGLES[:, None] * np.arange(_NODES)))[-2:].copy()
# Stands for a distance of 0 from a node.
_TINY = 1e-150
# Beyond this, the Normal CDF rounds to 0 or 1.
_FLAT = 8.5
# Far more than the share of its size by which a node may be off.
_ROUNDING = 1e-12
# Each split of a pair leaves at most 3 others waiting, and no tree is 64 deep.
_WAITING = 4 * 64

Tree = tuple[ndarray, ndarray, ndarray]


@exact
def _tree(values: ndarray) -> Tree:
    """Each box's centre (B,), offsets (B, 16), and range of children (B, 2), which is empty for a leaf."""
    leaves = -(-len(values) // _NODES)
    most = 2 * leaves + 64
    centre, offsets, children = np.zeros(most), np.empty((most, _NODES)), np.zeros((most, 2), np.int64)
    for box in range(leaves):
        for i in range(_NODES):
            offsets[box, i] = values[min(box * _NODES + i, len(values) - 1)]
    start, stop, span = 0, leaves, _NODES
    while stop - start > 1:
        count, span = (stop - start + 1) // 2, 2 * span
        for k in range(count):
            low, high, box = values[k * span], values[min((k + 1) * span, len(values)) - 1], stop + k
            centre[box] = low / 2 + high / 2
            children[box, 0], children[box, 1] = start + 2 * k, min(start + 2 * k + 2, stop)
            # A child whose centre was rounded reaches past its values, and extrapolating to there would lose digits.
            radius = 0.0
            for child in range(children[box, 0], children[box, 1]):
                shift = centre[child] - centre[box]
                radius = max(radius, abs(offsets[child, 0] + shift), abs(offsets[child, -1] + shift))
            for i in range(_NODES):
                offsets[box, i] = radius * _PLACES[i]
        start, stop = stop, stop + count
    return centre[:stop], offsets[:stop], children[:stop]


@exact
def _interpolation(centre: ndarray, offsets: ndarray, box: int, child: int, terms: ndarray, scale: ndarray) -> None:
    """`terms[j, i] * scale[i]` becomes the weight of the box's node j at its child's node i."""
    shift, radius = centre[child] - centre[box], max(offsets[box, _NODES - 1], 1e-300)
    for i in range(_NODES):
        scale[i] = (offsets[child, i] + shift) / radius
    for j in range(_NODES):
        for i in range(len(scale)):
            gap = scale[i] - _PLACES[j]
            terms[j, i] = _BARYCENTRIC[j] / (_TINY if gap == 0 else gap)
    for i in range(_NODES):
        total = 0.0
        for j in range(_NODES):
            total += terms[j, i]
        scale[i] = 1 / total


@summing
def _gathered(tree: Tree, weights: ndarray) -> ndarray:
    """Weights (B, 16) at every box's nodes that act like the particles' on any resolved function."""
    centre, offsets, children = tree
    masses, terms, scale = np.zeros(offsets.shape), np.empty((_NODES, _NODES)), np.empty(_NODES)
    for i in range(len(weights)):
        masses[i // _NODES, i % _NODES] = weights[i]
    for box in range(len(centre)):
        for child in range(children[box, 0], children[box, 1]):
            _interpolation(centre, offsets, box, child, terms, scale)
            for j in range(_NODES):
                total = 0.0
                for i in range(_NODES):
                    total += terms[j, i] * scale[i] * masses[child, i]
                masses[box, j] += total
    return masses


@summing
def _spread(tree: Tree, found: ndarray) -> None:
    """Adds each box's sums (B, 16) to those of its leaves."""
    centre, offsets, children = tree
    terms, scale = np.empty((_NODES, _NODES)), np.empty(_NODES)
    for box in range(len(centre) - 1, -1, -1):
        for child in range(children[box, 0], children[box, 1]):
            _interpolation(centre, offsets, box, child, terms, scale)
            for i in range(_NODES):
                total = 0.0
                for j in range(_NODES):
                    total += terms[j, i] * found[box, j]
                found[child, i] += total * scale[i]


@exact
def _cdf(is_cauchy: bool, block: ndarray) -> None:
    if is_cauchy:
        for k in range(len(block)):
            block[k] = 0.5 + arctan(block[k]) * (1 / math.pi)
    else:
        for k in range(len(block)):
            tail = normal_tail(abs(block[k]))[0]
            block[k] = 1 - tail if block[k] > 0 else tail


@summing
def _roughness(block: ndarray, own: int, other: int) -> float:
    """The squared norm of the last coefficients along the axis of stride `own`."""
    square = 0.0
    for k in range(_NODES):
        first, second = 0.0, 0.0
        for i in range(_NODES):
            first += _LAST[0, i] * block[i * own + k * other]
            second += _LAST[1, i] * block[i * own + k * other]
        square += first * first + second * second
    return square


@exact
def _pairs(is_cauchy: bool, near: Tree, far: Tree, masses: ndarray, tolerance: float) -> ndarray:
    """The sums (B, 16) at the nodes of `near`, each term at the highest pair of boxes that resolves it."""
    (a_centre, a_offsets, a_children), (b_centre, b_offsets, b_children) = near, far
    found, block = np.zeros(a_offsets.shape), np.empty(_NODES * _NODES)
    x, z = np.empty(_NODES), np.empty(_NODES)
    waiting, count = np.empty((_WAITING, 2), np.int64), 1
    waiting[0, 0], waiting[0, 1] = len(a_centre) - 1, len(b_centre) - 1
    while count:
        count -= 1
        a, b = waiting[count, 0], waiting[count, 1]
        a_is_inner, b_is_inner = a_children[a, 1] > 0, b_children[b, 1] > 0
        origin, mass = a_centre[a] if a_is_inner else b_centre[b], 0.0
        for i in range(_NODES):
            x[i] = a_offsets[a, i] + (a_centre[a] - origin)
            z[i] = b_offsets[b, i] + (b_centre[b] - origin)
            mass += masses[b, i]
        # Rounding may hide the kernel's whole step at the near end of a very wide box.
        blur = _ROUNDING * max(abs(x[0]), abs(x[-1]), abs(z[0]), abs(z[-1]))
        is_unsure = blur > 1 and max(x[0] - z[-1], z[0] - x[-1]) < _FLAT + blur
        if not is_cauchy and not is_unsure and (x[0] - z[-1] > _FLAT or x[-1] - z[0] < -_FLAT):
            for i in range(_NODES):
                found[a, i] += mass * (x[0] > z[0])
            continue
        for j in range(_NODES):
            for i in range(_NODES):
                block[j * _NODES + i] = x[i] - z[j]
        _cdf(is_cauchy, block)
        split_a = a_is_inner and (is_unsure or _roughness(block, 1, _NODES) * abs(mass) > tolerance**2)
        split_b = b_is_inner and (is_unsure or _roughness(block, _NODES, 1) * abs(mass) > tolerance**2)
        if not (split_a or split_b):
            for i in range(_NODES):
                total = 0.0
                for j in range(_NODES):
                    total += masses[b, j] * block[j * _NODES + i]
                found[a, i] += total
            continue
        for one in range(a_children[a, 0] if split_a else a, a_children[a, 1] if split_a else a + 1):
            for other in range(b_children[b, 0] if split_b else b, b_children[b, 1] if split_b else b + 1):
                waiting[count, 0], waiting[count, 1] = one, other
                count += 1
    return found


def sums(
    first: int,
    last: int,
    is_cauchy: bool,
    points: ndarray,
    sources: ndarray,
    weights: ndarray,
    tolerance: float,
    out: ndarray,
) -> None:
    for row in range(first, last):
        near, far = _tree(points[row]), _tree(sources[row])
        found = _pairs(is_cauchy, near, far, _gathered(far, weights[row]), tolerance)
        _spread(near, found)
        for i in range(out.shape[1]):
            out[row, i] = found[i // _NODES, i % _NODES]
