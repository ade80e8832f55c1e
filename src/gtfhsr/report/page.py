"""One self-contained HTML page on a fusion."""

import base64
import html
from collections.abc import Iterable, Sequence

import numpy as np

from gtfhsr.evaluate.scores import consistency
from gtfhsr.evaluate.wald import CalibratedPair
from gtfhsr.report import page_figures
from gtfhsr.report.view import FusionView
from gtfhsr.version import __version__

__all__ = ["FusionView", "report_html"]

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1100px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ccc }
figure { margin: 1em 0 }
img { max-width: 100% }
figcaption, footer { color: #555; font-size: 0.9em }
footer { margin-top: 3em }
table { border-collapse: collapse; margin: 1em 0; display: block; overflow-x: auto }
th, td { text-align: left; vertical-align: top; padding: 0.15em 1.5em 0.15em 0;
  border-bottom: 1px solid #eee }
.warnings { background: #fff4d6; border-left: 5px solid #d98e00; padding: 0.6em 1em }
.warnings h2 { margin: 0; border: 0; font-size: 1.1em }
.warnings ul { margin: 0.3em 0 }
</style>"""


def report_html(view: FusionView) -> str:
    """The page. It loads nothing from elsewhere, and runs no script."""
    sections = {
        "Images": _images(view),
        "Fit to the inputs": _fit(view),
        "Sensors": _sensors(view),
        "Spectra": _figure(
            page_figures.spectra_png(view),
            "Spectra at the three circled pixels. An HSI pixel averages its surroundings, so the two curves "
            "differ where the ground varies.",
        ),
        "Convergence": _convergence(view),
        "Timings": _table((step, f"{seconds:.2f} s") for step, seconds in view.timings.items()),
    }
    return "\n".join(
        [
            _HEAD,
            _tag("title", f"Fusion of {view.hsi_name} and {view.msi_name}"),
            _tag("h1", "Fusion report"),
            _warnings(view.warnings),
            _table(_inputs(view)),
            *(_tag("h2", title) + body for title, body in sections.items()),
            _tag("footer", f"Made by gtfhsr {__version__}."),
            "</html>\n",
        ]
    )


def _warnings(warnings: Sequence[str]) -> str:
    if not warnings:
        return _tag("p", "The fusion gave no warning.")
    items = "".join(_tag("li", warning) for warning in warnings)
    return f'<section class="warnings"><h2>Before you use this cube</h2><ul>{items}</ul></section>'


def _inputs(view: FusionView) -> list[tuple[str, str]]:
    return [("HSI", view.hsi_name), ("MSI", view.msi_name), *view.facts.items()]


def _images(view: FusionView) -> str:
    sizes = (" × ".join(map(str, image.shape)) for image in (view.hsi, view.msi, view.result.cube))
    return _figure(
        page_figures.images_png(view),
        "The HSI ({}), the MSI ({}) and the fused cube ({}). The HSI and the cube share their bands and "
        "contrast; the MSI has its own. Light grey marks missing data.".format(*sizes),
    )


def _fit(view: FusionView) -> str:
    found = consistency(view.result.cube, CalibratedPair(view.hsi, view.msi, view.blur, view.result.calibration))
    meanings = {
        "Agreement": (_number(view.result.agreement, ".4f"), "1 if the HSI explains all of the blurred MSI"),
        "HSI residual": (_number(found["hsi_misfit"], ".2%"), "the blurred cube against the HSI"),
        "HSI spectral angle": (_number(found["hsi_sam"], ".2f", "°"), "the same, as a mean angle"),
        "MSI residual": (_number(found["msi_misfit"], ".2%"), "the cube, through the SRF, against the MSI"),
    }
    return _table((name, *rest) for name, rest in meanings.items()) + _figure(
        page_figures.residuals_png(view),
        "Residuals of each pixel, over all bands. Even speckle is noise. Outlines point to a shift or a "
        "wrong blur, and patches to ground that changed between the images. Grey pixels lack data, or see "
        "beyond the border. Small residuals do not prove the fine spectra right: many cubes fit one pair.",
    )


def _sensors(view: FusionView) -> str:
    calibration = view.result.calibration
    noise = calibration.hsi_noise[~np.isnan(view.hsi).all((0, 1))]
    summary = [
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
    names = view.msi_bands.names or [""] * len(calibration.srf)
    bands = [
        (str(number), name, *(_number(value, ".5g") for value in values))
        for number, (name, *values) in enumerate(
            zip(names, calibration.gain, calibration.dark, calibration.msi_noise), 1
        )
    ]
    caption = (
        "The blur and the spectral responses, as given or estimated. A separable blur has one singular "
        "value; a separable model would miss the others. Each MSI band is gain · (SRF · cube) + dark."
    )
    return (
        _table(summary)
        + _figure(page_figures.sensors_png(view), caption)
        + _table(bands, ("MSI band", "Name", "Gain", "Dark", "Noise"))
    )


def _convergence(view: FusionView) -> str:
    if not view.result.history:
        return _tag("p", "This fusion ran no iterations.")
    patches = sum(step.number == 1 for step in view.result.history)
    caption = "The residuals of Algorithm 2, and how much of the core is in use"
    caption += f": medians over {patches} patches." if patches > 1 else "."
    return _figure(page_figures.convergence_png(view), caption)


def _number(value: float, form: str, unit: str = "") -> str:
    return "unknown" if np.isnan(value) else format(value, form) + unit


def _figure(image: bytes, caption: str) -> str:
    source = "data:image/png;base64," + base64.b64encode(image).decode()
    summary = html.escape(caption.partition(". ")[0])
    return f'<figure><img src="{source}" alt="{summary}">{_tag("figcaption", caption)}</figure>'


def _table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    lines = ["".join(_tag("th", cell) for cell in header)] if header else []
    lines += [_tag("th", first) + "".join(_tag("td", cell) for cell in rest) for first, *rest in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _tag(name: str, text: str) -> str:
    """Every piece of text enters the page here."""
    return f"<{name}>{html.escape(text)}</{name}>"
