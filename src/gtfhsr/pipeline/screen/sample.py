"""What the screen looks at: all of a small scene, or windows at the corners, edges and centre of a large one."""

import itertools
from collections.abc import Callable

import numpy as np

from gtfhsr.calibration.scene.images import Images, as_slice
from gtfhsr.runtime.cached import cached_property
from gtfhsr.runtime.threads import side_by_side

WHOLE_BYTES = 32 << 20  # of both images
_SIDE = 256  # MSI pixels of a window, within these two numbers of HSI pixels
_LEAST_SIDE, _MOST_SIDE = 8, 24
_WINDOWS = 3  # along each axis

Windows = list[np.ndarray]


class Sample:
    """Windows (rows, cols, bands) of the HSI, and the MSI under each. Either is read when it is first asked for."""

    def __init__(self, images: Images) -> None:
        self._images, self.ratio = images, images.ratio
        rows, cols = images.hsi_shape[:2]
        is_small = images.bytes_of(rows, cols) <= WHOLE_BYTES
        side = max(rows, cols) if is_small else int(np.clip(_SIDE // max(self.ratio), _LEAST_SIDE, _MOST_SIDE))
        self.places = list(itertools.product(_spans(rows, side), _spans(cols, side)))

    @cached_property
    def hsi(self) -> Windows:
        return self._read(lambda rows, cols: self._images.read_hsi(as_slice(rows), as_slice(cols)))

    @cached_property
    def msi(self) -> Windows:
        return self._read(self._images.msi_under)

    def block_means(self, fine: Windows) -> Windows:
        """Bring windows of the MSI to the HSI's grid."""
        down, across = self.ratio
        blocks = (part.reshape(len(part) // down, down, -1, across, part.shape[2]) for part in fine)
        return [part.mean((1, 3)) for part in blocks]

    def _read(self, read: Callable[[range, range], np.ndarray]) -> Windows:
        windows = side_by_side(lambda place: read(*place), self.places)
        with np.errstate(over="ignore"):
            return [window.astype(np.float32, copy=False) for window in windows]


def pixels_of(windows: Windows, most: int | None = None) -> np.ndarray:
    """List the windows' pixels as (pixels, bands): all, or about `most` that are spread evenly."""
    step = 1 if most is None else sum(part[..., 0].size for part in windows) // most | 1
    return np.concatenate([part.reshape(-1, part.shape[2])[::step] for part in windows])


def _spans(size: int, side: int) -> list[range]:
    if size < 2 * side:
        return [range(size)]
    firsts = np.linspace(0, size - side, min(_WINDOWS, size // side)).astype(int)
    return [range(first, first + side) for first in firsts.tolist()]
