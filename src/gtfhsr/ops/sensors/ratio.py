"""The ratio that two shapes imply, or the reason that there is none."""

import itertools

from gtfhsr.errors import InputError

MAX_RATIO = 64
MAX_HSI_BANDS = 4096
MAX_MSI_BANDS = 64

Shape = tuple[int, ...]


def corner_offset(ratio: tuple[int, int]) -> tuple[float, float]:
    """The offset of two grids whose corners coincide."""
    return (ratio[0] - 1) / 2, (ratio[1] - 1) / 2


def whole_ratio(hsi: Shape, msi: Shape) -> tuple[int, int] | None:
    if msi[0] % hsi[0] or msi[1] % hsi[1] or msi[:2] == hsi[:2]:
        return None
    return msi[0] // hsi[0], msi[1] // hsi[1]


def ratio_of(hsi: Shape, msi: Shape) -> tuple[int, int]:
    """MSI pixels per HSI pixel, for (rows, cols, bands) shapes that cover the same ground."""
    shapes = f"The HSI has shape {hsi} and the MSI {msi}"
    ratio = whole_ratio(hsi, msi)
    if ratio is None or ratio[0] != ratio[1] or msi[2] >= hsi[2]:
        orders = [(shape, (*shape[1:], shape[0])) for shape in (hsi, msi)]
        for coarse, fine in itertools.product(*orders):
            other = whole_ratio(coarse, fine)
            if other and other[0] == other[1] and fine[2] < coarse[2] and (coarse, fine) != (hsi, msi):
                raise InputError(
                    f"{shapes}: that looks like bands first. Put them last, with np.moveaxis(image, 0, -1)."
                )
    if ratio is None:
        if hsi[0] > msi[0] and hsi[1] > msi[1]:
            raise InputError(f"{shapes}: they look swapped. Give the coarse hyperspectral image first.")
        raise InputError(
            f"{shapes}, which fit no whole ratio above 1. Crop or resample the MSI so that its rows and "
            "columns are multiples of the HSI's."
        )
    check_sizes(ratio, hsi[2], msi[2])
    return ratio


def check_sizes(ratio: tuple[int, int], hsi_bands: int, msi_bands: int) -> None:
    if max(ratio) > MAX_RATIO:
        raise InputError(f"The ratio is {max(ratio)}, and the limit is {MAX_RATIO}. Average the MSI to larger pixels.")
    if hsi_bands > MAX_HSI_BANDS or msi_bands > MAX_MSI_BANDS:
        raise InputError(
            f"The HSI has {hsi_bands} bands and the MSI {msi_bands}; the limits are {MAX_HSI_BANDS} and "
            f"{MAX_MSI_BANDS}. Check that the bands are the last axis, or leave some out."
        )
