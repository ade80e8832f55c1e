"""The matrix product inside every kernel, blocked as in Goto and van de Geijn (2008).

The solver's matrices are small or thin. BLAS spends up to half of such a product on clearing the output and copying
the operands, and OpenBLAS takes a lock in each call. Here only the right factor is copied, and any strides will do.
"""

from typing import Any

import numpy as np

from gtfhsr.kernels.vectors import (
    SQUARE,
    VECTOR_BYTES,
    first_lanes,
    lanes_of,
    load,
    moved,
    opaque,
    plus_product,
    pointer,
    prefetch,
    store,
    transpose_square,
    zeros,
)
from gtfhsr.runtime.jit import COMPILING, helper

Matrix = tuple[Any, int, int]  # a pointer, and the steps from row to row and from column to column
Panel = tuple[Any, int]  # a pointer, and the step from row to row. It is one vector wide

TILE_ROWS = 6  # of the product, that are summed in registers
_DEPTH = 512  # terms of each sum that are taken at a time
_BLOCK_VALUES = 6144  # of the left factor and the product, that stay in the first-level cache
_ROWS_AHEAD = 6  # of the right factor, that are being fetched. The CPU does not foresee such long steps
_CACHE_LINE = 64  # bytes
_PANEL_BYTES = 128 << 10  # of the right factor, that stay in the second-level cache
SCRATCH_BYTES = _PANEL_BYTES + TILE_ROWS * VECTOR_BYTES


@helper
def matrix_of(array: np.ndarray) -> Matrix:
    return pointer(array), array.strides[0] // array.itemsize, array.strides[1] // array.itemsize


