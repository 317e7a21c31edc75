"""Tensor conversion and tiling."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .text import brief as brief

CPU = torch.device("cpu")
F64 = torch.float64
#: A sum of a few hundred float64 terms is off by at most about this share of their size.
ROUNDING = 1e-14

# Elements in one tile of an elementwise chain. On CPU, 2^17 to 2^19 were the fastest of 2^14 to 2^20, and the
# smallest of them fits the L2 cache. The CUDA figure only has to hide the launch latency; it is not tuned.
_TILE = {"cpu": 1 << 17, "cuda": 1 << 24}
# Elements in one block of a routine made of many operations, where call overhead counts for more than the cache.
_BLOCK = {"cpu": 1 << 20, "cuda": 1 << 25}
# Fewer values are not worth a trip to NumPy.
_FEW = 256


def tile_size(device: torch.device) -> int:
    return _TILE.get(device.type, _TILE["cuda"])


def block_size(device: torch.device) -> int:
    return _BLOCK.get(device.type, _BLOCK["cuda"])


def fresh_zeros(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """In float64. On a CPU the memory is NumPy's, which comes in large pages and so fills several times as fast."""
    return torch.from_numpy(np.zeros(shape)) if device.type == "cpu" else torch.zeros(shape, dtype=F64, device=device)


def slices(count: int, cost: int, budget: int) -> Iterator[slice]:
    """Cover `count` items, of `cost` elements each, with slices of at most `budget` elements (one item at least)."""
    step = max(1, budget // max(1, cost))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def by_rows(function: Callable[..., Tensor], *tensors: Tensor, cost: int | None = None) -> Tensor:
    """`function(*tensors)`, computed on blocks of rows so that its temporaries stay small."""
    count = len(tensors[0])
    cost = cost or max(math.prod(tensor.shape[1:]) for tensor in tensors)
    budget = block_size(tensors[0].device)
    if count * cost <= budget:
        return function(*tensors)
    out = None
    for rows in slices(count, cost, budget):
        part = function(*(tensor[rows] for tensor in tensors))
        if out is None:
            out = part.new_empty((count, *part.shape[1:]))
        out[rows] = part
    assert out is not None
    return out


def to_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A float64 tensor of `value`, on `device` or else where it already is. Gradients pass through."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} is complex; give real numbers")
        return value.to(device=device or value.device, dtype=F64)
    if isinstance(value, float):
        return torch.full((), value, dtype=F64, device=device or CPU)
    if isinstance(value, list | tuple) and _holds_tensor(value):
        parts = [to_tensor(item, name, device) for item in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"{name} has rows of different lengths; make it rectangular")
        return torch.stack([part.to(parts[0].device) for part in parts])
    try:
        if value is None or np.asarray(value).dtype.kind in "cUS":
            raise TypeError("not real numbers")
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or a rectangular array of numbers, not {brief(value)}") from error
    return torch.from_numpy(array).to(device or CPU)


def without_rounding(prob: Tensor) -> Tensor:
    """With 0 for probabilities that only rounding has made negative, in float64 or float32. Gradients pass through."""
    value = prob.detach()
    is_noise = (value < 0) & ((value > -1e-12) | ((value > -3e-7) & (value.float() == value)))
    return prob - torch.where(is_noise, value, 0.0) if any_on_host(is_noise, otherwise=True) else prob


def _holds_tensor(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return isinstance(value, Tensor)
    return any(_holds_tensor(item) for item in value if not isinstance(item, float | int))


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as an int, or an error that names it."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {brief(value)}")
    return int(value)  # type: ignore[call-overload]


def positive_number(value: Any, name: str) -> float:
    """`value` as a float above 0, or an error that names it."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise ValueError(f"{name} must be a number above 0, not {brief(value)}")
    return float(value)


def any_on_host(mask: Tensor, otherwise: bool) -> bool:
    """`mask.any()` where that is free. Where it would stall a device or break a compiled graph, `otherwise`."""
    if torch.compiler.is_compiling() or mask.device.type != "cpu":
        return otherwise
    return bool(mask.numpy().any())


def as_slice(index: Tensor) -> Tensor | slice:
    """A slice if `index` (N,) counts up by one and that is free to see, so that indexing needs no copy."""
    if not len(index) or any_on_host(index.diff() != 1, otherwise=True):
        return index
    return slice(int(index[0]), int(index[-1]) + 1)


def kept_in_order(keys: Tensor, is_kept: Tensor) -> Tensor:
    """The positions that are kept, in the stable order of their `keys` (N,)."""
    kept = is_kept.nonzero()[:, 0]
    is_sorted = not any_on_host(keys[1:] < keys[:-1], otherwise=True)
    return kept if is_sorted else picked(kept, picked(keys, kept).argsort(stable=True))


def picked(values: Tensor, index: Tensor | slice) -> Tensor:
    """`values[index]`, several times as fast for a list of positions, which must not be negative."""
    if isinstance(index, slice) or index.dtype != torch.long or index.device != values.device:
        return values[index]
    return values.index_select(0, index) if index.dim() == values.dim() == 1 else values[index]


def columns_of(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`, in one piece. On a CPU, NumPy is quicker at that, and its memory fills faster."""
    if values.device.type != "cpu":
        return values.index_select(-1, index)
    return torch.from_numpy(values.numpy().take(index.numpy(), -1))


