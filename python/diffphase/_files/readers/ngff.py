"""What OME-Zarr's attributes say, in versions 0.1 to 0.5: an image's scale, and a plate's wells."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._axes import axis_letter
from ..._quantities import TIME
from ..layout import with_image_axes
from ..metadata import Metadata, length, measure, pixel_pair, signed_step
from ..positions import Plate, Position
from . import is_zarr
from .zarr_arrays import open_node

_TYPES = {"time": "T", "channel": "C", "position": "P", "angle": "P"}


def attributes_of(node: Any) -> dict[str, Any]:
    """With those that version 0.5 keeps under `ome`."""
    attributes = dict(node.attrs)
    return attributes | dict(attributes.get("ome", {}))


def pyramid_metadata(pyramid: Any, ndim: int) -> Metadata:
    """Of the finest level of a `multiscales` entry."""
    listed = pyramid.get("axes") or "tczyx"[-ndim:]  # The first versions name none.
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    letters = with_image_axes(
        "".join(_TYPES.get(axis.get("type", "")) or axis_letter(axis["name"]) for axis in axes)
    )
    scale, origin, is_placed = np.ones(len(axes)), np.zeros(len(axes)), False
    steps = [
        step
        for owner in (pyramid["datasets"][0], pyramid)
        for step in owner.get("coordinateTransformations", ())
    ]
    for step in steps:
        scale, origin = scale * step.get("scale", 1), origin * step.get("scale", 1)
        origin, is_placed = origin + step.get("translation", 0), is_placed or "translation" in step
    units = [axis.get("unit") if steps else None for axis in axes]
    sizes, places = (
        dict(zip(letters, zip(values, units, strict=True), strict=True))
        for values in (scale, origin)
    )
    unknown = (None, None)
    interval, time_unit = sizes.get("T", unknown)
    z, y, x = (length(*places.get(axis, unknown)) for axis in "ZYX")
    depth, height, width = (length(*sizes.get(axis, unknown)) for axis in "ZYX")
    return Metadata(
        pixel_pair(height, width),
        z_step=signed_step(depth, width),
        axes=letters,
        frame_interval=measure(interval, time_unit, TIME),
        positions=(Position(stage=(z, y, x)),) if is_placed else (),
    )


def plate_of(plate: Any) -> Plate:
    """From the attribute `plate`."""
    rows, columns = (tuple(str(each["name"]) for each in plate[key]) for key in ("rows", "columns"))
    return Plate(rows, columns, str(plate.get("name", "")), tuple(plate.get("acquisitions", ())))


def fields_of_well(folder: Path, path: str, well: tuple[int, int] | None) -> Iterator[Position]:
    """Those that the well at `path` lists; if it is absent itself, one that stands for it."""
    if not is_zarr(folder / path):
        yield Position(dataset=path)
        return
    for image in attributes_of(open_node(folder / path)).get("well", {}).get("images", ()):
        name = "-".join(filter(None, (path.replace("/", ""), image["path"])))
        yield Position(
            name,
            well=well,
            field=image["path"],
            acquisition=image.get("acquisition"),
            dataset=f"{path}/{image['path']}".lstrip("/"),
        )


def fields_of_plate(folder: Path, plate: Any, wanted: str) -> Iterator[Position]:
    """Those of all wells, or of the wells on the path that is `wanted`."""
    layout = plate_of(plate)
    for well in plate["wells"]:
        path = well["path"]
        if wanted and not (f"{wanted}/".startswith(f"{path}/") or path.startswith(f"{wanted}/")):
            continue
        row, _, column = path.partition("/")
        if row in layout.rows and column in layout.columns:
            place = layout.rows.index(row), layout.columns.index(column)
        else:
            place = well["rowIndex"], well["columnIndex"]
        yield from fields_of_well(folder, path, place)
