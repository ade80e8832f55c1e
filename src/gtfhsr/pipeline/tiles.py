"""Tiles: each is fused on its own with a halo around it, which is then cut off."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.corrections import Corrections
from gtfhsr.calibration.flags.flags import Flag, Flags
from gtfhsr.calibration.flags.pair import HOLE_RADIUS, Pair, beyond_swath, measured_pixels
from gtfhsr.methods.coarse_bands import sharpened
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.protocol import Method
from gtfhsr.methods.result import Callback, Solution
from gtfhsr.methods.solve import solve
from gtfhsr.ops.degradation import Blur, Degradation, window_blur
from gtfhsr.ops.displaced import displaced, located
from gtfhsr.ops.images.fields import SPACING
from gtfhsr.ops.images.filters import interpolated, resampled
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.views import View, read
from gtfhsr.pipeline.screen.scene import Screen
from gtfhsr.pipeline.screen.tile import blank_unknown, complete_scarce_bands, screen_pair, with_junk
from gtfhsr.pipeline.subset import Subset
from gtfhsr.pipeline.survey import without_bands
from gtfhsr.runtime.cached import cached_property

HALO = 4  # HSI pixels. The lift's response falls about fourfold with each
GAP_HALO = 2 * HOLE_RADIUS + 2  # HSI pixels more, that show whether a gap is a hole or the swath's edge
_SWATH_OVERHANG = 0.5  # HSI pixels by which the cube passes a swath's footprint
_EDGE_POINTS = 5  # along a tile's side, at which the HSI's pixels under it are found


class Span(NamedTuple):
    """A tile along one axis. Under the periodic border `fine` and `coarse` may pass the image's ends."""

    kept: range
    fine: range
    coarse: range
    wide: range  # `coarse` and its gap halo


class Inputs(NamedTuple):
    hsi: np.ndarray  # with NaN in its junk bands
    msi: np.ndarray
    beyond: np.ndarray | None  # HSI pixels outside the swath, if there are gaps at all
    junk: np.ndarray  # the values of those bands


class Fused(NamedTuple):
    """A tile with its halo."""

    solution: Solution
    flags: Flags
    blur: Blur
    inputs: Inputs


