import numpy as np
import pytest
import rasterio
from rasterio.warp import transform as project

import gtfhsr
from gtfhsr import FusionWarning

from files import NORTH, UTM, WEST, grid, read_tif, write_pair, write_tif
from synthetic import box_pair, psnr, responses, scene

pytestmark = pytest.mark.filterwarnings("ignore:.*was .*resampled")
POINT = WEST + 437.3, NORTH - 351.9


def ground(transform, shape, crs=UTM):
    """What pixels of this grid record of a smooth landscape with a bright spot in band 0, by 6 × 6 samples each."""
    rows, cols = (np.indices((6 * shape[0], 6 * shape[1])).reshape(2, -1) + 0.5) / 6
    x, y = transform.a * cols + transform.b * rows + transform.c, transform.d * cols + transform.e * rows + transform.f
    x, y = np.subtract(project(crs, UTM, x, y) if crs != UTM else (x, y), np.reshape(POINT, (2, 1)))
    rng = np.random.default_rng(0)
    waves = [sum(np.sin(a * x + b * y + c) for a, b, c in rng.normal(0, (0.03, 0.03, 3), (5, 3))) for _ in range(2)]
    shares = np.stack([np.exp(-(x**2 + y**2) / 2 / 12**2), *waves], 1)
    spectra = np.column_stack([[5, 0, 0], rng.random((3, 7))])
    return (10 + shares @ spectra).reshape(shape[0], 6, shape[1], 6, -1).mean((1, 3))


@pytest.mark.parametrize(
    ("coarse", "fine", "crs"),
    [
        (grid(30), grid(10), UTM),
        (grid(40), grid(10), UTM),
        (grid(30), grid(10, WEST - 53.7, NORTH + 22.5), UTM),
        (grid(40, WEST - 95, NORTH + 5), grid(10), UTM),
        (grid(30), grid(3.6, WEST + 205.6, NORTH - 101.2), UTM),
        (rasterio.Affine(30, 0, WEST, 0, 30, NORTH - 780), grid(10), UTM),
        (grid(30) @ rasterio.Affine.rotation(10), grid(10), UTM),
        (grid(30), grid(10, *(v[0] for v in project(UTM, "EPSG:32632", [WEST], [NORTH]))), "EPSG:32632"),
    ],
    ids=["odd", "even", "fraction", "half", "8.33", "south-up", "turned", "other crs"],
)
@pytest.mark.parametrize("given", [False, True], ids=["blind", "box"])
def test_a_bright_point_lands_on_its_map_position(tmp_path, coarse, fine, crs, given):
    hsi = write_tif(tmp_path / "hsi.tif", ground(coarse, (26, 28)), coarse)
    msi = write_tif(tmp_path / "msi.tif", ground(fine, (110, 120), crs)[..., 1:5], fine, crs)
    psf = f"box:{round(np.hypot(coarse.a, coarse.d) / fine.a)}" if given else None
    outcome = gtfhsr.fuse_files(hsi, msi, tmp_path / "out.tif", psf=psf)
    cube, transform, out_crs = read_tif(tmp_path / "out.tif")
    spot = np.nan_to_num(cube[..., 0] - 10.5).clip(0)
    rows, cols = np.indices(spot.shape) + 0.5
    centre = transform @ (np.average(cols, weights=spot), np.average(rows, weights=spot))
    np.testing.assert_allclose(centre, POINT, rtol=0, atol=0.7)
    np.testing.assert_allclose(outcome.calibration.shift, 0, atol=0.1)
    assert out_crs == UTM
    assert any("resampled" in text for text in outcome.warnings) == (fine.a != 10 or crs != UTM or coarse.b != 0)


@pytest.mark.parametrize("suffix", [".tif", ".hdr", ".bil", ".mat", ".npy", ".npz", ".nc", ".zarr"])
def test_one_pair_gives_one_cube_in_every_format(tmp_path, suffix):
    folder = tmp_path / "données d'été 2"
    folder.mkdir()
    pair = [gtfhsr.read(path) for path in write_pair(folder)]
    for name, image in zip("ab", pair):
        gtfhsr.write(folder / f"{name}{suffix}", image)
    gtfhsr.fuse_files(folder / f"a{suffix}", folder / f"b{suffix}", folder / f"out{suffix}")
    cube = gtfhsr.read(folder / f"out{suffix}", axes="rcb" if suffix == ".npy" else None)
    np.testing.assert_allclose(cube, gtfhsr.fuse(*(image.values for image in pair)).cube, atol=1e-6)
    if suffix != ".npy":
        np.testing.assert_allclose(cube.x, pair[1].x)
        np.testing.assert_allclose(cube.wavelength, pair[0].wavelength)


