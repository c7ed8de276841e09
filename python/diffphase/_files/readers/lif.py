"""Leica's LIF, which holds several named images."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from ..._arrays import Array
from ..._quantities import TIME
from ..layout import named_stack
from ..limits import check_complete, check_images
from ..metadata import Metadata, above_zero, from_coordinates, length, measure
from ..positions import Position
from ..stack import ReadOptions, Stack, choose_array

_DIMENSIONS = "./Data/Image/ImageDescription/Dimensions/DimensionDescription"
_DIMENSION_IDS = {"1": "X", "2": "Y", "3": "Z"}


def _metadata(image: Any) -> Metadata:
    positions = {
        axis: [length(value, item.get("Unit")) for value in image.coords[axis][:10_000]]
        for item in image.xml_element.findall(_DIMENSIONS)
        if (axis := _DIMENSION_IDS.get(item.get("DimID"), "")) in image.coords
    }

    def setting(name: str) -> float | None:
        item = image.xml_element.find(f"./Data//*[@{name}]")
        return None if item is None else above_zero(item.get(name))

    time, interval = image.xml_element.find(f"{_DIMENSIONS}[@DimID='4']"), None
    if time is not None and (steps := int(time.get("NumberOfElements")) - 1):
        interval = measure(float(time.get("Length")) / steps, time.get("Unit") or "s", TIME)
    stated = from_coordinates(positions)
    if stated.z:  # A stage's, whose zero is anywhere.
        stated = replace(stated, z=None, z_step=(stated.z[-1] - stated.z[0]) / (len(stated.z) - 1))
    return replace(
        stated,
        z_is_defocus=False,
        objective_na=setting("NumericalAperture"),
        medium_index=setting("RefractionIndex"),
        positions=_positions(image),
        frame_interval=interval,
    ).doubting_ones()


def _positions(image: Any) -> tuple[Position, ...]:
    """Those of a scan's tiles, or the stage's one."""
    tiles = image.xml_element.findall("./Data/Image/Attachment[@Name='TileScanInfo']/Tile")
    places = [[tile.get(f"Pos{axis}") for axis in "ZYX"] for tile in tiles] or [
        [item.get(name) for name in ("ZPosition", "StagePosY", "StagePosX")]
        for item in image.xml_element.findall("./Data//*[@StagePosX]")[:1]
    ]
    return tuple(
        Position(stage=(length(z, "m"), length(y, "m"), length(x, "m"))) for z, y, x in places
    )


def _absent(image: Any, stack: Stack) -> Array:
    """A stopped run has a shorter block than its sizes say, and the library reads on past it."""
    strides = [int(item.get("BytesInc", 0)) for item in image.xml_element.iterfind(_DIMENSIONS)]
    inner = image.shape[-3 if "S" in image.dims else -2 :]
    size = math.prod(inner) * image.dtype.itemsize
    if "S" in image.dims and len(strides) > 1:  # Rows of colour may be padded.
        size = inner[0] * sorted(strides)[1]
    frames = image.memory_block.size // size
    if image.dims[-len(inner)] != "Y":  # Each image crosses all the frames of a scan along z.
        check_complete(math.prod(image.shape[: -len(inner)]) * size, image.memory_block.size)
        frames = stack.count
    return np.asarray(np.arange(stack.count) >= frames)


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    file = resources.enter_context(liffile.LifFile(path))
    images: dict[str, Any] = {}
    for number, image in enumerate(file.images):
        images[str(number) if image.path in images else image.path] = image
    wanted = options.dataset
    if wanted not in images and (wanted or "").isdecimal() and int(wanted or 0) < len(images):
        wanted = list(images)[int(wanted or 0)]
    image = images[choose_array({name: each.shape for name, each in images.items()}, wanted)]
    check_images(image.shape[: -1 if "S" in image.dims else None], image.dtype)
    inner = 3 if "S" in image.dims else 2

    # A scan along x and z stores its frames so, and one of our images crosses them all.
    def take(index: tuple[Any, ...]) -> Array:
        outer = dict(zip(image.dims[:-inner], index, strict=False))
        across = next((axis for axis, at in outer.items() if isinstance(at, slice)), None)
        if across is None:
            return np.asarray(image.frame(**outer)[index[-inner:]])
        frames = (image.frame(**outer | {across: n}) for n in range(image.sizes[across]))
        return np.stack([frame[index[-inner:]] for frame in frames])

    letters = "".join(
        axis if axis in ("T", "Z", "C", "Y", "X", "S") else "P" for axis in image.dims
    )
    stack = named_stack(image.shape, image.dtype, letters, take, options, _metadata(image))
    return replace(stack, absent=_absent(image, stack))
