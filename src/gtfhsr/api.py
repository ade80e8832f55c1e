"""The public functions. Each builds one `Options`, and leaves the work to the pipeline."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.errors import collect_warnings
from gtfhsr.methods.protocol import watch_progress
from gtfhsr.methods.result import Callback, Result
from gtfhsr.pipeline.driver import calibrate_scene
from gtfhsr.pipeline.memory import fuse_images, is_labelled, scene_in_memory
from gtfhsr.pipeline.options import Options
from gtfhsr.runtime.threads import thread_budget

if TYPE_CHECKING:
    from gtfhsr.pipeline.job import Outcome

File = str | os.PathLike[str]


def fuse(
    hsi: Any,
    msi: Any,
    *,
    psf: Any = None,
    srf: Any = None,
    offset: Any = None,
    boundary: str | None = None,
    calibration: Calibration | None = None,
    degradation: Any = None,
    method: str | None = None,
    settings: Any = None,
    threads: int | None = None,
    callback: Callback | None = None,
    corrections: bool = True,
    non_negative: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Fuse a hyperspectral image with a finer multispectral one.

    Finds the cube for which hsi = (psf ∗ cube), sampled, and msi = srf · cube. What is not given of the
    sensors is estimated from the pair.

    Parameters
    ----------
    hsi, msi
        Arrays (rows, cols, bands) of the same ground, with NaN for missing data; a 2-D MSI has one band.
        Or xarray DataArrays, which are aligned by their coordinates. If Dask backs them, the cube is lazy.
    psf
        The blur, in MSI pixels. It is scaled to unit sum.
    srf
        The responses (MSI bands, HSI bands). Each MSI band's gain and dark offset are always estimated.
    offset
        Where HSI pixel (0, 0) is centred, in MSI pixels: a number or (row, col).
    boundary
        What the blur sees beyond the image: "reflect", "periodic" (the paper's) or "zero". None: found from the pair.
    calibration
        From `calibrate` or an earlier result. It stands in for `psf`, `srf` and `offset`.
    degradation
        A `Degradation`, in place of `psf`, `offset` and `boundary`. Or the paper's matrix D (MSI pixels, HSI
        pixels), dense or sparse, whose pixels are counted down the columns, as in MATLAB.
    method
        "bgs" (the default), "guided", "hypersharpen", "paper", or another of `methods.method_names()`.
    settings
        A method's settings, such as a `BgsSettings`. They also choose the method.
    threads
        For Numba and BLAS together. The default is the job's share of the machine.
    callback
        Called with each `Iteration` of "bgs" and "paper". A true return value stops the solver there.
    corrections
        Look for a local displacement, a second detector, MSI bands with larger pixels, other light and a tone
        curve, and correct those that held-out HSI pixels bear out. A given `offset` rules out the first two, and
        `degradation` and "paper" all.
    non_negative
        Keep the cube above zero in bands where the HSI is. "paper" never does.
    progress
        Called by slow methods with the number of finished steps and the number of all.

    Returns
    -------
    Result
        Its cube is float64 if the HSI is a float64 NumPy array, else float32.

    Raises
    ------
    InputError
        For bad input. Doubtful input gives a `FusionWarning` instead.

    Examples
    --------
    >>> truth = np.random.default_rng(0).random((32, 32, 3)) @ np.random.default_rng(1).random((3, 20))
    >>> hsi, msi = gtfhsr.simulate(truth, gtfhsr.psf.agk(3), np.eye(20)[::5], ratio=4)
    >>> result = fuse(hsi, msi, psf=gtfhsr.psf.agk(3), offset=0)
    >>> result.cube.shape, gtfhsr.metrics.psnr(truth, result.cube) > 50
    ((32, 32, 20), True)
    """
    options = Options(
        psf=psf,
        srf=srf,
        offset=offset,
        boundary=boundary,
        calibration=calibration,
        method=method,
        settings=settings,
        threads=threads,
        corrections=corrections,
        non_negative=non_negative,
    )
    with watch_progress(progress):
        return fuse_images(hsi, msi, options, callback, degradation)


