"""Writing a cube as factors. Its blocks come on bases of their own, and are put on the scene's when all are there."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gtfhsr.io.formats.factors import vrt
from gtfhsr.io.formats.factors.basis import Spectra, choose_spectra
from gtfhsr.io.formats.factors.blocks import Block, write_block
from gtfhsr.io.formats.output.deflate import Deflated
from gtfhsr.io.formats.output.pieces import PieceSink
from gtfhsr.io.formats.tiff.growing import GrowingTiff
from gtfhsr.io.raster import Bands
from gtfhsr.io.storage.disk import flush_to_disk
from gtfhsr.io.storage.layout import INT16_MAX, Layout
from gtfhsr.kernels.planes.render import render_planes
from gtfhsr.runtime.threads import one_thread_each, thread_budget

_STEP = np.sqrt(12)  # of the scores, in tolerances: rounding then errs by one tolerance, even with a plane per band
_HEADROOM = 2.0  # for scores to pass those of the sample
_STYLE_PIXELS = 8192
_USUAL_COMPONENTS = 48  # for the space that is asked for


class FactorSink(PieceSink):
    def write_factors(
        self, row: int, col: int, scores: np.ndarray, basis: np.ndarray | None, knees: np.ndarray | None = None
    ) -> None:
        """Store a block as `Factored` holds it."""
        self._check_block(row, col, (*scores.shape[:2], (scores if basis is None else basis).shape[-1]))
        with self._new_piece(row, col) as file:
            write_block(file, scores, basis, knees)

    def write(self, row: int, col: int, block: np.ndarray) -> int:
        self.write_factors(row, col, block, None)
        return 0

    def write_empty(self, row: int, col: int, h: int, w: int) -> None:
        self.write_factors(row, col, np.full((h, w, 1), np.nan, np.float32), np.zeros((1, self.layout.shape[2])))

    def _complete(self, threads: int) -> None:
        with thread_budget(threads), one_thread_each() as each:
            listed = self._pieces()
            blocks = list(each(Block.open, listed, listed.values()))
            if sum(math.prod(block.shape) for block in blocks) != self.layout.shape[0] * self.layout.shape[1]:
                raise self._incomplete()
            cells = [cell for block in blocks for cell in block.cells()]
            spectra = choose_spectra([block.moments for block in blocks], cells, each=each)

            # Bands that lack the same pixels share a plane that marks those.
            patterns, pattern_of_band = np.unique([block.gap_of_band for block in blocks], axis=1, return_inverse=True)
            has_gaps = patterns.any(0)
            marks = pattern_of_band.ravel() == np.flatnonzero(has_gaps)[:, None]
            steps, scores = self._write_scores(blocks, spectra, marks.argmax(1), each)

            # As in a scene that is fused whole, the darkest part sets a band's floor, and a negative one lifts it.
            knees = np.min([block.knees for block in blocks], 0)
            knees[absent := np.isinf(knees)] = np.nan
            kept = -(-_STYLE_PIXELS // len(blocks))
            parts, samples = zip(*each(partial(_check_sample, spectra, steps, knees, kept), blocks))
        sums, self.sample = np.sum(parts, 0), np.where(absent, np.nan, np.vstack(samples))
        tags = {"gtfhsr_factors": str(vrt.VERSION), "gtfhsr_factor_error": _error_record(sums, len(steps))}
        layout = replace(self.layout, provenance={**self.layout.provenance, **tags})
        vrt.write_vrts(self.path, layout, scores, spectra.basis * steps[:, None], marks, knees)

    def _write_scores(
        self, blocks: list[Block], spectra: Spectra, gap_bands: np.ndarray, each: Callable[..., Iterable[Any]]
    ) -> tuple[np.ndarray, Layout]:
        """Write the GeoTIFF. Returns each component's step, and the file's layout."""
        count = spectra.axes.shape[1]
        names = [f"component {n + 1}" for n in range(count)] + [f"gaps {n + 1}" for n in range(len(gap_bands))]
        shape, path = (*self.layout.shape[:2], len(names)), vrt.output_files(self.path)[0]
        peaks = _HEADROOM * np.max(list(each(partial(_sampled_peaks, spectra), blocks)), 0)
        while True:
            steps = np.maximum(peaks / INT16_MAX, _STEP)
            if not (fits := np.sum(steps**2) <= 2 * _STEP**2 * self.layout.shape[2]):  # float32 takes any range
                steps = np.full(count, _STEP)
            layout = Layout(shape, self.layout.grid, Bands(names=tuple(names)), 1.0 if fits else None, cog=True)
            sink, beyond = GrowingTiff(path, layout, guard=self.guard), np.zeros(count)
            sink.begin()
            for tiles, largest in each(partial(_project, sink, spectra, steps, gap_bands), blocks):
                sink.append(tiles)
                flush_to_disk(path)  # while the next blocks are packed
                beyond = np.maximum(beyond, steps * largest)
            if not beyond.any():
                sink.finish()
                return steps, layout
            peaks = np.maximum(peaks, 1.01 * beyond)


def _project(
    sink: GrowingTiff, spectra: Spectra, steps: np.ndarray, gap_bands: np.ndarray, block: Block
) -> tuple[list[Deflated], np.ndarray]:
    """Pack a block's scores on the scene's basis. If some do not fit, each one's largest is given, in steps."""
    layout, peaks = sink.layout, np.zeros(len(steps))
    gaps = np.unpackbits(block.load("gaps"), axis=2, count=block.shape[1]).view(bool)
    projection = np.ascontiguousarray((spectra.projection(block.basis) / steps).T, np.float32)
    no_floor = np.full(len(steps), np.nan, np.float32)

    def render(rows: slice, cols: slice) -> np.ndarray:
        cell = block.cell(rows, cols)
        planes = np.empty((layout.shape[2], *cell.shape[:2]), layout.dtype)
        pixels, scores = cell.reshape(-1, cell.shape[2]), planes[: len(steps)].reshape(len(steps), -1)
        if render_planes(pixels, projection, no_floor, scores):
            np.maximum(peaks, abs(pixels @ projection.T).max(0), out=peaks)
        if layout.int16_scale is None:
            np.rint(scores, out=scores)
        planes[len(steps) :] = 0
        if (empty := gaps[0, rows, cols]).any():
            np.copyto(planes, layout.nodata, where=empty)
        for plane, mask in zip(planes[len(steps) :], block.gap_of_band[gap_bands]):
            plane[gaps[mask, rows, cols]] = layout.nodata
        return planes

    tiles: list[Deflated] = []
    sink.write_rendered(*block.corner, *block.shape, render, tiles.append)
    return tiles, peaks


