"""What an output of gtfhsr records of how it was made."""

import json
import math
import re
from pathlib import Path

from gtfhsr.io.checks import wrap_read_errors
from gtfhsr.io.formats import envi_header
from gtfhsr.io.gdal import open_dataset
from gtfhsr.io.raster import Raster
from gtfhsr.io.read.sources import container_variables, is_tiff
from gtfhsr.io.storage.variables import as_text
from gtfhsr.io.text import read_text
from gtfhsr.runtime.extras import require

_KEY = "gtfhsr_settings"
# The settings are JSON, but an ENVI header holds them without their braces.
_RATIO = re.compile(r'"ratio": \[([1-9]\d{0,5}), ([1-9]\d{0,5})\]')


def recorded_ratio(cube: Raster) -> float | None:
    """The ratio at which the cube was fused, as the geometric mean of both axes'. None if its file does not say."""
    with wrap_read_errors(cube.name):
        found = _RATIO.search(" ".join(_settings_in(path) for path in cube.files[:2]))
    return math.sqrt(int(found[1]) * int(found[2])) if found else None


def _settings_in(path: Path) -> str:
    suffix = path.suffix.lower()
    if path.is_dir():
        attributes = path / ".zattrs"
        return str(json.loads(read_text(attributes)[0]).get(_KEY, "")) if attributes.is_file() else ""
    if suffix == ".hdr":
        return " ".join(text for key, text in envi_header.read_fields(path).items() if key.replace(" ", "_") == _KEY)
    if is_tiff(path):
        with open_dataset(path) as dataset:
            return str(dataset.tags().get(_KEY, ""))
    if suffix == ".nc" and (h5py := require("h5py", "io")).is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            return as_text(file.attrs.get(_KEY, ""))
    variables = container_variables(path) if suffix in (".mat", ".npz") else None
    return " ".join("".join(variable.texts()) for variable in variables or () if variable.name == _KEY)
