"""Bounds, bands, masks, what files lack, and the quality file."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter, map_coordinates

import gtfhsr
from gtfhsr import FusionWarning, InputError
from gtfhsr.io.flags import Flag
from gtfhsr.pipeline import subset
from gtfhsr.pipeline.align.opening import open_scene
from gtfhsr.pipeline.align.views import read
from gtfhsr.pipeline.job import Job
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.run import budget

import stand_ins
from files import NORTH, UTM, WEST, grid, read_tif, write_pair, write_tif
from synthetic import box_pair, psnr, scene, wavelengths

LARGE, SMALL = scene(272, 240, 12), scene(64, 48)
QUICK = {"psf": "box:4", "corrections": False}


def bounds_of(top, bottom, left, right):
    return WEST + 10 * left, NORTH - 10 * bottom, WEST + 10 * right, NORTH - 10 * top


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full")
    files = write_pair(folder, LARGE)
    gtfhsr.fuse_files(*files, folder / "full.tif", **QUICK)
    return files, read_tif(folder / "full.tif")[0]


@pytest.mark.parametrize(
    ("window", "side"), [((101, 130, 90, 141), 512), ((0, 9, 229, 240), 512), ((70, 215, 33, 60), 128)]
)
def test_bounds_give_the_full_runs_pixels(full, tmp_path, monkeypatch, window, side):
    monkeypatch.setattr(subset, "LEAST_CONTEXT", 40)
    monkeypatch.setattr(budget, "preferred_side", lambda scene: side)
    outcome = gtfhsr.fuse_files(*full[0], tmp_path / "part.tif", bounds=bounds_of(*window), **QUICK)
    part, transform, _ = read_tif(tmp_path / "part.tif")
    place = np.s_[window[0] : window[1], window[2] : window[3]]
    assert part.shape == outcome.shape == LARGE[place].shape
    assert transform == grid(10, WEST + 10 * window[2], NORTH - 10 * window[0])
    assert psnr(LARGE[place], part) > psnr(LARGE[place], full[1][place]) - 1


@pytest.mark.parametrize("msi_grid", [grid(10, WEST + 20, NORTH - 10), grid(9.1)], ids=["shifted", "resampled"])
@pytest.mark.filterwarnings("ignore:.*resampled")
def test_the_context_is_a_part_of_both_images(tmp_path, monkeypatch, msi_grid):
    monkeypatch.setattr(subset, "LEAST_CONTEXT", 8)
    monkeypatch.setattr(subset, "MARGIN", 2)
    hsi, msi = write_pair(tmp_path, LARGE)
    whole = open_scene(hsi, write_tif(msi, box_pair(LARGE)[1], msi_grid), Options())
    images, rng = (read(whole.hsi), read(whole.msi)), np.random.default_rng(0)
    for top, left, height, width in rng.integers((-9, -9, 12, 12), (230, 200, 90, 90), (8, 4)):
        part, wanted = subset.choose(whole, Options(bounds=bounds_of(top, top + height, left, left + width)))
        col, row = np.round(np.subtract(part.msi.grid.transform, whole.msi.grid.transform)[[2, 5]] / [10, -10]).astype(
            int
        )
        assert part.shape[0] < whole.shape[0] and wanted.rows.stop <= part.shape[0] and part.offset == whole.offset
        assert_allclose(read(part.msi), images[1][row:, col:][: part.shape[0], : part.shape[1]], atol=1e-5)
        assert_array_equal(read(part.hsi), images[0][row // 4 :, col // 4 :][: part.hsi.shape[0], : part.hsi.shape[1]])
        assert abs(np.multiply(part.hsi.shape[:2], 4) - part.shape[:2]).max() < 8


@pytest.mark.parametrize(("bands", "chosen"), [("12,1-3", [11, 0, 1, 2]), ("0.5-0.65um", [2, 3, 4]), ([7], [6])])
def test_bands_are_those_of_the_full_run(full, tmp_path, bands, chosen):
    gtfhsr.fuse_files(*full[0], tmp_path / "part.tif", bands=bands, **QUICK)
    part = gtfhsr.read(tmp_path / "part.tif")
    assert_allclose(part, full[1][..., chosen], atol=1e-6)
    assert_allclose(part.wavelength, wavelengths(12)[chosen])
    assert_array_equal(gtfhsr.read(full[0][0], bands=bands), read_tif(full[0][0])[0][..., chosen])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--bounds 13 52 14 53", "which is 380000 5819360 380480 5820000"),
        ("--bounds 2 1 -1e5 4", "LEFT less than RIGHT"),
        ("--bands 41", "count from 1 to 40"),
        ("--msi-bands 500nm", "gives no wavelengths"),
        ("--msi-wavelengths 450,550", "has 4 bands"),
        ("--msi-wavelengths 1,2,3,4", "all in nm"),
        ("--hsi-mask far.tif", "does not overlap"),
        ("--msi-mask wide.npy", "same ground"),
        ("--quality out.tif", "own name"),
        ("--quality far.tif", "exists"),
        ("--quality msi.tif --overwrite", "change the input"),
        ("--quality q.png", "GeoTIFF"),
        ("--uncertainty --method guided", "--quality"),
        ("--uncertainty --method paper --quality q.tif", "no uncertainty"),
    ],
)
def test_a_bad_choice_is_refused_before_any_work(command, tmp_path, flags, words):
    write_pair(tmp_path)
    write_tif(tmp_path / "far.tif", np.ones((4, 4, 1)), grid(10, 0, 0))
    np.save(tmp_path / "wide.npy", np.ones((10, 40), bool))
    before = sorted(tmp_path.iterdir())
    status, _, said = command("fuse", "hsi.tif", "msi.tif", "-o", "out.tif", *flags.split())
    assert status == 2 and words in said
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize("kind", ["own", "fine", "coarse", "part", "degrees", "bare", "bare and fine"])
def test_a_mask_on_any_grid_leaves_out_the_same_ground(tmp_path, kind):
    files, path = write_pair(tmp_path), tmp_path / "mask.tif"
    expected = np.zeros((16, 12), bool)
    expected[4:8, 2:8] = True
    if kind == "own":
        write_tif(path, np.where(expected, -1, np.nan)[..., None], grid(40))
    elif kind == "fine":  # one fine pixel is enough
        write_tif(path, np.kron(expected, np.eye(4)[[1]].T * np.eye(4)[3])[..., None], grid(10))
    elif kind == "coarse":
        write_tif(path, expected[::2, ::2, None], grid(80))
    elif kind == "part":
        write_tif(path, np.ones((2, 3, 1)), grid(80, WEST + 80, NORTH - 160))
    elif kind == "degrees":
        from rasterio.warp import transform

        (west,), (north,) = transform(UTM, "EPSG:4326", [WEST - 50], [NORTH + 50])
        degrees = grid(1e-4, west, north)
        points = np.reshape(np.meshgrid(west + 1e-4 * np.arange(0.5, 90), north - 1e-4 * np.arange(0.5, 70)), (2, -1))
        x, y = np.reshape(transform("EPSG:4326", UTM, *points), (2, 70, 90, 1))
        write_tif(path, (abs(x - WEST - 200) < 110) & (abs(NORTH - y - 240) < 70), degrees, "EPSG:4326")
    else:
        np.save(path := tmp_path / "mask.npy", expected if kind == "bare" else expected.repeat(4, 0).repeat(4, 1))
    hsi = open_scene(*files, Options(hsi_mask=path)).hsi
    assert_array_equal(np.isnan(read(hsi)).all(2), expected)
    assert_array_equal(np.isnan(read(hsi, slice(5, 11), slice(3, 10))).any(2), expected[5:11, 3:10])


def test_nodata_is_a_stored_value_and_wavelengths_choose_bands(tmp_path):
    hsi, msi = box_pair(SMALL)
    stored = np.round(1000 * msi).astype("i2")
    hsi[2, 3], stored[5, 6] = -3.4e28, 7
    np.save(tmp_path / "h.npy", hsi)
    with rasterio.open(tmp_path / "m.tif", "w", "GTiff", 48, 64, 4, UTM, grid(10), "int16") as file:
        file.write(stored.transpose(2, 0, 1))
        file.scales = [0.001] * 4
    options = Options(
        hsi_nodata=-3.4e28,
        msi_nodata=7,
        hsi_wavelengths=wavelengths() / 1000,
        msi_wavelengths="475,625,775,925",
        msi_bands="600-800nm",
    )
    with pytest.warns(FusionWarning, match="same ground"):
        opened = open_scene(tmp_path / "h.npy", tmp_path / "m.tif", options)
    assert np.argwhere(np.isnan(read(opened.hsi)).any(2)).tolist() == [[2, 3]]
    assert_allclose(read(opened.msi), np.where(stored == 7, np.nan, stored / 1000)[..., 1:3], 1e-6)
    assert_allclose(opened.hsi.source.bands.wavelengths, wavelengths())


def test_each_choice_changes_the_fingerprint(tmp_path):
    files, mask = write_pair(tmp_path), write_tif(tmp_path / "mask.tif", np.eye(4)[..., None], grid(10))
    choices = [{}, {"product_masks": False}, {"quality": "q.tif"}, {"hsi_mask": mask}, {"msi_mask": mask}]
    choices += [{name: value} for name in ("bands", "msi_bands", "hsi_nodata", "msi_nodata") for value in (1, 2)]
    choices += [{"bounds": bounds_of(n, n + 9, 0, 9)} for n in (0, 1)]
    choices += [{"msi_wavelengths": [400, 500, 600, last]} for last in (700, 800)]
    assert len({Job(*files, "out.tif", Options(**choice)).fingerprint for choice in choices}) == len(choices)


def test_the_quality_file_gives_each_cause_in_its_place_and_survives_a_stop(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "preferred_side", lambda scene: 128)
    hsi, msi = box_pair(LARGE[:160, :144])
    expected, cloud = np.zeros((160, 144), int), np.zeros((40, 36), bool)
    cloud[30:34, 4:8], expected[120:136, 16:32] = True, Flag.HSI_GAP | Flag.CLOUD_OR_CHANGE
    hsi[3:5, 30:34], expected[12:20, 120:136] = np.nan, Flag.HSI_GAP
    msi[60:70, 125:131], expected[60:70, 125:131] = np.nan, Flag.NO_MSI_DETAIL
    expected[90:96, 50:59] = Flag.NO_MSI_DETAIL | Flag.USER_MASK
    product = stand_ins.enmap(tmp_path, np.nan_to_num(hsi), wavelengths(12).round(), cloud)
    files = product, write_tif(tmp_path / "m.tif", msi, grid(7.5))
    mask = write_tif(tmp_path / "mask.tif", np.ones((2, 3, 1)), grid(22.5, WEST + 375, NORTH - 675))
    options = {"msi_mask": mask, "quality": tmp_path / "q.tif", "uncertainty": True, "method": "guided", **QUICK}

    def stop(done, _):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gtfhsr.fuse_files(*files, tmp_path / "out.tif", progress=stop, **options)
    assert not (tmp_path / "q.tif").exists()
    assert gtfhsr.fuse_files(*files, tmp_path / "out.tif", **options).resumed == 2
    assert not list(tmp_path.glob(".*"))
    with rasterio.open(tmp_path / "q.tif") as file:
        assert file.descriptions == ("flags", "displacement_rows", "displacement_cols", "uncertainty")
        assert file.transform == grid(7.5)
        flags, *displacement, uncertainty = file.read()
    assert_array_equal(flags, expected)
    assert np.abs(displacement).max() < 0.1
    assert uncertainty[60:70, 125:131].mean() > np.median(uncertainty) > 0


def test_workers_write_the_same_quality_and_the_displacement_is_the_shift(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "preferred_side", lambda scene: 128)
    hsi, msi = box_pair(LARGE[4:148, :64])[0], box_pair(LARGE[:144, 2:66])[1]
    files = write_tif(tmp_path / "h.tif", hsi, grid(40)), write_tif(tmp_path / "m.tif", msi, grid(10))
    gtfhsr.fuse_files(*files, tmp_path / "a.tif", quality=tmp_path / "qa.tif")
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        gtfhsr.fuse_files(*files, tmp_path / "b.zarr", quality=tmp_path / "qb.tif", scheduler=cluster)
    quality = read_tif(tmp_path / "qa.tif")[0]
    assert_array_equal(read_tif(tmp_path / "qb.tif")[0], quality)
    assert_allclose(quality[..., 1:].mean((0, 1)), (4, -2), atol=0.2)
    assert (quality[0, :, 0] == Flag.HSI_GAP).all() and not quality[4:, :60, 0].any()


def test_a_turned_swath_takes_bounds_and_masks(tmp_path, monkeypatch):
    monkeypatch.setattr(subset, "LEAST_CONTEXT", 20)
    monkeypatch.setattr(subset, "MARGIN", 6)
    down, across = 3 * (np.indices((56, 56)) - 27.5)
    rows, cols = 130 + 0.8 * down + 0.6 * across, 120 + 0.8 * across - 0.6 * down
    blurred = gaussian_filter(LARGE, (1.2, 1.2, 0))
    hsi = np.dstack([map_coordinates(band, [rows - 0.5, cols - 0.5]) for band in blurred.transpose(2, 0, 1)])
    ground = WEST + 10 * cols, NORTH - 10 * rows
    swath = stand_ins.emit(tmp_path, hsi, wavelengths(12), np.zeros((56, 56), bool), ground)
    files = swath, write_tif(tmp_path / "m.tif", box_pair(LARGE)[1], grid(10))
    mask = write_tif(tmp_path / "mask.tif", np.ones((10, 10, 1)), grid(10, WEST + 1400, NORTH - 1200))
    options = {"hsi_mask": mask, "corrections": False}
    gtfhsr.fuse_files(*files, tmp_path / "full.tif", **options)
    bounds = bounds_of(100, 150, 120, 160)
    gtfhsr.fuse_files(*files, tmp_path / "out.tif", bounds=bounds, quality=tmp_path / "q.tif", **options)
    masked = read_tif(tmp_path / "q.tif")[0][..., 0] == Flag.HSI_GAP | Flag.USER_MASK
    assert masked[21:29, 21:29].all() and masked.sum() == masked[16:34, 16:34].sum()
    truth = LARGE[100:150, 120:160]
    part, whole = gtfhsr.read(tmp_path / "out.tif"), gtfhsr.read(tmp_path / "full.tif")
    assert psnr(truth, part.values) > psnr(truth, whole.sel(x=part.x, y=part.y).values) - 1


@pytest.mark.filterwarnings("ignore:.*resampled")
def test_a_mask_keeps_its_cause_where_the_msi_is_resampled(tmp_path):
    hsi, msi = write_pair(tmp_path)
    write_tif(msi, box_pair(SMALL)[1].repeat(9, 0).repeat(9, 1)[4::8, 4::8], grid(80 / 9))
    mask = write_tif(tmp_path / "mask.tif", np.ones((1, 1, 1)), grid(80, WEST + 160, NORTH - 240))
    gtfhsr.fuse_files(hsi, msi, tmp_path / "out.npy", msi_mask=mask, quality=tmp_path / "q.tif", **QUICK)
    quality, transform, _ = read_tif(tmp_path / "q.tif")
    rows, cols = np.nonzero(quality[..., 0] == Flag.NO_MSI_DETAIL | Flag.USER_MASK)
    assert_allclose(
        np.multiply([rows.min(), rows.max() + 1, cols.min(), cols.max() + 1], transform.a), [240, 320, 160, 240]
    )


def test_options_that_are_no_such_thing_are_named():
    for name, value in {"bounds": (1, 2, 3), "hsi_mask": np.ones(3), "msi_nodata": "none", "bands": 1.5}.items():
        with pytest.raises(InputError, match=name):
            Options(**{name: value})
