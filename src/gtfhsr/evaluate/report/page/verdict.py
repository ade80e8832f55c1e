"""The self-check, in words and band by band."""

import numpy as np

from gtfhsr.evaluate.report.page.band_names import band_list, band_name
from gtfhsr.evaluate.report.page.markup import box, table, tag
from gtfhsr.evaluate.self_check import CLEAR_GAIN, LEAST_PIXELS, SelfCheck
from gtfhsr.io.raster import Bands

_ENOUGH_PIXELS = 400  # of the HSI. With fewer, the check is only a hint


def verdict(check: SelfCheck | None, hsi_bands: Bands) -> str:
    """Write a few sentences for the top of the page."""
    if check is None:
        reason = f"it needs {LEAST_PIXELS} HSI pixels that both images cover, and an MSI band whose texture the HSI has"
        return box("doubtful", tag("p", f"The fusion could not be checked against interpolation: {reason}."))

    if np.isnan(check.gain):
        lines = ["The MSI has no band to spare, so the gain over interpolation could not be measured."]
    else:
        outcome = "beat" if check.wins else "was worse than" if check.gain <= -CLEAR_GAIN else "did not clearly beat"
        lines = [
            f"In the self-check the fusion {outcome} interpolation: on MSI bands that it had not seen, its gain is "
            f"{check.gain:z.1f} dB. That of a plain regression is {check.regression_gain:z.1f} dB."
        ]
    lines.append("The cube rings: look at the close-up." if check.rings else "The cube does not ring.")
    if len(check.unvouched):
        lines.append(
            f"No MSI band can vouch for {band_list(hsi_bands, check.unvouched)}. Their detail is inferred from the "
            "other bands, and was not checked."
        )
    if check.pixels < _ENOUGH_PIXELS:
        lines.append(f"The check had only {check.pixels} HSI pixels, so take it as a hint.")
    return box("good" if check.wins else "doubtful", *(tag("p", line) for line in lines))


def check_section(check: SelfCheck, msi_bands: Bands) -> str:
    method = (
        "No true cube exists, but each MSI band is a true fine image. One band at a time was left out, the pair was "
        "fused again, and the band was predicted from that cube. The gain is how much smaller the error of the detail "
        "is than cubic interpolation's: 6 dB halves it. Ringing is the error, with no band left out, in patterns two "
        "or three HSI pixels long, over interpolation's. Above 0 dB the cube adds more false pattern than true."
    )
    rows = [
        (band_name(msi_bands, n), *("" if np.isnan(figure) else f"{figure:z.1f}" for figure in figures))
        for n, figures in enumerate(zip(check.gains, check.regression_gains, check.ringing))
        if not np.isnan(figures).all()
    ]
    header = "MSI band", "Gain of the fusion (dB)", "Gain of a regression (dB)", "Ringing (dB)"
    return tag("p", method) + table(rows, header)
