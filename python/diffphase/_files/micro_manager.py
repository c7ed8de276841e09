"""Micro-Manager's folders: a file for each image, whose name gives its place in the series."""

import json
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .limits import check_channel
from .metadata import Metadata, length, pixel_pair

_NAMES = (
    re.compile(r"img_channel(?P<C>\d+)_position(?P<P>\d+)_time(?P<T>\d+)_z(?P<Z>\d+)\.tiff?", re.I),
    re.compile(r"img_(?P<T>\d{9})_(?P<C>.*)_(?P<Z>\d{3,})\.tiff?", re.I),  # before version 2
)
_AXES = "PTCZ"
_LARGEST_METADATA = 2**30


def is_named_so(path: Path) -> bool:
    """Whether Micro-Manager would give an image this name."""
    return any(pattern.fullmatch(path.name) for pattern in _NAMES)


def stated_scale(entries: Mapping[str, Any]) -> Metadata:
    """The scale in a summary or in an image's own entries. Zero stands for unknown."""
    pixel = length(entries.get("PixelSizeUm") or entries.get("PixelSize_um"), "um")
    position = length(entries.get("ZPositionUm", entries.get("Z-um")), "um")
    step = length(entries.get("z-step_um"), "um") or None
    return Metadata(pixel_pair(None, pixel), None if position is None else (position,), step)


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
    first_stack = [paths[n] for n in files[: len(steps["Z"])] if n is not None]
    metadata = _scale(description, summary, first_stack, steps["Z"])
    if not summary and (paths[0].parent / "metadata.txt").exists():
        metadata = metadata.noting("the folder's metadata.txt cannot be read, so it is not used")
    if len(channels) > 1 and any(name for _, name in channels):
        order = ", ".join(name or _letters(summary["ChNames"][rank]) for rank, name in channels)
        metadata = metadata.noting(f"no metadata.txt numbers all channels; they count as {order}")
    return Acquisition(axes, shape, files, metadata)


def _scale(
    description: dict[str, Any], summary: dict[str, Any], stack: list[Path], slices: list[int]
) -> Metadata:
    by_name = {
        str(entries.get("FileName") or key).replace("\\", "/").rpartition("/")[2]: entries
        for key, entries in description.items()
        if isinstance(entries, dict) and not key.startswith("Coords-")
    }
    planes = [stated_scale(by_name.get(path.name, {})) for path in stack]
    overall = stated_scale(summary)
    z = tuple(plane.z[0] for plane in planes if plane.z)
    if len(set(z)) != len(slices) and overall.z_step:
        z = tuple((number - min(slices)) * overall.z_step for number in slices)
    pixel_size = (planes[0].pixel_size if planes else None) or overall.pixel_size
    return Metadata(pixel_size, z if len(set(z)) == len(slices) > 1 else None)
