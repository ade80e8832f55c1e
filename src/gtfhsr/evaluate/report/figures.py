"""The paper's error maps and spectral curves, for one estimate or several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gtfhsr import metrics
from gtfhsr.evaluate.report.canvas import new_figure, plain, plot_spectrum, png, show, show_errors, telling_pixels
from gtfhsr.evaluate.report.colour import Composite, Wavelengths
from gtfhsr.evaluate.scores import root_mean_square

SAM_UNIT = "spectral angle (°)"


@dataclass(frozen=True)
class Portrait:
    """As much of a cube as the figures need, so that many can be kept."""

    picture: np.ndarray
    spectra: dict[tuple[int, int], np.ndarray]
    angles: np.ndarray
    band_psnr: np.ndarray

    @classmethod
    def of(cls, cube: np.ndarray, reference: np.ndarray, wavelengths: Wavelengths) -> Self:
        return cls(
            Composite.of(reference, wavelengths).picture(cube),
            {pixel: cube[pixel].copy() for pixel in telling_pixels(reference)},
            metrics.sam(reference, cube, per_pixel=True),
            metrics.psnr(reference, cube, per_band=True),
        )


def comparison_png(reference: np.ndarray, estimate: np.ndarray, wavelengths: Wavelengths) -> bytes:
    """Both cubes in colour, maps of the spectral angle and the RMSE, three spectra and each band's PSNR."""
    reference, estimate = np.atleast_3d(reference), np.atleast_3d(estimate)
    portrait = Portrait.of(estimate, reference, wavelengths)
    figure = new_figure(13, 6.4)
    maps, curves = (part.subplots(1, 4) for part in figure.subfigures(2))
    show(maps[0], Composite.of(reference, wavelengths).picture(reference), "reference")
    show(maps[1], portrait.picture, "estimate")
    show_errors(maps[2:3], [portrait.angles], SAM_UNIT, ["SAM"])
    pixel_rmse = np.array([root_mean_square(a.astype(float) - b, 1) for a, b in zip(reference, estimate)])
    show_errors(maps[3:], [pixel_rmse], "the cubes' units", ["RMSE"])
    _draw_curves(curves, reference, {"estimate": portrait}, wavelengths, {"estimate": "C1"})
    curves[0].legend(fontsize=8)
    return png(figure)


def _draw_curves(
    panels: Any,
    reference: np.ndarray,
    portraits: Mapping[str, Portrait],
    wavelengths: Wavelengths,
    colours: Mapping[str, str],
) -> None:
    for axes, pixel in zip(panels, telling_pixels(reference)):
        axes.set_title(f"row {pixel[0]}, column {pixel[1]}", fontsize=10)
        plot_spectrum(axes, wavelengths, reference[pixel], color="black", linewidth=2, label="reference")
        for name, portrait in portraits.items():
            plot_spectrum(axes, wavelengths, portrait.spectra[pixel], color=colours[name], label=plain(name))
    panels[3].set_title("PSNR of each band (dB)", fontsize=10)
    for name, portrait in portraits.items():
        plot_spectrum(panels[3], wavelengths, portrait.band_psnr, color=colours[name])
