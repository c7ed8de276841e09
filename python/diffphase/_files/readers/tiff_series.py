"""Which pages of a TIFF file make up the images to read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import tifffile

from ..course import are_apart, of_positions
from ..metadata import Metadata, combined
from ..stack import ReadOptions, choose_array
from .ome import Description
from .tiff_metadata import described

_FEW_WRITES = 32


@dataclass(frozen=True)
class Pages:
    """`parts` arrays of one shape, such as images that were appended one by one."""

    parts: int
    shape: tuple[int, ...]
    axes: str
    first: Any
    page: Callable[[int], Any]
    """The n-th page of them all; None if it is missing."""
    metadata: Metadata
    series: Any = None
    """tifffile's, of the first part, unless the file has too many for it."""
    is_shaped: bool = False


def _in_common(parts: list[Metadata], shape: tuple[int, ...]) -> Metadata:
    return parts[0] if len(parts) == 1 else combined(parts, one_plane_each=len(shape) == 2)


def _read_as(metadata: Metadata, dataset: str | None) -> Metadata:
    return replace(metadata, positions=(replace(metadata.positions[0], dataset=dataset or ""),))


def _written_shape(page: Any) -> tuple[tuple[int, ...], str]:
    text = page.shaped_description
    stated = tifffile.tifffile.shaped_description_metadata(text) if text else {}
    shape = tuple(stated.get("shape", page.shape))
    axes = stated.get("axes") or "Q" * (len(shape) - page.ndim) + page.axes
    return shape, axes if len(axes) == len(shape) else "Q" * len(shape)


def _written_piecemeal(file: Any, wanted: str | None) -> Pages | None:
    """The pages of many separate writes. tifffile compares each write with every other."""
    if file.is_imagej or file.is_ome or len(file.pages) <= _FEW_WRITES:
        return None
    if not file.is_shaped and file.flags - {"bigtiff"}:  # tifffile knows the layout.
        return None
    groups: dict[Any, list[int]] = {}
    descriptions: dict[Any, list[Metadata]] = {}
    index, count, last = 0, len(file.pages), (None, Metadata())
    while index < count:
        page = file.pages.get(index)
        shape, axes = _written_shape(page)
        pages, rest = divmod(math.prod(shape), max(page.size, 1))
        if rest or not 0 < pages <= count - index or page.subifds:
            return None
        if not page.is_reduced:
            key = shape, axes, page.shape, page.dtype
            groups.setdefault(key, []).append(index)
            if page.description != last[0]:
                last = page.description, described(page)
            descriptions.setdefault(key, []).append(last[1])
        index += pages
    if sum(map(len, groups.values())) <= _FEW_WRITES:
        return None
    shapes = {str(n): (len(starts), *key[0]) for n, (key, starts) in enumerate(groups.items())}
    key = list(groups)[int(choose_array(shapes, wanted))]
    starts, (shape, axes, page_shape, _) = groups[key], key
    each = math.prod(shape) // math.prod(page_shape)
    return Pages(
        len(starts),
        shape,
        axes,
        file.pages.get(starts[0]),
        lambda n: file.pages.get(starts[n // each] + n % each),
        _in_common(descriptions[key], shape),
        is_shaped=file.is_shaped,
    )


def find_pages(file: Any, ome: Description, options: ReadOptions) -> Pages:
    """The file's one series, the one asked for, or all if they are alike."""
    wanted = options.dataset
    if pages := _written_piecemeal(file, wanted):
        return pages
    found = {n: series for n, series in enumerate(file.series) if not series.keyframe.is_reduced}
    found = found or dict(enumerate(file.series))
    first = next(iter(found.values()))
    alike = len({(series.shape, series.dtype) for series in found.values()}) == 1
    names = {number: str(place) for place, number in enumerate(found)}
    if not (alike and (len(found) == 1 or wanted is None)):
        shapes = {names[number]: series.shape for number, series in found.items()}
        number = list(found)[int(choose_array(shapes, wanted))]
        found = {number: found[number]}
    chosen = list(found.values())
    first, axes = chosen[0], chosen[0].axes
    if ome.images:
        present = ome.images_present()  # tifffile passes over the others.
        if first.kind != "ome" or len(present) != len(file.series):
            present = list(range(len(ome.images)))
        numbers = [present[min(number, len(present) - 1)] for number in found]
        parts = [ome.metadata(number, options.channel or 0) for number in numbers]
        if len(names) > 1:
            parts = list(map(_read_as, parts, map(names.get, found)))
        if wanted is None and (lost := len(ome.images) - len(present)):
            note = f"{lost} of its {len(ome.images)} series are missing, and are left out"
            parts[0] = parts[0].noting(note)
        has_channels = ome.names_channels(numbers[0])
    else:
        parts = [described(series.keyframe) for series in chosen]
        has_channels = not file.is_imagej or file.imagej_metadata.get("mode") in (
            "composite",
            "color",
        )
    # tifffile labels the planes of a plain stack as channels, unless it is told otherwise.
    if axes.removesuffix("S") == "CYX" and not has_channels and options.channel is None:
        axes = axes.replace("C", "Q")
    each = math.prod(first.shape) // math.prod(first.keyframe.shape)
    # Single images may be a stack's planes, saved one by one.
    are_fields = first.kind == "ome" and (each > 1 or are_apart(parts, first.keyframe.imagewidth))

    def page(index: int) -> Any:
        series = chosen[index // each]
        return series[index % each] if series.is_truncated or index % each < len(series) else None

    return Pages(
        len(chosen),
        first.shape,
        axes,
        first.keyframe,
        page,
        of_positions(parts) if are_fields and len(parts) > 1 else _in_common(parts, first.shape),
        first,
        first.kind == "shaped",
    )
