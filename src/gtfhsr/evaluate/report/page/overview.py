"""The whole scene at a glance: the MSI, the flags and the displacement."""

from typing import Any

import numpy as np

from gtfhsr.evaluate.report.canvas import new_figure, png, show
from gtfhsr.evaluate.report.colour import MISSING_GREY, Composite
from gtfhsr.evaluate.report.page.figures import WIDTH, map_height, msi_wavelengths
from gtfhsr.evaluate.report.page.markup import figure, table
from gtfhsr.evaluate.report.page.view import FusionView, Overview
from gtfhsr.io.formats.output.cf_output import has_axes
from gtfhsr.io.write.styles import FLAG_LEGEND

_ARROWS = 12  # along the longer side


def overview_section(view: FusionView) -> str:
    overview = view.overview
    caption = "The MSI, and the flags of the cube's pixels. The axes "
    caption += "are the map's coordinates." if has_axes(view.grid) else "count the cube's rows and columns."
    if np.isnan(overview.msi[overview.drawn]).any():
        caption += " The MSI is grey where it is missing or masked, or was not read for lack of an HSI."
    if overview.flags.any():
        caption += " A pixel can have several flags, and shows the one that is listed last."
    if overview.step > 1:
        caption += f" A point stands for {overview.step} × {overview.step} pixels, and is flagged if any of them is."
    if _has_frame(overview):
        caption += " The frame marks the close-up."
    if overview.displacement is not None:
        caption += " The arrows point from where the HSI's grid puts the ground to where the MSI shows it."
    if not overview.drawn.all():
        caption += " White parts were fused by an earlier run, and are not drawn or counted."
    rows = [("ordinary", _percent(overview.shares[None]), "fused from both images")]
    rows += [
        (name, _percent(overview.shares[flag]), meaning)
        for flag, (name, meaning, _) in FLAG_LEGEND.items()
        if overview.shares[flag]
    ]
    return figure(_overview_png(view), caption) + table(rows, ("Pixels", "Share", "Meaning"))


def _percent(share: float) -> str:
    return "under 0.1%" if 0 < share < 0.001 else "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def _has_frame(overview: Overview) -> bool:
    return any(-(-len(span) // overview.step) < size for span, size in zip(overview.close_up, overview.flags.shape))


def _overview_png(view: FusionView) -> bytes:
    overview = view.overview
    count = 2 if overview.displacement is None else 3
    drawing = new_figure(WIDTH, map_height(overview.flags.shape, (WIDTH - 1.5) / count) + 0.5)
    panels = drawing.subplots(1, count)

    colours = Composite.of(overview.msi, msi_wavelengths(view)).picture(overview.msi)
    flags = np.repeat(MISSING_GREY - 0.15 + 0.3 * colours.mean(2, keepdims=True), 3, 2)
    for later, (flag, (name, _, colour)) in enumerate(FLAG_LEGEND.items(), 1):
        on_top = sum(list(FLAG_LEGEND)[later:])
        if (marked := overview.flags & (int(flag) | on_top) == int(flag)).any():
            flags[marked] = np.divide(list(bytes.fromhex(colour[1:])), 255)
            panels[1].plot([], [], "s", color=colour, label=name)
    if overview.flags.any():
        drawing.legend(loc="outside lower center", ncols=len(FLAG_LEGEND), frameon=False)

    a, _, c, _, e, f = view.grid.transform if view.grid.transform and has_axes(view.grid) else (1, 0, 0, 0, 1, 0)
    height, width = np.multiply(overview.flags.shape, overview.step)
    for axes, image, title in zip(
        panels, (colours, flags), ("MSI", "flags" if overview.flags.any() else "flags: none")
    ):
        image[~overview.drawn] = 1
        axes.imshow(image, extent=(c, c + a * width, f + e * height, f), interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.tick_params(labelsize=8)
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.locator_params(nbins=4)
    if _has_frame(overview):
        (top, bottom), (left, right) = ((span.start, span.stop) for span in overview.close_up)
        frame = c + a * np.array([left, right, right, left, left]), f + e * np.array([top, top, bottom, bottom, top])
        panels[0].plot(*frame, color="yellow", scalex=False, scaley=False)
    if overview.displacement is not None:
        _draw_displacement(panels[2], overview.displacement, view.pixel_metres)
    return png(drawing)


def _draw_displacement(axes: Any, displacement: np.ndarray, metres: np.ndarray | None) -> None:
    sizes = np.linalg.norm(displacement * (1 if metres is None else metres), axis=2)
    drawn = show(axes, sizes, "displacement, on the HSI's grid", cmap="viridis", vmin=0)
    axes.figure.colorbar(drawn, ax=axes, label="MSI pixels" if metres is None else "m", shrink=0.8)
    every = -(-max(sizes.shape) // _ARROWS)
    rows, cols = np.meshgrid(*(np.arange(min(every, n) // 2, n, every) for n in sizes.shape), indexing="ij")
    down, across = np.moveaxis(displacement[rows, cols], 2, 0)
    scale = (np.hypot(down, across).max() or 1) / every
    axes.quiver(cols, rows, across, down, color="white", angles="xy", scale_units="xy", scale=scale, pivot="middle")
