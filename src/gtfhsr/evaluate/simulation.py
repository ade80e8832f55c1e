"""A pair made from a reference cube."""

from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.ops.checks import real_array, whole_per_axis
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.sensors import srf as srfs
from gtfhsr.ops.stencil import working_type
from gtfhsr.ops.tucker import mode3_product


def simulate(
    reference: Any,
    psf: Any,
    srf: Any,
    ratio: int | tuple[int, int],
    *,
    offset: float | tuple[float, float] = 0,
    boundary: str = "reflect",
    hsi_snr: float | None = None,
    msi_snr: float | None = None,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """The HSI and the MSI that two sensors would record of a cube.

    Parameters
    ----------
    reference
        (rows, cols, bands), with rows and cols that the ratio divides. NaN spreads as far as the blur
        reaches. Bands that are all NaN stay so in the HSI, and the MSI does not see them.
    psf, ratio, offset, boundary
        As for `Degradation`.
    srf
        The responses (MSI bands, HSI bands).
    hsi_snr, msi_snr
        Add white Gaussian noise at this ratio of the image's mean square to the noise's, in dB.
    seed
        The same seed gives the same noise.

    Examples
    --------
    >>> hsi, msi = simulate(np.ones((8, 8, 5)), np.ones((3, 3)), np.ones((2, 5)) / 5, ratio=4)
    >>> hsi.shape, msi.shape
    ((2, 2, 5), (8, 8, 2))
    """
    cube, ratio = real_array(reference, "reference"), whole_per_axis(ratio, "ratio")
    if cube.ndim != 3 or cube.shape[0] % ratio[0] or cube.shape[1] % ratio[1]:
        raise InputError(
            f"The reference has shape {cube.shape}. Give (rows, cols, bands), cut to multiples of {ratio}."
        )
    if np.isinf(cube).any():
        raise InputError("The reference holds infinite values. Replace them with NaN, which marks missing data.")
    srf = srfs.checked(srf, len(np.atleast_2d(srf)), cube.shape[2])
    hsi = Degradation(psf, cube.shape[:2], ratio, offset, boundary).forward(cube)
    seen = srf.any(0) & ~np.isnan(cube).all((0, 1))
    if not srf[:, seen].any(1).all():
        raise InputError("An MSI band covers only bands that the reference lacks. Leave it out of the SRF.")
    msi = mode3_product(cube[..., seen].astype(working_type(cube), copy=False), srf[:, seen].T)
    for image, snr, rng in zip((hsi, msi), (hsi_snr, msi_snr), np.random.default_rng(seed).spawn(2)):
        if snr is not None:
            if not np.isfinite(snr):
                raise InputError(f"The signal-to-noise ratio is {snr}. Give a number of dB, or leave it out.")
            sigma = np.sqrt(np.nanmean(np.square(image, dtype=float)) / 10 ** (snr / 10))
            image += sigma * rng.standard_normal(image.shape)
    return hsi, msi
