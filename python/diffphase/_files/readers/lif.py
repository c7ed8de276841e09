"""Leica's LIF, which holds several named images."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from ..._arrays import Array
from ..layout import named_stack
from ..limits import check_images
from ..metadata import Metadata, above_zero, from_coordinates, length
from ..stack import ReadOptions, Stack, choose_array

_DIMENSION_IDS = {"1": "X", "2": "Y", "3": "Z"}


def _metadata(image: Any) -> Metadata:
    description = "./Data/Image/ImageDescription/Dimensions/DimensionDescription"
    positions = {
        axis: [length(value, item.get("Unit")) for value in image.coords[axis][:10_000]]
        for item in image.xml_element.findall(description)
        if (axis := _DIMENSION_IDS.get(item.get("DimID"), "")) in image.coords
    }

    def setting(name: str) -> float | None:
        item = image.xml_element.find(f"./Data//*[@{name}]")
        return None if item is None else above_zero(item.get(name))

    stated = from_coordinates(positions)
    if stated.z:  # A stage's, whose zero is anywhere.
        stated = replace(stated, z=None, z_step=(stated.z[-1] - stated.z[0]) / (len(stated.z) - 1))
    return replace(
        stated,
        z_is_defocus=False,
        objective_na=setting("NumericalAperture"),
        medium_index=setting("RefractionIndex"),
    )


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
    return named_stack(image.shape, image.dtype, letters, take, options, _metadata(image))
