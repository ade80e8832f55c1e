"""Published band edges of common multispectral sensors, and which of their bands an MSI holds."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gtfhsr.errors import InputError, warn

CENTRE_TOLERANCE = 15.0  # nm by which a stated wavelength may miss a band
_TRUE_COLOUR = "red green blue"


@dataclass(frozen=True)
class SensorBand:
    name: str
    low: float  # nm
    high: float
    words: str = ""  # its common names


@dataclass(frozen=True)
class Sensor:
    name: str
    bands: tuple[SensorBand, ...]
    usual: tuple[str, ...]  # the subsets that products come in, at most one for each number of bands
    renumbers: bool = False  # whether products count their bands from B1, whichever they hold
    chosen: tuple[SensorBand, ...] = ()  # by the user, as in sentinel2:B2,B3

    def edges_for(
        self, band_count: int, names: Sequence[str] | None = None, wavelengths: Sequence[float] | None = None
    ) -> np.ndarray:
        """The (low, high) edges in nm of each band of an MSI, in the MSI's order.

        The bands are those the user listed, else those that the MSI's band names or wavelengths point to,
        else the sensor's usual ones for that many bands.
        """
        if self.chosen and len(self.chosen) != band_count:
            raise self._error(f"{len(self.chosen)} bands are listed, but the MSI has {band_count}")
        named = self._named(names, band_count)
        bands = self.chosen or [band for band in named if band]
        if len(bands) != band_count:
            unnamed = wavelengths is None or not len(wavelengths)
            bands = self._usual(band_count) if unnamed else self._at(np.asarray(wavelengths, float))
            if names is not None and any(band not in (None, found) for band, found in zip(named, bands)):
                raise self._error(f"the MSI's band {names[named.index(None)]!r} is none of its bands")
        return np.array([(band.low, band.high) for band in bands], float)

    def band_called(self, text: str) -> SensorBand | None:
        """The band that a name or a file stem means: B02, T33UUU_B8A_20m, SR_B4, red, Red Edge 1."""
        if numbers := re.findall(r"(?<![a-z0-9])b(?:and)?[ _-]?0*(\d+a?)(?![a-z0-9])", text.lower()):
            return next((band for band in self.bands if band.name.lower() == f"b{numbers[-1]}"), None)
        tokens = re.findall(r"[a-z]+|\d+", text.lower())
        by_word = {word: band for band in self.bands for word in band.words.split()}
        for end in range(len(tokens), 0, -1):  # the last and longest run of tokens wins
            for start in range(end):
                word = "".join(tokens[start:end])
                if word in by_word and tokens[end : end + 1] != ["edge"] and (len(word) > 1 or len(tokens) == 1):
                    return by_word[word]
        return None

    def _named(self, names: Sequence[str] | None, count: int) -> list[SensorBand | None]:
        if names is None or len(names) != count:
            return []
        # "Band 1", "Band 2" and so on are what programs call the bands of any file.
        prefix = "b(and)?" if self.renumbers else "band"
        if all(re.match(rf"{prefix}[ _]?0*{n}\b", name, re.IGNORECASE) for n, name in enumerate(names, 1)):
            names = [re.sub(r"^\D+\d+", "", name) for name in names]
        bands = [self.band_called(name) for name in names]
        known = [band for band in bands if band]
        return bands if len(set(known)) == len(known) else []

    def _at(self, wavelengths: np.ndarray) -> list[SensorBand]:
        bands = []
        for centre in wavelengths:
            near = [b for b in self.bands if b.low - CENTRE_TOLERANCE <= centre <= b.high + CENTRE_TOLERANCE]
            # A panchromatic band overlaps the others, and comes in a file of its own.
            near = [band for band in near if ("pan" in band.words) == (len(wavelengths) == 1)] or near
            band = min(near, key=lambda band: abs(band.low + band.high - 2 * centre), default=None)
            if band is None or band in bands:
                raise self._error(f"the MSI's band at {centre:g} nm matches no band of its own")
            bands.append(band)
        return bands

    def _usual(self, count: int) -> list[SensorBand]:
        subset = next((subset for subset in self.usual if len(subset.split()) == count), None)
        if subset is None:
            raise self._error(f"the MSI does not say which of its bands it holds, and {count} is no usual set")
        if subset == _TRUE_COLOUR and len(self.bands) > 3:
            message = f"The MSI's three bands are taken to be {self.name}'s red, green and blue, in that order."
            warn(f"{message} If not, list them, as in {self._example}")
        return self._listed(subset.split())

    def _listed(self, names: Sequence[str]) -> list[SensorBand]:
        bands = []
        for name in names:
            band = self.band_called(f"B{name}" if name[0].isdigit() else name)
            if band is None:
                raise self._error(f"{name!r} is none of {', '.join(band.name for band in self.bands)}")
            bands.append(band)
        return bands

    @property
    def _example(self) -> str:
        return f"{self.name}:{','.join(band.name for band in self._listed(self.usual[0].split()))}"

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}. List the MSI's bands in its order, as in {self._example}")


def _numbered(*bands: tuple[float, float, str]) -> tuple[SensorBand, ...]:
    return tuple(SensorBand(f"B{number}", *band) for number, band in enumerate(bands, 1))


_NIR = "nir nir1 nearinfrared nearir"
_PAN = "pan panchromatic"
_VNIR = "blue green red nir"
_EIGHT = "1 2 3 4 5 6 7 8"
_SENTINEL2 = tuple(  # ESA gives the centres and widths of Sentinel-2A
    SensorBand(name, round(centre - width / 2, 1), round(centre + width / 2, 1), words)
    for name, centre, width, words in [
        ("B1", 442.7, 21, "coastal aerosol"),
        ("B2", 492.4, 66, "blue"),
        ("B3", 559.8, 36, "green"),
        ("B4", 664.6, 31, "red"),
        ("B5", 704.1, 15, "rededge1"),
        ("B6", 740.5, 15, "rededge2"),
        ("B7", 782.8, 20, "rededge3"),
        ("B8", 832.8, 106, _NIR),
        ("B8A", 864.7, 21, "nir08 narrownir nirnarrow"),
        ("B9", 945.1, 20, "nir09 watervapour watervapor"),
        ("B10", 1373.5, 31, "cirrus"),
        ("B11", 1613.7, 91, "swir1 swir16"),
        ("B12", 2202.4, 175, "swir2 swir22"),
    ]
)
_TM = _numbered((450, 520, "blue"), (520, 600, "green"), (630, 690, "red"), (760, 900, f"{_NIR} nir08"))
_ETM = (
    *_TM,
    SensorBand("B5", 1550, 1750, "swir1 swir16"),
    SensorBand("B7", 2080, 2350, "swir2 swir22"),
    SensorBand("B8", 520, 900, _PAN),
)
_OLI = _numbered(
    (435, 451, "coastal aerosol"),
    (452, 512, "blue"),
    (533, 590, "green"),
    (636, 673, "red"),
    (851, 879, f"{_NIR} nir08"),
    (1566, 1651, "swir1 swir16"),
    (2107, 2294, "swir2 swir22"),
    (503, 676, _PAN),
    (1363, 1384, "cirrus"),
)
_OLI_USUAL = (_VNIR, "2 3 4 5 6 7", "1 2 3 4 5 6 7", _TRUE_COLOUR, "pan")
_WORLDVIEW = _numbered(
    (400, 450, "coastal coastalblue"),
    (450, 510, "blue"),
    (510, 580, "green"),
    (585, 625, "yellow"),
    (630, 690, "red"),
    (705, 745, "rededge"),
    (770, 895, _NIR),
    (860, 1040, "nir2 nearir2"),
    (1195, 1225, "swir1"),
    (1550, 1590, "swir2"),
    (1640, 1680, "swir3"),
    (1710, 1750, "swir4"),
    (2145, 2185, "swir5"),
    (2185, 2225, "swir6"),
    (2235, 2285, "swir7"),
    (2295, 2365, "swir8"),
)
_WORLDVIEW_PAN = SensorBand("pan", 450, 800, _PAN)
_SUPERDOVE = _numbered(
    (431, 452, "coastal coastalblue"),
    (465, 515, "blue"),
    (513, 549, "greeni green1"),
    (547, 583, "green greenii green2"),
    (600, 620, "yellow"),
    (650, 680, "red"),
    (697, 713, "rededge"),
    (845, 885, _NIR),
)
_IKONOS = _numbered((445, 516, "blue"), (506, 595, "green"), (632, 698, "red"), (757, 853, _NIR))
_RGB = _numbered((600, 700, "red r"), (500, 600, "green g"), (400, 500, "blue b"))

SENSORS: Mapping[str, Sensor] = {
    sensor.name: sensor
    for sensor in [
        Sensor(
            "sentinel2",
            _SENTINEL2,
            (
                _VNIR,
                "2 3 4 5 6 7 8 8A 11 12",
                f"{_EIGHT} 8A 9 11 12",
                f"{_EIGHT} 8A 9 10 11 12",
                _TRUE_COLOUR,
            ),
        ),
        Sensor("landsat7", _ETM, (_VNIR, "1 2 3 4 5 7", _TRUE_COLOUR, "pan")),
        Sensor("landsat8", _OLI, _OLI_USUAL),
        Sensor("landsat9", _OLI, _OLI_USUAL),
        Sensor(
            "worldview2",
            (*_WORLDVIEW[:8], _WORLDVIEW_PAN),
            (_VNIR, _EIGHT, _TRUE_COLOUR, "pan"),
            renumbers=True,
        ),
        Sensor(
            "worldview3",
            (*_WORLDVIEW, _WORLDVIEW_PAN),
            (_VNIR, _EIGHT, f"{_EIGHT} 9 10 11 12 13 14 15 16", _TRUE_COLOUR, "pan"),
            renumbers=True,
        ),
        Sensor("planetscope", _SUPERDOVE, (_VNIR, _EIGHT, _TRUE_COLOUR), renumbers=True),
        Sensor("ikonos", (*_IKONOS, SensorBand("pan", 450, 900, _PAN)), (_VNIR, _TRUE_COLOUR, "pan")),
        Sensor("quickbird", (*_TM, SensorBand("pan", 445, 900, _PAN)), (_VNIR, _TRUE_COLOUR, "pan")),
        Sensor("rgb", _RGB, (_TRUE_COLOUR,)),
    ]
}
_ALIASES = {
    r"(s|sentinel)2[abc]?(msi)?": "sentinel2",
    r"(l|ls|le0|landsat)7(etm)?|etm": "landsat7",
    r"(l|ls|lc0|landsat)8(oli)?|oli": "landsat8",
    r"(l|ls|lc0|landsat)9(oli2?)?|oli2": "landsat9",
    r"wv0?2": "worldview2",
    r"wv0?3": "worldview3",
    r"(planet|planetscope|superdove|ps)([48](band)?)?": "planetscope",
    r"ikonos2": "ikonos",
    r"qb|quickbird2": "quickbird",
}


def find_sensor(name: str) -> Sensor | None:
    """The sensor called `name`, in any case and punctuation. ``sentinel2:B2,B3,B4`` also picks its bands."""
    head, _, listed = name.partition(":")
    key = re.sub(r"[\s_+.()-]", "", head.lower())
    sensor = SENSORS.get(next((full for alias, full in _ALIASES.items() if re.fullmatch(alias, key)), key))
    names = re.findall(r"[^\s,;+]+", listed)
    return replace(sensor, chosen=tuple(sensor._listed(names))) if sensor and names else sensor


def edges_within(edges: Sequence[tuple[float, float]] | None, wavelengths: Sequence[float] | None) -> np.ndarray | None:
    """The band edges that an MSI's product states, as bounds for an SRF on the HSI's wavelengths.

    A band that holds none of those, such as a SWIR band beside a VNIR spectrometer, is left unbounded.
    """
    if edges is None or wavelengths is None:
        return None
    bounds, centres = np.array(edges, float), np.array(wavelengths)
    bounds[~((centres >= bounds[:, :1]) & (centres <= bounds[:, 1:])).any(1)] = centres.min(), centres.max()
    return bounds
