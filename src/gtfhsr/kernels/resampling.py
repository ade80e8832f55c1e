"""Weighted sums of pixels whose weights change from pixel to pixel: resampling, and the varying injection gains."""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gtfhsr.kernels.vectors import VECTOR_BYTES, lanes_of, load, moved, plus_product, pointer, splat, store, zeros
from gtfhsr.runtime.internals import array_fields
from gtfhsr.runtime.jit import COMPILING, Thread, helper, kernel, per_thread, share

Array = np.ndarray

REFLECT, PERIODIC, ZERO = range(3)  # the border rules
_VECTOR = 32  # bytes of bands that are summed at a time
_TABLE = 240  # coordinates whose weights are found together, in vectors


def _plain_vector_sum(source, rows, cols, down, across, out, j, first, add):  # type: ignore[no-untyped-def]
    bands = np.arange(first, min(first + _VECTOR // out.itemsize, out.shape[1]))
    total = np.tensordot(np.outer(down, across), source.ravel()[np.add.outer(rows, cols)[..., None] + bands])
    out[j, bands] = total + out[j, bands] if add else total


def _typed_vector_sum(_, source, rows, cols, down, across, out, j, first, add):  # type: ignore[no-untyped-def]
    """out[j, first:] (+)= Σ down[a] · across[b] · source[rows[a] + cols[b] + first:], for four taps each way.

    One whole vector is read and written. Its lanes past the pixel keep their values if `add`, and must be
    written again if not. Numba's own loop over so few bands runs scalar, and three times slower.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        read, written = (array_fields(context, builder, signature.args[n], values[n]) for n in (0, 5))
        (j, first, add), bands = values[6:], builder.extract_value(written.shape, 1)
        lanes, word = 8 * _VECTOR // source.dtype.bitwidth, ir.IntType(32)
        vector = ir.VectorType(context.get_value_type(source.dtype), lanes)

        spread = functools.partial(splat, builder, lanes=lanes)

        def taps(n: int) -> list[tuple[Any, Any]]:
            kind = signature.args[n + 2]
            pairs = ([builder.extract_value(values[m], k) for m in (n, n + 2)] for k in range(len(kind)))
            return [(step, spread(context.cast(builder, share, kind.dtype, source.dtype))) for step, share in pairs]

        def vector_at(pointer: Any, step: Any) -> Any:
            return builder.bitcast(builder.gep(pointer, [step]), vector.as_pointer())

        def weighted(terms: list[tuple[Any, Any]]) -> Any:
            total, *products = (builder.fmul(*term, flags=["contract"]) for term in terms)
            for product in products:
                total = builder.fadd(total, product, flags=["contract"])
            return total

        columns = taps(2)

        def line(row: Any) -> Any:
            start = builder.gep(read.data, [builder.add(row, first)])
            return weighted([(share, builder.load(vector_at(start, col), align=1)) for col, share in columns])

        total = weighted([(share, line(row)) for row, share in taps(1)])
        target = vector_at(written.data, builder.add(builder.mul(j, bands), first))
        numbers = ir.VectorType(word, lanes)(list(range(lanes)))
        wanted = builder.icmp_signed("<", numbers, spread(builder.trunc(builder.sub(bands, first), word)))
        with builder.if_else(add) as (adding, setting):
            with adding:
                added = builder.select(wanted, total, vector(None))
                builder.store(builder.fadd(builder.load(target, align=1), added), target, align=1)
            with setting:
                builder.store(total, target, align=1)

    return types.none(source, rows, cols, down, across, out, types.int64, types.int64, types.boolean), generate


_vector_sum: Any = intrinsic(_typed_vector_sum) if COMPILING else _plain_vector_sum


@helper
def _last(taps: Any) -> int:
    return np.maximum(np.maximum(taps[0], taps[1]), np.maximum(taps[2], taps[3]))


@helper
def _sum_vectors(source: Array, rows: Any, cols: Any, down: Any, across: Any, out: Array, j: int, add: bool) -> None:
    first = np.int64(0)
    while first < out.shape[1]:
        _vector_sum(source, rows, cols, down, across, out, j, first, add)
        first += _VECTOR // out.itemsize


@helper
def _sum_pixel(source: Array, rows: Any, cols: Any, down: Any, across: Any, out: Array, j: int, add: bool) -> None:
    """Pixel j of a row (cols, bands), from flat indices. The pixels of a row must be summed in order."""
    bands, lanes = out.shape[1], _VECTOR // out.itemsize
    if _last(rows) + _last(cols) + bands + lanes <= source.size and (j + 1) * bands + lanes <= out.size:
        _sum_vectors(source, rows, cols, down, across, out, j, add)
        return

    # A whole vector would pass the end of an array.
    for band in range(bands):
        total = out[j, band] if add else 0
        for tap in range(len(rows) * len(cols)):
            a, b = tap // len(cols), tap % len(cols)
            total += down[a] * across[b] * source.flat[rows[a] + cols[b] + band]
        out[j, band] = total


@helper
def _folded(index: int, size: int, border: int) -> int:
    if border == PERIODIC:
        return index % size
    index %= 2 * size
    return np.minimum(index, 2 * size - 1 - index)


@helper
def _weigh_cubic(positions: Any, count: int, table: Any) -> None:
    """Fill five rows: the pixel before each position, and the weights of the four around it (Keys, 1981)."""
    half, one = np.float32(0.5), np.float32(1)
    for n in range(count):
        whole = np.floor(positions[n])
        t = positions[n] - whole
        rest = one - t
        before, after = -half * t * rest * rest, -half * t * t * rest
        table[n], table[_TABLE + n], table[2 * _TABLE + n] = whole, before, rest - before - before + after
        table[3 * _TABLE + n], table[4 * _TABLE + n] = t + before - after - after, after


@helper
def _weights(entry: Any) -> Any:
    return entry[_TABLE], entry[2 * _TABLE], entry[3 * _TABLE], entry[4 * _TABLE]


@helper
def _border_taps(entry: Any, size: int, step: int, border: int) -> Any:
    """Where the four pixels of an entry of the table begin under the border rule, and their weights."""
    whole, (before, at, beside, after) = np.int64(entry[0]), _weights(entry)
    a, b, c, d = whole - 1, whole, whole + 1, whole + 2
    if a < 0 or d >= size:
        if border == ZERO:
            before, at = before * np.float32(0 <= a < size), at * np.float32(0 <= b < size)
            beside, after = beside * np.float32(0 <= c < size), after * np.float32(0 <= d < size)
        a, b = _folded(a, size, border), _folded(b, size, border)
        c, d = _folded(c, size, border), _folded(d, size, border)
    return (a * step, b * step, c * step, d * step), (before, at, beside, after)


@kernel
def _resample(
    thread: Thread, source: Array, positions: Array, border: int, out: Array, add: bool, tables: Array
) -> None:
    (height, width, bands), cols, table = source.shape, out.shape[1], pointer(tables[thread[0]])
    step, spilled = width * bands, (_VECTOR // out.itemsize - 1) // bands + 1  # pixels that a vector may reach into
    for i in share(thread, len(out)):
        line = out[i]
        for first in range(0, cols, _TABLE // 2):
            count = np.minimum(_TABLE // 2, cols - first)
            _weigh_cubic(pointer(positions[i, first:]), 2 * count, table)
            for j in range(first, first + count):
                down, across = moved(table, 2 * (j - first)), moved(table, 2 * (j - first) + 1)
                top, left = np.int64(down[0]) - 1, np.int64(across[0]) - 1
                if 0 <= top < height - 3 and 0 <= left < width - 3 - spilled and j + spilled < cols:
                    at = top * step + left * bands
                    taps = (at, at + step, at + 2 * step, at + 3 * step), (0, bands, 2 * bands, 3 * bands)
                    _sum_vectors(source, taps[0], taps[1], _weights(down), _weights(across), line, j, add)
                else:
                    rows, columns = _border_taps(down, height, step, border), _border_taps(across, width, bands, border)
                    _sum_pixel(source, rows[0], columns[0], rows[1], columns[1], line, j, add)


def resample(source: Array, positions: Array, border: int, out: Array, add: bool) -> None:
    """out[i, j] (+)= the source at the finite (row, col) of positions[i, j], by cubic convolution."""
    if out.size:
        tables = per_thread(5 * _TABLE, np.float32)
        _resample(source, positions, border, out, add, tables, threads=len(tables))


@helper
def _linear_taps(position: np.float32, size: int, step: int) -> Any:
    position = np.minimum(np.maximum(position, np.float32(0)), np.float32(size - 1))
    whole = np.int64(position)
    t = position - np.float32(whole)
    return (whole * step, (whole + (whole + 1 < size)) * step), (np.float32(1) - t, t)


@helper
def _between(line: Any, left: int, right: int, shares: Any, values: Any, bands: int, components: int) -> Any:
    """A pixel's values times the gains between two matrices of a line, for one vector of the components."""
    one = other = zeros(line)
    for band in range(bands):
        row = moved(line, band * components)
        one, other = (
            plus_product(one, values[band], load(row, left)),
            plus_product(other, values[band], load(row, right)),
        )
    return plus_product(plus_product(zeros(line), shares[0], one), shares[1], other)


@kernel
def _apply_gains(
    thread: Thread, detail: Array, gains: Array, positions: Array, out: Array, add: bool, scratch: Array
) -> None:
    """Whole vectors are read and written, so `gains` and each part of `scratch` must have room for one more."""
    (height, width, bands, components), start, cols = gains.shape, pointer(gains), out.shape[1]
    size, own, lanes = bands * components, pointer(scratch[thread[0]]), lanes_of(start)
    blend = moved(own, cols * components + lanes)
    for i in share(thread, len(out)):
        at, pixels, line = pointer(positions[i]), pointer(detail[i]), pointer(out[i])

        # On a regular grid the whole row lies between the same two lines of gains, which are then blended once.
        is_level = True
        for j in range(cols):
            is_level &= at[2 * j] == at[0]
        (top, bottom), (up, down) = _linear_taps(at[0], height, width * size)
        for n in range(width * size if is_level else 0):
            blend[n] = up * start[top + n] + down * start[bottom + n]

        for j in range(cols):
            (left, right), across = _linear_taps(at[2 * j + 1], width, size)
            pixel, first = moved(pixels, j * bands), 0
            while first < components:
                if is_level:
                    total = _between(moved(blend, first), left, right, across, pixel, bands, components)
                else:
                    (top, bottom), (up, down) = _linear_taps(at[2 * j], height, width * size)
                    above = _between(moved(start, top + first), left, right, across, pixel, bands, components)
                    below = _between(moved(start, bottom + first), left, right, across, pixel, bands, components)
                    total = plus_product(plus_product(zeros(start), up, above), down, below)
                store(own, j * components + first, total)
                first += lanes
        for n in range(cols * components):
            line[n] = line[n] + own[n] if add else own[n]


def apply_gains(detail: Array, gains: Array, positions: Array, out: Array, add: bool) -> None:
    """out[i, j] (+)= detail[i, j] · the matrix of gains there, read bilinearly at positions[i, j].

    detail (rows, cols, F); gains (m1, m2, F, K), a matrix for each HSI pixel; out (rows, cols, K).
    """
    room = VECTOR_BYTES // out.itemsize
    padded = np.concatenate([gains.ravel(), np.zeros(room, gains.dtype)])[:-room].reshape(gains.shape)
    scratch = per_thread(out[0].size + gains[0].size + 2 * room, out.dtype)
    scratch[:] = 0  # stray subnormal numbers would be slow
    _apply_gains(detail, padded, positions, out, add, scratch, threads=len(scratch))