def calibrate(
    hsi: Any,
    msi: Any,
    *,
    psf: Any = None,
    srf: Any = None,
    offset: Any = None,
    boundary: str | None = None,
    wavelengths: Any = None,
    band_edges: Any = None,
    threads: int | None = None,
    corrections: bool = True,
) -> Calibration:
    """Estimate the shift, PSF, SRF, gains, dark offsets and noise that are not given.

    Parameters
    ----------
    hsi, msi, psf, srf, offset, boundary, threads, corrections
        As for `fuse`.
    wavelengths
        The HSI's band centres, in any order.
    band_edges
        (lower, upper) for each MSI band, in the wavelengths' unit. The SRF is zero outside them.
    """
    options = Options(psf=psf, srf=srf, offset=offset, boundary=boundary, threads=threads, corrections=corrections)
    with thread_budget(threads), collect_warnings():
        return calibrate_scene(scene_in_memory(hsi, msi), options, wavelengths=wavelengths, band_edges=band_edges)


def fuse_files(
    hsi: File | Sequence[File],
    msi: File | Sequence[File],
    output: File,
    *,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> "Outcome":
    """Fuse two files into a third, in tiles, as `gtfhsr fuse` does. An interrupted call carries on when repeated.

    Parameters
    ----------
    hsi, msi
        A file, "FILE:NAME", or one file per band.
    output
        Its extension chooses the format.
    progress
        Called with the number of finished tiles and the number of all.
    **options
        The flags of `gtfhsr fuse`, as in `max_memory="2GB"`, and `settings` as for `fuse`. `psf`, `srf` and
        `calibration` take objects as well as names, and `scheduler` a Dask cluster or client. `bounds`, `bands`
        and the wavelengths take sequences. The flags that turn something off are `corrections=False`,
        `non_negative=False` and `product_masks=False`.
    """
    from gtfhsr.evaluate.jobs import run_job

    return run_job(hsi, msi, output, Options(**options), progress)  # type: ignore[arg-type]


def read(source: File | Sequence[File], *, axes: str | None = None, bands: Any = None) -> Any:
    """Read an image as a DataArray (y, x, band) of float32 physical values, with NaN for no data.

    A .vrt that gtfhsr wrote is lazy: only the pixels and bands that you select are formed.

    Parameters
    ----------
    source
        A file, "FILE:NAME", or one file per band.
    axes
        The stored order, "rcb" (rows, columns, bands) or "brc", where the file does not say.
    bands
        Only these, in this order: numbers from 1 ("1-40,60" or a list), wavelengths ("2000-2400nm") or names.
    """
    from gtfhsr.io.read.lazy import read_image

    return read_image(source, axes, bands)  # type: ignore[arg-type]


def write(
    path: File,
    image: Any,
    *,
    scale: float | None = None,
    cog: bool = False,
    compress: bool = False,
    overwrite: bool = False,
) -> None:
    """Write a DataArray with its grid and bands, or a plain array (rows, cols, bands).

    Parameters
    ----------
    path
        Its extension chooses the format.
    image
        It is brought into memory whole. For a lazy cube larger than that, use xarray's `to_zarr`.
    scale
        Store int16 steps of this size, not float32. Values beyond their range are clipped, with a warning.
    cog
        Write a cloud-optimized GeoTIFF: compressed, with overviews.
    compress
        Compress a .tif, .nc or .zarr, without loss.
    overwrite
        Replace the file if it exists.
    """
    from gtfhsr.io.read.arrays import from_array
    from gtfhsr.io.read.labelled import from_dataarray
    from gtfhsr.io.write.writing import write_whole

    raster = (from_dataarray if is_labelled(image) else from_array)(image, "The image")
    write_whole(path, raster, scale, overwrite, cog, compress)
