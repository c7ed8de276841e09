"""The scale in a TIFF file: OME's XML, ImageJ's description, or the resolution tags."""

import json
import math
import os
import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..limits import check_count, check_images
from ..metadata import Metadata, from_entries, length, pixel_pair, unless_for_print
from ..record import decode_record

_RESOLUTION_UNITS = {2: 0.0254, 3: 1e-2, 4: 1e-3, 5: 1e-6}


def _ome_pixels(file: Any) -> list[ElementTree.Element]:
    try:
        return ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")
    except ElementTree.ParseError:
        return []


def check_claims(file: Any) -> None:
    """Checks the sizes that OME claims, since tifffile makes a list of all the images."""
    shapes = [
        [int(pixels.get(f"Size{axis}", "1")) for axis in "TZCYX"] for pixels in _ome_pixels(file)
    ]
    for shape in shapes:
        check_images(shape, np.dtype(float))
    check_count(sum(math.prod(shape[:3]) for shape in shapes))


def _from_ome(pixels: ElementTree.Element) -> Metadata:
    def stated(element: ElementTree.Element, name: str) -> float | None:
        # OME's default unit for sizes, and the one that writers mean for positions too.
        return length(element.get(name), element.get(f"{name}Unit", "um"))

    positions: dict[int, float] = {}
    for plane in pixels.findall("{*}Plane"):
        if (position := stated(plane, "PositionZ")) is not None:
            positions.setdefault(int(plane.get("TheZ", "0")), position)
    return Metadata(
        pixel_pair(stated(pixels, "PhysicalSizeY"), stated(pixels, "PhysicalSizeX")),
        tuple(positions[plane] for plane in sorted(positions)) or None,
        stated(pixels, "PhysicalSizeZ") or None,
    )


def _pitch(page: Any, axis: str) -> float | None:
    """The length of a pixel in the file's unit."""
    pixels, units = page.tags.valueof(f"{axis}Resolution", (0, 0))
    return units / pixels if pixels and units else None


def _from_imagej(entries: dict[str, Any], page: Any) -> Metadata:
    def unit(name: str) -> str:
        text = str(entries.get(name, entries.get("unit", "")))
        return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), text)

    pixel_size = pixel_pair(
        length(_pitch(page, "Y"), unit("yunit")), length(_pitch(page, "X"), unit("unit"))
    )
    if unit("unit") == "cm":  # ImageJ copies print resolutions from the files it opens.
        pixel_size = unless_for_print(pixel_size)
    step = length(entries.get("spacing"), unit("zunit")) or None
    z = None
    if step and entries.get("zorigin") and (slices := int(entries.get("slices", 1))) <= 10_000:
        z = tuple((plane - float(entries["zorigin"])) * step for plane in range(slices))
    record = decode_record(entries.get("Info"))
    return Metadata(pixel_size, z, step, z is not None, value_unit=str(record.get("unit", "")))


def _from_tags(page: Any) -> tuple[float, float] | None:
    unit = _RESOLUTION_UNITS.get(int(page.resolutionunit), 0.0)
    height, width = (length((_pitch(page, axis) or 0) * unit, "m") for axis in "YX")
    return unless_for_print(pixel_pair(height, width))


def read_metadata(file: Any, series: Any) -> Metadata:
    """What the file says of the pixel size and of z."""
    page, metadata = series.keyframe, Metadata()
    if images := _ome_pixels(file):
        metadata = _from_ome(images[min(file.series.index(series), len(images) - 1)])
    elif file.is_imagej:
        metadata = _from_imagej(file.imagej_metadata or {}, page)
    elif (page.shaped_description or "").startswith("{"):
        metadata = from_entries(json.loads(page.shaped_description))
    if series.is_multifile:
        paths = {part.parent.filehandle.path for part in series if part is not None}
        metadata = replace(metadata, files=frozenset(map(os.path.realpath, paths)))
    return replace(metadata, pixel_size=metadata.pixel_size or _from_tags(page))
