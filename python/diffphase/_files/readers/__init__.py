"""One reader a format. A file's first bytes choose it, so its name does not matter."""

import importlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from ..._arrays import Array
from ..layout import select_channel
from ..limits import check_bytes
from ..stack import ReadOptions, Stack

MRC_SUFFIXES = (".mrc", ".mrcs", ".map", ".st", ".ali", ".rec")
IMAGE_SUFFIXES = (
    *(".tif", ".tiff", ".btf", ".png", ".bmp", ".jpg", ".jpeg", ".fits", ".fit", ".fts", ".fz"),
    *(".npy", ".npz", ".h5", ".hdf5", ".hdf", ".nxs", ".mat", ".fits.gz", *MRC_SUFFIXES),
)
_SIGNATURES = {
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "picture": (b"\x89PNG", b"\xff\xd8\xff", b"BM"),
    "fits": (b"SIMPLE ", b"\x1f\x8b"),
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04",),
    "matlab": (b"MATLAB",),
    "hdf5": (b"\x89HDF",),
}


def _format_of(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as stream:
        head = stream.read(1024)
    if not head:
        raise ValueError("it is empty")
    if head[208:212] == b"MAP ":
        return "mrc"
    for name, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return name
    if head[512:516] == b"\x89HDF":
        return "hdf5"
    if path.suffix.lower() in MRC_SUFFIXES:
        return "mrc"
    if head.startswith(b"\x80"):
        raise ValueError("it looks like a pickle, which could run code; save it with numpy.save")
    raise ValueError("it is not a TIFF, PNG, BMP, JPEG, FITS, NPY, NPZ, HDF5, MATLAB or MRC file")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turns whatever a format's library raises into an error that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except OSError as error:
        kind = type(error) if error.errno else ValueError
        raise kind(f"cannot read {path}: {error.strerror or error}") from error
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    except Exception as error:  # A damaged file can fail anywhere in a decoder.
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"cannot read {path}: it seems damaged ({cause})") from error


def open_file(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    """The images of one file, readable until `resources` closes."""
    with naming(path):
        reader = importlib.import_module(f"{__name__}.{_format_of(path)}")
        stack: Stack = reader.open_stack(path, options, resources)
        stack = select_channel(stack.squeezed(), options.channel)
        check_bytes(stack.shape[-2:], stack.dtype, options.max_bytes)

    def read(index: int) -> Array:
        with naming(path):
            image = stack.read(index).reshape(stack.shape[-2:])
            return image.astype(image.dtype.newbyteorder("="), copy=False)

    return replace(stack, read=read, dtype=stack.dtype.newbyteorder("="))
