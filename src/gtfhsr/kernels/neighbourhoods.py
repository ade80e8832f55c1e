"""Statistics of each value's 3 × 3 neighbourhood, in one pass over an image (rows, cols, bands)."""

import numpy as np

from gtfhsr.kernels.products import SCRATCH_BYTES, matrix_of, multiply
from gtfhsr.kernels.vectors import moved, pointer
from gtfhsr.runtime.jit import Thread, kernel, per_thread, share

Array = np.ndarray


@kernel
def _shrink_rows(
    thread: Thread, image: Array, mixes: Array, shifts: Array, scalars: Array, out: Array, scratch: Array
) -> None:
    (rows, cols, bands), noise, ninth = image.shape, scalars[0], scalars[1]
    size, own, wanted = cols * bands, pointer(scratch[thread[0]]), share(thread, rows)
    ring = moved(own, SCRATCH_BYTES // scratch.itemsize)  # the components of three rows, and then a shrunk row
    shrunk, sums = moved(ring, 3 * size), moved(ring, 4 * size + bands)  # sums have room for a pixel at each end
    squares, sizes, one = moved(sums, size + 2 * bands), (cols, bands, bands), np.int64(1)

    # Each turn takes one row into the components, and the row before it back.
    for i in range(wanted.start - 2, wanted.stop if wanted.stop > wanted.start else -2):
        below = moved(ring, (i + 4) % 3 * size)
        for n in range(size):
            below[n] = shifts[n]
        ahead = matrix_of(image[np.minimum(np.maximum(i + 1, 0), rows - 1)])
        multiply(ahead, matrix_of(mixes[0]), (below, bands, one), sizes, np.bool_(1), own)
        if i < wanted.start:
            continue

        above, line = moved(ring, (i + 2) % 3 * size), moved(ring, i % 3 * size)
        for n in range(size):
            a, b, c = above[n], line[n], below[n]
            sums[n], squares[n] = a + b + c, a * a + b * b + c * c
        n = np.int64(0)  # type: ignore[assignment]
        while n < bands:
            sums[n - bands], sums[size + n] = sums[n], sums[size - bands + n]
            squares[n - bands], squares[size + n] = squares[n], squares[size - bands + n]
            n += 1
        for n in range(size):
            mean = ninth * (sums[n - bands] + sums[n] + sums[n + bands])
            variance = ninth * (squares[n - bands] + squares[n] + squares[n + bands]) - mean * mean
            shrunk[n] = line[n] + (mean - line[n]) * noise / (variance if variance > noise else noise)
        multiply((shrunk, bands, one), matrix_of(mixes[1]), matrix_of(out[i]), sizes, np.bool_(0), own)


def shrink_to_local_mean(image: Array, into: Array, shift: Array, back: Array, noise: float) -> Array:
    """Lee's filter: move each value to its local mean by the share of the local variance that is `noise`.

    It acts on the components image · into + shift, and returns them times `back`.
    """
    (_, cols, bands), dtype, out = image.shape, image.dtype, np.empty_like(image)
    scratch = per_thread(SCRATCH_BYTES // image.itemsize + 6 * (cols + 1) * bands, dtype)
    mixes, shifts = np.array([into, back], dtype), np.tile(shift.astype(dtype), cols)
    _shrink_rows(image, mixes, shifts, np.array([noise, 1 / 9], dtype), out, scratch, threads=len(scratch))
    return out


@kernel
def _summarise_rows(thread: Thread, image: Array, zeros: Array, out: Array, scratch: Array) -> None:
    rows, cols, bands = image.shape
    sums = moved(pointer(scratch[thread[0]]), bands)  # over three rows, with a pixel of zeros at each end
    for i in share(thread, rows):
        above, line = pointer(image[i - 1]) if i else pointer(zeros), pointer(image[i])
        below = pointer(image[i + 1]) if i + 1 < rows else pointer(zeros)
        for n in range(cols * bands):
            sums[n] = above[n] + line[n] + below[n]
        for j in range(cols):
            pixel, columns = moved(line, j * bands), moved(sums, j * bands)
            energy = lagged = patch_energy = zeros[0]
            # Sizes are compared by their bits, since a maximum of floats would not be vectorised.
            largest = largest_patch = np.int32(0)
            for k in range(bands):
                value, patch = pixel[k], columns[k - bands] + columns[k] + columns[k + bands]
                energy, patch_energy = energy + value * value, patch_energy + patch * patch
                largest = np.maximum(largest, np.float32(abs(value)).view(np.int32))
                largest_patch = np.maximum(largest_patch, np.float32(abs(patch)).view(np.int32))
            for k in range(bands - 1):
                lagged += pixel[k] * pixel[k + 1]
            out[0, i, j], out[1, i, j], out[2, i, j] = energy, lagged, np.int32(largest).view(np.float32)
            out[3, i, j], out[4, i, j] = patch_energy, np.int32(largest_patch).view(np.float32)


def summarise_spectra(image: Array) -> Array:
    """Return (5, rows, cols), over the bands: Σ x², Σ x · the next band's x, and max |x|; then Σ p² and max |p|.

    p is the sum of x over 3 × 3 pixels, with zeros beyond the image.
    """
    rows, cols, bands = image.shape
    out, scratch = np.empty((5, rows, cols), image.dtype), per_thread((cols + 2) * bands, image.dtype)
    scratch[:, :bands] = scratch[:, (cols + 1) * bands :] = 0
    _summarise_rows(image, np.zeros(cols * bands, image.dtype), out, scratch, threads=len(scratch))
    return out
