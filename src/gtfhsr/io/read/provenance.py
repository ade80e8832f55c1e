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
from gtfhsr.io.references import is_vrt
from gtfhsr.io.storage.variables import as_text
from gtfhsr.io.text import read_text
from gtfhsr.runtime.extras import require

_PREFIX = "gtfhsr_"
_RATIO = re.compile(r'"ratio": \[([1-9]\d{0,5}), ([1-9]\d{0,5})\]')


def tags_of(image: Raster) -> dict[str, str]:
    """Read the tags that gtfhsr gave an image. Empty for another program's."""
    files = image.files[:1] if image.files and is_vrt(image.files[0]) else image.files[:2]
    with wrap_read_errors(image.name):
        return {key: text for path in files for key, text in _tags_in(path).items() if key.startswith(_PREFIX)}


def recorded_ratio(cube: Raster) -> float | None:
    """The ratio at which the cube was fused, as the geometric mean of both axes'. None if its file does not say."""
    found = _RATIO.search(tags_of(cube).get("gtfhsr_settings", ""))
    return math.sqrt(int(found[1]) * int(found[2])) if found else None


def _tags_in(path: Path) -> dict[str, str]:
    suffix = path.suffix.lower()
    if path.is_dir():
        attributes = json.loads(read_text(path / ".zattrs")[0]) if (path / ".zattrs").is_file() else {}
        return {key: str(value) for key, value in attributes.items()}
    if suffix == ".hdr":  # a header holds JSON with parentheses for its braces
        fields = envi_header.read_fields(path).items()
        return {key.replace(" ", "_"): re.sub(r'^\((".*)\)$', r"{\1}", text) for key, text in fields}
    if is_tiff(path) or is_vrt(path):
        with open_dataset(path) as dataset:
            return dict(dataset.tags())
    if suffix == ".nc" and (h5py := require("h5py", "io")).is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            return {key: as_text(file.attrs[key]) for key in file.attrs if key.startswith(_PREFIX)}
    variables = container_variables(path) if suffix in (".mat", ".npz") else None
    ours = [variable for variable in variables or () if variable.name.startswith(_PREFIX)]
    return {variable.name: "".join(variable.texts()) for variable in ours}
