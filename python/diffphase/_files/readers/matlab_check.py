"""Checks a variable of a MATLAB v5 to v7 file before SciPy, which can crash on damage, reads it."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..limits import check_bytes, check_complete

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 4, 5, 15
_IS_COMPLEX = 0x800
_DAMAGED = "a variable in it is damaged"


def check_variable(path: Path, position: int, max_bytes: int) -> None:
    """Refuses the variable at `position` in the file if it is too large or badly formed."""
    with path.open("rb") as stream:
        order = "<" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">"
        size = 0
        for _ in range(position + 1):
            stream.seek(size, 1)
            kind, size = struct.unpack(f"{order}2I", stream.read(8))
        check_complete(stream.tell() + size, path.stat().st_size)
        check_bytes((size,), np.dtype("u1"), max_bytes)
        content = stream.read(size)
    if kind == _COMPRESSED:
        unpacker = zlib.decompressobj()
        _, size = struct.unpack(f"{order}2I", unpacker.decompress(content, 8))
        check_bytes((size,), np.dtype("u1"), max_bytes)
        content = unpacker.decompress(unpacker.unconsumed_tail, max(size, 1))
    _check_matrix(memoryview(content), order)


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
    if _CHAR <= kind <= _LAST_NUMERIC:
        expected = (6 if kind == _SPARSE else 4) + bool(flags & _IS_COMPLEX)
        if inner or len(elements) != expected:
            raise ValueError(_DAMAGED)
    elif kind in (_CELL, _STRUCT):
        count = math.prod(np.frombuffer(elements[1][1], f"{order}u4").tolist())
        if count > max(len(inner), 1):
            raise ValueError(_DAMAGED)
    for part in inner:
        _check_matrix(part, order)
