"""What all figures share. They use Matplotlib's objects only, and leave its global state alone."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gtfhsr.evaluate.report.colour import MISSING_GREY, Wavelengths, value_range
from gtfhsr.runtime.extras import require

_DOTS_PER_INCH = 100
_GAP = 3  # a step in wavelength of this many usual ones is a gap in the spectrum


def new_figure(width: float, height: float) -> Any:
    """A figure of this size in inches."""
    return require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def png(figure: Any, metadata: Mapping[str, str] | None = None) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata=metadata, bbox_inches="tight")  # no title is cut
    return buffer.getvalue()


def picture_png(colours: np.ndarray) -> bytes:
    """(rows, cols, 3) from 0 to 1, pixel for pixel."""
    buffer = io.BytesIO()
    require("matplotlib.image", "plot").imsave(buffer, colours, format="png", origin="upper")
    return buffer.getvalue()


def plain(text: str) -> str:
    """A label that Matplotlib neither reads as mathematics nor, for a leading underscore, hides."""
    printable = "".join(letter if letter.isprintable() else "?" for letter in text)
    return ("\u200b" if text.startswith("_") else "") + printable.replace("$", r"\$")


def show(axes: Any, image: np.ndarray, title: str = "", **style: Any) -> Any:
    axes.set(xticks=[], yticks=[], facecolor=str(MISSING_GREY))
    axes.set_title(title, fontsize=10)
    enlarged = max(image.shape[:2]) < 400
    return axes.imshow(image, interpolation="nearest" if enlarged else "antialiased", **style)


def show_errors(
    panels: Sequence[Any],
    maps: Sequence[np.ndarray],
    unit: str,
    titles: Sequence[str] | None = None,
    beside: Any = None,
) -> None:
    """Maps on one scale, with one colour bar, which goes in the spare panel `beside` if there is one."""
    # The median map sets the scale, so that one failure does not turn all the others black.
    top = np.median([value_range(errors, 0, 99)[1] for errors in maps]) * (1.5 if len(maps) > 1 else 1)
    for axes, errors, title in zip(panels, maps, titles or [""] * len(maps)):
        drawn = show(axes, errors, title, cmap="magma", vmin=0, vmax=top)
    if beside is None:
        place = {"ax": list(panels), "shrink": 0.85}
    else:
        beside.set_axis_off()
        place = {"cax": beside.inset_axes((0.3, 0.08, 0.07, 0.84))}
    panels[0].figure.colorbar(drawn, label=unit, extend="max", **place)


def plot_spectrum(axes: Any, wavelengths: Wavelengths, values: np.ndarray, **style: Any) -> None:
    """One value per band, in order of wavelength, with no line across the bands that a sensor lacks."""
    axes.set_xlabel("band's position" if wavelengths is None else "wavelength (nm)")
    positions = np.arange(1.0, len(values) + 1) if wavelengths is None else np.asarray(wavelengths, float)
    order = np.argsort(positions)
    steps = np.diff(positions[order])
    gaps = np.flatnonzero(steps > _GAP * np.median(steps)) + 1 if len(steps) > 20 else np.empty(0, int)
    x, y = (np.insert(series[order].astype(float), gaps, np.nan) for series in (positions, values))
    axes.plot(x, y, **{"linewidth": 1.1, "marker": "." if len(values) < 20 else "", **style})


def telling_pixels(cube: np.ndarray) -> list[tuple[int, int]]:
    """A dark, a middling and a bright pixel, among those with data."""
    brightness = np.nansum(cube, 2).ravel()
    known = np.flatnonzero(~np.isnan(cube).all(2))
    if not len(known):
        return [(0, 0)] * 3
    ranked = known[np.argsort(brightness[known], kind="stable")]
    return [divmod(int(ranked[int(share * len(ranked))]), cube.shape[1]) for share in (0.1, 0.5, 0.95)]
