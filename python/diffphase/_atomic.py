"""Files that appear whole or not at all."""

import errno
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

LARGE_WRITE_BYTES = 2**22
"""Enough to be worth a `write_behind`."""


def check_destination(path: Path, inputs: Iterable[Path] = (), *, is_folder: bool = False) -> None:
    """Refuses, before any work is done, a path that cannot be written or that is an input."""
    folder = path.resolve().parent
    if is_folder and path.exists() and not path.is_dir():
        raise ValueError(f"cannot write the folder {path}: a file has that name")
    if path.exists() and not path.is_file() and not is_folder:
        raise ValueError(f"cannot write {path}: it is a folder or a device; give a file's name")
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise PermissionError(f"cannot write {path}: permission denied")
    check_spares([path], inputs)


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def check_spares(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuses an output that is an input, by any name, or holds one, or lies within a Zarr one."""
    taken = {identity: path for path in inputs if (identity := _identity(path))}
    holders = None
    for path in outputs:
        for folder in path.resolve().parents:
            if (identity := _identity(folder)) and identity in taken:
                raise ValueError(
                    f"the output {path} lies within the input {taken[identity]}; put it elsewhere"
                )
        if path.is_dir() and holders is None:
            folders = {folder for other in taken.values() for folder in other.resolve().parents}
            holders = set(map(_identity, folders))
        if (own := _identity(path)) and (own in taken or own in (holders or ())):
            raise ValueError(f"the output {path} would overwrite an input; choose another name")


def check_room(scratch: Path, size: int) -> None:
    """Finds out now, and not hours into a series, that a file of `size` bytes will not fit."""
    disk = shutil.disk_usage(scratch.parent)
    if disk.total and size > disk.free:  # Some network file systems give no figures.
        sizes = f"it needs {size / 2**20:.0f} MiB, and {disk.free / 2**20:.0f} MiB are free"
        raise OSError(errno.ENOSPC, sizes)
    with scratch.open("wb") as stream:
        stream.truncate(size)
    scratch.unlink()


def scratch_beside(path: Path) -> Path:
    """A new hidden name in the folder that `path` is really in."""
    return path.resolve().with_name(f".diffphase-{os.urandom(6).hex()}.part")


def remove(path: Path) -> None:
    """Removes a file or a Zarr folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Waits until a file is on the disk. Some file systems tell only now that they are full."""
    if path.is_file():
        with path.open("rb+") as stream:
            os.fsync(stream.fileno())


def write_behind(stream: IO[bytes]) -> None:
    """Sends what was written to the disk without waiting, and frees the memory of what is there.

    A long output then reuses a few pages of the cache, where filling fresh ones can take longer
    than solving, and its last `sync` has little left to do.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def shortened(name: str, most_bytes: int) -> str:
    """The start of a file's name, in whole letters."""
    while len(os.fsencode(name)) > most_bytes:
        name = name[:-1]
    return name


def move_into_place(scratch: Path, path: Path) -> None:
    """Lets a complete file or Zarr folder take the place of `path`."""
    target, old = path.resolve(), scratch_beside(path)
    sync(scratch)
    if target.exists():
        scratch.chmod(target.stat().st_mode)
    try:
        if target.is_dir():  # One folder cannot replace another in a single step.
            target.rename(old)
        scratch.replace(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        remove(old)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Reports a failure to write a scratch file as one to write `path`."""
    try:
        yield
    except OSError as error:
        ours = re.search(r"\.diffphase-\w+\.part|\.unfinished", str(error.filename))
        if error.errno is None or (error.filename and not ours):
            raise
        raise type(error)(f"cannot write {path}: {error.strerror}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once the block has succeeded."""
    check_destination(path)
    scratch = scratch_beside(path)
    try:
        with blaming(path):
            yield scratch
            move_into_place(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
