"""The manual's examples, and generated stand-ins for the files that they name."""

import re
from pathlib import Path

import numpy as np
from scipy.io import savemat

import gtfhsr
from gtfhsr.evaluate.landscape import generated_scene

from files import grid, write_tif
from synthetic import block_means

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:<!-- name: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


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
