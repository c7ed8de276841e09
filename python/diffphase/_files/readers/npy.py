"""NumPy's .npy. Only the header's text and raw numbers are read: nothing is unpickled."""

from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..entries import from_entries
from ..layout import stack_of
from ..limits import MAX_TEXT_BYTES
from ..metadata import Metadata
from ..record import decode_record
from ..stack import ReadOptions, Stack, StoredArray, raw_array


def record_path(path: Path) -> Path:
    """Where the record of an NPY output goes, as the format has no room for one."""
    return path.with_name(path.name + ".json")


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Shape, whether in Fortran order, and type."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def stored_array(stream: IO[bytes], size: int, max_bytes: int) -> StoredArray:
    """The array in an NPY stream of `size` bytes."""
    shape, fortran_order, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which could run code; save a numeric array")
    if not fortran_order:
        return raw_array(stream, stream.tell(), size, shape, dtype)
    transposed = raw_array(stream, stream.tell(), size, shape[::-1], dtype)
    return StoredArray(shape, dtype, lambda _: transposed.part(()).T).in_memory(max_bytes)


def recorded(path: Path) -> Metadata:
    """What the record beside one of our own outputs says."""
    side = record_path(path)
    if not side.is_file() or side.stat().st_size > MAX_TEXT_BYTES:
        return Metadata()
    record = decode_record(side.read_bytes())
    scale = from_entries({"pixel_size_m": record.get("pixel_size") or []})
    return scale.recorded(record)


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    stream = resources.enter_context(path.open("rb"))
    array = stored_array(stream, path.stat().st_size, options.max_bytes)
    return stack_of(array, options, recorded(path))
