"""Vectors of eight floats as a type of Numba, for loops that LLVM would not turn into vector instructions by itself.

Arithmetic and comparisons work as on numbers, and mix with numbers. LLVM splits a vector where registers are narrower.
An index counts the elements of a contiguous array from its first, whatever its shape, and is not checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import base, cgutils, types, typing
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..compiled import WIDTH

#: A float or a vector. Python's types cannot say that the two go through the same code.
Floats = Any
_Builder = Callable[[base.BaseContext, ir.IRBuilder, typing.Signature, Sequence[ir.Value]], ir.Value]
_DOUBLE, _INT = ir.DoubleType(), ir.IntType(32)


def _inlined(typed: Callable[..., tuple[object, _Builder]]) -> Callable[..., Any]:
    """A function for compiled code. `typed` takes its arguments' types, and gives its signature and what builds it."""
    return intrinsic(typed)


class _Vector(types.Type):
    def __init__(self, element: ir.Type) -> None:
        self.native = ir.VectorType(element, WIDTH)
        super().__init__(f"vector({element})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.native)


_FLOATS, _MASK = _Vector(_DOUBLE), _Vector(ir.IntType(1))


def _shuffled(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), list(order)))


def _repeated(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, WIDTH), None), value, _INT(0))
    return _shuffled(builder, one, one, [0] * WIDTH)


