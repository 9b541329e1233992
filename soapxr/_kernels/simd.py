"""Explicit vectors of floats for Numba.

The kernels' inner loops are too short for LLVM to vectorise on its own. These intrinsics emit
LLVM vector types, which it lowers to whatever the processor has (AVX2, AVX-512, NEON).
Arrays must be C-contiguous, and nothing is bounds-checked. Only loads, stores, arithmetic and
`where_less` take float32 as well as float64.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


class Vector(types.Type):
    def __init__(self, width: int, dtype: Any = types.float64) -> None:
        self.width, self.dtype = width, dtype
        super().__init__(name=f"Vector{width}x{dtype}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lowered = ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.width)
        super().__init__(manager, vector, lowered)  # type: ignore[no-untyped-call, unused-ignore]


def _pointer(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    index += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(index))
    item = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(item, context.get_value_type(vector).as_pointer())


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), None)
    scalar = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), vector.width)(None))


def loader(width: int) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = _pointer(context, builder, signature, args, signature.return_type)
            return builder.load(pointer, align=4)

        return Vector(width, array.dtype)(array, index), generate

    return intrinsic(load)


def splatter(width: int) -> Any:
    def splat(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _broadcast(context, builder, args[0], value, Vector(width))

        return Vector(width)(value), generate

    return intrinsic(splat)


def power_series(width: int) -> Any:
    def powers(_: Any, x: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            # Lane k is the product of x, x^2, x^4 ... over the set bits of k.
            ones = ir.VectorType(ir.DoubleType(), width)([1.0] * width)
            result, square = ones, _broadcast(context, builder, args[0], x, Vector(width))
            for bit in range(width.bit_length() - 1):
                mask = ir.VectorType(ir.IntType(1), width)([k >> bit & 1 for k in range(width)])
                result = builder.fmul(result, builder.select(mask, square, ones))
                square = builder.fmul(square, square)
            return result

        return Vector(width)(x), generate

    return intrinsic(powers)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, vector), align=4)

    return types.void(array, index, vector), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, signature, args, Vector(1))
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        read, keep, data = word(0), word(3), word(1)
        builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), read, keep, data])

    return types.void(array, index), generate


@intrinsic
def transpose(_: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pick(left: Any, right: Any, *lanes: int) -> Any:
            return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), 4)(lanes))

        a, b, c, d = cgutils.unpack_tuple(builder, args[0])
        even = pick(a, b, 0, 4, 2, 6), pick(c, d, 0, 4, 2, 6)
        odd = pick(a, b, 1, 5, 3, 7), pick(c, d, 1, 5, 3, 7)
        columns = [
            pick(*pair, *half) for half in ((0, 1, 4, 5), (2, 3, 6, 7)) for pair in (even, odd)
        ]
        return context.make_tuple(builder, rows, columns)

    return rows(rows), generate


@intrinsic
def split_float(_: Any, vector: Any) -> Any:
    """Positive numbers as mantissas in [1, 2), and exponents of two."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), vector.width)
        bits, doubles = builder.bitcast(args[0], words), args[0].type
        fraction = builder.and_(bits, words([2**52 - 1] * vector.width))
        mantissa = builder.or_(fraction, words([1023 << 52] * vector.width))
        biased = builder.lshr(bits, words([52] * vector.width))
        exponent = builder.sitofp(builder.sub(biased, words([1023] * vector.width)), doubles)
        parts = builder.bitcast(mantissa, doubles), exponent
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(vector), generate


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.sqrt.v{vector.width}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return vector(vector), generate


def _define(operations: list[Callable[..., Any]], instruction: str) -> None:
    """Through Numba's low-level interface, as `overload` compiles a function for each use."""

    def typer(left: Any, right: Any) -> Any:
        return next((kind for kind in (left, right) if isinstance(kind, Vector)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [
            _broadcast(context, builder, value, kind, signature.return_type)
            for value, kind in zip(args, signature.args, strict=True)
        ]
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for operation in operations:
        type_callable(operation)(lambda _: typer)
        for kinds in [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]:
            lower_builtin(operation, *kinds)(generate)


@intrinsic
def where_less(_: Any, left: Any, right: Any, if_less: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, yes, no = (
            _broadcast(context, builder, value, kind, left)
            for value, kind in zip(args, signature.args, strict=True)
        )
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return left(left, right, if_less, otherwise), generate


_define([operator.add, operator.iadd], "fadd")
_define([operator.sub, operator.isub], "fsub")
_define([operator.mul, operator.imul], "fmul")
_define([operator.truediv], "fdiv")
