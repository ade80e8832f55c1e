"""DESIS L2A and L1C."""

from gtfhsr.io.products.common import dlr
from gtfhsr.io.products.common.files import File
from gtfhsr.io.products.common.masks import by_plane, open_layers
from gtfhsr.io.products.common.product import Part, Product
from gtfhsr.io.raster import CLOUD, SHADOW

_QUALITY_PLANES = {SHADOW: [0], CLOUD: [5, 6]}  # cloud over land, and over water


def main_file(file: File) -> File | None:
    return dlr.find_metadata(file, "DESIS")


def open_product(metadata: File, named: File | None) -> Product:
    root, name = dlr.read_metadata(metadata, "DESIS")
    cube = dlr.read_cube(metadata, named, root, "band", "wavelengthWidthOfBand")
    masks = [by_plane(layer, _QUALITY_PLANES) for layer in open_layers(dlr.layer(metadata, "QL_QUALITY-2"))]
    return Product(name, [Part.of(cube)], masks, [metadata])
