"""GDAL's .aux.xml, which tells it by control points or RPCs where an image lies, if the format itself cannot."""

from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from gtfhsr.io.location.mesh import ControlPoints, control_points_of, lattice, mesh_of
from gtfhsr.io.storage.layout import Layout


def write_sidecar(beside: Path, layout: Layout, parts: Iterable[tuple[str, str]] = ()) -> None:
    """`parts` are the kind and the name of each image that GDAL finds within a container."""
    root, location = Element("PAMDataset"), location_elements(layout)
    for dataset in [root, *(SubElement(SubElement(root, kind, name=name), "PAMDataset") for kind, name in parts)]:
        dataset.extend(location)
    if location:
        ElementTree(root).write(f"{beside}.aux.xml", "utf-8")


def location_elements(layout: Layout) -> list[Element]:
    grid, found = layout.grid, Element("PAMDataset")
    if points := _corners(layout) if grid.transform else control_points_of(grid, layout.shape):
        listed = SubElement(found, "GCPList", Projection=grid.crs or "")
        for number, (row, col, x, y) in enumerate(points, 1):
            SubElement(listed, "GCP", Id=str(number), Line=str(row), Pixel=str(col), X=str(x), Y=str(y))
    if grid.rpcs:
        listed = SubElement(found, "Metadata", domain="RPC")
        for key, value in grid.rpcs:
            SubElement(listed, "MDI", key=key).text = value
    return list(found)


def _corners(layout: Layout) -> ControlPoints:
    pixels = lattice(*(np.array([0, size]) for size in layout.shape[:2]))
    return tuple(zip(*pixels[::-1].tolist(), *mesh_of(layout.grid, layout.shape).ground(pixels).tolist()))
