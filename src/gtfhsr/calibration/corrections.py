"""What is corrected in one scene, and how the corrections are applied."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.fields import Field
from gtfhsr.ops.images.filters import resampled

_LEAST_GAIN = 0.2


@dataclass(frozen=True, eq=False)
class Corrections:
    """The smooth fields that belong to a scene, not to its sensors. Both lie on the HSI's grid."""

    displacement: Field | None = None  # (row, col) in MSI pixels: where the HSI lies, beyond the calibration's offset
    light: Field | None = None  # each MSI band's gain − 1, then each one's haze: msi = gain · evenly lit + haze

    def at(self, rows: range, cols: range) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The displacement and the light at these HSI pixels."""
        displacement, light = (
            None if field is None else field.at(rows, cols) for field in (self.displacement, self.light)
        )
        return displacement, light


def toned(msi: np.ndarray, tone: np.ndarray | None) -> np.ndarray:
    """The MSI through each band's curve, which `tone` (bands, 2, nodes) gives as its inputs and its outputs."""
    if tone is None:
        return msi
    return np.dstack([np.interp(msi[..., band], *curve).astype(msi.dtype) for band, curve in enumerate(tone)])


def relit(msi: np.ndarray, light: np.ndarray, blur: Blur) -> np.ndarray:
    """The MSI in the HSI's light. `light` holds the values of `Corrections.light` at the HSI's pixels."""
    at = np.maximum(blur.coordinates(), np.float32(-1))
    for axis, size in enumerate(blur.coarse_shape):
        np.minimum(at[..., axis], size, out=at[..., axis])
    at += 3
    # Mirrored through its edge values, a field keeps its slope there.
    factor, shift = relighting(np.pad(light, ((3, 3), (3, 3), (0, 0)), "reflect", reflect_type="odd"))
    lit = resampled(factor.astype(msi.dtype, copy=False), at)
    lit *= msi
    return resampled(shift, at, onto=lit)


def relighting(light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn values of `Corrections.light` into their inverse: evenly lit = factor · msi + shift."""
    gain, haze = np.split(light, 2, axis=2)
    factor = 1 / np.maximum(1 + gain, _LEAST_GAIN)
    return factor, -haze * factor
