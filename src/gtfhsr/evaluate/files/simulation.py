"""A pair of files made from a reference cube's file."""

from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, prefix_errors, warn
from gtfhsr.evaluate.simulation import simulate
from gtfhsr.io.raster import Bands, Raster
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.tables.specs import resolve_psf, simulated_srf
from gtfhsr.io.write.targets import output_files
from gtfhsr.io.write.writing import check_target, write_raster
from gtfhsr.ops.checks import whole_per_axis
from gtfhsr.ops.sensors import psf as psfs
from gtfhsr.ops.sensors.ratio import corner_offset
from gtfhsr.pipeline.align.views import Crop, read, regridded
from gtfhsr.pipeline.options import Options
from gtfhsr.runtime.limits import check_memory
from gtfhsr.version import __version__

_PLAIN_BANDS = 4

_FWHM_PER_SIGMA = 2.355  # the default blur is one HSI pixel wide at half its height


def simulate_files(reference: Raster, outputs: tuple[Path, Path], ratio: int, options: Options, **noise: Any) -> None:
    """The HSI's grid records where its pixels really lie. Without an offset its corner is the MSI's."""
    if {path.resolve() for path in output_files(outputs[0])} & {path.resolve() for path in output_files(outputs[1])}:
        raise InputError(f"{outputs[0]} and {outputs[1]} would share a file. Give each image a name of its own.")
    inputs = [*reference.files, *map(Path, options.files)]
    for path in outputs:
        check_target(path, inputs, options.overwrite)
    ratios = whole_per_axis(ratio, "ratio")
    with prefix_errors(reference.name):
        rows, cols = (size // ratio * ratio for size in reference.shape[:2])
        if ratio < 2 or not rows or not cols:
            raise InputError(
                f"ratio {ratio} does not fit its {reference.shape[:2]} pixels. Give one from 2 to its side."
            )
        check_memory(12 * rows * cols * reference.shape[2], "Simulating", "Crop the reference.")
    if (rows, cols) != reference.shape[:2]:
        warn(f"{reference.name} was cut to its first {rows} × {cols} pixels, a whole number of HSI pixels.")
    cube = read(Crop(reference, range(rows), range(cols), reference.grid))
    psf = (
        psfs.gaussian((ratios[0] / _FWHM_PER_SIGMA, ratios[1] / _FWHM_PER_SIGMA))
        if options.psf is None
        else resolve_psf(options.psf)
    )
    srf = _responses(options.srf, reference.bands, ~np.isnan(cube).all((0, 1)))
    half = [(1 - side % 2) / 2 for side in psf.shape]  # an even PSF's middle lies half a pixel past its offset
    offset = options.offset or tuple(np.subtract(corner_offset(ratios), half))
    with prefix_errors(reference.name):
        hsi, msi = simulate(cube, psf, srf, ratio, offset=offset, boundary=options.boundary or "reflect", **noise)
    corner = np.add(offset, half) - corner_offset(ratios)
    centres = None
    if reference.bands.wavelengths is not None:
        centres = tuple((abs(srf) @ reference.bands.wavelengths / abs(srf).sum(1)).round(1).tolist())
    tags = {"gtfhsr_version": __version__}
    layouts = (
        Layout(
            hsi.shape,
            regridded(reference.grid, corner[0], corner[1], ratio, ratio, hsi.shape),
            reference.bands,
            provenance=tags,
        ),
        Layout(msi.shape, regridded(reference.grid, 0, 0, shape=msi.shape), Bands(centres), provenance=tags),
    )
    for path, image, layout in zip(outputs, (hsi, msi), layouts):
        write_raster(path, image, layout, options.overwrite, inputs)


def _responses(srf: Any, bands: Bands, present: np.ndarray) -> np.ndarray:
    """Without an SRF, a few broad bands that share the cube's bands equally."""
    if srf is not None:
        return simulated_srf(srf, bands, present)
    order = np.argsort(bands.wavelengths or np.arange(len(present)), kind="stable")
    groups = np.array_split(order[present[order]], max(1, min(_PLAIN_BANDS, present.sum() // 2)))
    return np.array([np.isin(np.arange(len(present)), group) / max(len(group), 1) for group in groups])
