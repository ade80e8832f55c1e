"""Run the README's command on two zipped products, one of them in JPEG 2000, and hold the cube against the truth."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import gtfhsr

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import stand_ins
from synthetic import block_means, psnr, scene

assert Path(gtfhsr.__file__).resolve().is_relative_to(Path(sys.prefix).resolve()), gtfhsr.__file__

centres, truth = np.linspace(420, 2300, 120).round(), 0.8 * scene(72, 72, 120)
hsi, msi = block_means(truth, 3), truth @ gtfhsr.srf.from_edges(centres, list(stand_ins.S2_EDGES.values())).T
enmap = stand_ins.packed(stand_ins.enmap(Path.cwd(), hsi, centres, np.zeros((24, 24), bool)), ".zip")
sentinel2 = stand_ins.packed(stand_ins.sentinel2(Path.cwd(), msi, np.zeros((72, 72), bool)), ".zip")

command = Path(sys.prefix, "bin", "gtfhsr")
subprocess.run([command, "fuse", enmap, sentinel2, "-o", "fused.tif", "--report", "fused.html"], check=True)

fused, repeated = psnr(truth, gtfhsr.read("fused.tif").values), psnr(truth, hsi.repeat(3, 0).repeat(3, 1))
print(f"The fused cube has {fused:.1f} dB, and the HSI's repeated pixels {repeated:.1f} dB.")
assert fused > repeated + 6
assert "<img" in Path("fused.html").read_text("utf-8")