@helper
def _pack(right: Matrix, depth: int, cols: int, panels: Any) -> None:
    """Copy (depth, cols) into panels one vector wide, the last of them padded with zeros."""
    (start, down, across), lanes = right, lanes_of(panels)
    whole = cols - cols % lanes if across == 1 else 0
    for k in range(depth if whole or cols % lanes else 0):
        j = 0
        while j < whole:
            prefetch(start, (k + _ROWS_AHEAD) * down + j)
            store(panels, j * depth + k * lanes, load(start, k * down + j))
            j += lanes
        if cols % lanes:
            store(panels, (cols - cols % lanes) * depth + k * lanes, zeros(panels))
    if down == 1 and across != 1 and depth >= SQUARE:
        whole = cols - cols % SQUARE
        for j in range(0, whole, SQUARE):
            column = moved(panels, j // lanes * lanes * depth + j % lanes)
            for next_k in range(0, depth, SQUARE):
                k = np.minimum(next_k, depth - SQUARE)
                transpose_square(moved(start, j * across + k), across, moved(column, k * lanes), lanes)
    for j in range(whole, cols):
        column, k = moved(panels, j // lanes * lanes * depth + j % lanes), 0
        while k < depth:
            column[k * lanes] = start[k * down + j * across]
            k += 1


def _multiply_tiles(left: Matrix, rows: int, depth: int, right: Panel, out: Panel, added: int) -> None:
    """out = left · right, or += in the first `added` columns, six rows at a time.

    `rows` is a multiple of six, or less than six. Then the first row stands in for those that lack.
    """
    (a0, down, across), (panel, step), (tile, line), lanes = left, right, out, lanes_of(out[0])
    a1, a2, a3 = moved(a0, down * (rows > 1)), moved(a0, 2 * down * (rows > 2)), moved(a0, 3 * down * (rows > 3))
    a4, a5 = moved(a0, 4 * down * (rows > 4)), moved(a0, 5 * down * (rows > 5))
    a1, a2, a3, a4, a5 = opaque(a1), opaque(a2), opaque(a3), opaque(a4), opaque(a5)
    # Reading a tall left factor takes longer than the sums.
    fetched = 3 * TILE_ROWS * depth if down == depth and line <= 2 * lanes else 0
    for i in range(0, rows, TILE_ROWS):
        at, row = i * down, panel
        for ahead in range(2 * TILE_ROWS * depth, fetched, lanes * _CACHE_LINE // VECTOR_BYTES):
            prefetch(a0, at + ahead)
        s0 = s1 = s2 = s3 = s4 = s5 = zeros(panel)
        for _ in range(depth):
            b = load(row, 0)
            s0, s1, s2 = plus_product(s0, a0[at], b), plus_product(s1, a1[at], b), plus_product(s2, a2[at], b)
            s3, s4, s5 = plus_product(s3, a3[at], b), plus_product(s4, a4[at], b), plus_product(s5, a5[at], b)
            at, row = at + across, moved(row, step)
        upper, lower = moved(tile, i * line), opaque(moved(tile, (i + 3) * line))
        if 0 < added < lanes:
            s0, s1, s2 = first_lanes(s0, added), first_lanes(s1, added), first_lanes(s2, added)
            s3, s4, s5 = first_lanes(s3, added), first_lanes(s4, added), first_lanes(s5, added)
        if added:
            s0, s1 = plus_product(s0, 1, load(upper, 0)), plus_product(s1, 1, load(upper, line))
            s2, s3 = plus_product(s2, 1, load(upper, 2 * line)), plus_product(s3, 1, load(lower, 0))
            s4, s5 = plus_product(s4, 1, load(lower, line)), plus_product(s5, 1, load(lower, 2 * line))
        store(upper, 0, s0)
        store(upper, line, s1)
        store(upper, 2 * line, s2)
        store(lower, 0, s3)
        store(lower, line, s4)
        store(lower, 2 * line, s5)


@helper
def _store_edge(tile: Any, rows: int, cols: int, out: Any, line: int, add: bool, room: int) -> None:
    """Store the part of a tile that lies within the product. Whole vectors may begin up to `room` values on."""
    lanes, i = lanes_of(tile), 0
    while i < rows:
        if cols >= lanes or i * line <= room:
            values = first_lanes(load(tile, i * lanes), cols)
            store(out, i * line, plus_product(values, 1, load(out, i * line)) if add else values)
        else:
            for j in range(lanes):  # of a fixed length, which compiles to little
                if j == cols:
                    break
                out[i * line + j] = tile[i * lanes + j] + out[i * line + j] if add else tile[i * lanes + j]
        i += 1


def _multiply(left: Matrix, right: Matrix, out: Matrix, sizes: tuple[int, int, int], add: bool, scratch: Any) -> None:
    """out (+)= left · right, for sizes (rows, depth, cols) of at least 1. The columns of `out` must be adjacent.

    `scratch` points to SCRATCH_BYTES.
    """
    (rows, depth, cols), lanes, line = sizes, lanes_of(scratch), out[1]
    panels, per_cache_line = moved(scratch, TILE_ROWS * lanes), lanes * _CACHE_LINE // VECTOR_BYTES
    deep = (depth - 1) // ((depth - 1) // _DEPTH + 1) + 1
    wide = _PANEL_BYTES // VECTOR_BYTES // deep * lanes
    # The last vector of a row may spill over into the next rows, which are written afterwards or get zeros added.
    spill = rows * cols - lanes if line == cols <= wide else -1

    for j0 in range(0, cols, wide):
        width = np.minimum(wide, cols - j0)
        # So many rows make whole tiles, whose vectors all lie within the product.
        safe = rows if width % lanes == 0 else np.maximum((spill - cols + cols % lanes + line) // line, 0)
        safe -= safe % TILE_ROWS
        together = TILE_ROWS * np.maximum(_BLOCK_VALUES // (TILE_ROWS * (width + deep)), 1)
        for k0 in range(0, depth, deep):
            terms, adding = np.minimum(deep, depth - k0), add or k0 > 0
            _pack((moved(right[0], k0 * right[1] + j0 * right[2]), right[1], right[2]), terms, width, panels)
            i = 0
            while i < rows:
                # Where the sums are short, starting a tile takes as long as they do. So several are taken together.
                strip = moved(left[0], i * left[1] + k0 * left[2]), left[1], left[2]
                height = np.minimum(together, safe - i) if i < safe else np.minimum(TILE_ROWS, rows - i)
                for j in range((width - 1) // lanes * lanes, -1, -lanes):
                    panel, at = moved(panels, j * terms), i * line + j0 + j
                    direct = i < safe or (height == TILE_ROWS and width - j >= lanes)
                    target = (moved(out[0], at), line) if direct else (scratch, lanes)
                    multiply_tiles(strip, height, terms, (panel, lanes), target, width - j if adding and direct else 0)
                    # The CPU does not foresee writes down the columns, so each panel fetches part of the next rows.
                    ahead = (i + height) * line + (width - 1 - j) // lanes * lanes * height
                    for n in range(0, height * lanes if line == cols > 2 * lanes else 0, per_cache_line):
                        prefetch(out[0], ahead + n)
                    if not direct:
                        _store_edge(scratch, height, width - j, moved(out[0], at), line, adding, spill - at)
                i += height


def _plain_multiply(left: Matrix, right: Matrix, out: Matrix, sizes: tuple[int, int, int], add: bool, _: Any) -> None:
    """With the JIT off, where the loops above would take hours."""

    def array(matrix: Matrix, *shape: int) -> np.ndarray:
        first = np.ctypeslib.as_array(matrix[0], (1,))
        return np.lib.stride_tricks.as_strided(first, shape, [step * first.itemsize for step in matrix[1:]])

    (rows, depth, cols), target = sizes, array(out, sizes[0], sizes[2])
    product = array(left, rows, depth) @ array(right, depth, cols)
    target[:] = target + product if add else product


def _plain_tiles(left: Matrix, rows: int, depth: int, right: Panel, out: Panel, added: int) -> None:
    _plain_multiply(left, (*right, 1), (*out, 1), (rows, depth, added or lanes_of(out[0])), added > 0, None)


multiply_tiles: Any = helper(_multiply_tiles) if COMPILING else _plain_tiles
multiply: Any = helper(_multiply, inline=False) if COMPILING else _plain_multiply
