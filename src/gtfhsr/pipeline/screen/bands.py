"""HSI bands that hold junk, as where water vapour leaves no light and a correction has divided by nearly zero."""

import numpy as np

from gtfhsr.pipeline.screen.sample import Windows, pixels_of

_LOUD = 2.0  # times the median band's standard deviation. Quieter noise is removed like any other
_WILD = 0.01  # the share of a band's values, at each end, that count as spikes and not as the band
_TEXTURED, _WHITE = 0.3, 0.15  # correlations between neighbouring pixels
_LEAST_PIXELS = 100
_YARDSTICKS = 16  # bands that show how alike neighbours are on this ground


def junk_bands(windows: Windows) -> np.ndarray:
    """List the bands that vary far more than most, and whose neighbouring pixels, unlike most, are unrelated."""
    pixels, none = pixels_of(windows), np.zeros(0, int)
    if np.isnan(pixels.min()):
        pixels = np.where(np.isnan(pixels).all(0), np.float32(0), pixels[~np.isnan(pixels).all(1)])
    if len(pixels) < _LEAST_PIXELS:
        return none
    pixels = pixels / (np.fmax.reduce(abs(pixels[:: 1 + len(pixels) // _LEAST_PIXELS]), None) or 1)
    spread = np.nan_to_num(
        np.sqrt(np.ma.masked_invalid(pixels).var(0).filled(0)) if np.isnan(pixels.min()) else pixels.std(0)
    )
    if not spread.any():
        return none
    is_loud = spread > _LOUD * np.median(spread[spread > 0])
    loud, usual = np.flatnonzero(is_loud), np.flatnonzero((spread > 0) & ~is_loud)
    junk = loud[_texture(windows, loud) < _WHITE] if len(loud) else none
    if not len(junk) or np.median(_texture(windows, usual[:: 1 + len(usual) // _YARDSTICKS])) < _TEXTURED:
        return none
    return junk


def _texture(windows: Windows, bands: np.ndarray) -> np.ndarray:
    """Correlate each band with itself one pixel further, down and across. The lesser counts, as junk may be striped."""
    parts = [part[..., bands].astype(float) for part in windows]
    low, high = np.nanquantile(pixels_of(parts), [_WILD, 1 - _WILD], 0)
    parts = [part.clip(low, high) for part in parts]
    variance = np.nanvar(pixels_of(parts), 0)
    steps = [pixels_of([np.diff(part, axis=axis) for part in parts]) for axis in (0, 1)]
    roughness = np.max([np.nansum(step**2, 0) / np.maximum(np.sum(~np.isnan(step), 0), 1) for step in steps], 0)
    return 1 - np.divide(roughness, 2 * variance, out=np.zeros_like(variance), where=variance > 0)
