"""The quality file: for each pixel of the cube its flags, the displacement and perhaps the uncertainty."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.calibration.flags.flags import bits
from gtfhsr.errors import InputError
from gtfhsr.io.flags import STORED, Flag
from gtfhsr.io.raster import CLOUD, SATURATED, SHADOW, USER_MASK, Bands, Raster
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import Sink
from gtfhsr.io.write.staging import Staging, write_text
from gtfhsr.io.write.writing import create_sink, explaining_full_disk, reopen_sink
from gtfhsr.ops.images.masks import nearest_coarse
from gtfhsr.ops.images.statistics import in_all_bands
from gtfhsr.pipeline.align.views import View, Warp
from gtfhsr.pipeline.run.journal import CannotResume
from gtfhsr.pipeline.screen.layer import quality_layer
from gtfhsr.pipeline.tiles import Fused, Tiling, read_wrapped

_CAUSES = {Flag.CLOUD_OR_CHANGE: CLOUD | SHADOW, Flag.SATURATED: SATURATED, Flag.USER_MASK: USER_MASK}
_RESAMPLED_MARK = 0.5  # the share of a resampled MSI pixel that a mask must cover


def quality_layout(cube: Layout, settings: Any) -> Layout:
    names = _band_names(settings)
    legend = ", ".join(f"{bit.value} {bit.name.lower().replace('_', ' ')}" for bit in STORED)
    provenance = {**cube.provenance, "gtfhsr_flags": legend}
    return Layout((*cube.shape[:2], len(names)), cube.grid, Bands(names=names), provenance=provenance)


def quality_planes(tiling: Tiling, index: int, fused: Fused | None) -> np.ndarray:
    """The quality file's bands for a tile without its halo. `fused` is None for a tile that has no HSI data."""
    scene, (rows, cols), kept = tiling.scene, tiling.tile(index), tiling.kept_within_fine(index)
    planes = np.full((len(rows.kept), len(cols.kept), len(_band_names(tiling.settings))), np.nan, np.float32)
    nearest = tuple(along[kept] for along in nearest_coarse(tiling.blur(index) if fused is None else fused.blur))
    causes = _causes(scene.hsi, rows.coarse, cols.coarse)[nearest] | _causes(scene.msi, rows.kept, cols.kept)
    if fused is None:
        planes[..., 0] = causes | Flag.HSI_GAP | Flag.NO_DATA
        return planes

    causes |= quality_layer(fused.flags, fused.blur, _lacking(fused.inputs.hsi, tiling.screen.hsi_bands))[kept]
    causes |= bits(_lacking(fused.inputs.msi[kept], tiling.screen.msi_bands), Flag.BANDS_MISSING)
    planes[..., 0] = causes | bits(in_all_bands(np.isnan(fused.solution.cube.scores[kept])), Flag.NO_DATA)
    planes[..., 1:3] = tiling.calibration.shift
    if (field := tiling.corrections.displacement) is not None:
        planes[..., 1:3] += field.at(rows.coarse, cols.coarse)[nearest]
    if fused.solution.uncertainty is not None:
        planes[..., 3] = fused.solution.uncertainty[kept]
    return planes


@dataclass(frozen=True)
class QualityFile:
    """One under construction. It has a work folder of its own, since it may lie on another disk than the cube."""

    staging: Staging
    run: str  # tells this run's work from that of another with the same quality file

    def begin(self, layout: Layout) -> Sink:
        with explaining_full_disk(self.staging.target, layout):
            self.staging.clear()
            sink = create_sink(self.staging.output, layout)
            sink.sync()
            write_text(self._owner, self.run)
        return sink

    def resume(self, layout: Layout) -> Sink:
        with contextlib.suppress(OSError, InputError):
            if self._owner.read_bytes() == self.run.encode():
                return reopen_sink(self.staging.output, layout)
        raise CannotResume("its unfinished quality file is gone or damaged")

    @property
    def _owner(self) -> Path:
        return self.staging.folder / "run.txt"


def _band_names(settings: Any) -> tuple[str, ...]:
    return "flags", "displacement_rows", "displacement_cols", *["uncertainty"] * getattr(settings, "uncertainty", False)


def _lacking(image: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Mark the pixels that have values, but not in all of these bands."""
    if not np.isnan(image.min()):
        return np.zeros(image.shape[:2], bool)
    gaps = np.isnan(image)
    return (gaps & (bands | ~gaps.all((0, 1)))).any(2) & ~gaps.all(2)


def _causes(view: View, rows: range, cols: range) -> np.ndarray:
    """The `Flag` bits of what the product's and the user's masks mark, on the view's grid."""
    source = view.source
    if source.mask_reader is None:
        return np.zeros((len(rows), len(cols)), np.uint8)
    marks = Raster(source.name, (*source.shape[:2], len(_CAUSES)), partial(_read_marks, source.mask_reader))
    view = replace(view, shape=(*view.shape[:2], len(_CAUSES))) if isinstance(view, Warp) else view
    return (read_wrapped(replace(view, source=marks), rows, cols) >= _RESAMPLED_MARK) @ np.array(
        list(_CAUSES), np.uint8
    )


def _read_marks(read_bits: Callable[[slice, slice], np.ndarray], rows: slice, cols: slice) -> np.ndarray:
    """A plane of 0 and 1 for each cause, which can be resampled as bits cannot."""
    marks = np.bitwise_or.reduce(read_bits(rows, cols), 2, keepdims=True)
    return (marks & np.array(list(_CAUSES.values()), np.uint8) != 0).astype(np.float32)
