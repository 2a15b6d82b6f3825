"""Sixteen bins as one number, with arithmetic, so that a long calculation stays in vector registers.

`load` and `store` take a flat index into any contiguous array, and check no bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gridmaser.solver.numba_types import (
    BaseContext,
    DataModelManager,
    Intrinsic,
    Signature,
    Typed,
    TypingContext,
)

LANES = 16
TAPS = 13
# Such a value exists only in compiled code.
Lanes = Any
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"lanes{LANES}")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing_context: TypingContext, array: types.Type, index: types.Type) -> Typed:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def store(typing_context: TypingContext, array: types.Type, index: types.Type, value: types.Type) -> Typed:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), generate


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _call(builder: ir.IRBuilder, name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


@intrinsic
def filtered(
    typing_context: TypingContext, array: types.Type, index: types.Type, weights: types.Type, row: types.Type
) -> Typed:
    """Σ weights[row, t] · load(array, index + t) over `TAPS`. Shifting in registers beats as many unaligned loads."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        address = _address(context, builder, signature, arguments)
        near, far = (builder.load(builder.gep(address, [ir.IntType(64)(n)]), align=8) for n in (0, 1))
        table = context.make_array(signature.args[2])(context, builder, arguments[2]).data
        own = builder.gep(table, [builder.mul(arguments[3], arguments[3].type(TAPS))])
        sums = [ir.Constant(_VECTOR, None)] * 2
        for tap in range(TAPS):
            window = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(range(tap, tap + LANES)))
            weight = _spread(builder, builder.load(builder.gep(own, [ir.IntType(64)(tap)])))
            terms = weight, builder.shuffle_vector(near, far, window), sums[tap % 2]
            sums[tap % 2] = _call(builder, f"fmuladd.v{LANES}f64", _VECTOR, *terms)
        return builder.fadd(*sums)

    return _lanes(array, types.intp, weights, types.intp), generate


def _as_lanes(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> ir.Value:
    if kind == _lanes:
        return value
    return _spread(builder, context.cast(builder, value, kind, types.float64))


def _row_end(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> tuple[ir.Value, ir.Value]:
    """How many values a one-dimensional array has from the index on, and a slot for them."""
    size = context.make_array(signature.args[0])(context, builder, arguments[0]).nitems
    return builder.sub(size, arguments[1]), cgutils.alloca_once(builder, _VECTOR)


@intrinsic
def read(typing_context: TypingContext, row: types.Type, index: types.Type) -> Typed:
    """As `load`, for a row that may end sooner. The lanes past its end are zero."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        left, slot = _row_end(context, builder, signature, arguments)
        address = _address(context, builder, signature, arguments)
        with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES)), likely=True) as (whole, part):
            with whole:
                full = builder.load(address, align=8)
                full_block = builder.block
            with part:
                builder.store(ir.Constant(_VECTOR, None), slot)
                cgutils.raw_memcpy(builder, slot, address, left, 8)
                short = builder.load(slot)
                short_block = builder.block
        value = builder.phi(_VECTOR)
        value.add_incoming(full, full_block)
        value.add_incoming(short, short_block)
        return value

    return _lanes(row, types.intp), generate


@intrinsic
def write(typing_context: TypingContext, row: types.Type, index: types.Type, value: types.Type) -> Typed:
    """As `store`, for a row that may end sooner."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        left, slot = _row_end(context, builder, signature, arguments)
        address = _address(context, builder, signature, arguments)
        with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES)), likely=True) as (whole, part):
            with whole:
                builder.store(arguments[2], address, align=8)
            with part:
                builder.store(arguments[2], slot)
                cgutils.raw_memcpy(builder, address, slot, left, 8)
        return context.get_dummy_value()

    return types.none(row, types.intp, _lanes), generate


def _elementwise(count: int, build: Callable[..., ir.Value], returns: types.Type = _lanes) -> Intrinsic:
    """An intrinsic of one or three arguments, each lanes or a number."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return build(
            builder, *(_as_lanes(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True))
        )

    def of_one(typing_context: TypingContext, value: types.Type) -> Typed:
        return returns(value), generate

    def of_three(typing_context: TypingContext, first: types.Type, second: types.Type, third: types.Type) -> Typed:
        return returns(first, second, third), generate

    if count == 1:
        return intrinsic(of_one)
    return intrinsic(of_three)


def _largest(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    bits = builder.bitcast(_call(builder, f"fabs.v{LANES}f64", _VECTOR, value), _BITS)
    return builder.bitcast(_call(builder, f"vector.reduce.smax.v{LANES}i64", _BITS.element, bits), _VECTOR.element)


def _power_of_two(builder: ir.IRBuilder, rounded: ir.Value) -> ir.Value:
    biased = builder.add(builder.bitcast(rounded, _BITS), ir.Constant(_BITS, [1023] * LANES))
    return builder.bitcast(builder.shl(biased, ir.Constant(_BITS, [52] * LANES)), _VECTOR)


# One number in every lane.
spread = _elementwise(1, lambda builder, value: value)
root = _elementwise(1, lambda builder, value: _call(builder, f"sqrt.v{LANES}f64", _VECTOR, value))
size_of = _elementwise(1, lambda builder, value: _call(builder, f"fabs.v{LANES}f64", _VECTOR, value))
# The largest size in any lane, as a number; NaN wins.
largest = _elementwise(1, _largest, types.float64)
# 2ⁿ, for a whole n that is held in a number's last bits.
power_of_two = _elementwise(1, _power_of_two)
# The second argument where the first is negative, and else the third.
if_negative = _elementwise(
    3,
    lambda builder, test, yes, no: builder.select(builder.fcmp_ordered("<", test, ir.Constant(_VECTOR, None)), yes, no),
)


def _define(operation: Callable[..., object], instruction: str) -> None:
    @type_callable(operation)
    def typer(context: TypingContext) -> Callable[..., types.Type | None]:
        return lambda one, other: _lanes if _lanes in (one, other) else None

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        values = (_as_lanes(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True))
        return getattr(builder, instruction)(*values, flags=("contract",))

    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(operation, *kinds)(generate)


for _name in ("add", "sub", "mul", "truediv"):
    for _form in (_name, f"i{_name}"):
        _define(getattr(operator, _form), f"f{_name.removeprefix('true')}")
type_callable(operator.neg)(lambda context: lambda value: _lanes if value == _lanes else None)
lower_builtin(operator.neg, _LanesType)(lambda context, builder, signature, arguments: builder.fneg(arguments[0]))
