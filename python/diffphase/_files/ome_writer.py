"""OME-TIFF: an Image for each field of view, with its well, its stage position and its times."""

import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .._quantities import in_unit
from .output import Output, field_name
from .record import RECORD_ANNOTATION, package_version

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_CLASSIC_MAX_BYTES = 2**32 - 2**25
_PAGE_HEADER_BYTES = 256
_NOT_IN_XML = r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]"


def _add(parent: ElementTree.Element, tag: str, **attributes: Any) -> ElementTree.Element:
    """A new child, with those of the attributes that are known."""
    known = {name: value for name, value in attributes.items() if value not in (None, "")}
    texts = {name: re.sub(_NOT_IN_XML, "?", str(value)) for name, value in known.items()}
    return ElementTree.SubElement(parent, tag, texts)


def _micrometres(name: str, letters: str, lengths: Any) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    for letter, metres in zip(letters, lengths or (), strict=False):
        if metres is not None:
            attributes |= {f"{name}{letter}": in_unit(metres, "um"), f"{name}{letter}Unit": "µm"}
    return attributes


def _add_plate(root: ElementTree.Element, output: Output) -> None:
    plate, wells = output.course.plate, dict[tuple[int, ...], list[int]]()
    for number, position in enumerate(output.fields):
        if position.well:
            wells.setdefault(tuple(position.well), []).append(number)
    if not (plate and wells):
        return
    rows, columns = (
        "letter" if names[0].isalpha() else "number" for names in (plate.rows, plate.columns)
    )
    sizes = {"Rows": len(plate.rows), "Columns": len(plate.columns)}
    naming = {"RowNamingConvention": rows, "ColumnNamingConvention": columns}
    element = _add(root, "Plate", ID="Plate:0", Name=plate.name, **sizes, **naming)
    for (row, column), numbers in wells.items():
        well = _add(element, "Well", ID=f"Well:{row}:{column}", Row=row, Column=column)
        for number in numbers:
            place = _micrometres("Position", "YX", output.fields[number].stage[1:])
            sample = _add(well, "WellSample", ID=f"WellSample:{number}", Index=number, **place)
            _add(sample, "ImageRef", ID=f"Image:{number}")


def _add_image(root: ElementTree.Element, output: Output, number: int) -> None:
    position, course = output.fields[number], output.course
    steps = output.size(output.time_axes)
    depth, channels = output.size(output.depth_axes), output.channels or (output.quantity,)
    is_named = output.position_axes or position.name or position.well
    name = (position.name or field_name(output, number)) if is_named else output.quantity
    image = _add(root, "Image", ID=f"Image:{number}", Name=name)
    sizes = dict(zip("YXZCT", (*output.shape[-2:], depth, len(channels), steps), strict=True))
    pixels = _add(
        image,
        "Pixels",
        ID=f"Pixels:{number}",
        DimensionOrder="XYCZT" if output.channels else "XYZCT",
        Type="float",
        **{f"Size{axis}": size for axis, size in sizes.items()},
        **_micrometres("PhysicalSize", "YX", output.pixel_size),
        TimeIncrement=course.frame_interval,
        TimeIncrementUnit=course.frame_interval and "s",
    )
    for channel, name in enumerate(channels):
        label = f"{name} ({output.unit})" if output.unit else name
        _add(pixels, "Channel", ID=f"Channel:{number}:{channel}", Name=label, SamplesPerPixel=1)
    count = steps * depth * len(channels)
    _add(pixels, "TiffData", IFD=number * count, PlaneCount=count)
    place = _micrometres("Position", "ZYX", position.stage)
    times = course.times if len(course.times or ()) == steps else None
    for step, plane, channel in np.ndindex(steps if place or times else 0, depth, len(channels)):
        when = {"DeltaT": times[step], "DeltaTUnit": "s"} if times else {}
        _add(pixels, "Plane", TheZ=plane, TheT=step, TheC=channel, **when, **place)
    _add(image, "AnnotationRef", ID="Annotation:0")


def _description(output: Output) -> bytes:
    root = ElementTree.Element("OME", xmlns=_SCHEMA, Creator=f"diffphase {package_version()}")
    _add_plate(root, output)
    for number in range(len(output.fields)):
        _add_image(root, output, number)
    annotations = _add(root, "StructuredAnnotations")
    comment = _add(annotations, "CommentAnnotation", ID="Annotation:0", Namespace=RECORD_ANNOTATION)
    _add(comment, "Value").text = output.record
    # TIFF's text is ASCII, so other letters become character references.
    return b'<?xml version="1.0" encoding="UTF-8"?>' + bytes(ElementTree.tostring(root, "us-ascii"))


def lay_out(path: Path, output: Output) -> int:
    """Writes all but the values, and returns their offset."""
    import tifffile

    description = _description(output)
    size = 4 * math.prod(output.shape) + _PAGE_HEADER_BYTES * output.count + len(description)
    with tifffile.TiffWriter(path, bigtiff=size > _CLASSIC_MAX_BYTES, ome=False) as file:
        place = file.write(
            shape=(output.count, *output.shape[-2:]),
            dtype=np.float32,
            photometric="minisblack",
            description=description,
            metadata=None,
            software=f"diffphase {package_version()}",
            returnoffset=True,
        )
    assert place is not None
    return int(place[0])
