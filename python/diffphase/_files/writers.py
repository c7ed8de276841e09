"""Writes frames as they come, with their scale and the record of how they were made."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .atomic import check_destination, check_room, replacing
from .readers.npy import record_path
from .record import RECORD_VERSION, encode_record, package_version
from .units import handy_unit, in_unit

_FITS_BLOCK = 2880
_HEADER_BYTES = 2**16
_TIFF_MAX_BYTES = 2**32 - 2**25
_TIFF_PAGE_HEADER_BYTES = 256


@dataclass(frozen=True)
class Output:
    """What is about to be written: images of shape (..., ny, nx)."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    quantity: str
    unit: str
    pixel_size: tuple[float, float] | None = None
    """(dy, dx) in metres."""
    parameters: Mapping[str, Any] = field(default_factory=dict)

    @property
    def record(self) -> str:
        scale = {"quantity": self.quantity, "unit": self.unit, "pixel_size": self.pixel_size}
        return encode_record(scale | dict(self.parameters))


def _as_bytes(frames: Iterator[Array], dtype: np.dtype[Any]) -> Iterator[bytes]:
    return (frame.astype(dtype, copy=False).tobytes() for frame in frames)


def _write_tiff(path: Path, output: Output, frames: Iterator[Array]) -> None:
    import tifffile

    count = math.prod(output.shape[:-2])
    # ImageJ has a z and a time axis, so further ones are folded into time.
    shape = output.shape if len(output.shape) <= 4 else (count, *output.shape[-2:])
    metadata: dict[str, Any] = {"axes": ("YX", "TYX", "TZYX")[len(shape) - 2]}
    metadata |= {"cf": 0, "c0": 0, "c1": 1, "vunit": output.unit} if output.unit else {}
    resolution = None
    if output.pixel_size:
        unit = handy_unit(output.pixel_size[1])
        metadata["unit"] = "micron" if unit == "um" else unit
        resolution = tuple(1 / in_unit(size, unit) for size in output.pixel_size[::-1])
    size = 4 * math.prod(shape) + _TIFF_PAGE_HEADER_BYTES * count
    tifffile.imwrite(
        path,
        _as_bytes(frames, np.dtype(np.float32)),
        shape=shape,
        dtype=np.float32,
        imagej=True,
        truncate=size > _TIFF_MAX_BYTES,  # ImageJ's own way past 4 GB
        resolution=resolution,  # type: ignore[arg-type]
        metadata=metadata | {"Info": output.record},
        software=f"diffphase {package_version()}",
    )


def _write_fits(path: Path, output: Output, frames: Iterator[Array]) -> None:
    from astropy.io import fits

    header = fits.Header({"SIMPLE": True, "BITPIX": -8 * output.dtype.itemsize})
    header["NAXIS"] = len(output.shape)
    header.update({f"NAXIS{axis}": size for axis, size in enumerate(output.shape[::-1], 1)})
    header.update(BTYPE=output.quantity, BUNIT=output.unit)
    if output.pixel_size:
        unit = handy_unit(output.pixel_size[1])
        for axis, (name, size) in enumerate(zip("XY", output.pixel_size[::-1], strict=True), 1):
            cards = {"CTYPE": name, "CUNIT": unit, "CRPIX": 1.0, "CRVAL": 0.0}
            cards["CDELT"] = in_unit(size, unit)
            header.update({f"{key}{axis}": value for key, value in cards.items()})
    header["CREATOR"] = f"diffphase {package_version()}"
    header["DPFORMAT"] = (RECORD_VERSION, "format version of DPRECORD")
    header["LONGSTRN"] = "OGIP 1.0"
    header["DPRECORD"] = output.record
    with path.open("wb") as stream:
        stream.write(header.tostring().encode("ascii"))
        stream.writelines(_as_bytes(frames, output.dtype.newbyteorder(">")))
        stream.write(bytes(-stream.tell() % _FITS_BLOCK))


def _write_npy(path: Path, output: Output, frames: Iterator[Array]) -> None:
    header = {"descr": output.dtype.str, "fortran_order": False, "shape": output.shape}
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        stream.writelines(_as_bytes(frames, output.dtype))


def _write_hdf5(path: Path, output: Output, frames: Iterator[Array]) -> None:
    import h5py

    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(path, "w") as file:
        name = output.quantity.replace(" ", "_")
        dataset = file.create_dataset(name, output.shape, output.dtype, dcpl=layout)
        dataset.attrs.update(diffphase=output.record, units=output.unit)
        if output.pixel_size:
            dataset.attrs["element_size_um"] = [in_unit(size, "um") for size in output.pixel_size]
        offset = dataset.id.get_offset()
    # The values go in by plain writes: the HDF5 library crashes when a disk fills up.
    with path.open("rb+") as stream:
        stream.seek(offset)
        stream.writelines(_as_bytes(frames, output.dtype))


_WRITERS: dict[str, Callable[[Path, Output, Iterator[Array]], None]] = {
    **dict.fromkeys((".tif", ".tiff"), _write_tiff),
    **dict.fromkeys((".fits", ".fit", ".fts"), _write_fits),
    **dict.fromkeys((".h5", ".hdf5"), _write_hdf5),
    ".npy": _write_npy,
}


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuses an output that has no known format or cannot be written."""
    check_destination(path, inputs)
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(
            f"cannot write {path}: end its name in .tif, .fits, .npy or .h5 "
            "(for a picture, add --plot)"
        )
    if path.suffix.lower() == ".npy":
        check_destination(record_path(path))


def write_images(path: Path, output: Output, frames: Iterable[Array]) -> None:
    """Streams 2-D frames to `path`. If anything fails, what was at `path` stays as it was."""
    check_output(path)
    write = _WRITERS[path.suffix.lower()]
    with replacing(path) as scratch:
        item_bytes = 4 if write is _write_tiff else output.dtype.itemsize
        check_room(scratch, math.prod(output.shape) * item_bytes + _HEADER_BYTES)
        write(scratch, output, iter(frames))
        if write is _write_npy:
            with replacing(record_path(path)) as side:
                side.write_text(json.dumps(json.loads(output.record), indent=2) + "\n")
