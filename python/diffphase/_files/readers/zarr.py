"""OME-Zarr at its finest resolution, and plain Zarr arrays."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..._axes import axis_letter
from ..entries import from_entries, may_hold_scale
from ..layout import named_stack, stack_of, with_image_axes
from ..limits import check_bytes
from ..metadata import Metadata, length, pixel_pair
from ..record import decode_record
from ..stack import ReadOptions, Stack, StoredArray, choose_array

_TYPES = {"time": "T", "channel": "C"}


def _pyramid(group: Any) -> Any:
    attributes = dict(group.attrs)
    return next(iter(attributes.get("ome", attributes).get("multiscales", ())), None)


def _images(node: Any, name: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each image's path, its finest array, and its group if that is OME's."""
    if isinstance(node, zarr.Array):
        yield name, node, None
    elif pyramid := _pyramid(node):
        yield name, node[pyramid["datasets"][0]["path"]], node
    else:
        for key, member in sorted(node.members(), key=lambda item: item[0]):
            yield from _images(member, f"{name}/{key}".lstrip("/"))


def _from_pyramid(pyramid: Any, ndim: int) -> Metadata:
    listed = pyramid.get("axes") or "tczyx"[-ndim:]  # The first versions name none.
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    letters = with_image_axes(
        "".join(_TYPES.get(axis.get("type", "")) or axis_letter(axis["name"]) for axis in axes)
    )
    scales = [
        step["scale"]
        for owner in (pyramid["datasets"][0], pyramid)
        for step in owner.get("coordinateTransformations", ())
        if "scale" in step
    ]
    steps = {
        letter: length(size, axis.get("unit"))
        for letter, axis, size in zip(
            letters, axes, np.prod(scales, 0) if scales else (), strict=False
        )
    }
    pixel_size = pixel_pair(steps.get("Y"), steps.get("X"))
    return Metadata(pixel_size, z_step=steps.get("Z") or None, axes=letters)


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    root = zarr.open(str(path), mode="r")
    images = {name: (array, group) for name, array, group in _images(root)}
    shapes = {name: array.shape for name, (array, _) in images.items()}
    array, group = images["" if "" in images else choose_array(shapes, options.dataset)]
    dtype = np.dtype(array.dtype)
    check_bytes(array.chunks, dtype, options.max_bytes)
    if group is not None:
        metadata = _from_pyramid(_pyramid(group), array.ndim)
        metadata = metadata.recorded(decode_record(group.attrs.get("diffphase")))
        return named_stack(array.shape, dtype, metadata.axes, array.__getitem__, options, metadata)
    attributes = dict(root.attrs) | dict(array.attrs)
    metadata = from_entries({k: v for k, v in attributes.items() if may_hold_scale(k, ())})
    if names := getattr(array.metadata, "dimension_names", None):
        metadata = replace(metadata, axes="".join(map(axis_letter, names)))
    stored = StoredArray(array.shape, dtype, lambda index: np.asarray(array[index or ...]))
    return stack_of(stored, options, metadata)
