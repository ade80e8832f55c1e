"""HSI bands that hold junk, as where water vapour leaves no light and a correction has divided by nearly zero."""

import numpy as np

from gtfhsr.pipeline.screen.sample import Windows, pixels_of

_LOUD = 2.0  # times the median band's standard deviation. Quieter noise is removed like any other
_WILD = 0.01  # the share of a band's values, at each end, that count as spikes and not as the band
_TEXTURED, _WHITE = 0.3, 0.15  # correlations between neighbouring pixels
_LEAST_PIXELS, _MOST_PIXELS = 100, 600
_YARDSTICKS = 16  # bands that show how alike neighbours are on this ground


def junk_bands(windows: Windows) -> np.ndarray:
    """List the bands that vary far more than most, and whose neighbouring pixels, unlike most, are unrelated."""
    pixels, none = pixels_of(windows, _MOST_PIXELS).astype(float), np.zeros(0, int)
    known = ~np.isnan(pixels)
    counts = np.maximum(known.sum(0), 1)
    pixels -= pixels.sum(0, where=known) / counts
    spread = np.sqrt(np.sum(pixels**2, 0, where=known) / counts) * (counts >= _LEAST_PIXELS)
    if not spread.any() or min(windows[0].shape[:2]) < 3:
        return none
    is_loud = spread > _LOUD * np.median(spread[spread > 0])
    loud, usual = np.flatnonzero(is_loud), np.flatnonzero((spread > 0) & ~is_loud)
    junk = loud[_texture(windows, loud) < _WHITE] if len(loud) else none
    if not len(junk) or np.median(_texture(windows, usual[:: 1 + len(usual) // _YARDSTICKS])) < _TEXTURED:
        return none
    return junk


def _texture(windows: Windows, bands: np.ndarray) -> np.ndarray:
    """Correlate each band with itself one pixel further, down and across. The lesser counts, as junk may be striped."""
    step = max(int(np.sqrt(sum(part[..., 0].size for part in windows) / _MOST_PIXELS)), 1)
    places = np.s_[:-1:step, :-1:step], np.s_[1::step, :-1:step], np.s_[:-1:step, 1::step]
    values = np.array([pixels_of([part[at][..., bands] for part in windows]) for at in places], float)
    known = ~np.isnan(values).any(0)
    counts = np.maximum(known.sum(0), 1)

    # Spikes are clipped, so that a few hot values do not make a band junk.
    ordered, wild = np.sort(np.where(known, values[0], np.nan), 0), np.ceil(_WILD * counts).astype(int)
    here, *neighbours = values.clip(*np.take_along_axis(ordered, np.array([wild, counts - 1 - wild]), 0))
    variance = np.sum((here - here.sum(0, where=known) / counts) ** 2, 0, where=known)
    roughness = np.max([np.sum((other - here) ** 2, 0, where=known) for other in neighbours], 0)
    return 1 - np.divide(roughness, 2 * variance, out=np.zeros_like(variance), where=variance > 0)
