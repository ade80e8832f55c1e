"""The report's figures of the close-up and the sensors."""

import numpy as np

from gtfhsr.evaluate.report.canvas import new_figure, plain, plot_spectrum, png, show, show_errors, telling_pixels
from gtfhsr.evaluate.report.colour import Wavelengths
from gtfhsr.evaluate.report.page.band_names import band_name, ordinal
from gtfhsr.evaluate.report.page.view import FusionView
from gtfhsr.evaluate.report.solver_plots import plot_density, plot_residuals, plot_singular_values
from gtfhsr.evaluate.scores import residuals, root_mean_square
from gtfhsr.io.raster import Grid
from gtfhsr.ops.images.masks import nearest_coarse

WIDTH = 11  # inches
_MOST_IN_LEGEND = 10  # the colours repeat from there
_LONGEST_LABEL = 20


def spectra_png(view: FusionView) -> bytes:
    figure = new_figure(WIDTH, 3)
    panels, wavelengths = figure.subplots(1, 3, sharey=True), view.hsi_bands.wavelengths
    nearest = [index[view.kept] for index in nearest_coarse(view.pair.blur)]
    in_output = np.isin(np.arange(view.cube.shape[2]), view.bands)
    for axes, pixel in zip(panels, telling_pixels(view.cube)):
        coarse = view.pair.hsi[nearest[0][pixel], nearest[1][pixel]]
        for spectrum, colour, label in (coarse, "grey", "nearest HSI pixel"), (view.cube[pixel], "C0", "fused cube"):
            plot_spectrum(axes, wavelengths, np.where(in_output, spectrum, np.nan), color=colour, label=label)
        row, col = (span[n] for span, n in zip(view.overview.close_up, pixel))
        axes.set_title(place_of(view.grid, row, col), fontsize=10)
    panels[0].legend(fontsize=8)
    return png(figure)


def sensors_png(view: FusionView) -> bytes:
    figure = new_figure(WIDTH, 3.2)
    blur, responses = figure.subplots(1, 2, width_ratios=(1, 2.6))
    psf, srf = _psf(view), view.result.srf
    show(blur, psf, f"PSF, {psf.shape[0]} × {psf.shape[1]} MSI pixels", vmin=min(psf.min(), 0))
    for index, response in enumerate(srf):
        # Matplotlib's font lacks most scripts. The page's table has every name beside its position.
        name = band_name(view.msi_bands, index)
        label = plain(name) if name.isascii() and len(name) <= _LONGEST_LABEL else ordinal(index)
        plot_spectrum(responses, view.hsi_bands.wavelengths, response, label=label)
    responses.set_title("SRF", fontsize=10)
    if len(srf) <= _MOST_IN_LEGEND:
        responses.legend(title="MSI band", fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return png(figure)


def residuals_png(view: FusionView) -> bytes:
    figure = new_figure(WIDTH, map_height(view.pair.blur.shape, 4.2))
    images, misses = (view.pair.hsi, view.pair.corrected_msi), residuals(view.result.cube, view.pair, view.flagged)
    for axes, name, image, miss in zip(figure.subplots(1, 2), ("HSI", "MSI"), images, misses):
        share = 100 * root_mean_square(miss, 2) / (root_mean_square(image) or 1)
        show_errors([axes], [share], f"% of the {name}'s root mean square", [f"residual of the {name}"])
    return png(figure)


def solver_png(view: FusionView) -> bytes:
    history = view.result.history
    figure = new_figure(WIDTH if history else WIDTH / 3, 3)
    terms, *iterations = figure.subplots(1, 3 if history else 1, squeeze=False)[0]
    plot_singular_values(terms, _psf(view), markersize=4)
    for plot, axes in zip((plot_residuals, plot_density), iterations):
        plot(axes, history)
    return png(figure)


def place_of(grid: Grid, row: float, col: float) -> str:
    """Word a pixel's place: its row and column, and under them the map coordinates of its centre."""
    if grid.transform is None:
        return f"row {row}, column {col}"
    a, b, c, d, e, f = grid.transform
    x, y = a * (col + 0.5) + b * (row + 0.5) + c, d * (col + 0.5) + e * (row + 0.5) + f
    return f"row {row}, column {col}\nx {x:.9g}, y {y:.9g}"


def map_height(shape: tuple[int, ...], panel_width: float) -> float:
    """In inches, with the title."""
    return float(np.clip(panel_width * shape[0] / shape[1] + 0.4, 2.8, 6))


def msi_wavelengths(view: FusionView) -> Wavelengths:
    """The stated ones, or else the centres of the responses."""
    if view.msi_bands.wavelengths is not None or view.hsi_bands.wavelengths is None:
        return view.msi_bands.wavelengths
    weights = abs(view.result.srf)
    return weights @ np.array(view.hsi_bands.wavelengths) / np.maximum(weights.sum(1), 1e-300)


def _psf(view: FusionView) -> np.ndarray:
    assert view.result.psf is not None  # files are never fused with a matrix D
    return view.result.psf
