"""The border rule of a large scene, from its four corners. Side by side they have the scene's own outer border."""

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.geometry.border import with_border_rule
from gtfhsr.calibration.scene.images import Images, Reader
from gtfhsr.calibration.trial import Evidence, Hypothesis, Trial
from gtfhsr.ops.degradation import Degradation

_CORNER = 12  # HSI pixels a side
_MOST_MISSING = 0.5  # of the corners' values


def find_border_rule(images: Images, calibration: Calibration) -> str:
    """Return "periodic" or "zero" if the corners clearly show that, and otherwise "reflect"."""
    ratio, coarse_shape = np.array(images.ratio), np.array(images.hsi_shape[:2])
    if images.positions is not None or (coarse_shape * ratio != images.msi_shape[:2]).any():
        return "reflect"
    sides = np.minimum(_CORNER, coarse_shape // 2)
    hsi = _corners(images.read_hsi, coarse_shape, sides)
    msi = _corners(images.read_msi, coarse_shape * ratio, sides * ratio)
    if max(np.isnan(image).mean() for image in (hsi, msi)) > _MOST_MISSING:
        return "reflect"

    # Pixels that see across the seams are left out.
    blur = Degradation(calibration.psf, msi.shape[:2], images.ratio, calibration.offset + images.misalignment)
    for axis, seam in enumerate(sides * ratio):
        seen = [blur.footprint(axis, range(n, n + 1)) for n in range(hsi.shape[axis])]
        hsi.swapaxes(0, axis)[[seam - 1 in pixels and seam in pixels for pixels in seen]] = np.nan
    if np.isnan(hsi).all():
        return "reflect"
    trial = Trial.of(Evidence(Pair.of(hsi, msi), test_bands=0), Hypothesis(blur, tone=calibration.tone))
    return with_border_rule(trial).regular.boundary


def _corners(read: Reader, shape: np.ndarray, sides: np.ndarray) -> np.ndarray:
    rows, cols = ((slice(0, side), slice(size - side, size)) for size, side in zip(shape.tolist(), sides.tolist()))
    return np.vstack([np.hstack([read(down, across) for across in cols]) for down in rows], dtype=np.float32)
