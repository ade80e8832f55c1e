"""From a product's quality layers to the bits that all products share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import describe_shape, wrap_read_errors
from gtfhsr.io.location.crs import same_crs
from gtfhsr.io.location.warp import matrix_of
from gtfhsr.io.products.common.files import File
from gtfhsr.io.products.common.images import open_image
from gtfhsr.io.raster import MASK_NAMES, Raster
from gtfhsr.io.storage.stored import StoredImage

Rule = Callable[[np.ndarray], np.ndarray]  # from stored (rows, cols, planes) to uint8 (rows, cols, 1 or bands)


@dataclass(frozen=True)
class Mask:
    layer: StoredImage
    rule: Rule
    marks: tuple[int, ...]  # the bits that it can set

    @property
    def shape(self) -> tuple[int, int]:
        return self.layer.shape_as(self.layer.axes or "")[:2]

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        axes = self.layer.axes or ""
        with wrap_read_errors(self.layer.name):
            stored = np.asarray(self.layer.array[tuple({"r": rows, "c": cols}.get(a, slice(None)) for a in axes)])
        return self.rule(np.atleast_3d(stored.transpose([axes.index(axis) for axis in "rcb" if axis in axes])))


def by_class(layer: StoredImage, classes: Mapping[int, Sequence[int]]) -> Mask:
    """For a map of classes: the values that set each bit."""
    table = np.zeros(256, np.uint8)
    for bit, values in classes.items():
        table[list(values)] |= bit
    return Mask(layer, partial(_look_up, table), tuple(classes))


def by_bits(layer: StoredImage, fields: Mapping[int, int]) -> Mask:
    """For packed flags: which of the layer's bits set each of ours."""
    return Mask(layer, partial(_test_bits, fields), tuple(fields))


def by_plane(layer: StoredImage, planes: Mapping[int, Sequence[int]]) -> Mask:
    """For a plane to each flag: the planes, counted from 0, that set each bit where they are positive."""
    count = layer.shape_as(layer.axes or "")[2]
    if max(max(indices) for indices in planes.values()) >= count:
        raise InputError(f"{layer.name} has only {count} band(s), too few for this mask. Download it again.")
    return Mask(layer, partial(_test_planes, planes), tuple(planes))


def _look_up(table: np.ndarray, stored: np.ndarray) -> np.ndarray:
    return table.take(stored if stored.dtype.kind in "iu" else np.nan_to_num(stored).astype(int), mode="clip")


def _test_bits(fields: Mapping[int, int], stored: np.ndarray) -> np.ndarray:
    flags, bits = stored.astype(np.uint16, copy=False), np.zeros(stored.shape, np.uint8)
    for bit, field in fields.items():
        bits |= (flags & field != 0) * np.uint8(bit)
    return bits


def _test_planes(planes: Mapping[int, Sequence[int]], stored: np.ndarray) -> np.ndarray:
    bits = np.zeros((*stored.shape[:2], 1), np.uint8)
    for bit, indices in planes.items():
        for index in indices:
            bits[..., 0] |= (stored[..., index] > 0) * np.uint8(bit)
    return bits


def open_layers(*files: File | None) -> list[StoredImage]:
    """Open those of a product's quality layers that are there. An empty file, as a broken download leaves, is not."""
    for file in files:
        if file and not file.size:
            warn(f"{file.label} is empty, so what it marks is taken for clear ground. Download the product again.")
    return [open_image(file) for file in files if file and file.size]


def with_masks(raster: Raster, masks: Sequence[Mask]) -> Raster:
    """The raster with these masks added to its own. A mask may have another pixel size."""
    if not masks:
        return raster
    readers = [*filter(None, [raster.mask_reader]), *(_on_grid_of(raster, mask) for mask in masks)]
    marked = {*raster.masks, *(MASK_NAMES[bit] for mask in masks for bit in mask.marks)}
    return replace(
        raster,
        files=tuple(dict.fromkeys([*raster.files, *(path for mask in masks for path in mask.layer.files)])),
        resident_bytes=raster.resident_bytes + sum(mask.layer.resident_bytes for mask in masks),
        cache_bytes=raster.cache_bytes + sum(mask.layer.cache_bytes for mask in masks),
        masks=tuple(name for name in MASK_NAMES.values() if name in marked),
        mask_reader=partial(_read_all, readers),
    )


def _read_all(readers: list[Callable[[slice, slice], np.ndarray]], rows: slice, cols: slice) -> np.ndarray:
    bits = np.zeros((rows.stop - rows.start, cols.stop - cols.start, 1), np.uint8)
    for read in readers if bits.size else ():
        if (own := read(rows, cols)).any():  # most windows need no plane for each band
            bits = bits | own
    return bits


def _on_grid_of(raster: Raster, mask: Mask) -> Callable[[slice, slice], np.ndarray]:
    image, own = raster.grid.transform, mask.layer.grid.transform
    if mask.shape == raster.shape[:2] and (image is None or own is None or image == own):
        return mask.read

    if image and own and same_crs(raster.grid.crs, mask.layer.grid.crs):
        onto_mask = np.linalg.solve(matrix_of(own), matrix_of(image))
        (across, shear_x, left), (shear_y, down, top) = onto_mask[:2]
        indices = [
            np.floor(start + step * (np.arange(length) + 0.5)).astype(int)
            for start, step, length in zip((top, left), (down, across), raster.shape)
        ]
        overlaps = all(((along >= 0) & (along < length)).any() for along, length in zip(indices, mask.shape))
        if overlaps and np.allclose([shear_x, shear_y], 0):
            return partial(_read_nearest, mask, *indices)
    raise InputError(
        f"{mask.layer.name} ({describe_shape(mask.shape)}) does not lie on the image that it masks "
        f"({describe_shape(raster.shape[:2])}). Download both again, or move the mask away."
    )


def _read_nearest(mask: Mask, down: np.ndarray, across: np.ndarray, rows: slice, cols: slice) -> np.ndarray:
    wanted = down[rows], across[cols]
    within = [along.clip(0, length - 1) for along, length in zip(wanted, mask.shape)]
    bits = mask.read(*(slice(int(along.min()), int(along.max()) + 1) for along in within))
    bits = bits.take(within[1] - within[1].min(), 1).take(within[0] - within[0].min(), 0)
    bits[wanted[0] != within[0]] = bits[:, wanted[1] != within[1]] = 0
    return bits
