"""Zeiss's CZI. Tiles are put together, and scenes are positions."""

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


def _check_segments(path: Path) -> None:
    """The library crashes on an image that claims more bytes than its segment has."""
    with path.open("rb") as stream:
        place, end = 0, stream.seek(0, 2)
        while place + _SEGMENT.size <= end:
            stream.seek(place)
            name, room, _, *sizes = _SEGMENT.unpack(stream.read(_SEGMENT.size))
            is_image = name.startswith(b"ZISRAWSUBBLOCK")
            if not any(name):
                return  # Padding.
            if not 0 < room <= end or (is_image and (min(sizes) < 0 or sum(sizes) > room)):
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
