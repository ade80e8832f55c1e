"""Tiles: each is fused on its own with a halo around it, which is then cut off."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.flags.flags import Flag
from gtfhsr.flags.pair import HOLE_RADIUS, Pair, beyond_swath, measured_pixels
from gtfhsr.methods.result import Callback, Result
from gtfhsr.methods.settings import Settings
from gtfhsr.methods.solve import solve
from gtfhsr.model.degradation import Degradation
from gtfhsr.scenes.grids.alignment import Scene
from gtfhsr.scenes.grids.views import View, read

HALO = 4  # HSI pixels. The lift's response falls about fourfold with each
GAP_HALO = 2 * HOLE_RADIUS + 2  # HSI pixels more, that show whether a gap is a hole or the swath's edge


class Span(NamedTuple):
    """A tile along one axis. Under the periodic border `fine` and `coarse` may pass the image's ends."""

    kept: range
    fine: range
    coarse: range
    wide: range  # `coarse` and its gap halo


class Inputs(NamedTuple):
    hsi: np.ndarray
    msi: np.ndarray
    beyond: np.ndarray | None  # HSI pixels outside the swath, if there are gaps at all


@dataclass(frozen=True)
class Tiling:
    """All that is needed to fuse any one tile. It pickles, and holds no pixels."""

    scene: Scene
    calibration: Calibration
    settings: Settings
    boundary: str
    side: int

    @functools.cached_property
    def spans(self) -> list[list[Span]]:
        scene, psf = self.scene, self.calibration.psf
        blur = Degradation(psf, scene.shape[:2], scene.ratio, self.calibration.offset, "reflect", scene.hsi.shape[:2])
        return [[self._span(blur, axis, n) for n in range(0, scene.shape[axis], self.side)] for axis in (0, 1)]

    def __len__(self) -> int:
        return -(-self.scene.shape[0] // self.side) * -(-self.scene.shape[1] // self.side)

    def tile(self, index: int) -> tuple[Span, Span]:
        row, col = divmod(index, len(self.spans[1]))
        return self.spans[0][row], self.spans[1][col]

    def read(self, index: int) -> Inputs | None:
        """None if the tile has no data."""
        rows, cols = self.tile(index)
        hsi = read_wrapped(self.scene.hsi, rows.coarse, cols.coarse)
        if np.isnan(hsi).all():
            return None
        wide = read_wrapped(self.scene.hsi, rows.wide, cols.wide) if has_gaps(hsi) else None
        return self.inputs(index, hsi, read_wrapped(self.scene.msi, rows.fine, cols.fine), wide)

    def inputs(self, index: int, hsi: np.ndarray, msi: np.ndarray, wide: np.ndarray | None) -> Inputs:
        return Inputs(hsi, msi, None if wide is None else beyond_swath(_measured(wide))[self.coarse_within_wide(index)])

    def coarse_within_wide(self, index: int) -> tuple[slice, ...]:
        return tuple(_within(span.coarse, span.wide) for span in self.tile(index))

    def from_the_middle(self) -> list[int]:
        def off_centre(index: int) -> int:
            return sum((span.kept[0] + span.kept[-1] - n) ** 2 for span, n in zip(self.tile(index), self.scene.shape))

        return sorted(range(len(self)), key=off_centre)

    def blur(self, index: int) -> Degradation:
        rows, cols = self.tile(index)
        ratio, offset = self.scene.ratio, self.calibration.offset
        row, col = (offset[n] + ratio[n] * span.coarse.start - span.fine.start for n, span in enumerate((rows, cols)))
        shapes = (len(rows.fine), len(cols.fine)), (len(rows.coarse), len(cols.coarse))
        return Degradation(
            self.calibration.psf,
            shapes[0],
            ratio,
            (row, col),
            "reflect" if self._wraps else self.boundary,
            shapes[1],
        )

    def solve(self, index: int, inputs: Inputs, callback: Callback | None = None) -> Result:
        """The tile with its halo."""
        gaps = np.isnan(inputs.msi)
        if (gaps & ~gaps.all((0, 1))).any(2).all() or gaps.all():  # the tile lies within one hole
            pair = Pair.of(inputs.hsi, np.zeros_like(inputs.msi), inputs.beyond).with_holes(gaps.any(2), Flag.MISSING)
        else:
            pair = Pair.of(inputs.hsi, inputs.msi, inputs.beyond)
        return solve(pair, self.blur(index), self.calibration, self.settings, callback)

    def without_halo(self, index: int, image: np.ndarray) -> np.ndarray:
        return image[tuple(_within(span.kept, span.fine) for span in self.tile(index))]

    @property
    def _wraps(self) -> bool:
        return self.boundary == "periodic" and len(self) > 1

    def _span(self, blur: Degradation, axis: int, first: int) -> Span:
        fine_size, coarse_size, ratio = blur.shape[axis], blur.coarse_shape[axis], blur.ratio[axis]
        kept = range(first, min(first + self.side, fine_size))
        if len(self) == 1:
            return Span(kept, kept, range(coarse_size), range(coarse_size))
        # A last sliver reaches further back, to have as many HSI pixels to learn from as the others.
        start = max(0, min(first, fine_size - self.side // 2))
        low, high = (round((at - blur.centres(axis)[0]) / ratio) for at in (start, kept[-1]))
        coarse = range(low - HALO, high + HALO + 1)
        if not self._wraps:
            coarse = range(min(max(coarse.start, 0), coarse_size - 1), max(min(coarse.stop, coarse_size), 1))
        # Every HSI pixel gets its whole footprint, so that the border rule acts only at the scene's border.
        seen = blur.footprint(axis, coarse)
        fine = range(min(seen.start, kept.start), max(seen.stop, kept.stop))
        wide = range(coarse.start - GAP_HALO, coarse.stop + GAP_HALO)
        if not self._wraps:
            fine, wide = (
                range(max(part.start, 0), min(part.stop, size))
                for part, size in ((fine, fine_size), (wide, coarse_size))
            )
        return Span(kept, fine, coarse, wide)


def _within(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def has_gaps(hsi: np.ndarray) -> bool:
    return not _measured(hsi).all()


def wrapped_pieces(view: View, rows: range, cols: range, fetch: Callable[[View, slice, slice], Any]) -> list[list[Any]]:
    """`fetch` applied to each piece of a window that may wrap around the image."""
    cuts = []
    for span, size in zip((rows, cols), view.shape):
        edges = [span.start, *range((span.start // size + 1) * size, span.stop, size), span.stop]
        cuts.append([slice(a % size, a % size + b - a) for a, b in itertools.pairwise(edges)])
    return [[fetch(view, down, across) for across in cuts[1]] for down in cuts[0]]


def joined(pieces: list[list[np.ndarray]]) -> np.ndarray:
    return pieces[0][0] if len(pieces) == len(pieces[0]) == 1 else np.concatenate([np.hstack(row) for row in pieces])


def read_wrapped(view: View, rows: range, cols: range) -> np.ndarray:
    return joined(wrapped_pieces(view, rows, cols, read))


def _measured(hsi: np.ndarray) -> np.ndarray:
    return measured_pixels(hsi, np.isnan(hsi))
