"""What is known of the two sensors, and its JSON file."""

import dataclasses
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.ops.checks import check_choice, finite_matrix, per_axis, whole_per_axis
from gtfhsr.ops.sensors import psf as psfs
from gtfhsr.ops.sensors.ratio import corner_offset
from gtfhsr.ops.stencil import BOUNDARIES
from gtfhsr.ops.tucker import mode3_product

_FORMAT, _VERSION = "gtfhsr-calibration", 3
_MAX_FILE_BYTES = 64 << 20


@dataclass(frozen=True, eq=False)
class Calibration:
    """How the two sensors see the cube: hsi = psf ∗ cube, sampled, and msi = gain · (srf · cube) + dark.

    Attributes
    ----------
    ratio, offset
        MSI pixels per HSI pixel, and where the PSF's array is centred for HSI pixel (0, 0), as (row, col).
        The offset is that between grids whose corners coincide. What georeferencing adds belongs to one pair, and
        is left out.
    psf
        The blur, of unit sum. An estimated one holds the shift's fraction. None if a matrix D was given.
    srf
        The responses (MSI bands, HSI bands).
    gain, dark
        One value per MSI band.
    hsi_noise, msi_noise
        Each band's standard deviation, in its image's units, as far as the pair's disagreement bears it out.
    tolerance
        How far each degraded MSI band may lie from what the HSI says of it, before that place counts as a cloud or
        a change. It is 0 for a constant band.
    agreement
        How alike the two images' detail is in what they share: the square of their first canonical correlation,
        from 0 to 1. Clouds and changes are left out of it.
    detectors, detector_shifts
        Each HSI band's detector, counted from 0, and where each detector lies beside the first, as (row, col) in
        MSI pixels. None if all lie together.
    tone
        (MSI bands, 2, nodes): the values of each band, and what they are in linear units. The SRF, gains and noise
        are those of the linear values. None if the MSI is linear.
    band_grids
        (MSI bands, 2): each band's pixel size and the σ of its optics, in MSI pixels. None if all are equally fine.
    boundary
        What the blur sees beyond the image: "reflect", "periodic" or "zero".
    srf_is_stated
        Whether the SRF was given and fits the pair. It then says what the pair's own pixels cannot.
    """

    ratio: tuple[int, int]
    offset: tuple[float, float]
    psf: np.ndarray | None
    srf: np.ndarray
    gain: np.ndarray
    dark: np.ndarray
    hsi_noise: np.ndarray
    msi_noise: np.ndarray
    tolerance: np.ndarray
    agreement: float
    detectors: np.ndarray | None = None
    detector_shifts: np.ndarray | None = None
    tone: np.ndarray | None = None
    band_grids: np.ndarray | None = None
    boundary: str = "reflect"
    srf_is_stated: bool = False

    @property
    def shift(self) -> tuple[float, float]:
        """How far the HSI lies from where coinciding corners would put it, in MSI pixels."""
        centre = np.subtract(self.offset, 0 if self.psf is None else psfs.centroid(self.psf))
        return per_axis(centre - corner_offset(self.ratio), "shift")

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the calibration as JSON."""
        target = Path(path)
        if target.exists() and not overwrite:
            raise InputError(f"{target} exists. Choose another name, or pass overwrite=True.")
        draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}")
        try:
            draft.write_text(to_json(self), encoding="utf-8")
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        """Read what `save` or `gtfhsr calibrate` wrote."""
        try:
            if Path(path).stat().st_size > _MAX_FILE_BYTES:
                raise InputError("It is too large for one.")
            return from_json(Path(path).read_bytes())
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}). Check the name.") from error
        except InputError as error:
            raise InputError(f"{path} is not a usable calibration. {error}") from error


def moved(calibration: Calibration, by: Any) -> Calibration:
    """The calibration for other windows of the same images, between which the offset is `by` larger."""
    return dataclasses.replace(calibration, offset=per_axis(np.add(calibration.offset, by), "offset"))


def expected_msi(calibration: Calibration, hsi: np.ndarray) -> np.ndarray:
    """The MSI on the HSI's grid, as the HSI says it should be."""
    return mode3_product(hsi, calibration.srf.T * calibration.gain, calibration.dark)


