"""Files that were compressed whole. They are unpacked once, to disk, and read like any other."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_BLOCK = 2**20
PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def _check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise ValueError(
            f"it unpacks to more than the limit of {max_bytes / 2**20:.4g} MiB; unpack it first, "
            "or raise that with --max-size (max_bytes=)"
        )


def _folder(resources: ExitStack) -> Path:
    return Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="diffphase-")))


def _copy(source: IO[bytes], target: Path, max_bytes: int, check: Callable[[Path], Any]) -> None:
    with target.open("wb") as stream:
        stream.write(source.read(_BLOCK))
        stream.flush()
        check(target)
        _check_size(stream.tell(), max_bytes)
        while stream.write(source.read(_BLOCK)):
            _check_size(stream.tell(), max_bytes)


def _from_zip(path: Path, max_bytes: int, resources: ExitStack) -> Path:
    """A zipped Zarr, or a single file as ImageJ zips it. NumPy's archives stay as they are."""
    with zipfile.ZipFile(path) as archive:
        files = [
            info
            for info in archive.infolist()
            if not info.is_dir() and not info.filename.startswith("__MACOSX/")
        ]
        marks = [info for info in files if Path(info.filename).name in ZARR_MARKS]
        if not marks and (len(files) != 1 or files[0].filename.endswith(".npy")):
            return path
        _check_size(sum(info.file_size for info in files), max_bytes)
        folder = _folder(resources)
        places = {info.filename: Path(archive.extract(info, folder)) for info in files}
    if marks:
        return min((places[info.filename].parent for info in marks), key=lambda p: len(p.parts))
    return places[files[0].filename]


def unpacked(
    path: Path, max_bytes: int, resources: ExitStack, check: Callable[[Path], Any]
) -> Path:
    """The file itself, or what it holds. `check` sees the beginning, and may refuse the rest."""
    if not path.is_file():
        return path
    with path.open("rb") as stream:
        head = stream.read(16)
    if head.startswith(b"PK\x03\x04"):
        return _from_zip(path, max_bytes, resources)
    for signature, opener in _OPENERS.items():
        if re.match(signature, head):
            name = path.stem if path.suffix.lower() in PACKED_SUFFIXES else path.name
            target = _folder(resources) / name
            try:
                with opener(path) as source:
                    _copy(source, target, max_bytes, check)
            except EOFError:
                raise ValueError("it is cut short") from None
            return target
    return path
