"""Samples of pixels, and their spread."""

import numpy as np


def chosen_pixels(hsi: np.ndarray, mask: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` pixels of the mask, always the same ones. Uniform areas say nothing and are passed over."""
    if mask.sum() > most:
        brightness = hsi.sum(2)
        varied = mask & (brightness != np.roll(brightness, 1, 1))
        mask = varied if varied.sum() >= most / 20 else mask
    rows, cols = np.nonzero(mask)
    if len(rows) <= most:
        return rows, cols
    kept = np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))
    return rows[kept], cols[kept]


def inverse_spread(values: np.ndarray) -> np.ndarray:
    """1 / standard deviation of each column; 0 for a column that is constant but for rounding."""
    spread = values.std(0, dtype=float)
    varies = spread > 16 * np.finfo(np.float32).eps * abs(values).max(0)
    return np.divide(1, spread, out=np.zeros_like(spread), where=varies)