def to_json(calibration: Calibration) -> str:
    fields = {"format": _FORMAT, "version": _VERSION, **vars(calibration)}
    lines = (f' "{name}": {json.dumps(np.asarray(value).tolist())}' for name, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def from_json(text: str | bytes) -> Calibration:
    remedy = "Make a new one with gtfhsr calibrate."
    try:
        stored = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"It is not valid JSON in line {error.lineno}, column {error.colno}. {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"It is not valid JSON. {remedy}") from error
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise InputError(f'It lacks the field "format": "{_FORMAT}". {remedy}')
    if stored.get("version") not in range(1, _VERSION + 1):
        remedy = "Update gtfhsr." if isinstance(stored.get("version"), int) else remedy
        raise InputError(f"Its version is {stored.get('version')!r}, and this release reads 1 to {_VERSION}. {remedy}")
    required = [field.name for field in dataclasses.fields(Calibration) if field.default is dataclasses.MISSING]
    if absent := [name for name in required if name not in stored]:
        raise InputError(f"It lacks {', '.join(absent)}. {remedy}")
    srf = finite_matrix(stored["srf"], "SRF")
    sizes = {
        "gain": len(srf),
        "dark": len(srf),
        "msi_noise": len(srf),
        "tolerance": len(srf),
        "hsi_noise": srf.shape[1],
        "agreement": 1,
    }
    vectors = {name: finite_matrix(stored[name], name).ravel() for name in sizes}
    if wrong := [name for name, size in sizes.items() if len(vectors[name]) != size]:
        raise InputError(f"Its {', '.join(wrong)} does not fit its SRF of shape {srf.shape}. {remedy}")
    check_choice(boundary := stored.get("boundary", "reflect"), BOUNDARIES, "boundary")
    return Calibration(
        boundary=boundary,
        srf_is_stated=stored.get("srf_is_stated") is True,
        ratio=whole_per_axis(stored["ratio"], "ratio"),
        offset=per_axis(stored["offset"], "offset"),
        psf=None if stored["psf"] is None else finite_matrix(stored["psf"], "PSF"),
        srf=srf,
        agreement=float(vectors.pop("agreement")[0]),
        **vectors,
        **_corrections_of(stored, *srf.shape),
    )


def _corrections_of(stored: dict[str, Any], msi_bands: int, hsi_bands: int) -> dict[str, np.ndarray]:
    """The fields that version 2 added. Each may be null or absent."""
    found = {}
    shapes = {
        "detectors": (hsi_bands,),
        "detector_shifts": (-1, 2),
        "tone": (msi_bands, 2, -1),
        "band_grids": (msi_bands, 2),
    }
    for name, shape in shapes.items():
        if stored.get(name) is not None:
            try:
                found[name] = np.array(stored[name], float)
                usable = found[name].reshape(shape).shape == found[name].shape and np.isfinite(found[name]).all()
            except (ValueError, TypeError):
                usable = False
            if not (usable and _is_sound(name, found)):
                raise InputError(f"Its {name} does not fit the other fields. Make a new one with gtfhsr calibrate.")
    if "detectors" in found:
        if "detector_shifts" not in found:
            raise InputError("It has detectors but no detector_shifts. Make a new one with gtfhsr calibrate.")
        found["detectors"] = found["detectors"].astype(int)
    return found


def _is_sound(name: str, found: dict[str, np.ndarray]) -> bool:
    values = found[name]
    if name == "detector_shifts":
        return "detectors" in found and np.array_equal(np.unique(found["detectors"]), np.arange(len(values)))
    if name == "tone":
        return values.shape[2] > 1 and bool((np.diff(values[:, 0]) >= 0).all())
    if name == "band_grids":
        sizes, optics = values.T
        return bool(sizes.min() == 1 and np.isin(sizes, range(1, 65)).all() and (optics[sizes > 1] > 0).all())
    return True
