"""XML, and the numbers in metadata."""

import math
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from gtfhsr.errors import InputError
from gtfhsr.io.location.crs import wkt_of
from gtfhsr.io.products.common.files import File


def read_xml(file: File) -> Element:
    """The tree, with tags and attributes' names in lower case and without their namespaces."""

    def plain(name: str) -> str:
        return name.rpartition(":")[2].lower()

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{file.label} declares XML entities, as no product does. Download it again.")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = lambda tag, attrs: builder.start(plain(tag), {plain(k): v for k, v in attrs.items()})
    parser.EndElementHandler = lambda tag: builder.end(plain(tag))
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(file.text().strip(), True)
    except expat.ExpatError as error:
        raise InputError(f"{file.label} is not valid XML ({error}). Download it again.") from error
    return builder.close()


def number(file: File, key: str, value: Any) -> float:
    """The value of a field that a product cannot do without."""
    if value is None:
        raise InputError(f"{file.label} does not give {key}. Download the product again.")
    try:
        if math.isfinite(parsed := float(value)):
            return parsed
    except (TypeError, ValueError):
        pass
    raise InputError(f"{file.label} gives {key} as {str(value)[:40]!r}. It needs a number with a decimal point.")


def positive(file: File, key: str, value: Any) -> float:
    if (parsed := number(file, key, value)) <= 0:
        raise InputError(f"{file.label} gives {key} as {parsed:g}. It needs a positive number.")
    return parsed


def number_in(file: File, element: Element, tag: str) -> float:
    return number(file, tag, element.findtext(f".//{tag.lower()}"))


def epsg_crs(file: File, key: str, code: Any) -> str:
    code = code.upper().removeprefix("EPSG:") if isinstance(code, str) else code
    crs = wkt_of(f"EPSG:{number(file, key, code):.0f}")
    if crs is None:
        raise InputError(f"{file.label}: its {key}, {code}, is no known CRS (or rasterio is missing). Check the file.")
    return crs