def test_a_wider_msi_and_one_file_per_band_give_the_same_cube(tmp_path):
    hsi, msi = write_pair(tmp_path)
    wide = np.pad(read_tif(msi)[0], ((7, 3), (11, 20), (0, 0)), constant_values=9)
    bands = [write_tif(tmp_path / f"B{n}.tif", wide[..., n, None], grid(10, WEST - 110, NORTH + 70)) for n in range(4)]
    gtfhsr.fuse_files(hsi, msi, tmp_path / "a.tif")
    gtfhsr.fuse_files(hsi, bands, tmp_path / "b.tif")
    np.testing.assert_equal(read_tif(tmp_path / "a.tif"), read_tif(tmp_path / "b.tif"))


def test_a_calibration_carries_over_to_grids_that_lie_otherwise(tmp_path):
    cube, psf = scene(), gtfhsr.psf.gaussian(1.7)
    hsi, msi = gtfhsr.simulate(cube, psf, responses(), 4, offset=(3.5, 1.5))  # its file is two rows out
    hsi_file = write_tif(tmp_path / "hsi.tif", hsi, grid(40))
    found = gtfhsr.fuse_files(hsi_file, write_tif(tmp_path / "a.tif", msi, grid(10)), tmp_path / "x.tif").calibration
    np.testing.assert_allclose(found.shift, (2, 0), atol=0.02)
    part = write_tif(tmp_path / "b.tif", msi[5:, 10:], grid(10, WEST + 100, NORTH - 50))
    assert gtfhsr.fuse_files(hsi_file, part, tmp_path / "y.tif", calibration=found).agreement > 0.9999
    assert gtfhsr.fuse_files(hsi_file, part, tmp_path / "z.tif", psf=psf, offset="-1.5,-8.5").agreement > 0.9999


def test_files_without_georeferencing_cover_the_same_ground(tmp_path):
    cube = scene(100, 100)
    np.save(tmp_path / "hsi.npy", cube.repeat(6, 0).repeat(6, 1).reshape(24, 25, 24, 25, -1).mean((1, 3)))
    np.save(tmp_path / "msi.npy", box_pair(cube)[1])
    with pytest.warns(FusionWarning, match=r"4\.167.*resampled to 4 × 4"):
        outcome = gtfhsr.fuse_files(tmp_path / "hsi.npy", tmp_path / "msi.npy", tmp_path / "out.npy")
    assert outcome.shape == (96, 96, 40) and outcome.agreement > 0.999
    assert (
        psnr(
            cube.repeat(24, 0).reshape(96, 25, 100, -1).mean(1).repeat(24, 1).reshape(96, 96, 25, -1).mean(2),
            np.load(tmp_path / "out.npy"),
        )
        > 30
    )


@pytest.mark.parametrize("latitude", [10, 52, 78])
def test_an_hsi_in_square_degrees_keeps_the_resolution_of_the_msi(tmp_path, monkeypatch, latitude):
    (east,), (north,) = project("EPSG:4326", UTM, [15.5], [latitude])
    monkeypatch.setitem(globals(), "POINT", (east, north))
    step, cols = 40 / 111200, round(12 / np.cos(np.radians(latitude)))
    coarse, fine = grid(step, 15.5 - cols * step, latitude + 12 * step), grid(10, east - 600, north + 600)
    hsi = write_tif(tmp_path / "hsi.tif", ground(coarse, (24, 2 * cols), "EPSG:4326"), coarse, "EPSG:4326")
    gtfhsr.fuse_files(
        hsi, write_tif(tmp_path / "msi.tif", ground(fine, (120, 120))[..., 1:5], fine), tmp_path / "out.tif"
    )

    cube, transform, crs = read_tif(tmp_path / "out.tif")
    assert 111200 * max(transform.a * np.cos(np.radians(latitude)), -transform.e) < 10.7
    truth = ground(transform, cube.shape[:2], crs)
    repeated = read_tif(hsi)[0].repeat(len(cube) // 24, 0).repeat(cube.shape[1] // (2 * cols), 1)
    assert psnr(truth, cube) > psnr(truth, repeated) + 25
