"""OME-Zarr 0.4, the version that Fiji and napari open: an image or a plate, a chunk a frame."""

import json
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._atomic import LARGE_WRITE_BYTES, write_behind
from .._quantities import in_unit
from .draft import Draft
from .output import Output, fields_first, time_first
from .positions import Position
from .readers import needing_extra
from .record import decode_record

_VERSION = "0.4"


def check_replaceable(path: Path) -> None:
    """Refuses without the library, or where the output would replace someone else's folder."""
    with needing_extra("OME-Zarr"):
        import zarr  # noqa: F401
    if path.is_dir() and any(path.iterdir()) and not stored_record(path):
        raise ValueError(f"cannot write {path}: it is a folder that diffphase did not write")


def stored_record(path: Path) -> dict[str, Any]:
    """Empty unless the folder is one of our outputs."""
    try:
        return decode_record(json.loads((path / ".zattrs").read_bytes())["diffphase"])
    except (OSError, KeyError, json.JSONDecodeError):
        return {}


def _is_plate(output: Output) -> bool:
    wells = [position.well for position in output.fields]
    return output.is_plate and output.course.plate is not None and None not in wells


def axis_order(output: Output) -> list[int]:
    return fields_first(output) if _is_plate(output) else time_first(output)


def _names(given: Sequence[str]) -> list[str]:
    """A plate's folders must be named by letters and digits alone, each in its own way."""
    is_plain = all(re.fullmatch("[A-Za-z0-9]+", name) for name in given)
    is_distinct = len({name.lower() for name in given}) == len(given)
    return list(given if is_plain and is_distinct else map(str, range(len(given))))


def _wells(output: Output) -> dict[tuple[int, int], dict[int, str]]:
    """The number and the folder of each well's fields."""
    members: dict[tuple[int, int], list[int]] = {}
    for number, position in enumerate(fields := output.fields):
        assert position.well is not None
        members.setdefault((position.well[0], position.well[1]), []).append(number)
    return {
        well: dict(zip(numbers, _names([fields[n].field for n in numbers]), strict=True))
        for well, numbers in members.items()
    }


def _rows_and_columns(output: Output) -> tuple[list[str], list[str]]:
    assert output.course.plate is not None
    return _names(output.course.plate.rows), _names(output.course.plate.columns)


def _folders(output: Output) -> list[str]:
    """That of each of the output's OME images."""
    if not _is_plate(output):
        return [""]
    rows, columns = _rows_and_columns(output)
    folders = {
        number: f"{rows[row]}/{columns[column]}/{name}"
        for (row, column), fields in _wells(output).items()
        for number, name in fields.items()
    }
    return [folders[number] for number in sorted(folders)]


def _leading_axes(output: Output) -> list[tuple[dict[str, str], int, float]]:
    """An image's description, length and step of each. NGFF has room for time and one more."""
    times, interval = output.time_axes, output.course.frame_interval
    time = {"name": "t", "type": "time"} | ({"unit": "second"} if interval else {})
    axes = [(time, output.size(times), interval or 1.0)]
    channel = {"name": "c", "type": "channel"}, len(output.channels) or 1, 1.0
    if _is_plate(output):  # The tools for plates expect all five.
        return [
            *axes,
            channel,
            ({"name": "z", "type": "space"}, output.size(output.depth_axes), 1.0),
        ]
    axes = axes if times else []
    others = output.other_axes(*times, *output.channel_axes)
    if output.channels:  # They take the one place, and leave only z for all else.
        depth = {"name": "z", "type": "space"}, output.size(others), 1.0
        return [*axes, channel, depth] if others else [*axes, channel]
    if others:
        letters = "".join(output.axes[axis] for axis in others)
        kind = {"P": "angle" if output.course.angles else "position", "C": "channel"}.get(letters)
        axis = {"name": kind, "type": kind} if kind else {"name": "n"}
        axes.append((axis, output.size(others), 1.0))
    return axes


