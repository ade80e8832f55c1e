"""The halving of band planes, for a file's overviews."""

import numpy as np

from gtfhsr.kernels.vectors import pointer
from gtfhsr.runtime.jit import Thread, kernel, share

Array = np.ndarray


@kernel
def halve_planes(thread: Thread, planes: Array, nodata: Array, out: Array) -> None:
    """Average each 2 × 2 values of (bands, rows, cols) with even sides, over those that are not NaN or `nodata[0]`.

    The planes are int16, which is rounded, or float32.
    """
    fill, zero, one = nodata[0], np.float32(0), np.float32(1)
    for band in share(thread, len(out)):
        for i in range(out.shape[1]):
            above, below, line = pointer(planes[band, 2 * i]), pointer(planes[band, 2 * i + 1]), pointer(out[band, i])
            for j in range(out.shape[2]):
                total = count = zero
                for stored in above[2 * j], below[2 * j], above[2 * j + 1], below[2 * j + 1]:
                    value = np.float32(stored)
                    known = (value == value) & (value != fill)
                    total, count = total + (value if known else zero), count + (one if known else zero)
                mean = total / count if count else fill
                if planes.itemsize == 2:
                    line[j] = np.int32(np.rint(mean))
                else:
                    line[j] = mean
