"""The manual's examples, and generated stand-ins for the files that they name."""

import re
from pathlib import Path

import numpy as np
from scipy.io import savemat
from troubles import noisy, sensed, smooth, warped

import gtfhsr
from gtfhsr.evaluate.landscape import generated_scene

import stand_ins
from files import grid, write_tif
from stand_ins import S2_EDGES, packed
from synthetic import block_means

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:<!-- name: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def write_products(folder, side, missed_cloud=False):
    """EnMAP is displaced and has noisy bands, and Sentinel-2 has a cloud that its mask marks."""
    cube, centres = generated_scene(side, side, 100)
    hsi = noisy(sensed(warped(cube, 0.8 * smooth(cube.shape, side / 6, 2) + [1.5, -1]), 3), 1, 0.001)
    opaque = (abs(centres - 1390) < 35) | (abs(centres - 1880) < 55)
    hsi[..., opaque] = noisy(0.05 * hsi[..., opaque], 2, 0.01)
    msi = noisy(cube @ gtfhsr.srf.from_edges(centres, list(S2_EDGES.values())).T, 3, 0.002)
    rows, cols = np.indices((side, side)) / side + 0.02 * smooth(cube.shape, side / 30, 2, 5).transpose(2, 0, 1)
    from_known = np.hypot(rows - 0.2, cols - 0.75)
    masked, clouds = (
        from_known < 0.11,
        (from_known < 0.09) | (missed_cloud & (np.hypot(rows - 0.75, cols - 0.3) < 0.05)),
    )
    msi[clouds] = noisy(msi[clouds] * 0.1 + 0.6, 4, 0.01)
    enmap = stand_ins.enmap(folder, hsi, centres, np.zeros(hsi.shape[:2], bool))
    packed(enmap, ".zip").rename(folder / "enmap.zip")
    packed(stand_ins.sentinel2(folder, msi, masked), ".zip").rename(folder / "sentinel2.zip")


def write_stand_ins(folder):
    cube, centres = generated_scene(96, 96, 100)
    msi = cube @ gtfhsr.srf.from_edges(centres, [(459, 525), (542, 578), (649, 680), (780, 886)]).T
    write_tif(folder / "cube.tif", cube, grid(10), centres=centres)
    write_tif(folder / "enmap.tif", block_means(cube, 3), grid(30), centres=centres)
    write_tif(folder / "sentinel2.tif", msi, grid(10))
    for name, band in zip(("B02", "B03", "B04", "B08"), np.moveaxis(msi, 2, 0)):
        write_tif(folder / f"{name}.tif", band[..., None], grid(10))
    savemat(folder / "pair.mat", {"HSim": block_means(cube, 3), "PCim": msi.mean(2)})
    return folder
