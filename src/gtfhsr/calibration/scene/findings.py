"""What was found and corrected, in words."""

from collections.abc import Sequence

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.corrections import Corrections

_WORTH_A_WORD = 0.05  # of an HSI pixel


def findings(
    calibration: Calibration,
    corrections: Corrections,
    was_placed: bool,
    metres: np.ndarray | None = None,
    msi_names: Sequence[str] | None = None,
) -> tuple[str, ...]:
    """`was_placed`: whether the user gave the offset. `metres` is an MSI pixel's height and width, if it is known."""

    def length(shifts: np.ndarray) -> np.ndarray:
        return np.linalg.norm(shifts * (1 if metres is None else metres), axis=-1)

    def words(size: float) -> str:
        return f"{float(f'{size:.2g}'):g} {'MSI pixels' if metres is None else 'm'}"

    found, shift = [], np.array(calibration.shift)
    if corrections.displacement is not None:
        sizes = length(shift + corrections.displacement.at_knots())
        found.append(f"a displacement of {words(sizes.mean())} on average and {words(sizes.max())} at most")
    elif not was_placed and calibration.psf is not None and abs(shift / calibration.ratio).max() > _WORTH_A_WORD:
        found.append(f"a shift of {words(float(length(shift)))}")

    if calibration.detectors is not None and calibration.detector_shifts is not None:
        for number, apart in enumerate(calibration.detector_shifts[1:], 1):
            first = np.argmax(calibration.detectors == number) + 1
            found.append(f"a detector {words(float(length(apart)))} from the first, from HSI band {first} on")
    if calibration.band_grids is not None:
        sizes = calibration.band_grids[:, 0].astype(int)
        for size in np.unique(sizes[sizes > 1]):
            wide = np.flatnonzero(sizes == size)
            named = ", ".join(msi_names[n] for n in wide.tolist()) if msi_names and all(msi_names) else None
            found.append(f"pixels {size} times as wide in {named or 'MSI band ' + ', '.join(map(str, wide + 1))}")
    if corrections.light is not None:
        gains = np.split(corrections.light.at_knots(), 2, axis=2)[0]
        found.append(f"light that differs by {np.sqrt(np.mean(gains**2)):.1%} between the images")
    if calibration.tone is not None:
        found.append("a tone curve in the MSI")
    return tuple(found)
