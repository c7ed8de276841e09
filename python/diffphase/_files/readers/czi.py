"""Zeiss's CZI. Tiles are put together, and scenes are positions."""

import math
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pylibCZIrw import czi

from ..._arrays import Array
from ..layout import named_stack
from ..limits import check_images
from ..missing import Coverage, blanked, with_room_for_nan
from ..stack import ReadOptions, Stack, choose_array
from .czi_metadata import read_metadata

_SEGMENT = struct.Struct("<16s2q2iq")
_TYPES = {"Gray8": "u1", "Gray16": "u2", "Bgr24": "u1", "Bgr48": "u2"}
_AXES = "BVIHRTZC"


class _Tile(NamedTuple):
    scene: int | None
    plane: tuple[int, ...]
    box: tuple[int, int, int, int]
    """Top, left, height and width."""
    kind: str


def _entries_fit(directory: bytes) -> bool:
    """Whether the directory holds all its entries, each with as many axes as it claims."""
    place = 128
    for _ in range(int.from_bytes(directory[:4], "little")):
        place += 32 + 20 * int.from_bytes(directory[place + 28 : place + 32], "little")
        if place > len(directory):
            return False
    return True


def _time_stamps(attachment: bytes) -> list[float]:
    count = int.from_bytes(attachment[260:264], "little")
    return list(np.frombuffer(attachment, "<f8", min(count, (len(attachment) - 264) // 8), 264))


def _check_segments(path: Path) -> list[float]:
    """The library crashes on a segment that claims more than it has room for.

    Returns the seconds in the attachment of time stamps, which the library does not offer.
    """
    stamps = []
    with path.open("rb") as stream:
        place, end = 0, stream.seek(0, 2)
        while place + _SEGMENT.size <= end:
            stream.seek(place)
            name, room, _, *sizes = _SEGMENT.unpack(stream.read(_SEGMENT.size))
            if not any(name):  # Padding.
                break
            fits = 0 < room <= end
            if name.startswith(b"ZISRAWSUBBLOCK"):
                fits = fits and min(sizes) >= 0 and sum(sizes) <= room
            if name.startswith(b"ZISRAWDIRECTORY"):
                stream.seek(place + 32)
                fits = fits and _entries_fit(stream.read(room))
            if not fits:
                raise ValueError(f"it is damaged at byte {place}")
            stream.seek(place + 32 + 64)
            if name.startswith(b"ZISRAWATTACH") and stream.read(11) == b"TimeStamps\0":
                stream.seek(place + 32)
                stamps = _time_stamps(stream.read(room))
            place += 32 + room
    return stamps


def _tiles(file: Any) -> list[_Tile]:
    """Those at full resolution, as the directory lists them."""
    tiles = []

    def keep(_: int, block: Any) -> bool:
        place, box = block.coordinate.to_dict(), block.logicalRect
        plane = tuple(place.get(axis, 0) for axis in _AXES)
        tiles.append(
            _Tile(place.get("S"), plane, (box.y, box.x, box.h, box.w), block.pixelType.name)
        )
        return True

    file.enumerate_subblocks_subset(keep, only_layer0=True)
    if not tiles:
        raise ValueError("it holds no image at full resolution")
    return tiles


def _bounds(tiles: Sequence[_Tile]) -> tuple[int, ...]:
    boxes = np.array([tile.box for tile in tiles])
    corner, end = boxes[:, :2].min(axis=0), (boxes[:, :2] + boxes[:, 2:]).max(axis=0)
    return tuple(map(int, (*corner, *(end - corner))))


def _covered(boxes: Any, size: tuple[int, ...]) -> Array:
    boxes = np.array(list(boxes))
    return Coverage.of_boxes(size, boxes[:, :2], boxes[:, 2:]).mask()


def _scenes(tiles: Sequence[_Tile], wanted: str | None) -> tuple[dict[Any, list[_Tile]], bool]:
    """The tiles of all scenes or of the one that is wanted, and whether the file has several."""
    scenes: dict[Any, list[_Tile]] = {}
    for tile in sorted(tiles, key=lambda tile: tile.scene or 0):
        scenes.setdefault(tile.scene, []).append(tile)
    shapes = {str(scene or 0): _bounds(own)[2:] for scene, own in scenes.items()}
    if wanted is not None or len(set(shapes.values())) > 1:
        name = choose_array(shapes, wanted)
        scenes = {scene: own for scene, own in scenes.items() if str(scene or 0) == name}
    return scenes, len(shapes) > 1


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    stamps = _check_segments(path)
    file = resources.enter_context(czi.open_czi(str(path)))
    scenes, has_several = _scenes(_tiles(file), options.dataset)
    places = [(scene, _bounds(own)) for scene, own in scenes.items()]
    size, planes = places[0][1][2:], np.array([t.plane for own in scenes.values() for t in own])
    spans = dict(zip(_AXES, map(range, planes.min(axis=0), planes.max(axis=0) + 1), strict=True))
    leading = (len(places), *map(len, spans.values()))
    if (count := math.prod(leading)) > path.stat().st_size // 32:
        raise ValueError(f"it is damaged: it claims {count} images, more than it has room to list")
    check_images(size, np.dtype(float))
    chosen = spans["C"].start + (options.channel or 0) if len(spans["C"]) > 1 else None
    boxes: dict[tuple[int, ...], frozenset[tuple[int, ...]]] = {}
    kinds: dict[int, str] = {}
    for number, (scene, (top, left, *_)) in enumerate(places):
        found: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
        for _, plane, (y, x, *sides), kind in scenes[scene]:
            if options.channel is None or chosen in (None, plane[-1]):
                index = (at - span.start for at, span in zip(plane, spans.values(), strict=True))
                found.setdefault((number, *index), []).append((y - top, x - left, *sides))
                kinds[plane[-1]] = kind
        boxes |= {index: frozenset(own) for index, own in found.items()}
    patterns = set(boxes.values())
    with_gaps = {pattern for pattern in patterns if not _covered(pattern, size).all()}
    dtype = np.result_type("u1", *(_TYPES.get(kind, "f4") for kind in kinds.values()))
    dtype = with_room_for_nan(dtype) if with_gaps else dtype
    colours = (3,) if any(kind.startswith("Bgr") for kind in kinds.values()) else ()

    def take(index: tuple[Any, ...]) -> Array:
        scene, (top, left, height, width) = places[index[0]]
        plane = {axis: spans[axis][at] for axis, at in zip(_AXES, index[1:], strict=False)}
        image = file.read((left, top, width, height), plane, scene, pixel_type=kinds[plane["C"]])
        if (pattern := boxes[index[: len(leading)]]) in with_gaps:
            image = blanked(image, ~_covered(pattern, size)[..., None])
        image = np.broadcast_to(image[..., ::-1], (*size, 3)) if colours else image[..., 0]
        return np.asarray(image, dtype)

    names = {scene or 0: str(scene or 0) * has_several for scene in scenes}
    metadata = read_metadata(file.raw_metadata, options.channel or 0, spans, names, stamps)
    references = {}
    if with_gaps:
        metadata = metadata.noting("its tiles leave gaps, where the pixels are missing (NaN)")
        if not (valid := _covered(frozenset().union(*patterns), size)).all():
            references = {"valid": lambda: valid}
    letters = "P" + _AXES + "YXS"[: 2 + len(colours)]
    stack = named_stack((*leading, *size, *colours), dtype, letters, take, options, metadata)
    absent = np.array([index not in boxes for index in np.ndindex(leading)])
    return replace(stack, absent=absent, references=references)
