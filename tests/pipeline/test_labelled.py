import dask
import numpy as np
import pytest
import rioxarray
import xarray as xr

import gtfhsr
from gtfhsr.pipeline import memory

from files import UTM, write_pair
from synthetic import box_pair, psnr, scene, wavelengths


def test_rioxarrays_arrays_come_back_with_their_coordinates(tmp_path):
    hsi, msi = (rioxarray.open_rasterio(path).load() for path in write_pair(tmp_path))
    result = gtfhsr.fuse(hsi.assign_coords(wavelength=("band", wavelengths())), msi)
    cube = result.cube
    assert cube.dims == ("band", "y", "x")
    assert (cube.rio.crs, cube.rio.transform()) == (UTM, msi.rio.transform())
    np.testing.assert_array_equal(cube.wavelength, wavelengths())
    plain = gtfhsr.fuse(*(image.values.transpose(1, 2, 0) for image in (hsi, msi)))
    np.testing.assert_allclose(cube.transpose("y", "x", "band"), plain.cube, atol=1e-6)
    np.testing.assert_allclose(gtfhsr.calibrate(hsi, msi).psf, plain.psf)


def test_bands_last_with_other_names_and_a_narrower_msi():
    hsi, msi = box_pair(scene())
    hsi = xr.DataArray(
        hsi,
        {"lat": 50 - (np.arange(24) + 0.5) * 4e-4, "lon": 8 + (np.arange(24) + 0.5) * 4e-4, "wl": wavelengths()},
        ("lat", "lon", "wl"),
        attrs={"units": "1"},
    )
    msi = xr.DataArray(
        msi, {"lat": 50 - (np.arange(96) + 0.5) * 1e-4, "lon": 8 + (np.arange(96) + 0.5) * 1e-4}, ("lat", "lon", "band")
    )[5:80, 10:]
    result = gtfhsr.fuse(hsi, msi, settings=gtfhsr.GuidedSettings(uncertainty=True))
    assert (result.cube.dims, result.uncertainty.dims, result.cube.units) == (("lat", "lon", "wl"), ("lat", "lon"), "1")
    np.testing.assert_array_equal(result.cube.lat, msi.lat)
    assert psnr(scene()[5:80, 10:], result.cube.values) > 34


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_dask_inputs_give_a_lazy_cube(tmp_path, monkeypatch, boundary):
    for module in memory, gtfhsr.pipeline.run.budget:
        monkeypatch.setattr(module, "preferred_side", lambda scene: 128)
    files = write_pair(tmp_path, scene(384, 272, 12))
    solved, solve = [], memory.Tiling.solve
    monkeypatch.setattr(
        memory.Tiling, "solve", lambda self, index, *rest: solved.append(index) or solve(self, index, *rest)
    )
    cube = gtfhsr.fuse(*(gtfhsr.read(path).chunk(x=50, y=50) for path in files), boundary=boundary).cube
    assert dask.is_dask_collection(cube) and not solved
    cube[:10, :10].compute()
    assert solved == [0]
    gtfhsr.fuse_files(*files, tmp_path / "out.tif", boundary=boundary)
    np.testing.assert_array_equal(cube, gtfhsr.read(tmp_path / "out.tif"))


def test_a_dataset_is_refused_with_its_arrays_named():
    with pytest.raises(gtfhsr.InputError, match=r"\(red\)"):
        gtfhsr.fuse(xr.Dataset({"red": (("y", "x"), np.ones((4, 4)))}), np.ones((8, 8)))
