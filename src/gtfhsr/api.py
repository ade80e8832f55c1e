"""The public functions. They only route: arrays to `fusion`, DataArrays and files to `scenes`."""

from typing import Any

from gtfhsr.calibrate.calibration import Calibration
from gtfhsr.calibrate.estimate import Known
from gtfhsr.fusion import calibrate_arrays, fuse_arrays
from gtfhsr.methods.result import Callback, Result
from gtfhsr.methods.settings import Settings, settings_for
from gtfhsr.runtime.threads import thread_budget


def fuse(
    hsi: Any,
    msi: Any,
    *,
    psf: Any = None,
    srf: Any = None,
    offset: Any = None,
    boundary: str = "reflect",
    calibration: Calibration | None = None,
    degradation: Any = None,
    method: str | None = None,
    settings: Settings | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> Result:
    known, settings = Known(psf, srf, offset, earlier=calibration), settings_for(method, settings)
    with thread_budget(threads):
        return fuse_arrays(hsi, msi, known, boundary, settings, degradation, callback)


def calibrate(
    hsi: Any,
    msi: Any,
    *,
    psf: Any = None,
    srf: Any = None,
    offset: Any = None,
    boundary: str = "reflect",
    wavelengths: Any = None,
    band_edges: Any = None,
    threads: int | None = None,
) -> Calibration:
    with thread_budget(threads):
        return calibrate_arrays(hsi, msi, Known(psf, srf, offset, wavelengths, band_edges), boundary)
