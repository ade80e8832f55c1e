"""What a product's module hands over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gtfhsr.errors import InputError
from gtfhsr.io.products.common.files import File
from gtfhsr.io.products.common.masks import Mask
from gtfhsr.io.raster import Bands, Raster
from gtfhsr.ops.sensors.catalogue import SensorBand


@dataclass(frozen=True)
class Part:
    """Bands that lie in one image. It is opened only if one of them is chosen."""

    bands: Bands
    count: int
    open: Callable[[], Raster]
    default: bool = True
    words: Sequence[str] = ()  # the common names of a single band: "red", "pan"

    @classmethod
    def of(cls, raster: Raster) -> "Part":
        return cls(raster.bands, raster.shape[2], lambda: raster)


@dataclass(frozen=True)
class Product:
    name: str  # as in "EnMAP L2A"
    parts: Sequence[Part]
    masks: Sequence[Mask] = ()  # for all parts
    metadata: Sequence[File] = ()
    missing: Sequence[str] = ()  # default bands whose files are not there


def stated_bands(bands: Sequence[SensorBand]) -> Bands:
    """An MSI's bands from their edges."""
    return Bands(
        wavelengths=tuple(round((band.low + band.high) / 2, 6) for band in bands),
        fwhm=tuple(round(float(band.high - band.low), 6) for band in bands),
        names=tuple(band.name for band in bands),
        edges=tuple((float(band.low), float(band.high)) for band in bands),
    )


def unusable_level(file: File, level: str, reason: str, remedy: str) -> InputError:
    bare = "one array as FILE:NAME" if file.match(r".*\.(h5|he5)") else "an image's own file"
    return InputError(f"{file.label} is {level}, which {reason}. {remedy}, or name {bare} for its bare pixels.")