def grouped(ids: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each distinct one of `ids` (N,), ascending, with the ascending positions that have it."""
    is_sorted = not any_on_host(ids[1:] < ids[:-1], otherwise=True)
    ordered, order = (ids, torch.arange(len(ids), device=ids.device)) if is_sorted else ids.sort(stable=True)
    used, counts = ordered.unique_consecutive(return_counts=True)
    return zip(used.tolist(), order.split(counts.tolist()))


def first(mask: Tensor) -> int:
    """The flat index of the first true entry."""
    return int(mask.reshape(-1).nonzero()[0])


def extremes(values: Tensor, mask: Tensor) -> tuple[float, float]:
    """The least and the greatest of the `values` in `mask`, in one wait for the device."""
    ends = values.masked_fill(~mask, torch.inf).min(), values.masked_fill(~mask, -torch.inf).max()
    least, greatest = torch.stack(ends).tolist()
    return least, greatest


def ranked(values: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct ones of `values` (N,), ascending, and each one's position among them."""
    if values.device.type != "cpu" or len(values) < _FEW or values.dtype == torch.bool:
        return values.unique(return_inverse=True)
    own = values.numpy()
    if not values.is_floating_point() and own.min() >= 0 and own.max() < 4 * len(own):
        is_used = np.zeros(own.max() + 1, bool)
        is_used[own] = True
        return torch.from_numpy(np.flatnonzero(is_used).astype(own.dtype)), torch.from_numpy(is_used.cumsum()[own] - 1)
    # NumPy sorts with vector instructions, and the values alone several times as fast as with their positions.
    seem_few = len(np.unique(own[:: len(own) // _FEW])) <= _FEW // 8
    if seem_few and not np.isnan((few := np.unique(own))[-1]):
        return torch.from_numpy(few), torch.from_numpy(few.searchsorted(own))
    distinct, rank = np.unique(own, return_inverse=True, equal_nan=False)
    return torch.from_numpy(distinct), torch.from_numpy(rank)


def row_starts(rows: Tensor, count: int) -> Tensor:
    """Where each of `count` rows begins among the ascending `rows` (N,), and then N."""
    return rows.new_zeros(count + 1).scatter_add_(0, rows + 1, rows.new_ones(1).expand(len(rows))).cumsum_(0)


def row_ids(*columns: Tensor) -> tuple[Tensor, Tensor]:
    """Number the distinct rows of equally long columns, in sorted order.

    Returns each row's number and, for each number, the first row that has it.
    """
    ids = torch.zeros_like(columns[0], dtype=torch.long)
    count = min(1, len(ids))
    varies = torch.stack([(column != column[:1]).any() for column in columns]).tolist()
    for column, is_needed in zip(columns, varies):
        if not is_needed:
            continue
        if not any_on_host(
            (ids[1:] < ids[:-1]) | ((ids[1:] == ids[:-1]) & ~(column[1:] >= column[:-1])), otherwise=True
        ):
            ids = torch.nn.functional.pad((ids[1:] > ids[:-1]) | (column[1:] > column[:-1]), (1, 0)).cumsum(0)
            count = int(ids[-1]) + 1
            continue
        values, rank = ranked(column.detach())
        if count > 1:
            values, rank = ranked(ids * len(values) + rank)
        ids, count = rank, len(values)
    index = torch.arange(len(ids), device=ids.device)
    return ids, index.new_zeros(count).scatter_reduce_(0, ids, index, "amin", include_self=False)


def ragged(starts: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The entries of `rows`, where row r has those from starts[r] up to starts[r + 1].

    Returns each entry's position in `rows`, and its index.
    """
    counts = starts[rows + 1] - starts[rows]
    origin = torch.repeat_interleave(counts)
    return origin, torch.arange(len(origin), device=rows.device) + (starts[rows] - counts.cumsum(0) + counts)[origin]


def merged_runs(values: Tensor) -> tuple[Tensor, Tensor]:
    """`values.sort` along rows (B, N) that are a few ascending runs. NumPy merges runs, four times as fast."""
    if values.device.type != "cpu":
        return values.sort(dim=1, stable=True)
    order = torch.from_numpy(values.numpy().argsort(1, kind="stable"))
    return values.gather(1, order), order


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Row-wise linear interpolation of `values` (B, K) over sorted `knots` (B, K) at `x` (B, N), flat outside.

    Where knots repeat, the first of them counts.
    """
    upper = torch.searchsorted(knots.contiguous(), x.contiguous()).clamp_(1, knots.shape[-1] - 1)
    left, right = knots.gather(-1, upper - 1), knots.gather(-1, upper)
    share = ((x - left) / (right - left)).nan_to_num_(0.0).clamp_(0, 1)
    return torch.lerp(values.gather(-1, upper - 1), values.gather(-1, upper), share)


def sparse(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A CSR matrix; repeated entries add up."""
    keys = rows * shape[1] + columns
    if not any_on_host(keys[1:] <= keys[:-1], otherwise=True):
        return _in_order(rows, columns, values.clone(), shape)
    keys, entry = ranked(keys)
    values = values.new_zeros(len(keys)).index_add_(0, entry, values)
    return sorted_sparse(keys, values, shape)


def sorted_sparse(keys: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A CSR matrix from the flat positions `keys` of its entries, which are distinct and ascending."""
    rows = keys // max(1, shape[1])
    return _in_order(rows, keys.sub(rows, alpha=shape[1]), values, shape)


def _in_order(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    # MKL and cuSPARSE work on 32-bit indices, and would convert others at every product.
    index = torch.int32 if max(len(rows), shape[1]) < 1 << 31 else torch.int64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        parts = row_starts(rows, shape[0]).to(index), columns.to(index), values
        return torch.sparse_csr_tensor(*parts, shape, device=values.device, check_invariants=False)


def mix(matrix: Tensor, dense: Tensor, out: Tensor | None = None) -> Tensor:
    """`matrix @ dense` for a sparse `matrix`. What `out` holds must be finite: a sparse product may scale it by 0."""
    out = dense.new_zeros(matrix.shape[0], dense.shape[1]) if out is None else out
    return torch.addmm(out, matrix, dense, beta=0, out=out)


def snapped(values: Tensor, size: Tensor) -> Tensor:
    """`values` moved down onto a short decimal that is within the rounding of terms as large as `size`.

    Then 0.1 + 0.1 + 0.1 is at most 0.3. Moving up as well would put 0.7 + 0.1 above the sum that a user computes.
    """
    digits = (11 - size.detach().clamp(1e-11, 1e11).log10().ceil_()).nan_to_num_(0.0).long()
    power = size.new_tensor([10.0**k for k in range(23)]).take(digits.clamp_(0, 22))
    short = (values * power).round() / power
    return torch.where((short < values) & (values - short <= ROUNDING * size), short, values)


def snapped_in_order(atoms: Tensor, unit: float) -> Tensor:
    """Sorted rows of sums of rewards of at least `unit`, `snapped` and still sorted."""
    return snapped(atoms, atoms.abs() + unit).flip(1).cummin(1).values.flip(1)


def common_device(*devices: torch.device) -> torch.device:
    """Where tensors from `devices` meet: the first that is not the CPU, if there is one."""
    # A list, because torch 2.6 cannot compile `next` with a default.
    return ([device for device in devices if device.type != "cpu"] or devices)[0]


def resolve_device(device: Any, default: torch.device) -> torch.device:
    if device is None:
        return default
    try:
        device = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"unknown device {brief(device)}; use 'cpu', 'cuda' or 'cuda:N'") from error
    if device.type == "cpu":
        return CPU
    if device.type != "cuda":
        raise ValueError(f"device '{device}' is not supported; use 'cpu' or 'cuda'")
    if (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"there is no device '{device}': torch sees {torch.cuda.device_count()} GPUs; use 'cpu'")
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)


def resolve_dtype(dtype: Any) -> torch.dtype:
    for known in (torch.float64, torch.float32):
        if dtype is None or dtype is known or dtype in (str(known), str(known).removeprefix("torch.")):
            return known
    raise ValueError(f"dtype is {brief(dtype)}; use torch.float64 or torch.float32")