def _widened(context: base.BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> ir.Value:
    return value if kind == _FLOATS else _repeated(builder, context.cast(builder, value, kind, types.float64))


def _call(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    """One of LLVM's own functions, on floats or on vectors."""
    kind = values[0].type
    name = f"llvm.{name}.{'f64' if kind == _DOUBLE else f'v{WIDTH}f64'}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * len(values)), name), values
    )


def _define(functions: Sequence[Callable[..., object]], result: _Vector, build: Callable[..., ir.Value]) -> None:
    """Operators on two values, of which one at least is a vector."""

    def typer(first: types.Type, second: types.Type) -> _Vector | None:
        return result if _FLOATS in (first, second) else None

    def lower(
        context: base.BaseContext, builder: ir.IRBuilder, signature: typing.Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return build(builder, *(_widened(context, builder, *each) for each in zip(signature.args, values)))

    for function in functions:
        type_callable(function)(lambda _: typer)
        for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(function, *kinds)(lower)


_define([operator.add, operator.iadd], _FLOATS, ir.IRBuilder.fadd)
_define([operator.sub, operator.isub], _FLOATS, ir.IRBuilder.fsub)
_define([operator.mul, operator.imul], _FLOATS, ir.IRBuilder.fmul)
_define([operator.truediv], _FLOATS, ir.IRBuilder.fdiv)
_define([operator.lt], _MASK, lambda builder, x, y: builder.fcmp_ordered("<", x, y))
_define([operator.le], _MASK, lambda builder, x, y: builder.fcmp_ordered("<=", x, y))
_define([operator.gt], _MASK, lambda builder, x, y: builder.fcmp_ordered(">", x, y))


def _elementwise(build: Callable[[ir.IRBuilder, ir.Value], ir.Value]) -> Callable[[Floats], Floats]:
    def typed(_: typing.Context, x: types.Type) -> tuple[typing.Signature, _Builder]:
        return x(x), lambda _, builder, __, values: build(builder, values[0])

    return _inlined(typed)


def _whole_type(like: ir.Value) -> ir.Type:
    return ir.IntType(64) if like.type == _DOUBLE else ir.VectorType(ir.IntType(64), WIDTH)


def _exponent_of(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    whole = _whole_type(x)
    biased = builder.lshr(builder.bitcast(x, whole), ir.Constant(whole, 52))
    return builder.sitofp(builder.sub(biased, ir.Constant(whole, 1023)), x.type)


def _power_of_two(builder: ir.IRBuilder, exponent: ir.Value) -> ir.Value:
    whole = _whole_type(exponent)
    # Beside 2^52, a whole number stands in the lowest bits.
    bits = builder.bitcast(builder.fadd(exponent, ir.Constant(exponent.type, 2.0**52 + 1023)), whole)
    return builder.bitcast(builder.shl(bits, ir.Constant(whole, 52)), exponent.type)


def _running_sums(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    for step in (1, 2, 4):
        x = builder.fadd(x, _shuffled(builder, ir.Constant(x.type, None), x, range(WIDTH - step, 2 * WIDTH - step)))
    return x


size_of = _elementwise(lambda builder, x: _call(builder, "fabs", x))
root = _elementwise(lambda builder, x: _call(builder, "sqrt", x))
nearest = _elementwise(lambda builder, x: _call(builder, "rint", x))
#: Of a vector: its last element in every place, and its elements in the opposite order.
last_of = _elementwise(lambda builder, x: _shuffled(builder, x, x, [WIDTH - 1] * WIDTH))
mirrored = _elementwise(lambda builder, x: _shuffled(builder, x, x, range(WIDTH - 1, -1, -1)))
running_sums = _elementwise(_running_sums)
#: Of a whole number from -1022 to 1023; and the greatest such number whose power is at most a positive float.
power_of_two, exponent_of = _elementwise(_power_of_two), _elementwise(_exponent_of)


def _either(_: typing.Context, condition: types.Type, first: types.Type, second: types.Type) -> tuple[object, _Builder]:
    def build(
        context: base.BaseContext, builder: ir.IRBuilder, signature: typing.Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        if signature.return_type == _FLOATS:
            values = [values[0], *(_widened(context, builder, *each) for each in zip((first, second), values[1:]))]
        chosen = builder.select(*values)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    if condition == _MASK:
        return _FLOATS(condition, first, second), build
    return first(types.boolean, first, first), build


#: `either(condition, first, second)` is `first` if `condition`, else `second`, without a branch. LLVM makes branches
#: of plain choices, and in a merge half of those are mispredicted.
either = _inlined(_either)


def _address(
    context: base.BaseContext, builder: ir.IRBuilder, kind: types.Array, array: ir.Value, index: ir.Value, count: int
) -> ir.Value:
    """Of `count` elements from `index` on."""
    element = context.get_data_type(kind.dtype)
    place = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(place, (element if count == 1 else ir.VectorType(element, count)).as_pointer())


def _load(_: typing.Context, array: types.Array, index: types.Type) -> tuple[object, _Builder]:
    def build(context: base.BaseContext, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
        return builder.load(_address(context, builder, array, values[0], values[1], WIDTH), align=8)

    return _FLOATS(array, types.int64), build


def _store(_: typing.Context, array: types.Array, index: types.Type, value: types.Type) -> tuple[object, _Builder]:
    def build(context: base.BaseContext, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], WIDTH), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _FLOATS), build


def _filled(_: typing.Context, value: types.Type) -> tuple[object, _Builder]:
    return _FLOATS(types.float64), lambda _, builder, __, values: _repeated(builder, values[0])


def _gathering(size: int) -> Callable[..., Floats]:
    def typed(_: typing.Context, array: types.Array, places: types.Array, index: types.Type) -> tuple[object, _Builder]:
        def build(context: base.BaseContext, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
            parts = []
            for k in range(WIDTH // size):
                own = _address(context, builder, places, values[1], builder.add(values[2], values[2].type(k)), 1)
                place = builder.mul(builder.zext(builder.load(own), values[2].type), values[2].type(size))
                part = builder.load(_address(context, builder, array, values[0], place, size), align=8)
                parts.append(builder.bitcast(part, ir.VectorType(_DOUBLE, size)))
            while len(parts) > 1:
                order = range(2 * parts[0].type.count)
                parts = [_shuffled(builder, *both, order) for both in zip(parts[::2], parts[1::2])]
            return parts[0]

        return _FLOATS(array, places, types.int64), build

    return _inlined(typed)


def shuffling(*orders: Sequence[int]) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
    """A function from two vectors to two others, whose elements are those at the `orders` among all sixteen."""

    def typed(_: typing.Context, first: types.Type, second: types.Type) -> tuple[object, _Builder]:
        def build(
            context: base.BaseContext, builder: ir.IRBuilder, signature: typing.Signature, values: Sequence[ir.Value]
        ) -> ir.Value:
            both = [_shuffled(builder, values[0], values[1], order) for order in orders]
            return context.make_tuple(builder, signature.return_type, both)

        return types.UniTuple(_FLOATS, 2)(_FLOATS, _FLOATS), build

    return _inlined(typed)


#: `load(array, index)`, `store(array, index, vector)`, and `filled(number)`.
load = _inlined(_load)
store = _inlined(_store)
filled = _inlined(_filled)
#: `gather(array, places, index)` has the elements that `places` (uint32) name from `index` on. `gather_pairs` has half
#: as many pairs of elements, such as complex numbers.
gather, gather_pairs = _gathering(1), _gathering(2)
#: From two vectors of pairs to their first and their second elements, and back.
unzipped = shuffling(range(0, 2 * WIDTH, 2), range(1, 2 * WIDTH, 2))
zipped = shuffling(*([k // 2 + k % 2 * WIDTH for k in range(half, half + WIDTH)] for half in (0, WIDTH)))


def _product(_: typing.Context, first: types.Type, second: types.Type) -> tuple[object, _Builder]:
    def build(_: object, builder: ir.IRBuilder, __: object, values: Sequence[ir.Value]) -> ir.Value:
        x, y = values
        real, imaginary = (_shuffled(builder, x, x, [k - k % 2 + part for k in range(WIDTH)]) for part in (0, 1))
        turned = _shuffled(builder, y, builder.fneg(y), [k - 1 if k % 2 else WIDTH + k + 1 for k in range(WIDTH)])
        return builder.fadd(builder.fmul(real, y), builder.fmul(imaginary, turned))

    return _FLOATS(_FLOATS, _FLOATS), build


#: Of two vectors of pairs, as complex numbers.
complex_product = _inlined(_product)


def _total(_: typing.Context, vector: types.Type) -> tuple[object, _Builder]:
    def build(_: object, builder: ir.IRBuilder, __: object, values: Sequence[ir.Value]) -> ir.Value:
        x = values[0]
        while (count := x.type.count) > 1:
            x = builder.fadd(*(_shuffled(builder, x, x, range(k, k + count // 2)) for k in (0, count // 2)))
        return builder.extract_element(x, _INT(0))

    return types.float64(_FLOATS), build


#: The sum of a vector's elements.
total = _inlined(_total)


def _prefetch(_: typing.Context, array: types.Array, index: types.Type) -> tuple[object, _Builder]:
    def build(context: base.BaseContext, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
        place = builder.bitcast(_address(context, builder, array, values[0], values[1], 1), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        # To be read, kept in all caches, and data.
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [place, *map(_INT, (0, 3, 1))]
        )
        return context.get_dummy_value()

    return types.none(array, types.int64), build


#: `prefetch(array, index)` asks for that memory early. It may lie beyond the array.
prefetch = _inlined(_prefetch)


def _count(_: typing.Context, mask: types.Type) -> tuple[object, _Builder]:
    def build(_: object, builder: ir.IRBuilder, __: object, values: Sequence[ir.Value]) -> ir.Value:
        return builder.ctpop(builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64)))

    return types.int64(_MASK), build


def _first(_: typing.Context, count: types.Type) -> tuple[object, _Builder]:
    def build(_: object, builder: ir.IRBuilder, __: object, values: Sequence[ir.Value]) -> ir.Value:
        counts = _repeated(builder, values[0])
        return builder.icmp_signed("<", ir.Constant(counts.type, list(range(WIDTH))), counts)

    return _MASK(types.int64), build


#: How many elements of a comparison hold; and the comparison that holds of the first so many, or of none or all.
how_many = _inlined(_count)
the_first = _inlined(_first)