@dataclass(frozen=True)
class Tiling:
    """All that is needed to fuse any one tile. It pickles, and holds no pixels."""

    scene: Scene
    screen: Screen
    calibration: Calibration
    method: Method
    side: int
    corrections: Corrections = field(default_factory=Corrections)
    non_negative: bool = True
    subset: Subset | None = None  # the tiles cover only this. Their halos and all their indices are the scene's
    with_thumbnails: bool = False  # for the report
    matrix: Blur | None = None  # the user's D, for a scene that is one tile

    @property
    def shape(self) -> tuple[int, int, int]:
        """The output's."""
        return self.scene.shape if self.subset is None else self.subset.shape

    @property
    def settings(self) -> Any:
        return self.method.settings

    @property
    def across(self) -> int:
        return -(-self.shape[1] // self.side)

    def __len__(self) -> int:
        return -(-self.shape[0] // self.side) * self.across

    def pixels(self, index: int) -> int:
        """Count a tile's pixels in the output."""
        return math.prod(len(span.kept) for span in self.tile(index))

    def corner(self, index: int) -> tuple[int, int]:
        """A tile's first row and column in the output."""
        return index // self.across * self.side, index % self.across * self.side

    def tile(self, index: int) -> tuple[Span, Span]:
        place = divmod(index, self.across)
        kept = [span[first : first + self.side] for span, first in zip(self._window, self.corner(index))]
        if self.is_whole:
            sizes = zip(kept, self.scene.shape, self.scene.hsi.shape)
            rows, cols = (Span(part, range(fine), range(coarse), range(coarse)) for part, fine, coarse in sizes)
            return rows, cols
        under = self._under[place]
        return self._span(0, kept[0], *under[:, 0]), self._span(1, kept[1], *under[:, 1])

    def read(self, index: int) -> Inputs | None:
        """None if the tile has no data."""
        rows, cols = self.tile(index)
        hsi, wide = (
            functools.partial(read_wrapped, self.scene.hsi, *at)
            for at in [(rows.coarse, cols.coarse), (rows.wide, cols.wide)]
        )
        return self.inputs(index, hsi(), functools.partial(read_wrapped, self.scene.msi, rows.fine, cols.fine), wide)

    def inputs(
        self, index: int, hsi: np.ndarray, msi: Callable[[], np.ndarray], wide: Callable[[], np.ndarray]
    ) -> Inputs | None:
        """Complete a tile's HSI. The MSI, and the HSI with its gap halo, are read only if they are needed."""
        junk, hsi = hsi[..., self.screen.junk], without_bands(hsi, self.screen.junk)
        if np.isnan(hsi[0, 0]).all() and np.isnan(hsi).all():
            return None
        if not has_gaps(hsi):
            return Inputs(hsi, msi(), None, junk)
        around = hsi if self.is_whole else without_bands(wide(), self.screen.junk)
        return Inputs(hsi, msi(), beyond_swath(_measured(around))[self.coarse_within_wide(index)], junk)

    def coarse_within_wide(self, index: int) -> tuple[slice, ...]:
        return tuple(_within(span.coarse, span.wide) for span in self.tile(index))

    def from_the_middle(self) -> list[int]:
        def off_centre(index: int) -> int:
            spans = zip(self.tile(index), self._window)
            return sum((span.kept[0] + span.kept[-1] - whole.start - whole.stop) ** 2 for span, whole in spans)

        return sorted(range(len(self)), key=off_centre)

    def blur(self, index: int) -> Blur:
        """From the tile's MSI pixels to its HSI pixels, halos included."""
        if self.matrix is not None:
            return self.matrix
        rows, cols = self.tile(index)
        boundary = self.calibration.boundary
        boundary = "reflect" if boundary == "periodic" and not self.is_whole else boundary
        regular = window_blur(self._regular, (rows.fine, cols.fine), (rows.coarse, cols.coarse), boundary)
        return displaced(regular, self.displacement(rows.coarse, cols.coarse))

    def displacement(self, rows: range, cols: range) -> np.ndarray | None:
        """How far these HSI pixels lie from the regular grid, in MSI pixels. None if they lie on it."""
        found = None if self.corrections.displacement is None else self.corrections.displacement.at(rows, cols)
        if (swath := self.scene.positions) is None:
            return found
        # What was found of a swath lies along its own rows and columns.
        regular = np.stack(
            np.meshgrid(*(self._regular.centres(n)[span] for n, span in enumerate((rows, cols))), indexing="ij"), 2
        )
        at = (regular + (0 if found is None else found) - self.scene.offset) / self.scene.ratio
        return _extended(swath, at) - regular

    def solve(self, index: int, inputs: Inputs, callback: Callback | None = None, pair: Pair | None = None) -> Fused:
        """Flag a tile and fuse it. `pair` saves making one of a scene that was calibrated whole."""
        (rows, cols), blur, screen = self.tile(index), self.blur(index), self.screen
        light = None if self.corrections.light is None else self.corrections.light.at(rows.coarse, cols.coarse)
        pair = screen_pair(pair or self._pair_of(inputs), blur, self.calibration, light)
        solution = solve(self.method, pair, blur, self.calibration, self.non_negative, callback, not self.is_whole)

        if len(screen.junk):
            solution = solution._replace(cube=with_junk(solution.cube, inputs.junk, screen.junk, blur))
        overhang = None if self.scene.positions is None else _SWATH_OVERHANG
        return Fused(blank_unknown(solution, inputs.hsi, pair.flags, blur, screen, overhang), pair.flags, blur, inputs)

    def _pair_of(self, inputs: Inputs) -> Pair:
        hsi = inputs.hsi if self.is_whole else complete_scarce_bands(inputs.hsi, self.screen)
        msi = sharpened(inputs.msi, self.calibration.band_grids)
        if not (np.isnan(msi[0, 0]).all() and np.isnan(msi).all()):
            return Pair.of(hsi, msi, inputs.beyond)
        # The tile lies within one hole.
        pair = Pair.of(hsi, np.zeros_like(msi), inputs.beyond)
        return pair.with_holes(np.ones(msi.shape[:2], bool), Flag.NO_MSI_DETAIL)

    def kept_within_fine(self, index: int) -> tuple[slice, slice]:
        """What is left of a tile without its halo."""
        rows, cols = (_within(span.kept, span.fine) for span in self.tile(index))
        return rows, cols

    def kept_cube(self, index: int, fused: Fused | None) -> Factored | None:
        """Cut out what is written of a tile. None if that is all NaN. `fused` is None for a tile without HSI data."""
        if fused is not None:
            cube = fused.solution.cube.window(*self.kept_within_fine(index))
        elif self.screen.empty == 0:
            basis = np.where(self.screen.hsi_bands, 0, np.nan)[None]
            basis[:, self.screen.junk] = 0
            cube = Factored(np.zeros((*(len(span.kept) for span in self.tile(index)), 1), np.float32), basis)
        else:
            return None
        if self.subset is None or self.subset.bands == tuple(range(cube.shape[2])):
            return cube
        return cube.of_bands(np.array(self.subset.bands))

    @property
    def _window(self) -> tuple[range, range]:
        subset = self.subset or Subset.whole(self.scene)
        return subset.rows, subset.cols

    @property
    def is_whole(self) -> bool:
        """Whether the scene is one tile."""
        return max(self.scene.shape[:2]) <= self.side

    @property
    def _is_displaced(self) -> bool:
        return self.scene.positions is not None or self.corrections.displacement is not None

    @property
    def _wraps(self) -> bool:
        return self.calibration.boundary == "periodic" and not self._is_displaced and self.corrections.light is None

    @cached_property
    def _regular(self) -> Degradation:
        scene, psf = self.scene, self.calibration.psf
        offset = tuple(self.calibration.offset + scene.misalignment)
        return Degradation(psf, scene.shape[:2], scene.ratio, offset, "reflect", scene.hsi.shape[:2])

    @cached_property
    def _under(self) -> np.ndarray:
        """(tiles down, tiles across, 2, 2): the first and the last HSI (row, col) under each tile."""
        lines = []
        for axis, window in enumerate(self._window):
            spans = [self._learnt_from(axis, window[n : n + self.side]) for n in range(0, len(window), self.side)]
            lines.append(np.ravel([np.linspace(span[0], span[-1], _EDGE_POINTS) for span in spans]))
        points = np.stack(np.meshgrid(*lines, indexing="ij"), 2)

        if self._is_displaced:
            lattice = [range(0, n, SPACING) for n in self.scene.hsi.shape[:2]]
            regular = np.meshgrid(*(self._regular.centres(n)[span] for n, span in enumerate(lattice)), indexing="ij")
            at = SPACING * located(np.stack(regular, 2) + self.displacement(*lattice), points)
        else:
            at = (points - [self._regular.centres(n)[0] for n in (0, 1)]) / self.scene.ratio
        at = at.reshape(-1, _EDGE_POINTS, self.across, _EDGE_POINTS, 2)
        return np.stack([at.min((1, 3)), at.max((1, 3))], 2).round().astype(int)

    def _learnt_from(self, axis: int, kept: range) -> range:
        """A sliver reaches further, to have nearly as many HSI pixels to learn from as the other tiles."""
        size = self.scene.shape[axis]
        length = min(max(len(kept), self.side // 2), size)
        start = min(max((kept.start + kept.stop - length) // 2, 0), size - length)
        return range(start, start + length)

    def _span(self, axis: int, kept: range, first: int, last: int) -> Span:
        blur = self._regular
        fine_size, coarse_size = blur.shape[axis], blur.coarse_shape[axis]
        coarse = range(first - HALO, last + HALO + 1)
        if not self._wraps:
            coarse = range(min(max(coarse.start, 0), coarse_size - 1), max(min(coarse.stop, coarse_size), 1))

        # Every HSI pixel gets its whole footprint, so that the border rule acts only at the scene's border.
        seen = blur.footprint(axis, coarse)
        if self._is_displaced:
            reach = (HALO + 1) * blur.ratio[axis] + len(blur.footprint(axis, range(1))) // 2
            learnt_from = self._learnt_from(axis, kept)
            seen = range(learnt_from.start - reach, learnt_from.stop + reach)
        fine = range(min(seen.start, kept.start), max(seen.stop, kept.stop))
        wide = range(coarse.start - GAP_HALO, coarse.stop + GAP_HALO)
        if not self._wraps:
            fine, wide = (
                range(max(part.start, 0), min(part.stop, size))
                for part, size in ((fine, fine_size), (wide, coarse_size))
            )
        return Span(kept, fine, coarse, wide)


def _extended(positions: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A swath's positions at fractional (rows, cols, 2) pixels of it. Beyond its edge they go on in a straight line."""
    first, last = np.floor(at.min((0, 1))).astype(int) - 2, np.ceil(at.max((0, 1))).astype(int) + 3
    around = interpolated(positions, np.arange(first[0], last[0]), np.arange(first[1], last[1]))
    return resampled(around.astype(float), at - first)


def _within(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def has_gaps(hsi: np.ndarray) -> bool:
    """Tell whether some pixel has no spectrum. Usually one band shows that none lacks it."""
    if len(lit := np.flatnonzero(abs(hsi[0, 0]) > 0)) and not np.isnan(hsi[..., lit[0]]).any():
        return False
    return bool(np.isnan(hsi.min())) and not _measured(hsi).all()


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
