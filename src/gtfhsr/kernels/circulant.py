"""Weighted sums of pixels. P, D, their adjoints and the smooth lift are one strided stencil.

Resampling and the local slopes are the same sum with weights that change from pixel to pixel.

A stencil's axis is a table (start, taps): output index i reads source index taps[k, 0] with weight index
taps[k, 1], for k in start[i]:start[i + 1]. The stride and the border rule are in the table.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from gtfhsr.runtime.jit import helper, inlined, kernel

Array = np.ndarray

REFLECT, PERIODIC, ZERO = range(3)  # the border rules
_WIDE, _NARROW = 256, 64  # bytes of bands that are summed at a time


def _summation(width: int, masked: bool) -> Any:
    """out[j, first:][:count] (+)= the weighted sum over the taps, with the sums in vector registers.

    Numba has no arrays that live in registers, so a plain loop stores every partial sum, and runs scalar for
    the few bands of an MSI. This is up to three times faster.

    Unless `masked`, whole vectors are read and written, also past `count`. The surplus lanes of `out` then keep
    their values if `add`, and must be written again if not. Masked loads are four times slower on some CPUs.
    """

    def plain(source, weights, rows, cols, out, j, first, count, add):  # type: ignore[no-untyped-def]
        bands = slice(first, first + count)
        total = np.tensordot(
            weights[np.ix_(rows[:, 1], cols[:, 1])], source[np.ix_(rows[:, 0], cols[:, 0])][..., bands]
        )
        out[j, bands] = total + out[j, bands] if add else total

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = (context.make_array(kind)(context, builder, value) for kind, value in zip(signature.args[:5], values))
        (source, weights, rows, cols, out), (j, first, count, add) = arrays, values[5:]
        bits = signature.args[0].dtype.bitwidth
        lanes, word = 8 * width // bits, ir.IntType(32)
        vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), lanes)

        def spread(value: Any) -> Any:
            single = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, word(0))
            return builder.shuffle_vector(single, single, ir.VectorType(word, lanes)(None))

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

    return plain if config.DISABLE_JIT else intrinsic(typed)  # type: ignore[attr-defined]


_sum_wide, _sum_few, _sum_masked = _summation(_WIDE, False), _summation(_NARROW, False), _summation(_NARROW, True)


@inlined
def _room_after(source: Array, rows: Array, cols: Array) -> Any:
    """How many values of the source follow the last pixel that these taps read."""
    row = col = np.int64(0)
    for n in range(len(rows)):
        row = np.maximum(row, np.int64(rows[n, 0]))
    room = (len(source) - 1 - row) * source.shape[1] * source.shape[2]
    if room * source.itemsize >= _WIDE:
        return room
    for n in range(len(cols)):
        col = np.maximum(col, np.int64(cols[n, 0]))
    return room + (source.shape[1] - 1 - col) * source.shape[2]


@inlined
def _sum_bands(source: Array, weights: Array, rows: Array, cols: Array, out: Array, j: int, add: bool) -> None:
    """One pixel of a row of `out`. The pixels of a row must be summed in order."""
    bands, wide, narrow = out.shape[1], _WIDE // out.itemsize, _NARROW // out.itemsize
    room, first = min(_room_after(source, rows, cols), (len(out) - 1 - j) * bands), 0
    while first < bands:
        left = bands - first
        if left > 2 * narrow and left + room >= wide:
            _sum_wide(source, weights, rows, cols, out, j, first, min(left, wide), add)
            first += wide
        elif left + room >= narrow:
            _sum_few(source, weights, rows, cols, out, j, first, min(left, narrow), add)
            first += narrow
        else:
            _sum_masked(source, weights, rows, cols, out, j, first, left, add)
            first = bands


@helper
def _stencil_row(
    source: Array, weights: Array, row_taps: Array, col_start: Array, col_taps: Array, out: Array, add: bool
) -> None:
    for j in range(len(out)):
        _sum_bands(source, weights, row_taps, col_taps[col_start[j] : col_start[j + 1]], out, j, add)


@kernel
def stencil(
    source: Array,
    weights: Array,
    row_start: Array,
    row_taps: Array,
    col_start: Array,
    col_taps: Array,
    out: Array,
    add: bool,
) -> None:
    """out[i, j] (+)= Σ weights[a, b] · source[row, col] over (row, a) of i and (col, b) of j."""
    for i in prange(out.shape[0]):
        _stencil_row(source, weights, row_taps[row_start[i] : row_start[i + 1]], col_start, col_taps, out[i], add)


@inlined
def _cubic_taps(position: float, size: int, border: int, taps: Array, shares: Array) -> None:
    """The four pixels around a position, and their weights in cubic convolution (Keys, 1981)."""
    whole, half, one = np.int64(np.floor(position)), np.float32(0.5), np.float32(1)
    t = position - np.float32(whole)
    rest = one - t
    before, after = -half * t * rest * rest, -half * t * t * rest
    shares[0], shares[1], shares[2], shares[3] = (
        before,
        rest - before - before + after,
        t + before - after - after,
        after,
    )
    for n in range(4):
        index = whole - 1 + n
        if not 0 <= index < size:
            if border == PERIODIC:
                index %= size
            else:
                index %= 2 * size
                index = min(index, 2 * size - 1 - index)
                shares[n] *= border == REFLECT
        taps[n, 0], taps[n, 1] = index, n


@helper
def _resample_row(source: Array, positions: Array, border: int, out: Array, add: bool) -> None:
    row_taps, col_taps = np.empty((4, 2), np.uint32), np.empty((4, 2), np.uint32)
    down, across, weights = np.empty(4, out.dtype), np.empty(4, out.dtype), np.empty((4, 4), out.dtype)
    for j in range(len(out)):
        _cubic_taps(positions[j, 0], source.shape[0], border, row_taps, down)
        _cubic_taps(positions[j, 1], source.shape[1], border, col_taps, across)
        for a in range(4):
            for b in range(4):
                weights[a, b] = down[a] * across[b]
        _sum_bands(source, weights, row_taps, col_taps, out, j, add)


@kernel
def resample(source: Array, positions: Array, border: int, out: Array, add: bool) -> None:
    """out[i, j] (+)= the source at the finite (row, col) of positions[i, j], by cubic convolution."""
    for i in prange(out.shape[0]):
        _resample_row(source, positions[i], border, out[i], add)


@helper
def _slopes_row(detail: Array, slopes: Array, positions: Array, out: Array, add: bool) -> None:
    bands = detail.shape[1]
    last_row, last_col, zero = len(slopes) - 1, slopes.shape[1] // bands - 1, np.float32(0)
    row_taps, col_taps = np.empty((2, 2), np.uint32), np.empty((2 * bands, 2), np.uint32)
    weights, before = np.empty((2, 2 * bands), out.dtype), -1
    for j in range(len(out)):
        row, col = (
            min(max(positions[j, 0], zero), np.float32(last_row)),
            min(max(positions[j, 1], zero), np.float32(last_col)),
        )
        top, left = int(row), int(col)
        row_taps[0, 0], row_taps[0, 1], row_taps[1, 0], row_taps[1, 1] = top, 0, min(top + 1, last_row), 1
        if left != before:
            before = left
            for n in range(2 * bands):
                col_taps[n, 0], col_taps[n, 1] = min(left * bands + n, slopes.shape[1] - 1), n
        down, across = row - np.float32(top), col - np.float32(left)
        up, back = np.float32(1) - down, np.float32(1) - across
        for band in range(bands):
            value = detail[j, band]
            weights[0, band], weights[0, bands + band] = up * back * value, up * across * value
            weights[1, band], weights[1, bands + band] = down * back * value, down * across * value
        _sum_bands(slopes, weights, row_taps, col_taps, out, j, add)


@kernel
def apply_slopes(detail: Array, slopes: Array, positions: Array, out: Array, add: bool) -> None:
    """out[i, j] (+)= detail[i, j] · the matrix of slopes there, read bilinearly at positions[i, j].

    detail (rows, cols, F); slopes (m1, m2 · F, K), a matrix (F, K) for each HSI pixel; out (rows, cols, K).
    """
    for i in prange(out.shape[0]):
        _slopes_row(detail[i], slopes, positions[i], out[i], add)
