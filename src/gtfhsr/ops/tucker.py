"""Mode products, and the B-unfolding."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.kernels.combination import combine
from gtfhsr.kernels.planes.transposition import transpose
from gtfhsr.kernels.tucker import multiply_stacks
from gtfhsr.ops.stencil import for_kernels, working_type

_LONG_ROW = 48  # pixels, from which an image is as well multiplied row by row


def matmul(left: np.ndarray, right: np.ndarray, dtype: Any = None, onto: np.ndarray | None = None) -> np.ndarray:
    """left @ right (+ onto, in place) on the thread budget and without the GIL, for 2 to 4 axes in any layout."""
    if onto is not None:
        if left.ndim == 3 and right.ndim == 2 and left.flags.c_contiguous and onto.flags.c_contiguous:
            pixels = left.shape[0] * left.shape[1]
            matmul(left.reshape(pixels, len(right)), right, onto=onto.reshape(pixels, right.shape[1]))
            return onto
        return multiply_stacks(_typed(left, onto.dtype), _typed(right, onto.dtype), onto, add=True)
    dtype = dtype or working_type(left)
    stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2]) if max(left.ndim, right.ndim) > 2 else ()
    out = np.empty((*stack, left.shape[-2], right.shape[-1]), dtype)
    return multiply_stacks(_typed(left, dtype), _typed(right, dtype), out)


def _typed(array: np.ndarray, dtype: Any) -> np.ndarray:
    array = np.asarray(array, dtype)
    return array if array.flags.aligned else array.copy()


def mode3_product(image: np.ndarray, matrix: np.ndarray, bias: np.ndarray | None = None) -> np.ndarray:
    """image @ matrix + bias along the last axis, in the image's precision. The result is in C order."""
    dtype, pixels = working_type(image), math.prod(image.shape[:-1])
    out = np.empty((*image.shape[:-1], matrix.shape[1]), dtype)
    if bias is not None:
        bias = np.broadcast_to(bias, matrix.shape[1]) if bias.size else None
    if image.ndim == 3 and image.strides[0] != image.shape[1] * image.strides[1] and image.shape[1] >= _LONG_ROW:
        return multiply_stacks(_typed(image, dtype), _typed(matrix, dtype), out, bias)  # a window, read in place
    rows = _typed(image, dtype).reshape(pixels, image.shape[-1])
    multiply_stacks(rows, _typed(matrix, dtype), out.reshape(pixels, matrix.shape[1]), bias)
    return out


def stacked_mode3_product(
    images: Sequence[np.ndarray],
    matrix: np.ndarray,
    bias: np.ndarray | float = 0,
    base: np.ndarray | None = None,
    scales: np.ndarray | None = None,
    in_place: bool = False,
) -> np.ndarray:
    """The mode-3 product of one or two images' bands, plus bias + base · scales, in one pass over the result."""
    dtype, shape = working_type(images[0]), images[0].shape[:-1]

    def spectra(image: np.ndarray | None) -> np.ndarray:
        if image is None:
            return np.empty((0, 0), dtype)
        return for_kernels(image, dtype).reshape(math.prod(shape), image.shape[-1])

    one, other = map(spectra, images if len(images) > 1 else (images[0], None))
    added = spectra(base)
    out = added if in_place else np.empty((len(one), matrix.shape[1]), dtype)
    if out.size:
        combine(one, other, matrix, bias, added, scales, out)
    return out.reshape(*shape, matrix.shape[1])


def outer_products(image: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Each band of one finite image times each of another. Broadcasting along so few bands is four times slower."""
    products = mode3_product(image, np.repeat(np.eye(image.shape[2]), other.shape[2], 1))
    products *= mode3_product(other, np.tile(np.eye(other.shape[2]), image.shape[2]))
    return products


def planes_of(image: np.ndarray) -> np.ndarray:
    """(rows, cols, C) as (C, rows, cols)."""
    (rows, cols, count), dtype = image.shape, working_type(image)
    out = np.empty((count, rows, cols), dtype)
    transpose(for_kernels(image, dtype).reshape(1, rows * cols, count), out.reshape(1, count, rows * cols))
    return out


def spatial_products(planes: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left · plane · rightᵀ for each plane of (C, rows, cols): the products in modes 1 and 2."""
    return matmul(matmul(left, planes, working_type(planes)), right.swapaxes(-1, -2))


def _split_shape(shape: Sequence[int], block: Sequence[int]) -> list[int]:
    if len(block) != len(shape) or any(t < 1 or size % t for size, t in zip(shape, block)):
        raise InputError(
            f"Blocks of shape {tuple(block)} do not tile a tensor of shape {tuple(shape)}. "
            "Give one block size per axis, each a divisor of that axis."
        )
    return [n for size, t in zip(shape, block) for n in (t, size // t)]


def b_unfold(tensor: np.ndarray, block: Sequence[int]) -> np.ndarray:
    """The blockwise unfolding of a tensor of any order: each block becomes a column.

    Elements and blocks are counted first axis fastest, as in the paper's definition.

    Examples
    --------
    >>> b_unfold(np.arange(8).reshape(2, 4), (2, 2)).T
    array([[0, 4, 1, 5],
           [2, 6, 3, 7]])
    """
    split = np.reshape(tensor, _split_shape(np.shape(tensor), block), order="F")
    within_first = [*range(0, split.ndim, 2), *range(1, split.ndim, 2)]
    return split.transpose(within_first).reshape(int(np.prod(block)), -1, order="F")


def b_fold(matrix: np.ndarray, block: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """The tensor of this shape whose blockwise unfolding is `matrix`."""
    sizes, order = _split_shape(shape, block), len(shape)
    expected = int(np.prod(sizes[0::2])), int(np.prod(sizes[1::2]))
    if np.shape(matrix) != expected:
        raise InputError(f"The matrix has shape {np.shape(matrix)}. Give the B-unfolding, of shape {expected}.")
    split = np.reshape(matrix, sizes[0::2] + sizes[1::2], order="F")
    return split.transpose([n for axis in range(order) for n in (axis, order + axis)]).reshape(shape, order="F")
