import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gtfhsr.errors import InputError
from gtfhsr.io.read.reading import open_raster

CENTRES = (443, 560, 865, 1610, 2202)


@pytest.mark.parametrize("dims", [("y", "x"), ("x", "y"), ("time", "y", "x")])
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_variable_for_each_band(tmp_path, cube, dims, form):
    cube[2, 3, 1] = np.nan
    planes = {
        f"rhos_{centre}": (("y", "x"), cube[..., n], {"wavelength": centre + 0.25}) for n, centre in enumerate(CENTRES)
    }
    planes |= dict.fromkeys(("l2_flags", "sza", "aot_550"), (("y", "x"), cube[..., 0]))
    data = xr.Dataset(planes, {"x": 1015 + 30.0 * np.arange(9), "y": 4985 - 30.0 * np.arange(6)})
    data = (data.expand_dims("time") if "time" in dims else data).transpose(*dims)
    packing = {f"rhos_{c}": {"dtype": "i2", "scale_factor": 1 / n, "_FillValue": -n} for n, c in enumerate(CENTRES, 1)}
    data.to_netcdf(path := tmp_path / "a.nc", format=form, encoding=packing)

    for source, bands in (path, range(5)), (f"{path}:rhos_*", range(5)), (f"{path}:rhos_865,rhos_4*", [2, 0]):
        raster = pickle.loads(pickle.dumps(open_raster(source)))
        assert_allclose(raster.read(slice(1, 5), slice(2, 9)), cube[1:5, 2:, bands], rtol=1e-6)
        assert raster.bands.wavelengths == tuple(CENTRES[band] + 0.25 for band in bands)
        assert raster.grid.transform == (30, 0, 1000, 0, -30, 5000)
    assert open_raster(f"{path}:rhos_443").shape == (6, 9, 1)


def test_two_sets_of_planes_are_named(tmp_path, cube):
    planes = {f"{kind}_{c}": (("y", "x"), cube[..., n]) for kind in ("rhos", "rhot") for n, c in enumerate(CENTRES)}
    xr.Dataset(planes).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"rhos_\* \(5 bands\), rhot_\* \(5 bands\)"):
        open_raster(tmp_path / "a.nc")
    assert open_raster(f"{tmp_path}/a.nc:rhot_*").bands.wavelengths == CENTRES
