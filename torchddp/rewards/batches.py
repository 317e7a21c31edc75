"""Many single laws as a few batched ones, since converting a law costs the same whatever its batch."""

import sys
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import distributions

# torch's classes whose parameters are their attributes of these names.
_PARAMETERS: dict[type, tuple[str, ...]] = {
    **dict.fromkeys(
        (
            distributions.Normal,
            distributions.Cauchy,
            distributions.Laplace,
            distributions.Gumbel,
            distributions.LogNormal,
        ),
        ("loc", "scale"),
    ),
    distributions.StudentT: ("df", "loc", "scale"),
    distributions.Uniform: ("low", "high"),
    distributions.Exponential: ("rate",),
    distributions.Poisson: ("rate",),
    distributions.Gamma: ("concentration", "rate"),
    distributions.Pareto: ("scale", "alpha"),
    distributions.Weibull: ("scale", "concentration"),
}
_LEAST = 8


def _kind(source: Any) -> Hashable:
    """Laws of one kind can be stacked. None for one that cannot."""
    if type(source) in _PARAMETERS and source.batch_shape == ():
        return type(source), *(
            (x.dtype, x.device) for x in (getattr(source, name) for name in _PARAMETERS[type(source)])
        )
    stats, generator = sys.modules.get("scipy.stats"), getattr(source, "dist", None)
    if stats is None or not isinstance(generator, stats.rv_continuous):
        return None
    is_stock = type(getattr(stats, generator.name or "", None)) is type(generator)
    is_single = all(isinstance(x, int | float) for x in (*source.args, *source.kwds.values()))
    return (generator.name, len(source.args), *source.kwds) if is_stock and is_single else None


def _stacked(sources: Sequence[Any]) -> object:
    one = sources[0]
    if type(one) in _PARAMETERS:
        columns = {name: torch.stack([getattr(x, name) for x in sources]) for name in _PARAMETERS[type(one)]}
        return type(one)(**columns, validate_args=False)
    named = {name: np.array([x.kwds[name] for x in sources]) for name in one.kwds}
    if not named and not one.args:  # the batch needs a parameter to stand in
        named = {"loc": np.zeros(len(sources))}
    return one.dist(*np.array([x.args for x in sources]).T, **named)


def batched(sources: Sequence[object]) -> Iterator[tuple[list[int], object]]:
    """Positions among `sources`, with one law whose batch is those; a single position has its own law."""
    groups = defaultdict[Hashable, list[int]](list)
    for position, source in enumerate(sources):
        groups[_kind(source)].append(position)
    for kind, positions in groups.items():
        if kind is None or len(positions) < _LEAST:
            yield from (([position], sources[position]) for position in positions)
        else:
            yield positions, _stacked([sources[position] for position in positions])