def _lay_out_image(group: Any, output: Output, position: Position) -> None:
    leading = _leading_axes(output)
    unit = {"unit": "micrometer"} if output.pixel_size else {}
    axes = [axis for axis, _, _ in leading] + [{"name": n, "type": "space"} | unit for n in "yx"]
    scale = [step for _, _, step in leading]
    scale += [in_unit(size, "um") for size in output.pixel_size or (1e-6, 1e-6)]
    transformations: list[dict[str, Any]] = [{"type": "scale", "scale": scale}]
    stage = dict(zip("zyx", position.stage, strict=True))
    if unit and any(stage.get(axis["name"]) is not None for axis in axes):
        axes = [axis | unit if stage.get(axis["name"]) is not None else axis for axis in axes]
        shifts = [in_unit(stage.get(axis["name"]) or 0, "um") for axis in axes]
        transformations.append({"type": "translation", "translation": shifts})
    level = {"path": "0", "coordinateTransformations": transformations}
    name = position.name or output.quantity
    pyramid = {"version": _VERSION, "name": name, "axes": axes, "datasets": [level]}
    group.update_attributes({"multiscales": [pyramid]})
    if output.channels or _is_plate(output):  # Without a channel's name, iohub cannot open a plate.
        window = {"start": -np.pi, "end": np.pi, "min": -np.pi, "max": np.pi}
        labels = output.channels or (output.quantity,)
        channels = [{"label": label, "color": "FFFFFF", "window": window} for label in labels]
        group.update_attributes({"omero": {"channels": channels}})
    group.create_array(
        "0",
        shape=(*(length for _, length, _ in leading), *output.shape[-2:]),
        dtype=output.dtype,
        chunks=(1,) * len(leading) + output.shape[-2:],
        fill_value=np.nan,
        compressors=None,
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )


def _lay_out_plate(root: Any, output: Output) -> None:
    plate, wells, fields = output.course.plate, _wells(output), output.fields
    assert plate is not None
    rows, columns = _rows_and_columns(output)
    description: dict[str, Any] = {
        "version": _VERSION,
        "rows": [{"name": name} for name in rows],
        "columns": [{"name": name} for name in columns],
        "wells": [
            {"path": f"{rows[row]}/{columns[column]}", "rowIndex": row, "columnIndex": column}
            for row, column in wells
        ],
        "field_count": max(map(len, wells.values())),
    }
    extras = {"name": plate.name, "acquisitions": list(map(dict, plate.acquisitions))}
    root.update_attributes({"plate": description | {k: v for k, v in extras.items() if v}})
    for (row, column), members in wells.items():
        images: list[dict[str, Any]] = [{"path": name} for name in members.values()]
        for image, number in zip(images, members, strict=True):
            if plate.acquisitions and fields[number].acquisition is not None:
                image["acquisition"] = fields[number].acquisition
        attributes = {"well": {"version": _VERSION, "images": images}}
        well = root.require_group(rows[row]).create_group(columns[column], attributes=attributes)
        for number, name in members.items():
            _lay_out_image(well.create_group(name), output, fields[number])


def lay_out(path: Path, output: Output) -> int:
    """Writes all but the images."""
    import zarr

    root = zarr.create_group(str(path), zarr_format=2, attributes={"diffphase": output.record})
    if _is_plate(output):
        _lay_out_plate(root, output)
    else:
        _lay_out_image(root, output, Position() if output.position_axes else output.fields[0])
    return 0


def _chunk_names(output: Output) -> Callable[[int], str]:
    folders, axes = _folders(output), _leading_axes(output)
    lengths = [length for _, length, _ in axes]
    order = sorted(range(len(axes)), key=lambda axis: axes[axis][0]["name"] == "c")

    def name(place: int) -> str:
        # The channels come last in a frame's place, but NGFF has them before z.
        number, *steps = np.unravel_index(place, (len(folders), *(lengths[a] for a in order)))
        steps = [steps[axis] for axis in order]
        return "/".join([folders[number] or ".", "0", *map(str, steps), "0", "0"])

    return name


@contextmanager
def frame_writer(draft: Draft, output: Output) -> Iterator[Callable[[int, Array], None]]:
    """Writes an image at its place in C order. A chunk without compression is just its values."""
    name, latest = _chunk_names(output), deque[str](maxlen=3)

    def write(place: int, frame: Array) -> None:
        # The draft is renamed once it is worth keeping, so its place is looked up each time.
        chunk = draft.place / name(place)
        chunk.parent.mkdir(parents=True, exist_ok=True)
        if chunk.write_bytes(np.ascontiguousarray(frame, output.dtype).data) >= LARGE_WRITE_BYTES:
            latest.append(name(place))
            for written in latest:
                with (draft.place / written).open("rb") as stream:
                    write_behind(stream)

    yield write


def holds_frames(path: Path, output: Output, places: Iterator[int]) -> bool:
    """Whether each of these images is stored whole. A bad frame is stored too, as NaN."""
    name = _chunk_names(output)
    try:
        arrays = [json.loads((path / one / "0/.zarray").read_bytes()) for one in _folders(output)]
        size = output.shape[-2] * output.shape[-1] * np.dtype(arrays[0]["dtype"]).itemsize
        return all((path / name(place)).stat().st_size == size for place in places)
    except (OSError, ValueError, KeyError):
        return False
