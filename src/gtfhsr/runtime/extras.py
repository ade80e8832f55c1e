"""Optional packages, imported when first needed, and how to install those that are missing."""

import importlib
import json
import shlex
import sys
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from gtfhsr.errors import MissingExtraError

_PIP_ONLY = {"demo": '"tensorly>=0.9"'}  # conda-forge's is too old
_CONDA_PACKAGES = {
    "io": 'rasterio "libgdal-jp2openjpeg>=3.10.2" "sqlite>=3.46" h5py h5netcdf xarray zarr pyproj pyogrio shapely',
    "plot": "matplotlib-base",
    "cluster": "dask-core distributed cryptography",
    "networks": "pytorch-cpu",
}


def require(module: str, extra: str) -> Any:
    """Import `module`, or say how to install the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the package {module.partition('.')[0]}, which cannot be imported ({error}). "
            + install_advice(extra)
        ) from error


def install_advice(extra: str) -> str:
    """Give the sentence that tells how to add an extra, in the way that this installation was made."""
    if is_from_conda("numba") and extra in _CONDA_PACKAGES:
        return f"Run: conda install -c conda-forge {_CONDA_PACKAGES[extra]}"
    if is_from_conda("numba") and extra in _PIP_ONLY:
        return f"Run: python -m pip install --no-deps {_PIP_ONLY[extra]}"
    origin = _origin()
    url = origin.get("url", "")
    if "vcs_info" in origin:
        source = f"gtfhsr[{extra}] @ {origin['vcs_info']['vcs']}+{url}@{origin['vcs_info']['commit_id']}"
        return f"Run: pip install {shlex.quote(source)}"
    if "archive_info" in origin and url.startswith("file:"):
        return f"Run: pip install {shlex.quote(f'{unquote(urlsplit(url).path)}[{extra}]')}"
    return f'In your clone of gtfhsr, run: pip install ".[{extra}]"'


def driver_advice(plugin: str) -> str:
    """Give the sentence that tells how to add a GDAL driver, which conda-forge keeps in a package of its own."""
    if is_from_conda("rasterio"):
        return f'Run: conda install -c conda-forge "libgdal-{plugin}>=3.10.2"'
    return "rasterio's own wheel has it. Run: pip install --force-reinstall --only-binary rasterio rasterio"


def is_from_conda(package: str) -> bool:
    """Tell whether conda, mamba or pixi put this package into the running environment."""
    return any(Path(sys.prefix, "conda-meta").glob(f"{package}-[0-9]*.json"))


def _origin() -> dict[str, Any]:
    """Read what pip recorded of where gtfhsr came from (PEP 610)."""
    import importlib.metadata

    try:
        return dict(json.loads(importlib.metadata.distribution("gtfhsr").read_text("direct_url.json") or "{}"))
    except (importlib.metadata.PackageNotFoundError, ValueError):
        return {}
