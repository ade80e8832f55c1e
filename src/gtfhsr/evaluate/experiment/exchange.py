"""Pairs for other people's programs, and the cubes that those make of them."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.evaluate.experiment.problem import Problem
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.write.staging import write_bytes

_VERSION = 1
_SUFFIXES = (".mat", ".npz", ".npy", ".tif", ".tiff", ".hdr", ".nc", ".h5", ".zarr")
_MOST_MAT_BYTES = 1 << 31  # of one variable in MATLAB's format 5


def export_pair(path: Path, problem: Problem, truth: np.ndarray | None) -> None:
    """Write a .mat or .npz file with what a method is told, and the truth if there is one."""
    told: dict[str, Any] = {
        name: getattr(problem, name) for name in ("hsi", "msi", "psf", "srf", "offset", "wavelengths")
    }
    told |= {"truth": truth, "ratio": problem.blur.ratio, "seed": problem.seed, "version": _VERSION}
    arrays = {name: np.asarray(value) for name, value in told.items() if value is not None}
    buffer = io.BytesIO()
    if path.suffix == ".npz":
        np.savez(buffer, boundary=problem.blur.boundary, **arrays)  # type: ignore[arg-type]
    else:
        from scipy.io import savemat

        if 8 * max(array.size for array in arrays.values()) >= _MOST_MAT_BYTES:
            raise InputError(f"{path.name} would hold an array of over 2 GB. Give --export npz, or a smaller --crop.")
        doubles = {name: array.astype(float) for name, array in arrays.items()}  # as MATLAB's programs expect
        savemat(buffer, doubles | {"boundary": problem.blur.boundary})
    write_bytes(path, buffer.getvalue())


def find_cube(folder: Path, name: str) -> Path:
    """Return the one image in the folder that is named after this pair."""
    found = [path for suffix in _SUFFIXES if (path := folder / f"{name}{suffix}").exists()]
    if len(found) != 1:
        raise InputError(
            f"{folder} holds {len(found) or 'no'} cubes named {name}. Save one for each pair that --export writes, "
            "under the pair's name, as .mat, .npy, .npz or .tif."
        )
    return found[0]


def read_cube(path: Path, shape: tuple[int, int, int]) -> np.ndarray:
    """Read the file's array `cube`, or else its only image."""
    try:
        raster = open_raster(f"{path}:cube")
    except InputError:
        raster = open_raster(path)
    cube = raster.read()
    return np.moveaxis(cube, 0, 2) if cube.shape != shape and cube.shape == (shape[2], *shape[:2]) else cube
