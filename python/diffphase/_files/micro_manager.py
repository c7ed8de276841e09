"""Micro-Manager's folders: a file for each image, whose name gives its place in the series."""

import functools
import json
import math
import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._quantities import TIME
from .limits import check_channel
from .metadata import Metadata, length, measure, pixel_pair
from .positions import Position, on_a_plate

_NAMES = (
    re.compile(r"img_channel(?P<C>\d+)_position(?P<P>\d+)_time(?P<T>\d+)_z(?P<Z>\d+)\.tiff?", re.I),
    re.compile(r"img_(?P<T>\d{9})_(?P<C>.*)_(?P<Z>\d{3,})\.tiff?", re.I),  # before version 2
)
_AXES = "PTCZ"
_LARGEST_METADATA = 2**30
_MOST_STEPS = 10_000
_WELL = re.compile(r"([A-Z])(\d{1,2})-Site_\d+")  # As the plate plugin names positions.


def is_named_so(path: Path) -> bool:
    """Whether Micro-Manager would give an image this name."""
    return any(pattern.fullmatch(path.name) for pattern in _NAMES)


def stated_scale(entries: Mapping[str, Any]) -> Metadata:
    """The scale in a summary or in an image's own entries. Zero stands for unknown."""
    pixel = length(entries.get("PixelSizeUm") or entries.get("PixelSize_um"), "um")
    stage = z, _, _ = _stage(entries)
    name = str(entries.get("PositionName") or "")
    name = "" if name in ("Default", "null") else name
    well = _WELL.match(name)
    return Metadata(
        pixel_pair(None, pixel),
        None if z is None else (z,),
        length(entries.get("z-step_um"), "um") or None,
        positions=(Position(name, stage, well and (ord(well[1]) - ord("A"), int(well[2]) - 1)),),
        frame_interval=measure(entries.get("Interval_ms"), "ms", TIME),
    )


def _stage(entries: Mapping[str, Any]) -> tuple[float | None, float | None, float | None]:
    def along(axis: str) -> float | None:
        keys = (f"{axis}PositionUm", f"{axis}Position_um_Intended", f"{axis}-um")
        return next(
            (at for key in keys if (at := length(entries.get(key), "um")) is not None), None
        )

    return along("Z"), along("Y"), along("X")


def stated_series(
    summary: Mapping[str, Any],
    steps: Mapping[str, Sequence[int]],
    entries: Callable[[str, int], Mapping[str, Any]],
) -> Metadata:
    """What a summary and the images' own entries say of a series.

    `steps` numbers the images along P, T and Z. `entries(axis, n)` gives those of the n-th image
    along one of these, at the start of the others.
    """

    def along(axis: str) -> list[Mapping[str, Any]]:
        count = len(steps[axis])
        return [entries(axis, n) for n in range(count if count <= _MOST_STEPS else 1)]

    overall, planes = stated_scale(summary), list(map(stated_scale, along("Z")))
    z = tuple(plane.z[0] for plane in planes if plane.z)
    if len(set(z)) != len(steps["Z"]) and overall.z_step:
        z = tuple((number - min(steps["Z"])) * overall.z_step for number in steps["Z"])
    times = (measure(each.get("ElapsedTime-ms"), "ms", TIME) for each in along("T"))
    positions, plate = on_a_plate([stated_scale(each).positions[0] for each in along("P")])
    return Metadata(
        planes[0].pixel_size or overall.pixel_size,
        z if len(set(z)) == len(steps["Z"]) > 1 else None,
        positions=positions,
        plate=plate,
        frame_interval=overall.frame_interval,
        times=tuple(time for time in times if time is not None) or None,
    )


@dataclass(frozen=True)
class Acquisition:
    """The images of one or more positions' folders."""

    axes: str
    shape: tuple[int, ...]
    files: list[int | None]
    """For each image in C order, which of the paths holds it."""
    metadata: Metadata


