"""Fill that no file declares: a flat region at the edge, beyond the ground's values, that nothing bears out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gtfhsr.ops.images.masks import grown
from gtfhsr.ops.images.statistics import in_all_bands
from gtfhsr.pipeline.screen.sample import Windows, pixels_of

_RUN = 5  # equal values in a line, from which a place has no texture
_LINES = 8  # across a window, each way, that are searched for such runs
_CANDIDATES = 4
_MOST_PIXELS, _LEAST_PIXELS = 4096, 30  # of the ground, with which a candidate is compared
_BEYOND = 0.001  # the share of the ground's values that may be as extreme as the fill
_IN_RUNS = 0.8  # the share of a fill's pixels that must lie in such runs
_STEP = 0.7  # of the ground's height above the fill, that the first pixels beside it must have
_FAR_OFF = 2.0  # times the ground's range. A value so far from it is fill, whatever else shows there
_CONTRADICTED = 0.25  # the share of a region for which the other image or bands must predict ordinary ground
_FLAT_GROUND = 0.25  # the share of the other pixels that have one and the same values
_MOST_PREDICTORS = 12
_TELLING_BANDS = 8  # in so many, no single pixel of the ground has the fill's values by chance

SMEAR_REACH = 16  # pixels: a JPEG block of subsampled colour
_SMEAR_RIM = 2  # pixels that are a blend of the fill and the ground
_BLEND_RIM = 3  # pixels that cubic convolution mixes across an edge
_SPECK = 0.25  # of the way from the fill to the ground's median
_SPECKLED = 0.3  # the share of the pixels beside the gaps that must be specks
_RARE_ELSEWHERE = 0.1  # such values must be at most this much as common away from the gaps


@dataclass(frozen=True, eq=False)
class Fill:
    """The values that mark missing data in some bands of an image, or in all."""

    bands: np.ndarray
    values: np.ndarray  # float32, one for each of those bands
    is_telling: bool = False  # whether one pixel with these values is fill. Else it takes a region
    is_whole: bool = True  # whether the other bands, if any, are constant or absent

    def matches(self, image: np.ndarray) -> np.ndarray:
        """Mark the pixels of (..., bands) that have these values."""
        found = image[..., self.bands[0]].astype(np.float32, copy=False) == self.values[0]
        found[found] = (image[found][:, self.bands].astype(np.float32, copy=False) == self.values).all(1)
        return found

    def removed(self, image: np.ndarray) -> np.ndarray:
        """Return (rows, cols, bands) with NaN for the fill. The image is not changed."""
        found = self.matches(image)
        if found.any() and not self.is_telling:
            found &= grown(~grown(~found), 3)  # a morphological opening, which keeps the tips of a slanted edge
        if not found.any():
            return image
        covered = self.is_whole | np.isin(np.arange(image.shape[2]), self.bands)
        return np.where(found[..., None] & covered, np.nan, image)


@dataclass(frozen=True, eq=False)
class Smear:
    """The specks that lossy compression leaves in and around a collar."""

    values: np.ndarray  # of the collar, in each band
    tolerance: np.ndarray

    def near(self, image: np.ndarray) -> np.ndarray:
        """Mark the pixels whose values are all missing, or close to the collar's."""
        return ~np.asarray((abs(image - self.values) > self.tolerance).any(-1))

    def removed(self, image: np.ndarray) -> np.ndarray:
        """Return the image with NaN for the specks that are joined to a wide gap, and for their rim."""
        missing = np.isnan(image)
        if not missing.any():
            return image
        gaps = in_all_bands(missing)
        # The compression also takes single bands of the ground to the nodata value. Those are clipped, not missing.
        image = np.where(missing & ~gaps[..., None], self.values.astype(image.dtype), image)
        collar = ~grown(~gaps)
        near = self.near(image)
        for _ in range(SMEAR_REACH):
            collar = grown(collar) & near
        return np.where(grown(collar, _SMEAR_RIM)[..., None], np.nan, image)


class Blend:
    """The rim of a gap whose fill was resampled as if it were ground."""

    def removed(self, image: np.ndarray) -> np.ndarray:
        gaps = in_all_bands(np.isnan(image))
        return np.where(grown(gaps, _BLEND_RIM)[..., None], np.nan, image) if gaps.any() else image


MARGIN = SMEAR_REACH + _SMEAR_RIM + 6  # pixels around a window that decide what in it is fill


