"""OME-Zarr at its finest resolution, with its plates and series, and plain Zarr arrays."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import zarr

from ..._axes import axis_letter
from ..course import side_by_side
from ..entries import from_entries, may_hold_scale
from ..layout import stack_of
from ..metadata import Metadata
from ..positions import Position, recorded_course
from ..record import decode_record
from ..stack import ReadOptions, Stack, choose_array
from . import is_zarr, ngff
from .ome import Description, read_description
from .zarr_arrays import open_node, stored


def _pyramid(node: Any) -> Any:
    return next(iter(ngff.attributes_of(node).get("multiscales", ())), None)


def _shapes(root: Path, name: str = "") -> Iterator[tuple[str, tuple[int, ...]]]:
    """The path and the shape of each image under `name`."""
    node = open_node(root / name)
    if isinstance(node, zarr.Array):
        yield name, node.shape
    elif pyramid := _pyramid(node):
        yield name, open_node(root / name / pyramid["datasets"][0]["path"]).shape
    else:
        for member in sorted(filter(is_zarr, (root / name).iterdir())):
            yield from _shapes(root, f"{name}/{member.name}".lstrip("/"))


def _image(folder: Path, outer: dict[str, Any], described: Metadata, options: ReadOptions) -> Stack:
    """An array, or a pyramid of them. `outer` holds the attributes of the root."""
    node = open_node(folder)
    attributes = outer | dict(node.attrs)
    if isinstance(node, zarr.Array):
        metadata = from_entries({k: v for k, v in attributes.items() if may_hold_scale(k, ())})
        if names := getattr(node.metadata, "dimension_names", None):
            metadata = replace(metadata, axes="".join(map(axis_letter, names)))
        return stack_of(stored(node, folder, options.max_bytes), options, metadata)
    pyramid = _pyramid(node)
    folder /= pyramid["datasets"][0]["path"]
    array = stored(open_node(folder), folder, options.max_bytes)
    metadata = ngff.pyramid_metadata(pyramid, len(array.shape)).completed(described)
    metadata = metadata.recorded(decode_record(attributes.get("diffphase"))).doubting_ones()
    stack = stack_of(array, replace(options, planes_last=False), metadata)
    if metadata.z_step == 1e-6 and not described.z_step and stack.size_along("Z") > 1:
        note = "the file's z step is exactly 1 um, which is also OME-Zarr's default: check it"
        return replace(stack, metadata=stack.metadata.noting(note))
    return stack


def _series(root: Path, attributes: dict[str, Any]) -> tuple[list[str], Description]:
    """The images that bioformats2raw wrote, in the order of its XML."""
    if "bioformats2raw.layout" not in attributes:
        return [], Description(None, root)
    listed = is_zarr(root / "OME") and ngff.attributes_of(open_node(root / "OME")).get("series")
    numbered = itertools.takewhile(lambda name: is_zarr(root / name), map(str, itertools.count()))
    xml = root / "OME" / "METADATA.ome.xml"
    return list(listed or numbered), Description(xml.is_file() and read_description(xml), root)


def _listed_fields(
    root: Path, attributes: dict[str, Any], series: list[str], wanted: str
) -> list[Position]:
    """The fields of view that the root lists, or those of them under the path that is `wanted`."""
    if "plate" in attributes:
        fields = list(ngff.fields_of_plate(root, attributes["plate"], wanted))
    elif "well" in attributes:
        fields = list(ngff.fields_of_well(root, "", None))
    else:
        fields = [Position(dataset=name) for name in series]
    return [each for each in fields if not wanted or f"{each.dataset}/".startswith(f"{wanted}/")]


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    attributes, wanted = ngff.attributes_of(open_node(path)), (options.dataset or "").strip("/")
    series, ome = _series(path, attributes)
    numbers = {name: number for number, name in enumerate(series[: len(ome.images)])}
    plate = ngff.plate_of(attributes["plate"]) if "plate" in attributes else None
    listed = _listed_fields(path, attributes, series, wanted)
    course = recorded_course(decode_record(attributes.get("diffphase")))
    recorded = {(each.well, each.field): each for each in course.get("positions", ())}

    def field(place: Position) -> Stack:
        number = numbers.get(place.dataset)
        described = Metadata() if number is None else ome.metadata(number, options.channel or 0)
        stack = _image(path / place.dataset, attributes, described, options)
        own = stack.metadata.positions
        if stack.size_along("P") > 1:
            return stack
        if in_record := recorded.get((place.well, place.field)):
            place, own = replace(place, name=in_record.name), (in_record,)
        if not place.field and described.positions:
            place = replace(described.positions[0], dataset=place.dataset)
        place = replace(place, stage=own[0].stage) if len(own) == 1 else place
        metadata = replace(stack.metadata, positions=(place,), plate=plate or described.plate)
        return replace(stack, metadata=metadata)

    def is_imaged(place: Position) -> bool:
        folder = path / place.dataset
        return is_zarr(folder) and _pyramid(open_node(folder)) is not None

    fields = [field(place) for place in listed if is_imaged(place)]
    if not fields or (plate is None and len({each.shape for each in fields}) > 1):
        shapes = dict(_shapes(path))
        name = "" if "" in shapes else choose_array(shapes, options.dataset)
        return _image(path / name, attributes, Metadata(), options)
    stack = fields[0] if len(fields) == 1 else side_by_side(fields)
    if len(fields) == len(listed):
        return stack
    note = f"{len(listed) - len(fields)} of the wells or fields that it lists are missing"
    return replace(stack, metadata=stack.metadata.noting(f"{note}, and are left out"))
