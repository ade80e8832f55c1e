"""A former name, until its users have moved to `pipeline.memory.fuse_images`."""

from typing import Any

from gtfhsr.calibration.known import Known
from gtfhsr.methods.result import Result
from gtfhsr.pipeline.memory import fuse_images
from gtfhsr.pipeline.options import Options


def fuse_arrays(
    hsi: Any, msi: Any, known: Known, boundary: str | None, settings: Any, non_negative: bool = True
) -> Result:
    given = {name: getattr(known, name) for name in ("psf", "srf", "offset", "corrections")}
    options = Options(
        **given, calibration=known.earlier, boundary=boundary, settings=settings, non_negative=non_negative
    )
    return fuse_images(hsi, msi, options)
