"""Micro-Manager's stacks and NDTiff, which describe each image in JSON beside its pixels."""

import functools
import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tifffile

from ..metadata import Metadata
from ..micro_manager import stated_series
from .tiff_gaps import is_absent
from .tiff_series import Pages


def _from_index(folder: Path) -> Callable[[Any], Any]:
    index = tifffile.read_ndtiff_index(folder / "NDTiff.index")
    places = {(entry[1], entry[2]): entry[7:9] for entry in index}

    def entries(page: Any) -> Any:
        name = page.parent.filename
        start, size = places[name, page.dataoffsets[0]]
        with (folder / name).open("rb") as stream:
            stream.seek(start)
            return json.loads(stream.read(size).rstrip(b"\0").decode(errors="replace"))

    return entries


def _from_tag(page: Any) -> Any:
    handle = page.parent.filehandle
    was_closed = handle.closed
    handle.open()
    try:
        return page.aspage().tags["MicroManagerMetadata"].value
    finally:
        if was_closed:
            handle.close()


def stated_by_micro_manager(file: Any, pages: Pages, channel: int) -> Metadata:
    """The scale, positions and times of the series."""
    is_indexed = pages.series.kind == "ndtiff"
    read = _from_index(Path(file.filehandle.dirname)) if is_indexed else _from_tag
    count = len(pages.shape) - pages.first.ndim
    letters, shape = pages.axes[:count].replace("R", "P"), pages.shape[:count]
    sizes = dict(zip(letters, shape, strict=True))
    strides = {letter: math.prod(shape[axis + 1 :]) for axis, letter in enumerate(letters)}
    start = strides.get("C", 0) * min(max(channel, 0), sizes.get("C", 1) - 1)

    @functools.cache
    def entries(index: int) -> Mapping[str, Any]:
        with suppress(KeyError, ValueError, TypeError):
            return {} if is_absent(page := pages.page(index)) else dict(read(page))
        return {}

    return stated_series(
        file.micromanager_metadata.get("Summary", {}),
        {axis: range(sizes.get(axis, 1)) for axis in "PTZ"},
        lambda axis, step: entries(start + step * strides.get(axis, 0)),
    )