def candidate_fills(windows: Windows) -> list[tuple[Fill, bool]]:
    """Find the flat regions that lie beyond the ground's values, each with whether no ground can have its values."""
    runs = np.concatenate([_flat_runs(lines) for part in windows for lines in (part, part.swapaxes(0, 1))])
    runs = np.concatenate([runs, _repeated_darkest(windows)])
    if not len(runs):
        return []
    pixels = pixels_of(windows, _MOST_PIXELS)
    varies = np.fmax.reduce(pixels) > np.fmin.reduce(pixels)
    runs[:, ~varies] = np.nan
    runs = runs[~np.isnan(runs).all(1)]

    # The commonest runs are the candidates. A band that is flat by chance makes a rarer one.
    keys = np.ascontiguousarray(runs).view(f"V{runs.shape[1] * runs.itemsize}").ravel()
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    found = []
    for run in runs[firsts[np.argsort(-counts, kind="stable")[:_CANDIDATES]]]:
        bands = np.flatnonzero(~np.isnan(run))
        ground = pixels[:, bands]
        ground = ground[~np.isnan(ground).any(1) & (ground != run[bands]).any(1)]
        if len(ground) < _LEAST_PIXELS:
            continue
        # In a test chart the ground is flat too, and only a negative value stands out.
        if (run[bands] >= 0).any() and _is_commonest(ground).mean() > _FLAT_GROUND:
            continue
        values, (low, high) = run[bands], np.quantile(ground, [_BEYOND, 1 - _BEYOND], 0)
        is_whole = len(bands) == varies.sum()
        is_far = np.mean(np.maximum(low - values, values - high) > _FAR_OFF * (high - low)) > 0.5
        is_sure = bool(is_far or (is_whole and (values < 0).all() and np.mean(values < low) > 0.5))
        # The top of single bands is saturation, which says more than a gap does.
        is_beyond = np.mean((values <= np.maximum(low, 0)) | (is_whole & (values >= high))) > 0.5
        fill = Fill(bands, values, is_sure or len(bands) >= _TELLING_BANDS, is_whole)
        if is_sure or (is_beyond and _is_region_at_the_edge(fill, windows)):
            found.append((fill, is_sure))
    return found


