"""A generated landscape: fields, woods, water, roads and a village, as reflectance."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

_CROPS, _SOILS, _BUILT = 6, 4, 5
_FIRST_SOIL, _FIRST_BUILT = _CROPS, _CROPS + _SOILS
_WATER = _CROPS + _SOILS + _BUILT
_FIELD_SIDE, _ROAD_SPACING = 22, 80  # pixels
_VARIATIONS = 6  # smooth ways in which one material's spectrum differs from place to place
_NOISE = 0.001
_ROWS_AT_A_TIME = 32


def generated_scene(rows: int, cols: int, bands: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A float32 cube (rows, cols, bands), and its wavelengths from 400 to 2450 nm."""
    rng = np.random.default_rng(seed)
    wavelengths = np.linspace(400, 2450, bands)
    ground, cover, covered = _land_cover(rng, rows, cols)
    light = 1 + 0.04 * _texture(rng, rows, cols, 0.8) + 0.04 * _texture(rng, rows, cols, 12)
    drifts = np.stack([_texture(rng, rows, cols, 2 + 2 * n) for n in range(_VARIATIONS)], 2)
    materials = _materials(rng, wavelengths)
    variations = 0.012 * np.array([_wiggle(rng, wavelengths) for _ in range(_VARIATIONS)], np.float32)
    cube = np.empty((rows, cols, bands), np.float32)
    for first in range(0, rows, _ROWS_AT_A_TIME):
        strip = slice(first, first + _ROWS_AT_A_TIME)
        below, above, share = materials[ground[strip]], materials[cover[strip]], covered[strip, :, None]
        # The product is light that meets both the leaves and the soil: the mixture is not linear.
        mixed = below + share * (above - below) + share * (1 - share) * below * above
        mixed *= light[strip, :, None] + drifts[strip] @ variations
        mixed += _NOISE * 12**0.5 * rng.random(mixed.shape, np.float32)
        cube[strip] = mixed
    return cube, wavelengths


def _land_cover(rng: np.random.Generator, rows: int, cols: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's soil, the material that grows or stands on it, and the share which that hides."""
    i, j = np.mgrid[:rows, :cols]
    along, across = 0.97 * i + 0.24 * j, 0.97 * j - 0.24 * i  # the land is not surveyed along the pixels
    places = np.stack([along, across], 2)
    count = max(rows * cols // _FIELD_SIDE**2, 8)
    centres = places[rng.integers(rows, size=count), rng.integers(cols, size=count)]
    field = KDTree(centres).query(places, p=np.inf)[1]
    ground, cover = (
        _FIRST_SOIL + rng.integers(_SOILS, size=count)[field],
        rng.integers(1, _CROPS, size=count)[field],
    )
    furrows = np.sin(np.where(field % 2, along, across) * rng.uniform(0.9, 1.8, count)[field])
    covered = rng.uniform(-0.1, 1.1, count)[field] + 0.05 * furrows + 0.07 * _texture(rng, rows, cols, 2.5)

    terrain = _texture(rng, rows, cols, 14)
    wood, lake = terrain > 1.2, terrain < -1.8
    cover[wood], covered[wood] = 0, 0.9 + 0.1 * _texture(rng, rows, cols, 1)[wood]
    from_road = np.minimum(*(abs((axis + 15) % _ROAD_SPACING - _ROAD_SPACING / 2) for axis in (along, across)))
    plot = (along // 6 * 7919 + across // 7 * 104729).astype(int) % 1009
    roof = (rng.random(1009) < 0.5)[plot] & (along % 6 < 4) & (across % 7 < 5) & (abs(from_road - 8) < 6)
    roof &= _texture(rng, rows, cols, 14) > 0.3
    cover[roof], covered[roof] = _FIRST_BUILT + 1 + plot[roof] % (_BUILT - 1), 1
    cover[lake], covered[lake] = _WATER, np.minimum(0.6 + 4 * (-1.8 - terrain[lake]), 1)
    road = from_road < 1.8
    cover[road], covered[road] = _FIRST_BUILT, 1.8 - from_road[road]
    return ground, cover, np.clip(covered, 0, 1).astype(np.float32)


def _materials(rng: np.random.Generator, nm: np.ndarray) -> np.ndarray:
    """The spectra of the crops, the soils, the built surfaces and water, in that order."""

    def bump(centre: float, width: float) -> np.ndarray:
        return np.exp(-(((nm - centre) / width) ** 2))

    def rise(centre: float, width: float) -> np.ndarray:
        return (1 + np.tanh((nm - centre) / width)) / 2

    water_bands = 0.1 * bump(970, 40) + 0.2 * bump(1200, 60) + bump(1450, 90) + 1.6 * bump(1940, 110)
    spectra = []
    for _ in range(_CROPS):
        leaf = 0.03 + rng.uniform(0.03, 0.08) * bump(552, 42) + rng.uniform(0.3, 0.5) * rise(rng.uniform(705, 730), 22)
        spectra.append(leaf * np.exp(-rng.uniform(0.6, 1.3) * (water_bands + 1.3 * rise(1900, 500))))
    for _ in range(_SOILS):
        soil = 0.04 + rng.uniform(0.06, 0.16) * rise(570, 110) + rng.uniform(0.08, 0.25) * rise(1000, 500)
        spectra.append(soil * np.exp(-rng.uniform(0.05, 0.3) * (water_bands + bump(2200, 35))))
    for level in np.linspace(0.2, 0.35, _BUILT):
        spectra.append(level * (1 + rng.uniform(-0.4, 0.7) * (rise(rng.uniform(500, 650), 50) - 0.5)))
    spectra.append(0.005 + 0.05 * bump(520, 150))
    return np.array([spectrum * np.exp(0.07 * _wiggle(rng, nm)) for spectrum in spectra], np.float32)


def _wiggle(rng: np.random.Generator, nm: np.ndarray) -> np.ndarray:
    """A smooth random curve of about unit variance."""
    periods, phases = rng.uniform(400, 2500, (6, 1)), rng.uniform(0, 2 * np.pi, (6, 1))
    return np.sin(2 * np.pi * nm / periods + phases).sum(0) / 3**0.5


def _texture(rng: np.random.Generator, rows: int, cols: int, grain: float) -> np.ndarray:
    """Smooth noise of about unit variance."""
    noise = gaussian_filter(rng.standard_normal((rows, cols), np.float32), grain, mode="wrap", truncate=3)
    return np.clip(noise * np.float32(2 * np.pi**0.5 * grain), -3.5, 3.5)
