"""One calibration and one set of corrections for a scene: from the whole pair if it is small, else from parts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration, moved
from gtfhsr.calibration.corrections import Corrections
from gtfhsr.calibration.estimate import Estimate, estimate, nominal_blur
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.geometry.band_grids import band_grids
from gtfhsr.calibration.geometry.pixel_sizes import LOOKED_AT
from gtfhsr.calibration.geometry.search import REACH
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.scene.blocks import Wanted, block_bytes, fields_of
from gtfhsr.calibration.scene.chips import CHIP, MARGIN, Chip, best_chips, chip_count, mosaic_of
from gtfhsr.calibration.scene.corners import find_border_rule
from gtfhsr.calibration.scene.images import Images, widened
from gtfhsr.errors import warn

_WHOLE_PIXELS, _WHOLE_SIDE = 100**2, 256  # of an HSI that is calibrated whole
_WHOLE_BYTES = 32 << 20
_COPIES = 8  # of the images, that calibrating holds at once
_LEAST_BLOCKS = 2  # that are fitted side by side, and that `survey_bytes` counts
_USUAL_CURVATURE = 0.01  # of a displacement that the chips were too small to show
_MOSTLY_MATCHED = 0.7  # of the blocks


class Survey(NamedTuple):
    calibration: Calibration
    corrections: Corrections
    peak: float  # the largest magnitude of the HSI that was seen
    pair: Pair | None = None  # the whole one, if it was read


def survey(images: Images, known: Known, with_fields: bool = True, spare_bytes: int = 0) -> Survey:
    """Calibrate a scene, and fit its fields. Offsets, given and found, leave out the grids' misalignment.

    Memory beyond `survey_bytes` lets more blocks of the fields be fitted side by side.
    """
    if known.boundary is None and known.earlier is not None and known.earlier.boundary != "reflect":
        known = replace(known, boundary=known.earlier.boundary)
    if _is_small(images):
        return _of_the_whole(images, known)
    chips = best_chips(images)
    images = replace(images, band_grids=_band_grids(images, known, chips))

    assumed = (
        np.zeros(2) if known.offset is None else (known.offset + images.misalignment - images.offset) / images.ratio
    )
    mosaic = mosaic_of(images, chips, known.may_move, np.round(assumed).astype(int))
    origin = images.origin + mosaic.shift * images.ratio
    pair = Pair.of(mosaic.hsi, mosaic.msi)
    found = _estimated(images, pair, replace(known, boundary="reflect"), origin, images.offset - images.origin)

    corrections = Corrections()
    displaced = known.corrections and (mosaic.is_uneven or found.corrections.displacement is not None)
    if with_fields and (displaced or found.corrections.light is not None):
        curvature = found.hypothesis.displacement_curvature or _USUAL_CURVATURE
        wanted = Wanted(displaced, curvature, mosaic.is_uneven or _reaches_far(found), found.hypothesis.light_curvature)
        at_once = _LEAST_BLOCKS + max(spare_bytes, 0) // block_bytes(images)
        corrections, matched = fields_of(replace(images, linear=True), found.calibration, wanted, at_once)
        if displaced and matched < _MOSTLY_MATCHED:
            warn(
                f"In {1 - matched:.0%} of the scene the displacement could not be found: there the images have no "
                f"texture in common, or lie more than {REACH} HSI pixels apart. It was carried across from the rest."
            )
    calibration = replace(found.calibration, boundary=known.boundary or find_border_rule(images, found.calibration))
    return Survey(calibration, corrections, float(np.abs(pair.hsi).max()))


def survey_bytes(images: Images) -> int:
    """An upper estimate of the memory that `survey` needs."""
    rows, cols, bands = images.hsi_shape
    if _is_small(images):
        held = _COPIES * images.bytes_of(rows, cols)
    else:
        chip = images.bytes_of(CHIP + 2 * MARGIN, CHIP + 2 * MARGIN)
        held = max(_COPIES * chip_count(images) * chip, _LEAST_BLOCKS * block_bytes(images))
    fields = 3 * 4 * (rows // 4) * (cols // 4) * (2 + 2 * images.msi_shape[2])
    return held + fields + 64 * bands**2 + (40 << 20)


def _is_small(images: Images) -> bool:
    rows, cols = images.hsi_shape[:2]
    few = (
        rows * cols <= _WHOLE_PIXELS and max(rows, cols) <= _WHOLE_SIDE and images.bytes_of(rows, cols) <= _WHOLE_BYTES
    )
    return few or rows * cols <= chip_count(images) * (CHIP + 2 * MARGIN) ** 2 // 2 or min(rows, cols) < 5


def _of_the_whole(images: Images, known: Known) -> Survey:
    rows, cols = images.hsi_shape[:2]
    hsi, msi = (
        images.read_hsi(slice(0, rows), slice(0, cols)),
        images.read_msi(*(slice(0, n) for n in images.msi_shape[:2])),
    )
    images = replace(images, band_grids=_stated_grids(known) if known.earlier else band_grids(msi, known))
    if images.positions is None:
        msi, origin = images.sharpen(msi, images.band_grids, False), np.zeros(2, int)
    else:
        msi = images.msi_under(widened(range(rows), MARGIN), widened(range(cols), MARGIN))
        origin, known = images.origin - MARGIN * np.array(images.ratio), replace(known, boundary="reflect")
    pair = Pair.of(hsi, msi)
    found = _estimated(images, pair, known, origin, images.offset - origin)
    return Survey(found.calibration, found.corrections, float(np.abs(pair.hsi).max()), pair)


def _estimated(images: Images, pair: Pair, known: Known, origin: np.ndarray, nominal: np.ndarray) -> Estimate:
    """`origin` is the whole MSI's pixel at the pair's corner, and `nominal` the offset that the pair should have."""
    to_pair = images.misalignment - origin
    if known.offset is not None:
        offset = known.offset + to_pair
        # A calibration from another scene may put the HSI far from where the chips have found it.
        is_far = known.may_move and abs((offset - nominal) / images.ratio).max() > MARGIN / 2 and origin.any()
        known = replace(known, offset=tuple(np.round(nominal) if is_far else offset))
    found = estimate(pair, nominal_blur(pair, images.ratio, nominal, known.boundary or "reflect"), known)
    for message in found.warnings:
        warn(message)
    return found._replace(calibration=replace(moved(found.calibration, -to_pair), band_grids=images.band_grids))


def _stated_grids(known: Known) -> np.ndarray | None:
    return None if known.earlier is None else known.earlier.band_grids


def _band_grids(images: Images, known: Known, chips: list[Chip]) -> np.ndarray | None:
    """From the MSI around the best chip."""
    if known.earlier is not None or not known.corrections:
        return _stated_grids(known)
    middle = np.array([chips[0].rows[len(chips[0].rows) // 2], chips[0].cols[len(chips[0].cols) // 2]])
    centre = images.origin + middle * images.ratio if images.positions is None else images.positions[tuple(middle)]
    top, left = np.clip(centre - LOOKED_AT // 2, 0, np.maximum(np.array(images.msi_shape[:2]) - LOOKED_AT, 0)).astype(
        int
    )
    rows, cols = (slice(first, min(first + LOOKED_AT, n)) for first, n in zip((top, left), images.msi_shape))
    return band_grids(images.read_msi(rows, cols), known)


def _reaches_far(found: Estimate) -> bool:
    """Whether the chips' displacement is so large that other places may lie beyond a block's local search."""
    field = found.corrections.displacement
    return field is not None and abs(field.knots[1:-2, 1:-2] / found.calibration.ratio).max() > MARGIN / 2
