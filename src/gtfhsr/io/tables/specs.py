"""What `--psf` and `--srf` take: a short spec, a sensor's name or a file."""

import contextlib
import difflib
import os
import re
from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np

from gtfhsr.errors import InputError, prefix_errors
from gtfhsr.io.raster import Bands
from gtfhsr.io.read.band_choice import band_code
from gtfhsr.io.tables.psf_file import read_psf
from gtfhsr.io.tables.srf_table import Curves, read_srf
from gtfhsr.ops.sensors import psf as psfs
from gtfhsr.ops.sensors import srf as srfs
from gtfhsr.ops.sensors.catalogue import SENSORS, find_sensor

PathLike = str | os.PathLike[str]

_MOST_LAND_BANDS = 10  # larger sets add bands that see only the atmosphere
_PSF_FORMS = "igk, agk1 to agk4, box:SIZE, gaussian:SIGMA, gaussian:SIGMA1,SIGMA2,ANGLE or motion:LENGTH,ANGLE"
_PSF_SPEC = re.compile(r"(igk|agk|box|gaussian|motion)(?:[:=]?\s*([-+\d][-+\d.,\se]*)|:.*)?", re.IGNORECASE)
_PSF_MAKERS: dict[tuple[str, int], Callable[..., np.ndarray]] = {
    ("igk", 0): psfs.igk,
    ("agk", 1): psfs.agk,
    ("box", 1): psfs.box,
    ("box", 2): lambda rows, cols: psfs.box((rows, cols)),
    ("gaussian", 1): psfs.gaussian,
    ("gaussian", 2): lambda first, second: psfs.gaussian((first, second)),
    ("gaussian", 3): lambda first, second, angle: psfs.gaussian((first, second), angle),
    ("motion", 1): psfs.motion,
    ("motion", 2): psfs.motion,
}


def is_psf_spec(text: str) -> bool:
    return bool(_PSF_SPEC.fullmatch(text.strip()))


def resolve_psf(psf: Any) -> Any:
    """The array that a short spec or a file stands for."""
    if not is_text(psf):
        return psf
    with prefix_errors(psf):
        if isinstance(psf, str) and (spec := _PSF_SPEC.fullmatch(psf.strip())):
            try:
                numbers = [float(part) for part in (spec[2] or "").replace(",", " ").split()]
                maker = _PSF_MAKERS[spec[1].lower(), len(numbers)]
            except (KeyError, ValueError):
                raise InputError(f"this is no PSF. Write {_PSF_FORMS}.") from None
            return maker(*numbers)
        _check_is_file(psf, _PSF_FORMS)
        return psfs.normalised(read_psf(os.fspath(psf)))


def resolve_srf(srf: Any, hsi: Bands, hsi_count: int, msi: Bands, msi_count: int | None) -> tuple[Any, Any]:
    """(matrix, None) for a matrix or a table of curves, and (None, band edges) for a sensor's name."""
    if not is_text(srf):
        return srf, None
    with prefix_errors(srf):
        if isinstance(srf, str) and (sensor := find_sensor(srf)):
            edges = sensor.edges_for(msi_count or 0, msi.names, msi.wavelengths)
            srfs.from_edges(_wavelengths(hsi), edges)
            return None, edges
        _check_is_no_misspelt_sensor(os.fspath(srf))
        _check_is_file(srf, ", ".join(SENSORS))
        table = read_srf(os.fspath(srf))
        if isinstance(table, Curves) and _is_sampled_on(table, hsi, hsi_count):
            table = table.stored[_curves_of(table, msi, msi_count or len(table.responses))]
        if not isinstance(table, Curves):
            matrix = table.T if table.shape[1] != hsi_count == len(table) else table
            return srfs.checked(matrix, msi_count or len(matrix), hsi_count), None
        curves = table.responses[_curves_of(table, msi, msi_count or len(table.responses))]
        return srfs.from_curves(_wavelengths(hsi), table.wavelengths, curves, hsi.fwhm), None


def simulated_srf(srf: Any, hsi: Bands, present: np.ndarray) -> np.ndarray:
    """The matrix of an MSI that is yet to be made from the bands that are `present`.

    Of a sensor's usual sets of bands, it has the largest that those cover.
    """
    sensor = find_sensor(srf) if isinstance(srf, str) else None
    if sensor is None:
        return resolve_srf(srf, hsi, len(present), Bands(), None)[0]
    sizes = [len(sensor.chosen)] if sensor.chosen else [len(subset.split()) for subset in sensor.usual]
    with prefix_errors(srf):
        wavelengths, placed = np.array(_wavelengths(hsi))[present], np.eye(len(present))[present]
        for size in sorted((size for size in sizes if sizes[0] < size <= _MOST_LAND_BANDS), reverse=True):
            with contextlib.suppress(InputError):
                return srfs.from_edges(wavelengths, sensor.edges_for(size)) @ placed
        return srfs.from_edges(wavelengths, sensor.edges_for(sizes[0])) @ placed


def is_text(value: Any) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


def _check_is_file(name: PathLike, forms: str) -> None:
    if not re.search(r"[./\\]", text := os.fspath(name)) and not os.path.exists(text):  # noqa: PTH110
        raise InputError(f"there is no such file. Name one, or write {forms}.")


def _check_is_no_misspelt_sensor(text: str) -> None:
    if re.search(r"[/\\]|\.[a-z]", text, re.IGNORECASE) or os.path.exists(text):  # noqa: PTH110
        return
    key = re.sub(r"[\W_]", "", text.partition(":")[0].lower())
    near = [name for name in SENSORS if len(key) > 2 and key in name] or difflib.get_close_matches(key, SENSORS, 3, 0.7)
    if near:
        raise InputError(f"there is no such sensor or file. Did you mean {' or '.join(sorted(near))}?")


def _is_sampled_on(table: Curves, hsi: Bands, count: int) -> bool:
    """Whether the table is a matrix whose columns are labelled with the HSI's wavelengths."""
    if table.stored.shape[1] != count:
        return False
    if hsi.wavelengths is None:
        return table.across
    return (
        table.across
        and len(table.wavelengths) == count
        and np.allclose(sorted(hsi.wavelengths), table.wavelengths, 0, 0.5)
    )


def _wavelengths(hsi: Bands) -> tuple[float, ...]:
    if hsi.wavelengths is None:
        raise InputError("the HSI's file gives no wavelengths to lay this SRF on. Give the SRF as a matrix, or none.")
    return hsi.wavelengths


def _curves_of(table: Curves, msi: Bands, count: int) -> list[int]:
    """Which of the table's curves the MSI's bands have: by name, else by wavelength, else in order."""

    def label(name: str) -> str:
        return band_code(name) or name.strip().lower()

    labels = [label(name) for name in table.names]
    names = [name for name in msi.names or () if not re.match(r"band[ _]?\d", name, re.IGNORECASE)]
    if len(names) == count and len({label(name) for name in names} & set(labels)) == count:
        return [labels.index(label(name)) for name in names]
    if msi.wavelengths is not None:
        centres = table.responses @ table.wavelengths / np.maximum(table.responses.sum(1), 1e-300)
        distances = abs(np.subtract.outer(msi.wavelengths, centres))
        if distances.min(1).max() < 50 and len(set(distances.argmin(1))) == count:
            return distances.argmin(1).tolist()
    if len(table.responses) != count:
        raise InputError(
            f"it has {len(table.responses)} curves and the MSI {count} bands, whose names do not each match "
            "one. Keep one column for each MSI band, in the MSI's order."
        )
    return list(range(count))
