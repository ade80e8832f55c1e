"""A PSF from a file."""

from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import describe_shape, wrap_read_errors
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.read.sources import is_tiff, split_source
from gtfhsr.io.tables.labels import without_numbering
from gtfhsr.io.tables.numeric_table import read_numbers
from gtfhsr.ops.sensors.psf import MAX_SIDE


def read_psf(path: str | Path) -> np.ndarray:
    """The 2-D weights in a text table, an array file or a one-band TIFF, as they are stored."""
    file, variable = split_source(path)
    with wrap_read_errors(file):
        tiff = Path(file).is_file() and is_tiff(Path(file))
    if tiff:
        raster = open_raster(file)
        _check_size(path, raster.shape)
        psf = raster.read()[..., 0].astype(float)
    else:
        table = without_numbering(read_numbers(file, variable), largest_value=1)
        psf = table.values
        if table.blank_columns > 0 and not _is_plainly_whole(psf):
            warn(
                f"{path} has a blank column beside its {describe_shape(psf.shape)} weights, which is left out. If it "
                "belongs to the PSF, write 0 in it: without it the centre moves."
            )
        _check_size(path, (*psf.shape, 1))
    if not np.isfinite(psf).all():
        row, col = np.argwhere(~np.isfinite(psf))[0] + 1
        raise InputError(f"{path}: the PSF has no number in row {row}, column {col}. Write 0 for no weight.")
    if psf.sum() <= 0:
        raise InputError(f"{path}: the weights of the PSF sum to {psf.sum():g}. They must sum to more than 0.")
    return psf


def _is_plainly_whole(psf: np.ndarray) -> bool:
    """Blank cells beside a square, or a wide PSF that has a middle column, are only a spreadsheet's margin."""
    rows, cols = psf.shape
    return rows == cols or (cols > rows and cols % 2 == 1)


def _check_size(path: str | Path, shape: tuple[int, ...]) -> None:
    if max(shape) > MAX_SIDE or shape[2] > 1:
        raise InputError(f"{path} is {describe_shape(shape)}. A PSF has one band and at most {MAX_SIDE} pixels a side.")
