"""Files that appear whole or not at all."""

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def check_destination(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuses, before any work is done, a path that cannot be written or that is an input."""
    folder = path.resolve().parent
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device; give a file's name")
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise PermissionError(f"cannot write {path}: permission denied")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"the output {path} would overwrite an input; choose another name")


def check_room(scratch: Path, size: int) -> None:
    """Finds out now, and not hours into a series, that a file of `size` bytes will not fit."""
    disk = shutil.disk_usage(scratch.parent)
    if disk.total and size > disk.free:  # Some network file systems give no figures.
        sizes = f"it needs {size / 2**20:.0f} MiB, and {disk.free / 2**20:.0f} MiB are free"
        raise OSError(errno.ENOSPC, sizes)
    with scratch.open("wb") as stream:
        stream.truncate(size)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once the block has succeeded."""
    check_destination(path)
    target = path.resolve()
    scratch = target.with_name(f".diffphase-{os.urandom(6).hex()}.part")
    try:
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(scratch)):
            raise
        raise type(error)(f"cannot write {path}: {error.strerror}") from error
    finally:
        scratch.unlink(missing_ok=True)