def is_contradicted(
    fill: Fill, windows: Windows, other: Callable[[], Windows], regrid: Callable[[Windows], Windows]
) -> bool:
    """Tell whether ordinary ground shows where the fill lies: in the pixels' other bands, or else in the other image.

    Black ground, clear water and white sand are flat too, but there all else is dark or bright as well.
    `regrid` brings this image's windows to the grid of those that `other` gives.
    """
    planes = [np.dstack([fill.matches(part), (part[..., fill.bands] - fill.values).mean(2)]) for part in windows]
    if fill.is_whole:
        planes, predictors = regrid(planes), pixels_of(other())
    else:
        predictors = np.delete(pixels_of(windows), fill.bands, 1)
    (share, height), known = pixels_of(planes).T, ~np.isnan(predictors)
    usable = np.flatnonzero(known.sum(0) >= known.sum(0).max() / 2)
    predictors = predictors[:, usable[:: 1 + len(usable) // _MOST_PREDICTORS]].astype(float)

    # Regress the height above the fill on the predictors, over the ground.
    ground = (share == 0) & ~np.isnan(height + predictors.sum(1))
    if ground.sum() < _LEAST_PIXELS:
        return False
    centred = (predictors - predictors[ground].mean(0)) / (predictors[ground].std(0) + np.finfo(float).tiny ** 0.1)
    slopes = np.linalg.lstsq(centred[ground], height[ground] - height[ground].mean(), 1e-3)[0]
    predicted = centred @ slopes + height[ground].mean()

    # Where the predictors are missing as well, both images end.
    usual, error = np.median(height[ground]), np.std((predicted - height)[ground])
    inside = share >= share.max()
    borne_out = np.sign(usual) * predicted[inside] <= max(abs(usual) / 2, 2 * error)
    borne_out |= _is_commonest(predictors[inside])  # there they have no texture either
    return bool(np.mean(~borne_out) >= _CONTRADICTED)


def find_rim(windows: Windows, may_be_jpeg: bool) -> Smear | Blend | None:
    """Look at the pixels that line the collar: whether they are specks of its value, or far from any ground."""
    beside, far = [], []
    for part in windows:
        if (gap := _outer_gaps(part)).any():
            beside.append(part[grown(gap) & ~gap])
            part = part[~grown(gap, min(SMEAR_REACH, min(gap.shape) // 4))][None]
        far.append(part)
    if not beside:
        return None
    rim, ground = np.concatenate(beside), pixels_of(far, _MOST_PIXELS)
    present = ~np.isnan(ground).all(0)
    ground = ground[~np.isnan(ground[:, present]).any(1)]
    if min(len(rim), len(ground)) < _LEAST_PIXELS:
        return None

    for extreme in np.fmin.reduce(rim), np.fmax.reduce(rim):
        smear = Smear(extreme, _SPECK * abs(np.median(ground, 0) - extreme))
        share = smear.near(rim).mean()
        if may_be_jpeg and present.all() and share > _SPECKLED and smear.near(ground).mean() < _RARE_ELSEWHERE * share:
            return smear
    low, high = np.quantile(ground, [_BEYOND, 1 - _BEYOND], 0)
    if np.mean(np.mean(low - rim > high - low, 1) > present.mean() / 2) > _SPECKLED:
        return Blend()
    return None


def _is_commonest(pixels: np.ndarray) -> np.ndarray:
    """Mark the pixels of (pixels, bands) that have the commonest values, if several do."""
    _, which, counts = np.unique(pixels, return_inverse=True, return_counts=True, axis=0)
    return counts[which.ravel()] >= max(counts.max(), _RUN)


def _outer_gaps(window: np.ndarray) -> np.ndarray:
    """Mark the gaps that are joined to the window's edge, as a collar is and a masked cloud is not."""
    if not np.isnan(window.min()):
        return np.zeros(window.shape[:2], bool)
    from scipy.ndimage import binary_fill_holes

    return ~binary_fill_holes(~np.isnan(window).all(2))


def _is_region_at_the_edge(fill: Fill, windows: Windows) -> bool:
    """Tell a collar or a strip from clipped shadows, which are ragged, and from a flat cloud, which lies within."""
    from scipy.ndimage import binary_opening

    found, line = [fill.matches(part) for part in windows], np.ones((1, _RUN), bool)
    in_runs = sum(np.sum(binary_opening(mask, line) | binary_opening(mask, line.T)) for mask in found)
    if in_runs < _IN_RUNS * sum(mask.sum() for mask in found):
        return False
    if not fill.is_whole and not _ends_in_a_step(fill, windows, found):
        return False
    outside = (np.pad(_outer_gaps(part), 1, constant_values=True) for part in windows)
    return any((grown(gaps)[1:-1, 1:-1] & mask).any() for gaps, mask in zip(outside, found))


def _ends_in_a_step(fill: Fill, windows: Windows, found: list[np.ndarray]) -> bool:
    """Tell whether the first pixels beside the region are like those further out. Clipped ground rises gradually."""
    heights = []
    for inner, outer in (0, 1), (2, 4):
        rings = (part[grown(mask, outer) & ~grown(mask, inner)] for part, mask in zip(windows, found))
        values = abs(np.concatenate(list(rings))[:, fill.bands] - fill.values)
        values = values[~np.isnan(values)]
        heights.append(np.quantile(values, [0.25, 0.5]) if len(values) else np.zeros(2))
    return bool((heights[0] > _STEP * heights[1]).all())


def _repeated_darkest(windows: Windows) -> np.ndarray:
    """List the copies of the darkest pixel, if it is negative: dropped pixels lie too far apart to make a run."""
    parts = [part[..., :: 1 + part.shape[2] // _TELLING_BANDS] for part in windows]
    if not any((part < 0).any() for part in parts):
        return windows[0][0, :0]
    sums = [np.nan_to_num(part).sum(2) for part in parts]
    least = min(plane.min() for plane in sums)
    copies = np.concatenate([window[(plane == least) & (least < 0)] for window, plane in zip(windows, sums)])

    # In a mirrored or an enlarged image every pixel has copies, the next darkest too.
    negative = np.concatenate([plane[(plane > least) & (plane < 0)] for plane in sums])
    usual = np.count_nonzero(negative == negative.min()) if len(negative) else 1
    return copies[:_MOST_PIXELS] if len(copies) > usual else copies[:0]


def _flat_runs(window: np.ndarray) -> np.ndarray:
    """List (runs, bands) along some rows, the outer ones included: each run's value, or NaN in bands with texture."""
    lines = window[np.unique(np.linspace(0, len(window) - 1, _LINES).astype(int))]
    starts = lines[:, : max(lines.shape[1] - _RUN + 1, 0)]
    flat = np.ones(starts.shape, bool)
    for step in range(1, _RUN):
        flat &= starts == lines[:, step : step + starts.shape[1]]
    some = flat.any(2)
    return np.where(flat[some], starts[some] + np.float32(0), np.float32("nan"))  # −0 becomes 0
