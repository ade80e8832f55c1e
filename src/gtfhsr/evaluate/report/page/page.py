"""The report's sections, from what a user needs first to what few ever do."""

from collections.abc import Sequence

import numpy as np

from gtfhsr.evaluate.report.canvas import picture_png
from gtfhsr.evaluate.report.colour import Composite
from gtfhsr.evaluate.report.page import figures
from gtfhsr.evaluate.report.page.band_names import band_list, band_name, ordinal
from gtfhsr.evaluate.report.page.markup import box, document, figure, folded, picture, slider, table, tag
from gtfhsr.evaluate.report.page.overview import overview_section
from gtfhsr.evaluate.report.page.verdict import check_section, verdict
from gtfhsr.evaluate.report.page.view import FusionView
from gtfhsr.evaluate.scores import consistency
from gtfhsr.io.raster import Bands
from gtfhsr.ops.images.masks import nearest_coarse
from gtfhsr.version import __version__


def report_html(view: FusionView) -> str:
    sections = {
        "The whole scene": overview_section(view),
        "Close-up": _close_up(view),
        "Self-check": "" if view.check is None else check_section(view.check, view.msi_bands),
        "Given, estimated and corrected": _sensors(view),
        "Fit to the inputs": _fit(view),
    }
    timings = table((step, f"{seconds:.2f} s") for step, seconds in view.timings.items())
    parts = [
        tag("h1", "Fusion report"),
        _warnings(view.warnings),
        verdict(view.check, view.hsi_bands),
        table(view.facts.items()),
        *(tag("h2", title) + body for title, body in sections.items() if body),
        folded(tag("h2", "The solver"), _convergence(view), timings),
        tag("footer", f"Made by gtfhsr {__version__}."),
    ]
    return document(f"Fusion of {view.hsi_name} and {view.msi_name}", parts)


def _warnings(warnings: Sequence[str]) -> str:
    if not warnings:
        return tag("p", "The fusion gave no warning.")
    items = "".join(tag("li", warning) for warning in warnings)
    return box("doubtful", tag("h2", "Before you use this cube"), f"<ul>{items}</ul>")


def _close_up(view: FusionView) -> str:
    cube, msi = view.cube, np.atleast_3d(view.pair.msi)[view.kept]
    colours = Composite.of(cube, view.hsi_bands.wavelengths, view.bands)
    msi_colours = Composite.of(msi, figures.msi_wavelengths(view))
    hsi = colours.picture(view.pair.hsi)[nearest_coarse(view.pair.blur)][view.kept]

    (rows, cols), aspect = view.overview.close_up, cube.shape[1] / len(cube)
    caption = (
        f"Drag across the picture, or use the arrow keys. Rows {rows[0]} to {rows[-1]} and columns {cols[0]} to "
        f"{cols[-1]}, with one contrast for both. {_displayed(colours, view.hsi_bands)} Light grey marks missing data."
    )
    pictures = (
        slider((picture_png(hsi), "HSI"), (picture_png(colours.picture(cube)), "fused cube"), aspect, caption),
        picture(
            picture_png(msi_colours.picture(msi)),
            "MSI",
            aspect,
            f"The MSI, with a contrast of its own. {_displayed(msi_colours, view.msi_bands)}",
        ),
    )
    return box("beside", *pictures) + figure(
        figures.spectra_png(view),
        "Spectra of a dark, a middling and a bright pixel. An HSI pixel averages its surroundings, so the two curves "
        "differ where the ground varies.",
    )


def _displayed(colours: Composite, bands: Bands) -> str:
    lists = [band_list(bands, group, most_named=1) for group in colours.bands]
    return f"Grey: {lists[0]}." if len(set(lists)) == 1 else "Red: {}. Green: {}. Blue: {}.".format(*lists)


def _sensors(view: FusionView) -> str:
    calibration = view.result.calibration
    noise = calibration.hsi_noise[~np.isnan(view.pair.hsi).all((0, 1))]
    summary = [
        *view.origins.items(),
        ("Ratio", "{} × {} MSI pixels per HSI pixel".format(*calibration.ratio)),
        (
            "Shift",
            "{:z.2f} rows and {:z.2f} columns of the MSI, from where the grids put it".format(*calibration.shift),
        ),
        (
            "HSI noise",
            f"{np.median(noise):.3g} in the median band, {noise.max():.3g} at most" if noise.size else "unknown",
        ),
    ]
    bands = [
        (ordinal(index), band_name(view.msi_bands, index), *(_number(value, ".5g") for value in values))
        for index, values in enumerate(zip(calibration.gain, calibration.dark, calibration.msi_noise))
    ]
    caption = (
        "The HSI's blur (PSF), and the MSI's spectral responses (SRF). An estimated response is the mix of HSI bands "
        "that fits best, and need not look like the sensor's. Each MSI band is gain · (SRF · cube) + dark."
    )
    return (
        table(summary)
        + figure(figures.sensors_png(view), caption)
        + table(bands, ("MSI band", "Name", "Gain", "Dark", "Noise"))
    )


def _fit(view: FusionView) -> str:
    found = consistency(view.result.cube, view.pair, view.flagged)
    meanings = {
        "Agreement": (_number(view.result.agreement, ".4f"), "1 if the two images show the very same detail"),
        "HSI residual": (_number(found["hsi_misfit"], ".2%"), "the blurred cube against the HSI"),
        "HSI spectral angle": (_number(found["hsi_sam"], ".2f", "°"), "the same, as a mean angle"),
        "MSI residual": (_number(found["msi_misfit"], ".2%"), "the cube, through the SRF, against the unflagged MSI"),
    }
    return table((name, *rest) for name, rest in meanings.items()) + figure(
        figures.residuals_png(view),
        "Residuals in and around the close-up, over all bands. Even speckle is noise. Outlines point to a shift or a "
        "wrong blur, and patches to ground that changed between the images. Grey pixels are flagged, lack data, or see "
        "beyond the border. Small residuals do not prove the fine spectra right: many cubes fit one pair.",
    )


def _convergence(view: FusionView) -> str:
    caption = "The PSF's singular values: a separable blur has only one."
    if not view.result.history:
        return figure(figures.solver_png(view), caption) + tag(
            "p", "In the close-up's tile, the fusion ran no iterations."
        )
    patches = sum(step.number == 1 for step in view.result.history)
    caption += " Then the residuals of Algorithm 2, and how much of the core is in use"
    caption += f": medians over {patches} patches." if patches > 1 else "."
    return figure(figures.solver_png(view), caption)


def _number(value: float, form: str, unit: str = "") -> str:
    return "unknown" if np.isnan(value) else format(value, form) + unit