def _sampled_peaks(spectra: Spectra, block: Block) -> np.ndarray:
    return abs(block.load("sample") @ spectra.projection(block.basis)).max(0, initial=0)


def _check_sample(
    spectra: Spectra, steps: np.ndarray, knees: np.ndarray, kept: int, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the squared errors, the squared values and their number, over the sample of a block's dense spectra.

    Also returns up to `kept` of those.
    """
    exact = block.load("exact")
    stored = np.rint(block.load("sample") @ spectra.projection(block.basis) / steps) * steps
    errors = vrt.floored(stored @ spectra.basis, knees) - exact
    sums = np.vdot(errors, errors), np.einsum("ij,ij", exact, exact, dtype=float), errors.size
    return np.array(sums), exact[:: 1 + len(errors) // kept].copy()


def _error_record(sums: np.ndarray, components: int) -> str:
    errors, values, count = sums
    figures = {"rmse": np.sqrt(errors / max(count, 1)), "relative": np.sqrt(errors / (values or 1))}
    return json.dumps({"components": components} | {name: float(f"{value:.3g}") for name, value in figures.items()})


def factor_bytes(layout: Layout) -> int:
    """What the waiting blocks take, and about as much as the scores and their overviews before compression."""
    rows, cols, bands = layout.shape
    return 4 * rows * cols * min(bands, _USUAL_COMPONENTS)
