"""NumPy's .npz, streamed out of the archive."""

import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from ..entries import from_entries, may_hold_scale
from ..layout import stack_of
from ..stack import ReadOptions, Stack, StoredArray, choose_array
from .npy import read_header, stored_array

_MOST_CURSORS = 128


class _Cursors:
    """A packed stream with several places in it, since going back means unpacking it anew."""

    def __init__(self, open_another: Callable[[], IO[bytes]]) -> None:
        self._open_another = open_another
        self._streams = [open_another()]

    def seek(self, place: int) -> None:
        behind = [stream for stream in self._streams if stream.tell() <= place]
        if not behind and len(self._streams) < _MOST_CURSORS:
            self._streams.append(self._open_another())
        nearest = max(behind or self._streams[-1:], key=lambda stream: stream.tell())
        self._streams.sort(key=lambda stream: stream is nearest)
        nearest.seek(place)

    def tell(self) -> int:
        return self._streams[-1].tell()

    def read(self, size: int) -> bytes:
        return self._streams[-1].read(size)


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    archive = resources.enter_context(zipfile.ZipFile(path))

    def member(name: str) -> StoredArray:
        info = archive.getinfo(f"{name}.npy")
        stream: Any = _Cursors(lambda: resources.enter_context(archive.open(info)))
        return stored_array(stream, info.file_size, options.max_bytes)

    shapes, entries, pickled = {}, {}, []
    for name in [name[:-4] for name in archive.namelist() if name.endswith(".npy")]:
        with archive.open(f"{name}.npy") as stream:
            shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            pickled.append(name)
            continue
        shapes[name] = shape
        if may_hold_scale(name, (*shape, dtype.itemsize // 8 or 1)):
            entries[name] = member(name).part(())
    if pickled and (not shapes or options.dataset in pickled):
        member(pickled[0])  # Raises the refusal to unpickle.
    return stack_of(member(choose_array(shapes, options.dataset)), options, from_entries(entries))
