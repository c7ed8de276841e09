"""NumPy's .npz, streamed out of the archive."""

import zipfile
from contextlib import ExitStack
from pathlib import Path

from ..entries import from_entries, may_hold_scale
from ..layout import stack_of
from ..stack import ReadOptions, Stack, StoredArray, choose_array
from .npy import read_header, stored_array


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    archive = resources.enter_context(zipfile.ZipFile(path))

    def member(name: str) -> StoredArray:
        info = archive.getinfo(f"{name}.npy")
        stream = resources.enter_context(archive.open(info))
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
