"""The commonest job: a 30 m spectrometer with Sentinel-2's ten bands at 10 m, from file to file."""

import functools
from pathlib import Path

import numpy as np
import rasterio
from scipy.ndimage import gaussian_filter, map_coordinates

import gtfhsr

from .common import SMALL, generated_scene, tracked, units

RATIO, COMPONENTS, SNR = 3, 24, 45
CENTRES = 492, 560, 665, 704, 740, 783, 833, 865, 1614, 2202
WIDTHS = 66, 36, 31, 15, 15, 20, 106, 21, 91, 175
COARSE_BANDS = [3, 4, 5, 7, 8, 9]


def _bent(image, size, length, rng):
    """Displaced by a smooth field of this root mean square, both in pixels."""
    flow = gaussian_filter(rng.standard_normal((2, *image.shape[:2]), np.float32), (0, length, length), mode="wrap")
    at = np.indices(image.shape[:2]) + size * flow / flow.std()
    return np.dstack([map_coordinates(plane, at, mode="reflect") for plane in np.moveaxis(image, 2, 0)])


def _troubled(msi, rng):
    """Under other light, and with six bands in pixels twice as wide."""
    light = gaussian_filter(rng.standard_normal(msi.shape[:2], np.float32), 10 * RATIO, mode="wrap")
    msi = msi * (1 + 0.06 * light / light.std())[..., None]
    means = msi.reshape(len(msi) // 2, 2, -1, 2, msi.shape[2]).mean((1, 3))
    msi[..., COARSE_BANDS] = means[..., COARSE_BANDS].repeat(2, 0).repeat(2, 1)
    return msi


def write_satellite_pair(folder, side, bands):
    """Five images in int16. One patch is mirrored, and bent so as not to repeat."""
    rng = np.random.default_rng(0)
    patch, wavelengths = generated_scene(min(side, 384), min(side, 384), bands)
    basis = np.linalg.svd(patch[::4, ::4].reshape(-1, bands), full_matrices=False)[2][:COMPONENTS]
    extra = side - len(patch)
    scores = _bent(np.pad(1e4 * patch @ basis.T, ((0, extra), (0, extra), (0, 0)), "symmetric"), 10, 40, rng)

    psf = gaussian_filter(np.pad(np.ones((RATIO, RATIO)), 4), 0.35 * RATIO)
    blur = gtfhsr.Degradation(psf, (side, side), RATIO, 1)
    msi = scores @ (basis @ gtfhsr.srf.from_gaussians(wavelengths, CENTRES, np.maximum(WIDTHS, 2100 / bands)).T)
    images = {
        "hsi": blur.forward(scores) @ basis,
        "displaced": blur.forward(_bent(scores, 0.5 * RATIO, 20 * RATIO, rng)) @ basis,
        "msi": msi,
        "troubled": _troubled(msi, rng),
        "pan": msi[..., :3].mean(2, keepdims=True),
    }
    for name, image in images.items():
        noise = np.sqrt(np.mean(image**2)) / 10 ** (SNR / 20) * rng.standard_normal(image.shape, np.float32)
        if name == "troubled":
            noise[..., COARSE_BANDS] = noise[::2, ::2, COARSE_BANDS].repeat(2, 0).repeat(2, 1)
        pixel = 10 * side / len(image)
        grid = {"crs": "EPSG:32633", "transform": rasterio.Affine(pixel, 0, 4e5, 0, -pixel, 5.8e6)}
        layout = {"dtype": "int16", "tiled": True, "interleave": "band"}
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", *image.shape, **grid, **layout) as file:
            file.write(np.round(image + noise).astype("i2").transpose(2, 0, 1))


JOBS = {
    "bgs": ("hsi", "msi", "out.tif", {}),
    "to factors": ("hsi", "msi", "out.vrt", {}),
    "guided": ("hsi", "msi", "out.tif", {"method": "guided"}),
    "displaced": ("displaced", "msi", "out.tif", {}),
    "troubled": ("displaced", "troubled", "out.tif", {}),
}


class SatelliteScene:
    """Nine tiles, or one when the benchmarks are only checked."""

    params, param_names, timeout = list(JOBS), ["job"], 600

    def setup_cache(self):
        write_satellite_pair(Path.cwd(), *((96, 40) if SMALL else (1152, 218)))
        return str(Path.cwd())

    def setup(self, folder, job):
        if job == "to factors" and not hasattr(gtfhsr, "ops"):
            raise NotImplementedError("This release writes no factors.")

    @tracked("units")
    def track_time(self, folder, job):
        hsi, msi, output, options = JOBS[job]
        files = Path(folder, f"{hsi}.tif"), Path(folder, f"{msi}.tif"), Path(folder, output)
        run = functools.partial(gtfhsr.fuse_files, *files, overwrite=True, **options)
        run()  # compiles, if need be
        return units(run, rounds=3, repeats=1)
