import select
import socket
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio

from gtfhsr.io.raster import Grid


@pytest.fixture
def cube():
    """Small whole numbers, which every stored type holds exactly."""
    return np.random.default_rng(0).integers(1, 120, (6, 9, 5)).astype(np.float32)


@pytest.fixture(scope="session")
def grid():
    return Grid((30.0, 0.0, 366015.0, 0.0, -30.0, 5809965.0), rasterio.CRS.from_epsg(32633).to_wkt())


@pytest.fixture
def save_tiff(tmp_path, grid):
    def save(name, image, transform=grid.transform, edit=None, **options):
        rows, cols, bands = image.shape
        options = {"driver": "GTiff", "crs": grid.crs if transform else None, **options}
        affine = rasterio.Affine(*transform) if transform else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            size = {"height": rows, "width": cols, "count": bands, "dtype": image.dtype}
            with rasterio.open(tmp_path / name, "w", transform=affine, **size, **options) as dataset:
                dataset.write(image.transpose(2, 0, 1))
                if edit:
                    edit(dataset)
        return tmp_path / name

    return save


@pytest.fixture
def server(monkeypatch):
    """An address of our own on this machine, and whether anything has connected to it."""
    for key, value in {"no_proxy": "127.0.0.1", "GDAL_HTTP_TIMEOUT": "1"}.items():
        monkeypatch.setenv(key, value)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        yield SimpleNamespace(url=url, was_called=lambda: bool(select.select([listener], [], [], 0)[0]))
