"""Weighted sums of pixels. P, D, their adjoints and the upsampling are one strided stencil.

A stencil's axis is a table (start, taps): output index i reads source index taps[k, 0] with weight index
taps[k, 1], for k in start[i]:start[i + 1]. The stride and the border rule are in the table.

Where neighbouring outputs read neighbouring sources alike, they are summed as one pixel with all their bands.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gtfhsr.kernels.vectors import splat
from gtfhsr.runtime.internals import array_fields
from gtfhsr.runtime.jit import COMPILING, Thread, helper, kernel, share

Array = np.ndarray

_WIDE, _NARROW = 256, 64  # bytes of bands that are summed at a time


def _summation(width: int, masked: bool) -> Any:
    """out[j, first:][:count] (+)= the weighted sum over the taps, with the sums in vector registers.

    Numba has no arrays that live in registers, so a plain loop stores every partial sum, and runs scalar for
    the few bands of an MSI. This is up to three times faster.

    Unless `masked`, whole vectors are read and written, also past `count`. The surplus lanes of `out` then keep
    their values if `add`, and must be written again if not. Masked loads are four times slower on some CPUs.
    """

    def plain(source, weights, rows, cols, out, j, first, count, add):  # type: ignore[no-untyped-def]
        bands, values = source.shape[2], np.arange(first, first + count)
        read = source.reshape(len(source), -1)[rows[:, 0]][:, bands * cols[:, [0]] + values]
        total, line = np.tensordot(weights[np.ix_(rows[:, 1], cols[:, 1])], read), out.reshape(-1)
        line[j * bands + values] = total + line[j * bands + values] if add else total

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = (array_fields(context, builder, kind, value) for kind, value in zip(signature.args[:5], values))
        (source, weights, rows, cols, out), (j, first, count, add) = arrays, values[5:]
        bits = signature.args[0].dtype.bitwidth
        lanes, word = 8 * width // bits, ir.IntType(32)
        vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), lanes)

        spread = functools.partial(splat, builder, lanes=lanes)

        def length(array: Any, axis: int) -> Any:
            return builder.extract_value(array.shape, axis)

        def moved(pointer: Any, index: Any, step: Any) -> Any:
            return builder.gep(pointer, [builder.mul(index, step)])

        def tap(table: Any, n: Any) -> list[Any]:
            pair = moved(table.data, n, n.type(2))
            return [builder.zext(builder.load(builder.gep(pair, [n.type(k)])), n.type) for k in (0, 1)]

        def load(pointer: Any) -> Any:
            pointer = builder.bitcast(pointer, vector.as_pointer())
            if not masked:
                return builder.load(pointer, align=1)
            arguments = pointer, word(1), mask, vector(None)
            kind = ir.FunctionType(vector, [argument.type for argument in arguments])
            label = f"llvm.masked.load.v{lanes}f{bits}.p0v{lanes}f{bits}"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, label), arguments)

        mask = builder.icmp_signed(
            "<", ir.VectorType(word, lanes)(list(range(lanes))), spread(builder.trunc(count, word))
        )
        bands, total = length(source, 2), cgutils.alloca_once_value(builder, vector(None))
        target = builder.gep(moved(out.data, j, bands), [first])
        with cgutils.for_range(builder, length(rows, 0)) as down:
            row, a = tap(rows, down.index)
            line = builder.gep(moved(source.data, row, builder.mul(length(source, 1), bands)), [first])
            shares = moved(weights.data, a, length(weights, 1))
            # Each row has a sum of its own, so that rows need not wait for one another.
            part = cgutils.alloca_once_value(builder, vector(None))
            with cgutils.for_range(builder, length(cols, 0)) as across:
                col, b = tap(cols, across.index)
                weight = spread(builder.load(builder.gep(shares, [b])))
                term = builder.fmul(weight, load(moved(line, col, bands)), flags=["contract"])
                builder.store(builder.fadd(builder.load(part), term, flags=["contract"]), part)
            builder.store(builder.fadd(builder.load(total), builder.load(part)), total)
        with builder.if_then(add):
            builder.store(builder.fadd(load(target), builder.select(mask, builder.load(total), vector(None))), total)
        target = builder.bitcast(target, vector.as_pointer())
        if masked:  # a masked store takes longer than this on Zen 3
            cgutils.raw_memcpy(
                builder, target, cgutils.alloca_once_value(builder, builder.load(total)), count, bits // 8
            )
        else:
            builder.store(builder.load(total), target, align=1)

    def typed(_, source, weights, rows, cols, out, j, first, count, add):  # type: ignore[no-untyped-def]
        return types.none(source, weights, rows, cols, out, *[types.int64] * 3, types.boolean), generate

    return intrinsic(typed) if COMPILING else plain


_sum_wide, _sum_few, _sum_masked = _summation(_WIDE, False), _summation(_NARROW, False), _summation(_NARROW, True)


@helper
def _room_after(source: Array, rows: Array, cols: Array, count: int) -> Any:
    """How many values of the source, at least, follow the `count` that the last of these taps reads."""
    row = col = np.int64(0)
    for n in range(len(rows)):
        row = np.maximum(row, np.int64(rows[n, 0]))
    room = (len(source) - 1 - row) * source.shape[1] * source.shape[2]
    if room * source.itemsize >= _WIDE:
        return room
    for n in range(len(cols)):
        col = np.maximum(col, np.int64(cols[n, 0]))
    return room + (source.shape[1] - col) * source.shape[2] - count


@kernel
def stencil(
    thread: Thread,
    source: Array,
    weights: Array,
    row_start: Array,
    row_taps: Array,
    col_start: Array,
    col_taps: Array,
    runs: Array,
    out: Array,
    add: bool,
) -> None:
    """out[i, j] (+)= Σ weights[a, b] · source[row, col] over (row, a) of i and (col, b) of j.

    `runs[j]` columns from j on have the taps of j, each one source column further.
    """
    wide, narrow = _WIDE // out.itemsize, _NARROW // out.itemsize
    for i in share(thread, len(out)):
        rows, line, j = row_taps[row_start[i] : row_start[i + 1]], out[i], np.int64(0)
        while j < len(line):  # in order, since whole vectors spill over into the next pixel
            cols, count = col_taps[col_start[j] : col_start[j + 1]], runs[j] * line.shape[1]
            room = np.minimum(_room_after(source, rows, cols, count), (len(line) - j - runs[j]) * line.shape[1])
            first = np.int64(0)
            while first < count:
                left = count - first
                if left > 2 * narrow and left + room >= wide:
                    _sum_wide(source, weights, rows, cols, line, j, first, np.minimum(left, wide), add)
                    first += wide
                elif left + room >= narrow:
                    _sum_few(source, weights, rows, cols, line, j, first, np.minimum(left, narrow), add)
                    first += narrow
                else:
                    _sum_masked(source, weights, rows, cols, line, j, first, left, add)
                    first = count
            j += runs[j]
