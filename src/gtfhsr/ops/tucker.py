"""Mode products, and the B-unfolding."""

from collections.abc import Sequence

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.kernels.tucker import mix_bands, mix_stack, split_terms, to_planes
from gtfhsr.ops.stencil import for_kernels, working_type


def mode3_product(image: np.ndarray, matrix: np.ndarray, bias: np.ndarray | None = None) -> np.ndarray:
    """image @ matrix + bias along the last axis, in the image's precision."""
    dtype = working_type(image)
    if not matrix.size:
        return np.zeros((*image.shape[:-1], matrix.shape[1]), dtype) + (0 if bias is None else bias.astype(dtype))
    pixels = for_kernels(image, dtype).reshape(-1, image.shape[-1])
    out = np.empty((len(pixels), matrix.shape[1]), dtype)
    mix_bands(pixels, for_kernels(matrix, dtype), for_kernels(np.empty(0) if bias is None else bias, dtype), out)
    return out.reshape(*image.shape[:-1], -1)


def stacked_mode3_product(image: np.ndarray, other: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`mix` of the two images' bands and a constant. `other` may be a view of planes."""
    pixels = for_kernels(image, image.dtype).reshape(-1, image.shape[2])
    out = np.empty((len(pixels), matrix.shape[1]), image.dtype)
    mix_stack(pixels, other.reshape(len(pixels), -1), for_kernels(matrix, image.dtype), out)
    return out.reshape(*image.shape[:2], -1)


def planes_of(image: np.ndarray) -> np.ndarray:
    """(rows, cols, C) as (C, rows, cols)."""
    out = np.empty((image.shape[2], image.shape[0] * image.shape[1]), image.dtype)
    to_planes(for_kernels(image, image.dtype).reshape(-1, len(out)), out)
    return out.reshape(-1, *image.shape[:2])


def spatial_products(planes: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left · plane · rightᵀ for each plane of (C, rows, cols): the products in modes 1 and 2."""
    dtype = working_type(planes)
    out = np.empty((len(planes), 1, len(left), len(right)), dtype)
    split_terms(for_kernels(planes, dtype), for_kernels(left, dtype), for_kernels(right.T[None], dtype), out)
    return out.reshape(len(planes), len(left), len(right))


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
