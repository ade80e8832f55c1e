"""The report's figures. Bands go by number here: names belong in the page, where any script can be shown."""

import numpy as np

from gtfhsr.evaluate.scores import residuals, root_mean_square
from gtfhsr.evaluate.wald import CalibratedPair
from gtfhsr.model.masks import nearest_coarse
from gtfhsr.report.canvas import new_figure, plot_spectrum, png, show, show_errors, telling_pixels
from gtfhsr.report.colour import Composite, Wavelengths
from gtfhsr.report.solver_plots import plot_density, plot_residuals, plot_singular_values
from gtfhsr.report.view import FusionView

_WIDTH = 11
_MOST_IN_LEGEND = 10  # the colours repeat from there


def images_png(view: FusionView) -> bytes:
    figure = new_figure(_WIDTH, _map_height(view, 3.6))
    coarse, fine, fused = figure.subplots(1, 3)
    cube, msi = view.result.cube, np.atleast_3d(view.msi)
    composite = Composite.of(cube, view.hsi_bands.wavelengths)
    show(fused, composite.picture(cube), "fused cube")
    show(fine, Composite.of(msi, _msi_wavelengths(view)).picture(msi), "MSI")
    show(coarse, composite.picture(view.hsi), "HSI", extent=_hsi_extent(view))
    coarse.set(xlim=fused.get_xlim(), ylim=fused.get_ylim())
    for number, (row, col) in enumerate(telling_pixels(cube), 1):
        fused.plot(col, row, "o", color="yellow", markerfacecolor="none", scalex=False, scaley=False)
        fused.annotate(str(number), (col, row), (5, 5), textcoords="offset points", color="yellow")
    return png(figure)


def sensors_png(view: FusionView) -> bytes:
    figure = new_figure(_WIDTH, 3.2)
    blur, terms, responses = figure.subplots(1, 3, width_ratios=(1, 1, 1.8))
    psf, srf = view.result.psf, view.result.srf
    assert psf is not None  # files are never fused with a matrix D
    show(blur, psf, f"PSF, {psf.shape[0]} × {psf.shape[1]} MSI pixels", vmin=min(psf.min(), 0))
    plot_singular_values(terms, psf, markersize=4)
    terms.set_title("its singular values", fontsize=10)
    for number, response in enumerate(srf, 1):
        plot_spectrum(responses, view.hsi_bands.wavelengths, response, label=str(number))
    responses.set_title("SRF", fontsize=10)
    if len(srf) <= _MOST_IN_LEGEND:
        responses.legend(title="MSI band", fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return png(figure)


def residuals_png(view: FusionView) -> bytes:
    figure = new_figure(_WIDTH, _map_height(view, 4.2))
    misses = residuals(view.result.cube, CalibratedPair(view.hsi, view.msi, view.blur, view.result.calibration))
    for axes, name, image, miss in zip(figure.subplots(1, 2), ("HSI", "MSI"), (view.hsi, view.msi), misses):
        share = 100 * root_mean_square(miss, 2) / (root_mean_square(image) or 1)
        show_errors([axes], [share], f"% of the {name}'s root mean square", [f"residual of the {name}"])
    return png(figure)


def spectra_png(view: FusionView) -> bytes:
    figure = new_figure(_WIDTH, 3)
    panels, wavelengths = figure.subplots(1, 3, sharey=True), view.hsi_bands.wavelengths
    for number, (axes, pixel) in enumerate(zip(panels, telling_pixels(view.result.cube)), 1):
        nearest = tuple(index[pixel] for index in nearest_coarse(view.blur))
        plot_spectrum(axes, wavelengths, view.hsi[nearest], color="grey", label="nearest HSI pixel")
        plot_spectrum(axes, wavelengths, view.result.cube[pixel], color="C0", label="fused cube")
        axes.set_title(f"{number}: row {pixel[0]}, column {pixel[1]}", fontsize=10)
    panels[0].legend(fontsize=8)
    return png(figure)


def convergence_png(view: FusionView) -> bytes:
    figure = new_figure(_WIDTH, 3)
    left, right = figure.subplots(1, 2)
    plot_residuals(left, view.result.history)
    plot_density(right, view.result.history)
    return png(figure)


def _map_height(view: FusionView, panel_width: float) -> float:
    rows, cols = view.blur.shape
    return float(np.clip(panel_width * rows / cols + 0.4, 2.8, 6))


def _hsi_extent(view: FusionView) -> tuple[float, float, float, float]:
    """The HSI's left, right, bottom and top edge on the cube's grid."""
    (top, bottom), (left, right) = (
        view.blur.positions()[..., axis].mean(1 - axis)[[0, -1]] + np.array([-0.5, 0.5]) * view.blur.ratio[axis]
        for axis in (0, 1)
    )
    return left, right, bottom, top


def _msi_wavelengths(view: FusionView) -> Wavelengths:
    """The stated ones, or else the centres of the responses."""
    if view.msi_bands.wavelengths is not None or view.hsi_bands.wavelengths is None:
        return view.msi_bands.wavelengths
    weights = abs(view.result.srf)
    return weights @ np.array(view.hsi_bands.wavelengths) / np.maximum(weights.sum(1), 1e-300)
