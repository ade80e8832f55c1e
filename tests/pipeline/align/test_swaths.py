import dataclasses

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose
from rasterio.warp import transform as project

from gtfhsr import FusionWarning, InputError
from gtfhsr.io.location.crs import WGS84
from gtfhsr.io.location.mesh import grid_from_points, mesh_of
from gtfhsr.io.raster import Grid, Swath
from gtfhsr.io.read.arrays import from_array
from gtfhsr.pipeline.align.alignment import align
from gtfhsr.pipeline.align.views import read

ROWS, COLS = np.indices((40, 36))


def utm(code=32633, lon=15.2, lat=52.0, shape=(200, 180)):
    """A 10 m grid centred on this place."""
    crs = rasterio.CRS.from_epsg(code).to_wkt()
    (x,), (y,) = project(WGS84, crs, [lon], [lat])
    return Grid((10, 0, round(x) - 5 * shape[1], 0, -10, round(y) + 5 * shape[0]), crs)


def flight(degrees, mirror=1, rows=ROWS, cols=COLS, size=5.8):
    """The true (row, col) on the MSI of a bent, turned swath's pixels."""
    down, across = size * (rows - 19.5), mirror * size * (cols - 17.5)
    across = across + 3e-4 * down**2
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.stack([100 + cos * down - sin * across, 90 + sin * down + cos * across], -1)


def ground(positions, fine, crs=WGS84):
    x, y = fine.transform[2] + 10 * (positions[..., 1] + 0.5), fine.transform[5] - 10 * (positions[..., 0] + 0.5)
    return np.reshape(project(fine.crs, crs, x.ravel(), y.ravel()), (2, *x.shape))


def aligned(coarse, fine, msi_shape=(200, 180), hsi_shape=ROWS.shape):
    return align(from_array(np.ones((*hsi_shape, 3)), "hsi", coarse), from_array(np.ones(msi_shape), "msi", fine))


def misses(scene, truth):
    corner = scene.msi.rows.start, scene.msi.cols.start
    return np.abs(scene.positions + corner - truth[np.ix_(scene.hsi.rows, scene.hsi.cols)])


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("degrees", [0, 37, 90, 200])
@pytest.mark.parametrize("place", [(32633, 15.2, 52), (32760, 180, -17)], ids=["Europe", "antimeridian"])
def test_a_swath_is_placed_at_any_heading(degrees, mirror, place):
    fine, truth = utm(*place), flight(degrees, mirror)
    scene = aligned(Grid(None, WGS84, Swath(*ground(truth, fine))), fine)
    assert (scene.ratio, scene.offset) == ((6, 6), (2.5, 2.5))
    assert misses(scene, truth).max() < 1e-3
    on_msi = ((truth > -0.5) & (truth < (199.5, 179.5))).all(2)
    assert on_msi[np.ix_(scene.hsi.rows, scene.hsi.cols)].sum() == on_msi.sum()


def test_each_image_is_cut_to_the_other():
    fine = utm()
    truth = flight(30) - (85, 80)
    scene = aligned(Grid(None, WGS84, Swath(*ground(truth, fine))), fine, (30, 20))
    assert scene.shape[:2] == (30, 20) and max(scene.hsi.shape) <= 9
    truth = np.add(flight(30, size=2), (300, 400))
    scene = aligned(Grid(None, WGS84, Swath(*ground(truth, fine))), fine, (900, 900))
    assert scene.hsi.shape[:2] == ROWS.shape
    assert_allclose(scene.shape[:2], np.ptp(truth, (0, 1)) + 2.7, atol=1.1)
    assert scene.msi.grid.transform[2] == fine.transform[2] + 10 * scene.msi.cols.start
    with pytest.raises(InputError, match="do not overlap"):
        aligned(Grid(None, WGS84, Swath(*ground(truth, fine))), fine)


@pytest.mark.parametrize(
    "store", [np.float32, lambda v: v.round(4), lambda v: v.round(4).astype("f4"), lambda v: (v / 3e-4).round() * 3e-4]
)
def test_rounding_is_smoothed_away_and_gaps_are_filled(store):
    fine, truth = utm(32656, 152, 52), flight(25)
    x, y = store(ground(truth, fine))
    x[10:14], y[:, :2], x[20, 20] = np.nan, -9999, np.nan
    assert misses(aligned(Grid(None, WGS84, Swath(x, y)), fine), truth).max() < 0.15


def test_relief_is_kept():
    fine, truth = utm(), flight(25) + np.random.default_rng(0).normal(0, 0.5, (*ROWS.shape, 2))
    scene = aligned(Grid(None, WGS84, Swath(*ground(truth, fine).astype("f4"))), fine)
    assert misses(scene, truth).max() < 0.05


