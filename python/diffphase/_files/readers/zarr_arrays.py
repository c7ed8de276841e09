"""A Zarr array's values. The library gives its fill value for a chunk that was never written."""

import itertools
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..limits import check_bytes
from ..missing import Coverage, count_chunks, with_gaps
from ..stack import StoredArray

_NO_CHUNK = 2**64 - 1


def open_node(folder: Path) -> Any:
    """The group or the array in a folder."""
    with warnings.catch_warnings(action="ignore"):  # Of what other readers may not understand.
        return zarr.open(str(folder), mode="r")


def _files(folder: Path, ndim: int) -> Iterator[tuple[list[int], str]]:
    """The place on the grid and the path of each chunk or shard, in any spelling of its key."""
    for parent, _, names in os.walk(folder, followlinks=True):
        for name in names:
            key = os.path.join(parent, name)[len(str(folder)) + 1 :]
            steps = re.split(r"[./\\]", re.sub(r"^c[./\\]", "", key))
            if len(steps) == ndim and all(map(str.isdecimal, steps)):
                yield list(map(int, steps)), os.path.join(parent, name)


def _in_shard(array: Any, path: str) -> Any:
    """The corners of the chunks that a shard's index lists."""
    codec = array.metadata.codecs[0].to_dict()["configuration"]
    grid = np.array(array.shards) // array.chunks
    steps = {step["name"]: step.get("configuration", {}) for step in codec["index_codecs"]}
    size = 16 * int(grid.prod())
    with open(path, "rb") as stream:
        if codec.get("index_location", "end") == "end":
            stream.seek(max(os.path.getsize(path) - size - 4 * ("crc32c" in steps), 0))
        content = stream.read(size)
    if len(content) < size:
        raise ValueError(f"its shard {path} is cut short")
    order = ">" if steps.get("bytes", {}).get("endian") == "big" else "<"
    offsets = np.frombuffer(content, f"{order}u8")[::2]
    return np.argwhere(offsets.reshape(grid) != _NO_CHUNK) * array.chunks


def _corners(array: Any, folder: Path) -> Any:
    """Those of the chunks that exist."""
    files = list(_files(folder, array.ndim))
    corners = np.reshape([steps for steps, _ in files], (-1, array.ndim)).astype(np.int64)
    corners *= array.shards or array.chunks
    if array.shards and files:
        inner = map(_in_shard, itertools.repeat(array), (path for _, path in files))
        corners = np.concatenate([a + b for a, b in zip(corners, inner, strict=True)])
    return corners[(corners < array.shape).all(axis=1)]


def stored(array: Any, folder: Path, max_bytes: int) -> StoredArray:
    """The array that lies in `folder`."""
    shape, dtype = array.shape, np.dtype(array.dtype)
    check_bytes(array.chunks, dtype, max_bytes)
    values = StoredArray(shape, dtype, lambda at: np.asarray(array[at or ...]), array.chunks)
    if dtype.kind not in "iuf" or not shape:  # A mask's absent chunk is simply false.
        return values
    if len(corners := _corners(array, folder)) >= count_chunks(shape, array.chunks):
        return values
    written = Coverage.of_boxes(shape, corners, array.chunks)
    return with_gaps(
        values, written, array.fill_value or 0, "some of its chunks were never written"
    )
