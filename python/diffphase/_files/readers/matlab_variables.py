"""The variables of a MATLAB v5 to v7 file, one at a time.

SciPy cannot list a file that holds an object, and can crash on a damaged variable.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..limits import check_bytes, check_complete

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CELL, STRUCT, CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 4, 5, 15, 17
_IS_COMPLEX = 0x800
_DAMAGED = "a variable in it is damaged"


@dataclass(frozen=True)
class Variable:
    """Where a variable lies, and what its first bytes say."""

    name: str
    shape: tuple[int, ...]
    kind: int
    """MATLAB's number for its class."""
    offset: int


def _order(stream: IO[bytes]) -> str:
    stream.seek(0)
    return "<" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">"


def list_variables(stream: IO[bytes]) -> Iterator[Variable]:
    """All but the objects, such as strings, tables and dates."""
    order, offset, end = _order(stream), _HEADER_BYTES, stream.seek(0, 2)
    check_complete(_HEADER_BYTES, end)
    while offset < end:
        stream.seek(offset)
        kind, size = struct.unpack(f"{order}2I", stream.read(8))
        check_complete(offset + 8 + size, end)
        head = stream.read(min(size, 4096))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, 1024)[8:]
        elif kind != _MATRIX:
            raise ValueError(_DAMAGED)
        parts = (part for _, part in _elements(memoryview(head), order))
        if head and (kind := struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF) != _OPAQUE:
            shape = tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
            if name := bytes(next(parts)).decode("latin-1"):  # The objects' insides have none.
                yield Variable(name, shape, kind, offset)
        offset += 8 + size


def load_variable(stream: IO[bytes], variable: Variable, max_bytes: int) -> Any:
    """A variable's value, unless it is too large or badly formed."""
    from scipy.io import loadmat

    order = _order(stream)
    stream.seek(variable.offset)
    kind, size = struct.unpack(f"{order}2I", stream.read(8))
    check_bytes((size,), np.dtype("u1"), max_bytes)
    content = stream.read(size)
    if kind == _COMPRESSED:
        unpacker = zlib.decompressobj()
        _, size = struct.unpack(f"{order}2I", unpacker.decompress(content, 8))
        check_bytes((size,), np.dtype("u1"), max_bytes)
        content = unpacker.decompress(unpacker.unconsumed_tail, max(size, 1))
    _check_matrix(memoryview(content), order)
    stream.seek(0)
    head = stream.read(_HEADER_BYTES) + struct.pack(f"{order}2I", _MATRIX, len(content))
    alone: Any = io.BytesIO(head + content)
    del content
    return loadmat(alone, simplify_cells=True)[variable.name]


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    place = 0
    while place < len(content):
        kind, size = struct.unpack_from(f"{order}2I", content, place)
        start, place = place + 8, place + 8 + size + -size % 8
        if kind >> 16:  # Up to four bytes share their tag's eight.
            kind, size, start, place = kind & 0xFFFF, kind >> 16, start - 4, start
        if kind not in (*_NUMBER_TYPES, _MATRIX) or start + size > len(content):
            raise ValueError(_DAMAGED)
        yield kind, content[start : start + size]


def _check_matrix(content: memoryview, order: str) -> None:
    if not (elements := list(_elements(content, order))):
        return
    (flags,) = struct.unpack_from(f"{order}I", elements[0][1])
    kind, inner = flags & 0xFF, [part for code, part in elements if code == _MATRIX]
    if CHAR <= kind <= _LAST_NUMERIC:
        expected = (6 if kind == _SPARSE else 4) + bool(flags & _IS_COMPLEX)
        if inner or len(elements) != expected:
            raise ValueError(_DAMAGED)
    elif kind in (CELL, STRUCT):
        count = math.prod(np.frombuffer(elements[1][1], f"{order}u4").tolist())
        if count > max(len(inner), 1):
            raise ValueError(_DAMAGED)
    for part in inner:
        _check_matrix(part, order)
