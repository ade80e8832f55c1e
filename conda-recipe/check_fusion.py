"""The recipe's test: the installed package has the recipe's version, and recovers a low-rank cube."""

import sys
from pathlib import Path

import numpy as np

import gtfhsr
from gtfhsr.version import __version__

package = Path(gtfhsr.__file__).resolve().parent
assert package.is_relative_to(Path(sys.prefix).resolve()), package
assert (package / "py.typed").exists()
assert __version__ == sys.argv[1], f"the recipe says {sys.argv[1]}, the package {__version__}"

rng = np.random.default_rng(0)
cube = rng.random((64, 64, 3), "f") @ rng.random((3, 20), "f")
psf, srf = gtfhsr.psf.agk(4), np.eye(20)[::5]
fused = gtfhsr.fuse(*gtfhsr.simulate(cube, psf, srf, 4), psf=psf, srf=srf, offset=0).cube
error = np.linalg.norm(fused - cube) / np.linalg.norm(cube)
print(f"Relative error of the fused cube: {error:.1e}")
assert error < 0.02
