"""The orthonormal cosine transform (DCT-II) over the rows and columns of an image."""

import functools
from typing import Any

import numpy as np
from scipy import fft

from gtfhsr.ops.stencil import for_kernels, working_type
from gtfhsr.ops.tucker import matmul

# A tile may have any number of pixels. The FFT's time grows with the largest prime factor of that, sevenfold for 179.
_LARGE_FACTOR = 53
_LONGEST_PRODUCT = 400  # pixels, beyond which a matrix product is slower still


def cosine_transform(image: np.ndarray, inverse: bool = False) -> np.ndarray:
    """Transform (rows, cols, bands), or undo that."""
    for axis, size in enumerate(image.shape[:2]):
        if (cosines := _cosines(size, working_type(image))) is None:
            image = (fft.idct if inverse else fft.dct)(image, axis=axis, norm="ortho", overwrite_x=axis > 0)
        else:
            lines = for_kernels(image, cosines.dtype).reshape(-1, size, image[0, 0].size if axis else image[0].size)
            image = matmul(cosines.T if inverse else cosines, lines).reshape(image.shape)
    return image


@functools.lru_cache(maxsize=8)
def _cosines(size: int, dtype: Any) -> np.ndarray | None:
    """The transform as a matrix, if that is the faster way."""
    rest = size
    for factor in range(2, _LARGE_FACTOR):
        while rest % factor == 0:
            rest //= factor
    if rest == 1 or size > _LONGEST_PRODUCT:
        return None
    return fft.dct(np.eye(size), axis=0, norm="ortho").astype(dtype)
