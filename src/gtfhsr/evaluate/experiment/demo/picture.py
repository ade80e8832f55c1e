"""The demo's picture, with Matplotlib or without."""

import struct
import zlib
from pathlib import Path

import numpy as np

from gtfhsr import metrics
from gtfhsr.errors import MissingExtraError
from gtfhsr.evaluate.experiment.demo.run import Demo
from gtfhsr.evaluate.report.canvas import new_figure, png, show, show_errors
from gtfhsr.evaluate.report.colour import Composite
from gtfhsr.evaluate.report.figures import SAM_UNIT
from gtfhsr.runtime.extras import install_advice

PICTURE = "demo.png"

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_KEY, _MARK = "Software", "gtfhsr demo"
_ZOOM, _MARGIN = 2, 4


def demo_png(demo: Demo) -> tuple[bytes, str]:
    """The picture, and what to tell the user if it has no labels."""
    pictures = _pictures(demo)
    try:
        return _labelled(demo, pictures), ""
    except MissingExtraError:
        note = (
            "From left to right: the HSI, the MSI, the fused cube and the truth. Labels and error maps "
            f"need the extra demo. {install_advice('demo')}"
        )
        return _side_by_side(list(pictures.values())), note


def is_demo_picture(path: Path) -> bool:
    """Whether an earlier demo wrote this file."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return _mark_chunk() in file.read(1024)
    except OSError:
        return False


def _pictures(demo: Demo) -> dict[str, np.ndarray]:
    truth, wavelengths, hsi, msi = (
        demo.reference.cube,
        demo.reference.wavelengths,
        demo.problem.hsi,
        demo.problem.msi,
    )
    composite = Composite.of(truth, wavelengths)
    srf = demo.reference.srf
    msi_composite = Composite.of(msi, None if wavelengths is None or srf is None else srf @ wavelengths)
    panels = {
        "HSI": (composite, hsi),
        "MSI": (msi_composite, msi),
        "fused by bgs": (composite, demo.trials["bgs"].cube),
        "truth": (composite, truth),
    }
    return {
        f"{name}: {' × '.join(map(str, image.shape))}": colours.picture(image)
        for name, (colours, image) in panels.items()
    }


def _labelled(demo: Demo, pictures: dict[str, np.ndarray]) -> bytes:
    figure = new_figure(10, 5.8)
    figure.supxlabel(demo.reference.origin, fontsize=8, color="0.35")
    upper, (*maps, spare) = figure.subplots(2, 4)
    for axes, (title, picture) in zip(upper, pictures.items()):
        show(axes, picture, title)
    truth = demo.reference.cube
    angles = [metrics.sam(truth, trial.cube, per_pixel=True) for trial in demo.trials.values()]
    titles = [f"error of {name}, PSNR {trial.figures['psnr']:.1f} dB" for name, trial in demo.trials.items()]
    show_errors(maps, angles, SAM_UNIT, titles, beside=spare)
    return png(figure, {_KEY: _MARK})


def _side_by_side(pictures: list[np.ndarray]) -> bytes:
    side = _ZOOM * max(map(len, pictures))
    enlarged = [picture.repeat(side // len(picture), 0).repeat(side // len(picture), 1) for picture in pictures]
    framed = [np.pad(picture, [(_MARGIN,) * 2] * 2 + [(0, 0)], constant_values=1) for picture in enlarged]
    pixels = (255 * np.hstack(framed)).round().astype(np.uint8)
    header = struct.pack(">IIBBBBB", pixels.shape[1], len(pixels), 8, 2, 0, 0, 0)  # 8-bit RGB
    data = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    return _SIGNATURE + _chunk(b"IHDR", header) + _mark_chunk() + _chunk(b"IDAT", data) + _chunk(b"IEND", b"")


def _mark_chunk() -> bytes:
    return _chunk(b"tEXt", f"{_KEY}\0{_MARK}".encode())


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