def test_control_points_that_no_transform_fits():
    fine, (rows, cols) = utm(), np.meshgrid(np.linspace(0, 40, 4), np.linspace(0, 36, 4))
    x, y = ground(flight(60, 1, rows - 0.5, cols - 0.5), fine)
    coarse = grid_from_points("hsi", np.reshape([rows, cols, x, y], (4, -1)).T, WGS84)
    assert coarse.transform is None
    assert misses(aligned(coarse, fine), flight(60)).max() < 0.01


def test_an_msi_that_is_a_swath_gives_the_cube_its_coordinates():
    ground_grid, (rows, cols) = utm(), np.indices((160, 144))
    fine = Grid(None, WGS84, Swath(*ground(flight(40, -1, (rows - 1.5) / 4, (cols - 1.5) / 4), ground_grid)))
    _, _, west, _, _, north = ground_grid.transform
    coarse = Grid((60, 0, west + 600, 0, -60, north - 700), ground_grid.crs)
    scene = aligned(coarse, fine, rows.shape, (10, 10))
    assert scene.ratio == (4, 4) and scene.msi.grid.swath.x.shape == scene.shape[:2] < rows.shape
    found = mesh_of(scene.msi.grid, scene.shape).ground(scene.positions[3, 7, ::-1, None] + 0.5)
    assert_allclose(np.ravel(project(WGS84, coarse.crs, *found)), (west + 1050, north - 910), rtol=0, atol=0.1)


def test_coordinates_of_a_regular_grid_need_no_positions():
    fine, truth = utm(), np.stack([180 - 4 * ROWS, 10 + 4 * COLS], -1) + 1.5
    scene = aligned(Grid(None, WGS84, Swath(*ground(truth, fine))), fine)
    assert (scene.positions, scene.ratio, scene.offset, scene.hsi.rows.step) == (None, (4, 4), (1.5, 1.5), -1)
    assert (scene.msi.rows, scene.msi.cols) == (range(24, 184), range(10, 154))


@pytest.mark.filterwarnings("ignore:.*resampled")
@pytest.mark.parametrize("pixel", [1e-4, 1.1e-4], ids=["whole", "resampled"])
@pytest.mark.parametrize(("west", "other_west"), [(350, -10), (-10, 350), (179.995, -180.005)])
def test_longitudes_may_be_numbered_either_way(west, other_west, pixel):
    def msi_of(msi_west):
        hsi = from_array(np.ones((20, 20, 3)), "hsi", Grid((4e-4, 0, west, 0, -4e-4, 10), WGS84))
        ramp = np.indices((80, 80))[1]
        return read(align(hsi, from_array(ramp, "msi", Grid((pixel, 0, msi_west, 0, -pixel, 10), WGS84))).msi)

    assert_allclose(msi_of(other_west), msi_of(west), atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*resampled")
@pytest.mark.parametrize("west", [179.99, -180.01])
def test_an_msi_in_degrees_across_the_antimeridian(west):
    _, _, left, _, _, top = (fine := utm(32760, 180, -17, (80, 80))).transform
    hsi = from_array(np.ones((20, 20, 3)), "hsi", Grid((40, 0, left, 0, -40, top), fine.crs))
    msi = from_array(np.indices((200, 200))[1], "msi", Grid((1e-4, 0, west, 0, -1e-4, -16.99), WGS84))
    assert_allclose(read(align(hsi, msi).msi)[40, [0, -1], 0], [62.4, 136.6], atol=0.3)


def test_the_same_ground_is_never_assumed_in_silence():
    fine, coarse = utm(), Grid(None, WGS84, Swath(*ground(flight(20), utm())))
    with pytest.warns(FusionWarning, match=r"hsi has no georeferencing.*same ground as msi"):
        aligned(Grid(), fine, (160, 144))
    with pytest.warns(FusionWarning, match="msi has no georeferencing"):
        scene = aligned(coarse, Grid(), (120, 108))
    assert_allclose(scene.msi.grid.swath.x[1::3, 1::3], coarse.swath.x, rtol=0, atol=1e-9)
    rpcs = Grid(rpcs=tuple((f"{axis}_{key}", "80") for axis in ("LINE", "SAMP") for key in ("OFF", "SCALE")))
    with pytest.raises(InputError, match=r"RPCs only.*gdalwarp"):
        aligned(rpcs, fine)
    with pytest.warns(FusionWarning, match="RPCs only"):
        assert float(dict(aligned(rpcs, dataclasses.replace(rpcs), (160, 144)).msi.grid.rpcs)["LINE_OFF"]) == 80
