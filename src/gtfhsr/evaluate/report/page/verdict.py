"""The self-check, in words and band by band."""

import numpy as np

from gtfhsr.evaluate.report.canvas import new_figure, plot_spectrum, png
from gtfhsr.evaluate.report.page.band_names import band_list, band_name
from gtfhsr.evaluate.report.page.markup import box, figure, folded, table, tag
from gtfhsr.evaluate.self_check import CLEAR_GAIN, ENOUGH_PIXELS, LEAST_PIXELS, SelfCheck
from gtfhsr.io.raster import Bands

_BETTER, _LEVEL, _WORSE = "better", "no clear gain", "worse"
_COLOURS = {_LEVEL: "#d98e00", _WORSE: "#c62828"}


def verdict(check: SelfCheck | None, bands: Bands) -> str:
    """A few sentences for the top of the page."""
    if check is None:
        reason = f"it needs {LEAST_PIXELS} HSI pixels that both images cover, and ground that is not uniform"
        return box("doubtful", tag("p", f"The fusion could not be checked against interpolation: {reason}."))
    outcomes = _outcomes(check)
    won, judged = len(outcomes[_BETTER]), sum(map(len, outcomes.values()))
    count = "none of the" if not won else "all" if won == judged else f"{won} of"
    lines = [
        f"In the self-check the fusion beat interpolation in {count} {judged} bands. "
        f"The mean gain is {check.gain:z.1f} dB."
    ]
    if len(outcomes[_WORSE]):
        lines.append(f"It was worse than interpolation in {band_list(bands, outcomes[_WORSE])}.")
    if len(outcomes[_LEVEL]):
        lines.append(f"It showed no clear gain in {band_list(bands, outcomes[_LEVEL])}.")
    if check.pixels < ENOUGH_PIXELS:
        lines.append(f"The check had only {check.pixels} HSI pixels, so take it as a hint.")
    return box("good" if won == judged else "doubtful", *(tag("p", line) for line in lines))


def check_section(check: SelfCheck, bands: Bands) -> str:
    method = (
        "No true cube exists, so the HSI stands in for one. The MSI was degraded to the HSI's pixels, the HSI to "
        f"pixels {check.ratio} times as wide, and the two were fused again. That cube, and an interpolation that uses "
        f"no MSI, were held against {check.pixels} pixels of the real HSI. A gain of 6 dB halves the error."
    )
    caption = (
        "The fusion's gain over interpolation in each band, and the errors of both. Trust the order of the bands more "
        "than the figures: two sensors agree better at the coarser scale, so the real cube's gain is usually several "
        "dB smaller. Noisy bands show little gain, since no method can predict their noise."
    )
    words = {int(band): word for word, members in _outcomes(check).items() for band in members}
    rows = [
        (
            band_name(bands, n),
            f"{check.gains[n]:z.1f}",
            f"{check.fused_rmse[n]:.3g}",
            f"{check.interpolated_rmse[n]:.3g}",
            word,
        )
        for n, word in sorted(words.items())
    ]
    header = "Band", "Gain (dB)", "RMSE, fused", "RMSE, interpolated", "The fusion is"
    return tag("p", method) + figure(_gains_png(check, bands), caption) + folded("Every band", table(rows, header))


def _outcomes(check: SelfCheck) -> dict[str, np.ndarray]:
    gains = check.gains
    masks = {_BETTER: gains >= CLEAR_GAIN, _LEVEL: abs(gains) < CLEAR_GAIN, _WORSE: gains <= -CLEAR_GAIN}
    return {word: np.flatnonzero(mask) for word, mask in masks.items()}


def _gains_png(check: SelfCheck, bands: Bands) -> bytes:
    drawing = new_figure(11, 3.2)
    gains, errors = drawing.subplots(1, 2)
    gains.axhline(0, color="0.4", linewidth=0.8)
    plot_spectrum(gains, bands.wavelengths, check.gains, color="C0", marker=".", markersize=3)
    for word, members in _outcomes(check).items():
        if word in _COLOURS and len(members):
            marked = np.where(np.isin(np.arange(len(check.gains)), members), check.gains, np.nan)
            plot_spectrum(gains, bands.wavelengths, marked, color=_COLOURS[word], marker="o", linewidth=0, label=word)
            gains.legend(fontsize=8)
    gains.set_ylabel("gain over interpolation (dB)")

    plot_spectrum(errors, bands.wavelengths, check.interpolated_rmse, color="grey", label="interpolated")
    plot_spectrum(errors, bands.wavelengths, check.fused_rmse, color="C0", label="fused")
    errors.set(ylabel="RMSE, in the HSI's units", ylim=(0, None))
    errors.legend(fontsize=8)
    return png(drawing)
