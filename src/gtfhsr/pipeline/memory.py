"""Arrays and DataArrays: a scene whose sink is in memory."""

from typing import Any

from gtfhsr.calibration.known import Known
from gtfhsr.fusion import fuse_arrays
from gtfhsr.methods.result import Callback, Result
from gtfhsr.pipeline.options import Options


def fuse_images(hsi: Any, msi: Any, options: Options, callback: Callback | None = None) -> Result:
    """Fuse two arrays, as `gtfhsr.fuse` does."""
    known = Known(
        options.psf, options.srf, options.offset, earlier=options.calibration, corrections=options.corrections
    )
    settings = options.chosen_method().settings
    return fuse_arrays(hsi, msi, known, options.boundary, settings, None, callback, options.non_negative)
