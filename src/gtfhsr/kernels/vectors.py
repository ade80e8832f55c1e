"""Pointers, and vectors that live in registers, for loops that LLVM does not vectorise well by itself.

A vector is two of the CPU's SIMD registers, so that six of them and their operands just fill the registers of AVX2.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic, models, register_model

from gtfhsr.runtime.internals import array_fields
from gtfhsr.runtime.jit import COMPILING


def _has_avx512() -> bool:
    """On the CPU that Numba compiles for, which also keys the cache."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    try:
        return "+avx512f" in (binding.get_host_cpu_features().flatten() if features is None else features)
    except RuntimeError:  # LLVM does not know this CPU's features
        return False


VECTOR_BYTES = 128 if _has_avx512() else 64
SQUARE = 8  # values a side that are transposed at once
# Each round takes two vectors this far apart, and deals their lanes out to two. AVX has one instruction for each.
_ROUNDS = (
    (1, [0, 8, 2, 10, 4, 12, 6, 14], [1, 9, 3, 11, 5, 13, 7, 15]),
    (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
    (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"vector of {dtype}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def _with_jit_off(plain: Callable[..., Any]) -> Callable[..., Any]:
    """An intrinsic, and what stands in for it under NUMBA_DISABLE_JIT. A pointer is then one of ctypes."""
    return lambda typed: intrinsic(typed) if COMPILING else plain


def _plain_pointer(address: int, like: Any) -> Any:
    return ctypes.cast(int(address), ctypes.POINTER(np.ctypeslib.as_ctypes_type(like.dtype)))


def _plain_moved(pointer: Any, by: int) -> Any:
    return ctypes.cast(ctypes.addressof(pointer.contents) + int(by) * ctypes.sizeof(pointer._type_), type(pointer))


def _plain_vector(pointer: Any, at: int = 0) -> np.ndarray:
    return np.ctypeslib.as_array(_plain_moved(pointer, at), (_plain_lanes(pointer),))


def _plain_lanes(pointer: Any) -> int:
    return VECTOR_BYTES // ctypes.sizeof(pointer._type_)


@_with_jit_off(lambda array: _plain_pointer(array.ctypes.data, array))
def pointer(_: Any, array: Any) -> Any:
    """To an array's first value. Indexing it checks nothing, and negative indices count back from there."""
    return types.CPointer(array.dtype)(
        array
    ), lambda context, builder, _, v: array_fields(context, builder, array, v[0]).data


@_with_jit_off(_plain_pointer)
def pointer_at(_: Any, address: Any, like: Any) -> Any:
    """To values of the type of the array `like`."""
    kind = types.CPointer(like.dtype)
    return kind(types.intp, like), lambda context, builder, _, v: builder.inttoptr(v[0], context.get_value_type(kind))


@_with_jit_off(_plain_moved)
def moved(_: Any, start: Any, by: Any) -> Any:
    """The pointer `by` values further on."""
    return start(start, types.intp), lambda _, builder, __, v: builder.gep(v[0], [v[1]])


@_with_jit_off(lambda start: start)
def opaque(_: Any, start: Any) -> Any:
    """The same pointer, in a register of its own. LLVM would derive each of several rows from the last, in a chain."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.asm(ir.FunctionType(values[0].type, [values[0].type]), "", "=r,0", values, False)

    return start(start), generate


@_with_jit_off(lambda start, at: None)
def prefetch(_: Any, start: Any, at: Any) -> Any:
    """Begin to fetch a cache line. The address need not be valid."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> None:
        address, word = builder.bitcast(builder.gep(values[0], [values[1]]), ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.none(start, types.intp), generate


@_with_jit_off(_plain_lanes)
def lanes_of(_: Any, start: Any) -> Any:
    """How many of a pointer's values make a vector."""
    return types.intp(start), lambda context, *_: context.get_constant(types.intp, _Vector(start.dtype).lanes)


@_with_jit_off(lambda start: np.zeros_like(_plain_vector(start)))
def zeros(_: Any, start: Any) -> Any:
    """A vector of a pointer's type."""
    return _Vector(start.dtype)(start), lambda context, _, signature, __: context.get_value_type(signature.return_type)(
        None
    )


@_with_jit_off(lambda start, at: _plain_vector(start, at).copy())
def load(_: Any, start: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type).as_pointer()
        return builder.load(builder.bitcast(builder.gep(values[0], [values[1]]), kind), align=1)

    return _Vector(start.dtype)(start, types.intp), generate


@_with_jit_off(lambda start, at, vector: np.copyto(_plain_vector(start, at), vector))
def store(_: Any, start: Any, at: Any, vector: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> None:
        builder.store(
            values[2], builder.bitcast(builder.gep(values[0], [values[1]]), values[2].type.as_pointer()), align=1
        )

    return types.none(start, types.intp, vector), generate


@_with_jit_off(lambda total, weight, vector: total + weight * vector)
def plus_product(_: Any, total: Any, weight: Any, vector: Any) -> Any:
    """total + weight · vector, for a number `weight`."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        spread = splat(builder, values[1], values[0].type.count)
        return builder.fadd(values[0], builder.fmul(spread, values[2], flags=["contract"]), flags=["contract"])

    return total(total, total.dtype, vector), generate


@_with_jit_off(lambda vector, count: np.where(np.arange(len(vector)) < count, vector, 0))
def first_lanes(_: Any, vector: Any, count: Any) -> Any:
    """The vector with zeros from lane `count` on."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        word, kind = ir.IntType(32), values[0].type
        numbers = ir.VectorType(word, kind.count)(list(range(kind.count)))
        wanted = builder.icmp_signed("<", numbers, splat(builder, builder.trunc(values[1], word), kind.count))
        return builder.select(wanted, values[0], kind(None))

    return vector(vector, types.intp), generate


def _plain_square(source: Any, down: int, out: Any, line: int) -> None:
    for i, j in np.ndindex(SQUARE, SQUARE):
        out[j * line + i] = source[i * down + j]


@_with_jit_off(_plain_square)
def transpose_square(_: Any, source: Any, down: Any, out: Any, line: Any) -> Any:
    """out[j · line + i] = source[i · down + j] for 8 × 8 values. Integers are converted to the type of `out`."""

    def generate(context: Any, builder: Any, __: Any, values: Any) -> None:
        stored, wanted = (ir.VectorType(context.get_value_type(kind.dtype), SQUARE) for kind in (source, out))

        def row(start: Any, step: Any, n: int, kind: Any) -> Any:
            return builder.bitcast(builder.gep(start, [builder.mul(step, step.type(n))]), kind.as_pointer())

        rows = [builder.load(row(values[0], values[1], n, stored), align=1) for n in range(SQUARE)]
        if source.dtype in types.integer_domain:
            rows = [(builder.sitofp if source.dtype.signed else builder.uitofp)(vector, wanted) for vector in rows]
        for apart, *orders in _ROUNDS:
            for n in (n for n in range(SQUARE) if not n & apart):
                lanes = (ir.VectorType(ir.IntType(32), SQUARE)(order) for order in orders)
                rows[n], rows[n + apart] = [builder.shuffle_vector(rows[n], rows[n + apart], own) for own in lanes]
        for n, vector in enumerate(rows):
            builder.store(vector, row(values[2], values[3], n, wanted), align=1)

    return types.none(source, types.intp, out, types.intp), generate


def splat(builder: Any, value: Any, lanes: int) -> Any:
    """Inside an intrinsic: a vector with `value` in every lane."""
    word = ir.IntType(32)
    single = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, word(0))
    return builder.shuffle_vector(single, single, ir.VectorType(word, lanes)(None))
