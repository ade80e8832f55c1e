"""The screen of a scene: decided once, from a sample, and then told to the calibration and to every tile."""

from dataclasses import dataclass, replace

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.views import Crop
from gtfhsr.pipeline.screen.bands import junk_bands
from gtfhsr.pipeline.screen.cleaning import Cleaning
from gtfhsr.pipeline.screen.fill import Blend, Fill, Smear, candidate_fills, find_rim, is_contradicted
from gtfhsr.pipeline.screen.repeats import compare_lines, fit_lattice, has_repeats
from gtfhsr.pipeline.screen.sample import Sample, Windows, pixels_of
from gtfhsr.pipeline.survey import images_of

_SPECTRA = 512
_ROUNDS = 2  # a fill hides another that is less extreme


@dataclass(frozen=True, eq=False)
class Screen:
    """What each pixel and band of a scene is. It pickles, and is small."""

    hsi: Cleaning
    msi: Cleaning
    junk: np.ndarray  # HSI bands that are kept out of the calibration and the fusion
    spectra: np.ndarray  # (pixels, HSI bands) from all over the scene, for tiles that lack a band. They may hold NaN
    msi_bands: np.ndarray  # (MSI bands,): whether each has values
    empty: float | None  # what the cube holds where the HSI has nothing. None: zeros were no fill in the sample
    found: tuple[str, ...]  # in words, what needs no warning

    @property
    def hsi_bands(self) -> np.ndarray:
        """(HSI bands,): whether the spectra say what each band is to the others."""
        return ~np.isnan(self.spectra).all(0) | (not len(self.spectra))


