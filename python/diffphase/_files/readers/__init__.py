"""One reader a format. A file's first bytes choose it, so its name does not matter.

To add a format, give it a row in `_FORMATS` and a module with `open_stack`.
"""

import importlib
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, NamedTuple

from ..._arrays import Array
from ..course import at_position, settled, split_position
from ..layout import select_channel
from ..limits import check_bytes
from ..missing import absent_as_nan
from ..packed import PACKED_SUFFIXES, ZARR_MARKS, unpacked
from ..stack import ReadOptions, Stack


class _Format(NamedTuple):
    module: str
    name: str
    suffixes: str
    signature: bytes
    """A regular expression for the first bytes."""


_FORMATS = (
    _Format("mrc", "MRC", ".mrc .mrcs .map .st .ali .rec", rb".{208}MAP "),
    _Format("tiff", "TIFF", ".tif .tiff .btf .tf2 .tf8 .lsm .stk", rb"II[*+]\0|MM\0[*+]"),
    _Format("picture", "PNG, BMP, JPEG", ".png .bmp .jpg .jpeg", rb"\x89PNG|\xff\xd8\xff|BM"),
    _Format("fits", "FITS", ".fits .fit .fts .fz", rb"SIMPLE "),
    _Format("npy", "NPY", ".npy", rb"\x93NUMPY"),
    _Format("npz", "NPZ", ".npz", rb"PK\x03\x04"),
    _Format("matlab", "MATLAB", ".mat", rb"MATLAB|.{124}(\0[\1\2]IM|[\1\2]\0MI)"),
    _Format("hdf5", "HDF5", ".h5 .hdf5 .hdf .he5 .nxs .nx .nx5 .emd", rb"\x89HDF"),
    _Format("nd2", "Nikon ND2", ".nd2", rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP  "),
    _Format("czi", "Zeiss CZI", ".czi", rb"ZISRAWFILE"),
    _Format("lif", "Leica LIF", ".lif", rb"\x70\0\0\0.{4}\x2a"),
    _Format("dm", "Gatan DM", ".dm3 .dm4", rb"\0\0\0(\x03.{4}|\x04.{8})\0\0\0[\0\1]"),
    _Format("edf", "ESRF EDF", ".edf", rb"\s{0,4}\{\s*\w[^=;\n]*=[^;]*;"),
    _Format("zarr", "OME-Zarr", ".zarr", rb"(?!)"),
)
_BY_MODULE = {kind.module: kind for kind in _FORMATS}
IMAGE_SUFFIXES = tuple(
    suffix + packing
    for kind in _FORMATS
    for suffix in kind.suffixes.split()
    for packing in ("", *PACKED_SUFFIXES)
)


def is_zarr(path: Path) -> bool:
    """Whether `path` is a folder that counts as one file."""
    return any((path / name).is_file() for name in ZARR_MARKS)


def _has_user_block(stream: IO[bytes]) -> bool:
    """Whether HDF5 starts after a block of someone else's, whose size is a power of two."""
    place = 512
    while stream.seek(place) and (found := stream.read(8)):
        if found == b"\x89HDF\r\n\x1a\n":
            return True
        place *= 2
    return False


def _format_of(path: Path) -> _Format:
    if is_zarr(path):
        return _BY_MODULE["zarr"]
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as stream:
        if not (head := stream.read(1024)):
            raise ValueError("it is empty")
        if path.suffix.lower() in _BY_MODULE["hdf5"].suffixes.split() and _has_user_block(stream):
            return _BY_MODULE["hdf5"]  # The block may look like any other format.
        for kind in _FORMATS:
            if re.match(kind.signature, head, re.DOTALL):
                return kind
        if _has_user_block(stream):
            return _BY_MODULE["hdf5"]
    if path.suffix.lower() in _BY_MODULE["mrc"].suffixes.split():
        return _BY_MODULE["mrc"]
    if head.startswith(b"\x80"):
        raise ValueError("it looks like a pickle, which could run code; save it with numpy.save")
    names = [kind.name for kind in _FORMATS[1:]]
    raise ValueError(f"it is not a {', '.join(names)} or MRC file")


@contextmanager
def needing_extra(name: str) -> Iterator[None]:
    """Says how to install the library of a format, if importing it fails."""
    try:
        yield
    except ImportError as error:
        raise ValueError(
            f'{name} files need the extra formats: pip install "diffphase[formats]" ({error})'
        ) from error


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turns whatever a format's library raises into an error that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except OSError as error:
        kind = type(error) if error.errno else ValueError
        other = Path(os.fsdecode(error.filename or path)).name
        which = f" ({other})" if other != path.name else ""
        raise kind(f"cannot read {path}: {error.strerror or error}{which}") from error
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    except Exception as error:  # A damaged file can fail anywhere in a decoder.
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"cannot read {path}: it seems damaged ({cause})") from error


def open_file(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    """The images of one file, readable until `resources` closes."""
    dataset, position = split_position(options.dataset)
    with naming(path):
        plain = unpacked(path, options.max_bytes, resources, _format_of)
        kind = _format_of(plain)
        with needing_extra(kind.name):
            reader = importlib.import_module(f"{__name__}.{kind.module}")
            stack: Stack = reader.open_stack(plain, replace(options, dataset=dataset), resources)
        stack = select_channel(stack.squeezed(), options.channel)
        if position is not None:
            stack = at_position(settled(stack, dataset), position)
        stack = settled(absent_as_nan(stack), dataset)
        if plain != path:
            metadata = replace(stack.metadata, files=frozenset())
            stack = replace(stack, metadata=metadata, chunk_length=stack.shape[0])
        check_bytes(stack.shape[-2:], stack.dtype, options.max_bytes)

    def read(index: int) -> Array:
        with naming(path):
            image = stack.read(index).reshape(stack.shape[-2:])
            return image.astype(image.dtype.newbyteorder("="), copy=False)

    references = {role: naming(path)(mean) for role, mean in stack.references.items()}
    return replace(
        stack,
        read=read,
        dtype=stack.dtype.newbyteorder("="),
        references=references,
        flat_at=stack.flat_at and naming(path)(stack.flat_at),
    )
