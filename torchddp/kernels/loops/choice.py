"""A choice without a branch. LLVM makes branches of plain ones, and in a merge half of those are mispredicted."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import types, typing
from numba.extending import intrinsic


def _either(_: typing.Context, condition: types.Type, first: types.Type, second: types.Type) -> tuple[object, object]:
    def build(_: object, builder: ir.IRBuilder, __: object, values: Sequence[ir.Value]) -> ir.Value:
        chosen = builder.select(*values)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return first(types.boolean, first, first), build


#: `either(condition, first, second)` is `first` if `condition`, else `second`. Both have one type.
either: Callable[..., Any] = intrinsic(_either)