def screen_scene(scene: Scene, may_regrid: bool = True) -> tuple[Scene, Screen]:
    """Return the scene with NaN for its fill and without repeated HSI pixels, and the screen."""
    sample = Sample(images_of(scene))
    hsi_name, msi_name = (name.replace("the MSI", "The MSI") for name in scene.names)
    ends_in_nan = any(np.isnan(part[..., :: 1 + part.shape[2] // 8]).all(2).any() for part in sample.hsi)
    # A product says what its fill is, and a sample of its many files is slow to read.
    is_plain = scene.msi.source.product is None
    looked_at = ("hsi", "msi") if is_plain else ("hsi",)
    fills = _remove_fills(sample, looked_at)

    found, empty = [], None
    for image, name in ("hsi", hsi_name), ("msi", msi_name):
        for fill in fills[image]:
            if fill.is_whole and not fill.values.any():
                found.append(f"zeros that mark missing data in the {image.upper()}")
                empty = empty if image == "msi" else np.nan if ends_in_nan else 0.0
            else:
                warn(_warning_of(fill, name, getattr(sample, image)))
    rims: dict[str, list[Smear | Blend]] = {"hsi": [], "msi": []}
    for image in looked_at:
        if rim := find_rim(getattr(sample, image), may_be_jpeg=image == "msi"):
            rims[image].append(rim)
            found.append(f"fill that is smeared into the edge of the {image.upper()}")
            setattr(sample, image, [rim.removed(part) for part in getattr(sample, image)])

    if len(junk := junk_bands(sample.hsi)):
        warn(
            f"{hsi_name} holds only strong noise in band {_in_words(junk)}. The cube repeats those values without "
            "added detail, and the other bands are fused without them."
        )
    spectra = pixels_of(sample.hsi, 4 * _SPECTRA)
    spectra = spectra[~np.isnan(spectra).all(1)]
    spectra = spectra[:: 1 + len(spectra) // _SPECTRA].copy()
    spectra[:, junk] = np.nan

    hsi = Cleaning(scene.hsi.source.shape, (*fills["hsi"], *rims["hsi"]))
    msi = Cleaning(scene.msi.source.shape, (*fills["msi"], *rims["msi"]))
    cleaned = replace(scene, hsi=replace(scene.hsi, source=hsi.applied_to(scene.hsi.source)))
    if may_regrid and scene.positions is None:
        cleaned, hsi = _without_repeats(scene, hsi, sample) or (cleaned, hsi)
    cleaned = replace(cleaned, msi=replace(scene.msi, source=msi.applied_to(scene.msi.source)))

    msi_bands = np.array(scene.msi.source.bands.good or [True] * scene.msi.shape[2])
    if is_plain:
        msi_bands = ~np.isnan(pixels_of(sample.msi, _SPECTRA)).all(0)
    return cleaned, Screen(hsi, msi, junk, spectra, msi_bands, empty, tuple(found))


def _remove_fills(sample: Sample, images: tuple[str, ...]) -> dict[str, list[Fill]]:
    """Find each image's fills, and take them out of the sample. Those that are sure go first, as evidence."""
    fills: dict[str, list[Fill]] = {"hsi": [], "msi": []}

    def remove(image: str, fill: Fill) -> None:
        if any(fill.matches(part).any() for part in getattr(sample, image)):
            fills[image].append(fill)
            setattr(sample, image, [fill.removed(part) for part in getattr(sample, image)])

    def is_fill(image: str, fill: Fill) -> bool:
        if not any(fill.matches(part).any() for part in getattr(sample, image)):
            return False
        if image == "hsi":
            return is_contradicted(fill, sample.hsi, lambda: sample.block_means(sample.msi), list)
        return is_contradicted(fill, sample.msi, lambda: sample.hsi, sample.block_means)

    for _ in range(_ROUNDS):
        count = sum(map(len, fills.values()))
        candidates = [(image, *found) for image in images for found in candidate_fills(getattr(sample, image))]
        candidates.sort(key=lambda found: (not found[2], not found[1].is_whole))
        # Where both images end alike, either shows that the other's zeros are fill too: so each is asked twice.
        for image, fill, is_sure in 2 * candidates:
            is_new = not any(
                np.array_equal(fill.values, known.values) and np.array_equal(fill.bands, known.bands)
                for known in fills[image]
            )
            if is_new and (is_sure or is_fill(image, fill)):
                remove(image, fill)
        if count == sum(map(len, fills.values())):
            break
    return fills


def _without_repeats(scene: Scene, cleaning: Cleaning, sample: Sample) -> tuple[Scene, Cleaning] | None:
    """Return the scene on the HSI's true pixels. None if those are the stored ones, or cannot be found."""
    compared = [compare_lines(sample, axis) for axis in (0, 1)]
    if not any(has_repeats(equal) for _, equal in compared) or _is_blocky(sample):
        return None
    down, across = (
        fit_lattice(*seen, size, ratio) for seen, size, ratio in zip(compared, scene.hsi.shape, scene.ratio)
    )
    repeats = f"{scene.names[0]} repeats its pixels, as after resampling by nearest neighbour"
    if down is None or across is None:
        warn(
            f"{repeats}, and its true ones fit no whole ratio. The cube may show blocks. Give the HSI on its own grid."
        )
        return None
    warn(f"{repeats}. It is fused from its true ones, of {down.ratio} × {across.ratio} MSI pixels.")

    view, lattices = scene.hsi, (down, across)
    cleaning = replace(cleaning, lines=(np.array(view.rows)[down.lines], np.array(view.cols)[across.lines]))
    row, col = (
        offset + true.start + (true.ratio - ratio) / 2
        for offset, true, ratio in zip(scene.offset, lattices, scene.ratio)
    )
    crop = Crop(cleaning.applied_to(view.source), range(len(down.lines)), range(len(across.lines)), view.grid)
    return replace(scene, hsi=crop, ratio=(down.ratio, across.ratio), offset=(row, col)), cleaning


def _is_blocky(sample: Sample) -> bool:
    """Tell whether the ground itself is made of flat blocks, as a test chart is."""
    steps = pixels_of([np.diff(part, axis=1) for part in sample.block_means(sample.msi)])
    return np.mean((steps == 0).all(1)) > np.mean(abs(steps).max(1) > 0) / 4


def _warning_of(fill: Fill, name: str, cleaned: Windows) -> str:
    value, where = np.median(fill.values), "" if fill.is_whole else f" in band {_in_words(fill.bands)}"
    pixels = pixels_of(cleaned)[:, fill.bands]
    if not (pixels > fill.values).any():
        return (
            f"{name} is saturated in {np.isnan(pixels).all(1).mean():.0%} of the pixels that were sampled, or has "
            f"fill there. Its value {value:g}{where} is taken to be missing."
        )
    return f"{name} holds {value:g}{where} over a region, and does not declare it as nodata. It is taken to be missing."


def _in_words(bands: np.ndarray) -> str:
    """Spell bands from 1, with runs as ranges."""
    runs = np.split(bands + 1, np.flatnonzero(np.diff(bands) > 1) + 1)
    return ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)
