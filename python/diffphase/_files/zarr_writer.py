"""OME-Zarr 0.4, the version that Fiji and napari open, with a chunk for each image."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._quantities import in_unit
from .draft import Draft
from .readers import needing_extra
from .record import decode_record


def check_replaceable(path: Path) -> None:
    """Refuses without the library, or where the output would replace someone else's folder."""
    with needing_extra("OME-Zarr"):
        import zarr  # noqa: F401
    if path.is_dir() and any(path.iterdir()):
        try:
            ours = decode_record(json.loads((path / ".zattrs").read_bytes())["diffphase"])
        except (OSError, KeyError, json.JSONDecodeError):
            ours = {}
        if not ours:
            raise ValueError(f"cannot write {path}: it is a folder that diffphase did not write")


def lay_out(
    path: Path,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    pixel_size: tuple[float, float] | None,
    name: str,
    record: str,
) -> None:
    """Writes all but the images. Past two leading axes, all are folded into time."""
    import zarr

    shape = shape if len(shape) <= 4 else (math.prod(shape[:-2]), *shape[-2:])
    leading = [{"name": "t", "type": "time"}, {"name": "n"}][: len(shape) - 2]
    unit = {"unit": "micrometer"} if pixel_size else {}
    scale = [1.0] * len(leading) + [in_unit(size, "um") for size in pixel_size or (1e-6, 1e-6)]
    pyramid = {
        "version": "0.4",
        "name": name,
        "axes": leading + [{"name": axis, "type": "space"} | unit for axis in "yx"],
        "datasets": [
            {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
        ],
    }
    attributes = {"multiscales": [pyramid], "diffphase": record}
    zarr.create_group(str(path), zarr_format=2, attributes=attributes).create_array(
        "0",
        shape=shape,
        dtype=dtype,
        chunks=(1,) * len(leading) + shape[-2:],
        fill_value=np.nan,
        compressors=None,
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )


@contextmanager
def frame_writer(draft: Draft) -> Iterator[Callable[[int, Array], None]]:
    """Writes an image at its place in C order. A chunk without compression is just its values."""
    array = json.loads((draft.place / "0" / ".zarray").read_bytes())

    def write(index: int, frame: Array) -> None:
        # The draft is renamed once it is worth keeping, so its place is looked up each time.
        chunk = _chunk(draft.place, array["shape"], index)
        chunk.parent.mkdir(parents=True, exist_ok=True)
        chunk.write_bytes(np.ascontiguousarray(frame, array["dtype"]).data)

    yield write


def _chunk(path: Path, shape: list[int], index: int) -> Path:
    return path.joinpath("0", *map(str, np.unravel_index(index, shape[:-2])), "0", "0")


def lacks_frames(path: Path, count: int | None = None) -> bool:
    """Whether any of the first `count` images, or of all, is not stored whole."""
    try:
        array = json.loads((path / "0" / ".zarray").read_bytes())
        shape = array["shape"]
        size = math.prod(shape[-2:]) * np.dtype(array["dtype"]).itemsize
        indices = range(math.prod(shape[:-2]) if count is None else count)
        return any(_chunk(path, shape, index).stat().st_size != size for index in indices)
    except (OSError, ValueError, KeyError):
        return True
