"""Georeferenced test files, written and read by rasterio rather than by the library."""

import numpy as np
import rasterio

from synthetic import box_pair, scene, wavelengths

WEST, NORTH, UTM = 380000.0, 5820000.0, "EPSG:32633"


def grid(pixel, west=WEST, north=NORTH):
    return rasterio.Affine(pixel, 0, west, 0, -pixel, north)


def write_tif(path, image, transform, crs=UTM, centres=()):
    rows, cols, bands = image.shape
    with rasterio.open(path, "w", "GTiff", cols, rows, bands, crs, transform, "float32", np.nan) as file:
        file.write(image.transpose(2, 0, 1).astype("f4"))
        for band, centre in enumerate(centres, 1):
            file.update_tags(band, wavelength=centre, wavelength_units="Nanometers")
    return path


def read_tif(path):
    with rasterio.open(path) as file:
        return file.read().transpose(1, 2, 0), file.transform, file.crs


def write_pair(folder, cube=None, ratio=4):
    cube = scene(64, 48) if cube is None else cube
    hsi, msi = box_pair(cube, ratio)
    return (
        write_tif(folder / "hsi.tif", hsi, grid(10 * ratio), centres=wavelengths(cube.shape[2])),
        write_tif(folder / "msi.tif", msi, grid(10)),
    )