def _description(folder: Path) -> dict[str, Any]:
    path = folder / "metadata.txt"
    if not path.is_file() or path.stat().st_size > _LARGEST_METADATA:
        return {}
    content = path.read_bytes()
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    # An acquisition that was stopped leaves the file without its last brace, or in mid-entry.
    text = text.rstrip(", \t\r\n")
    for whole in (text, text + "}"):
        try:
            return dict(json.loads(whole, strict=False))
        except (ValueError, TypeError, RecursionError):
            continue
    try:
        summary = json.JSONDecoder(strict=False).raw_decode(text, text.index("{", 1))[0]
    except (ValueError, RecursionError):
        return {}
    return {"Summary": summary}


def _letters(name: object) -> str:
    """What is left of a channel's name however a file system spells it."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(name)))).casefold()


def _places(paths: Sequence[Path], channel_names: list[str]) -> list[dict[str, Any]]:
    places = []
    for path in paths:
        match = next(filter(None, (pattern.fullmatch(path.name) for pattern in _NAMES)))
        place: dict[str, Any] = {"P": path.parent, "T": int(match["T"]), "Z": int(match["Z"])}
        name = _letters(match["C"])
        if match.re is _NAMES[0]:
            place |= {"C": (int(name), ""), "P": (path.parent, int(match["P"]))}
        else:
            place["C"] = (channel_names.index(name), "") if name in channel_names else (99, name)
        places.append(place)
    return places


def acquisition(paths: Sequence[Path], channel: int | None) -> Acquisition | None:
    """How the files form a series; None unless all are Micro-Manager's."""
    if not all(map(is_named_so, paths)):
        return None
    description = _description(paths[0].parent)
    summary = description.get("Summary")
    summary = summary if isinstance(summary, dict) else {}
    places = dict(enumerate(_places(paths, list(map(_letters, summary.get("ChNames") or [])))))
    channels = sorted({place["C"] for place in places.values()})
    if channel is not None and len(channels) > 1:
        # First, since a channel may have been taken at only some of the times and planes.
        check_channel(channel, len(channels))
        places = {n: place for n, place in places.items() if place["C"] == channels[channel]}
    steps = {axis: list(dict.fromkeys(place[axis] for place in places.values())) for axis in _AXES}
    axes = "".join(axis for axis in _AXES if len(steps[axis]) > 1)
    if len(axes) > 1:  # Along a single axis, the files keep the order in which they were given.
        steps |= {axis: sorted(steps[axis]) for axis in "TCZ"}
    shape = tuple(len(steps[axis]) for axis in axes)
    ranks = {axis: {step: rank for rank, step in enumerate(steps[axis])} for axis in axes}
    if not len(places) <= math.prod(shape) <= 4 * len(places):
        return None
    files: list[int | None] = [None] * math.prod(shape)
    for number, place in places.items():
        index = 0
        for axis in axes:
            index = index * len(steps[axis]) + ranks[axis][place[axis]]
        files[index] = number

    @functools.lru_cache(maxsize=1)
    def described(folder: Path) -> dict[str, Any]:
        return _by_name(description if folder == paths[0].parent else _description(folder))

    def entries(axis: str, step: int) -> Mapping[str, Any]:
        number = files[step * math.prod(shape[axes.find(axis) + 1 :])]
        if number is None:
            return {}
        path = paths[number]
        return {"PositionName": path.parent.name} | dict(described(path.parent).get(path.name, {}))

    folders = {path.parent for path in paths}
    side_files = frozenset(os.path.realpath(folder / "metadata.txt") for folder in folders)
    metadata = stated_series(summary, steps, entries)
    metadata = replace(metadata, files=frozenset(filter(os.path.isfile, side_files)))
    if not summary and (paths[0].parent / "metadata.txt").exists():
        metadata = metadata.noting("the folder's metadata.txt cannot be read, so it is not used")
    if len(channels) > 1 and any(name for _, name in channels):
        order = ", ".join(name or _letters(summary["ChNames"][rank]) for rank, name in channels)
        metadata = metadata.noting(f"no metadata.txt numbers all channels; they count as {order}")
    return Acquisition(axes, shape, files, metadata)


def _by_name(description: dict[str, Any]) -> dict[str, Any]:
    """Each image's entries, by the name of its file."""
    return {
        str(entries.get("FileName") or key).replace("\\", "/").rpartition("/")[2]: entries
        for key, entries in description.items()
        if isinstance(entries, dict) and not key.startswith("Coords-")
    }
