"""Zeiss's CZI. Tiles are put together, and scenes are positions."""

import math
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from ..._arrays import Array
from ..layout import named_stack
from ..metadata import Metadata, above_zero, immersion_index, length, pixel_pair
from ..stack import ReadOptions, Stack, choose_array

_SEGMENT = struct.Struct("<16s2q2iq")
_TYPES = {"Gray8": "u1", "Gray16": "u2", "Bgr24": "u1", "Bgr48": "u2"}


def _metadata(xml: str, channel_number: int) -> Metadata:
    root = ElementTree.fromstring(xml.rstrip("\0") or "<none/>")

    def step(axis: str) -> float | None:
        return length(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m") or None

    def stated(*paths: str) -> float | None:
        return next(filter(None, (above_zero(root.findtext(f".//{path}")) for path in paths)), None)

    channel = f"Information/Image/Dimensions/Channels/Channel[{max(channel_number, 0) + 1}]"
    colour = stated(
        f"{channel}/EmissionWavelength",
        f"{channel}/IlluminationWavelength/SinglePeak",
        f"{channel}/ExcitationWavelength",
    )
    objective = "Information/Instrument/Objectives/Objective"
    used = root.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
    for number, each in enumerate(root.findall(f".//{objective}"), 1):
        if used is not None and each.get("Id") == used.get("Id"):
            objective += f"[{number}]"
            break
    index = stated("ObjectiveSettings/RefractiveIndex", f"{objective}/ImmersionRefractiveIndex")
    listed = root.findall(".//Information/Image/Dimensions/Z/Positions/List/Offsets")
    offsets = [length(word, "um") for item in listed for word in (item.text or "").split()]
    return Metadata(
        pixel_pair(step("Y"), step("X")),
        tuple(offset for offset in offsets if offset is not None) or None,
        step("Z"),
        wavelength=length(colour, "nm"),
        objective_na=stated(f"{objective}/LensNA"),
        condenser_na=stated(f"{channel}/NACondenser"),
        medium_index=index or immersion_index(root.findtext(f".//{objective}/Immersion")),
    )


def _entries_fit(directory: bytes) -> bool:
    """Whether the directory holds all its entries, each with as many axes as it claims."""
    place = 128
    for _ in range(int.from_bytes(directory[:4], "little")):
        place += 32 + 20 * int.from_bytes(directory[place + 28 : place + 32], "little")
        if place > len(directory):
            return False
    return True


def _check_segments(path: Path) -> None:
    """The library crashes on a segment that claims more than it has room for."""
    with path.open("rb") as stream:
        place, end = 0, stream.seek(0, 2)
        while place + _SEGMENT.size <= end:
            stream.seek(place)
            name, room, _, *sizes = _SEGMENT.unpack(stream.read(_SEGMENT.size))
            if not any(name):  # Padding.
                return
            fits = 0 < room <= end
            if name.startswith(b"ZISRAWSUBBLOCK"):
                fits = fits and min(sizes) >= 0 and sum(sizes) <= room
            if name.startswith(b"ZISRAWDIRECTORY"):
                stream.seek(place + 32)
                fits = fits and _entries_fit(stream.read(room))
            if not fits:
                raise ValueError(f"it is damaged at byte {place}")
            place += 32 + room


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    _check_segments(path)
    file = resources.enter_context(czi.open_czi(str(path)))
    scenes: dict[Any, Any] = file.scenes_bounding_rectangle_no_pyramid
    scenes = scenes or {None: file.total_bounding_rectangle_no_pyramid}
    if options.dataset is not None or len({(box.w, box.h) for box in scenes.values()}) > 1:
        shapes = {str(scene or 0): (box.h, box.w) for scene, box in scenes.items()}
        name = choose_array(shapes, options.dataset)
        scenes = {scene: box for scene, box in scenes.items() if str(scene or 0) == name}
    places = list(scenes.items())
    spans = file.total_bounding_box
    axes = [axis for axis in "BVIHRTZC" if axis in spans]
    if (count := math.prod(spans[axis][1] for axis in axes)) > path.stat().st_size // 32:
        raise ValueError(f"it is damaged: it claims {count} images, more than it has room to list")
    kinds = list(file.pixel_types.values())
    dtype = np.result_type(*(_TYPES.get(kind, "f4") for kind in kinds))
    colours = (3,) if kinds[0].startswith("Bgr") else ()

    def take(index: tuple[Any, ...]) -> Array:
        scene, box = places[index[0]]
        plane = dict(zip(axes, index[1:], strict=False))
        image = file.read(roi=tuple(box), plane=plane, scene=scene)
        return np.asarray(image[..., ::-1] if colours else image[..., 0], dtype)

    first = places[0][1]
    shape = (len(places), *(spans[axis][1] for axis in axes), first.h, first.w, *colours)
    letters = "P" + "".join(axes) + "YXS"[: 2 + len(colours)]
    metadata = _metadata(file.raw_metadata, options.channel or 0)
    return named_stack(shape, dtype, letters, take, options, metadata)
