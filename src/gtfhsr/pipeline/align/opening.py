"""From the user's files and options to an aligned scene."""

from dataclasses import replace
from typing import Any

from gtfhsr.io.raster import Raster
from gtfhsr.io.read.band_choice import with_bands
from gtfhsr.io.read.masks import without_masked
from gtfhsr.io.read.reading import Files, open_pair
from gtfhsr.io.read.user_masks import with_user_mask
from gtfhsr.io.tables.wavelengths import resolve_wavelengths
from gtfhsr.pipeline.align.alignment import Scene, align
from gtfhsr.pipeline.options import Options


def open_scene(hsi: Files, msi: Files, options: Options) -> Scene:
    """The whole overlap, with NaN wherever a mask says so. No pixels are read."""
    # A product opens only the files of the chosen bands. Given wavelengths describe all bands, and so come first.
    choose_at_once = options.msi_wavelengths is None
    coarse, fine = open_pair(
        hsi,
        msi,
        options.hsi_axes,
        options.msi_axes,
        msi_bands=options.msi_bands if choose_at_once else None,
        nodata=(options.hsi_nodata, options.msi_nodata),
        product_masks=False,
        msi_files=options.msi_files,
    )
    coarse, fine = _at(coarse, options.hsi_wavelengths), _at(fine, options.msi_wavelengths)
    fine = fine if choose_at_once else with_bands(fine, options.msi_bands)

    masked = []
    for image, other, mask in (coarse, fine, options.hsi_mask), (fine, coarse, options.msi_mask):
        own = image if options.product_masks else replace(image, masks=(), mask_reader=None)
        masked.append(without_masked(own if mask is None else with_user_mask(own, mask, other)))
    return align(*masked)


def _at(image: Raster, wavelengths: Any) -> Raster:
    if wavelengths is None:
        return image
    given = resolve_wavelengths(wavelengths, image.name, image.shape[2])
    bands = replace(image.bands, wavelengths=given.wavelengths, fwhm=given.fwhm or image.bands.fwhm, edges=None)
    return replace(image, bands=bands)
