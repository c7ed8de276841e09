"""Writes frames as they come, with their scale and the record of how they were made."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._atomic import blaming, check_destination, check_room, replacing
from .._quantities import handy_unit, in_unit
from . import zarr_writer
from .draft import Draft
from .readers.npy import record_path
from .record import RECORD_VERSION, encode_record, package_version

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
    columns: tuple[str, ...] = ()
    """Their names, if each image is the one row of a table."""

    @property
    def record(self) -> str:
        scale = {"quantity": self.quantity, "unit": self.unit, "pixel_size": self.pixel_size}
        return encode_record(scale | dict(self.parameters))


def record_cards(record: str) -> list[tuple[Any, ...]]:
    """The FITS cards that hold a record."""
    return [
        ("CREATOR", f"diffphase {package_version()}"),
        ("DPFORMAT", RECORD_VERSION, "format version of DPRECORD"),
        ("LONGSTRN", "OGIP 1.0"),
        ("DPRECORD", record),
    ]


def write_record_beside(path: Path, output: Output) -> None:
    """For a format that has no place for the record."""
    with replacing(record_path(path)) as side:
        side.write_text(json.dumps(json.loads(output.record), indent=2) + "\n")


def _lay_out_tiff(path: Path, output: Output) -> int:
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
    place = tifffile.imwrite(
        path,
        shape=shape,
        dtype=np.float32,
        imagej=True,
        truncate=size > _TIFF_MAX_BYTES,  # ImageJ's own way past 4 GB
        resolution=resolution,  # type: ignore[arg-type]
        metadata=metadata | {"Info": output.record},
        software=f"diffphase {package_version()}",
        returnoffset=True,
    )
    assert place is not None
    return int(place[0])


def _lay_out_fits(path: Path, output: Output) -> int:
    from astropy.io import fits

    header = fits.Header({"SIMPLE": True, "BITPIX": -8 * output.dtype.itemsize})
    header["NAXIS"] = len(output.shape)
    header.update({f"NAXIS{axis}": size for axis, size in enumerate(output.shape[::-1], 1)})
    header.update(OBJECT=output.quantity, BTYPE=output.quantity, BUNIT=output.unit)
    if output.pixel_size:
        unit = handy_unit(output.pixel_size[1])
        header["WCSNAME"] = "object plane"  # Without a name, DS9 shows no linear system.
        for axis, (name, size) in enumerate(zip("XY", output.pixel_size[::-1], strict=True), 1):
            cards = {"CTYPE": name, "CUNIT": unit, "CRPIX": 1.0, "CRVAL": 0.0}
            cards["CDELT"] = in_unit(size, unit)
            header.update({f"{key}{axis}": value for key, value in cards.items()})
    header.extend(record_cards(output.record))
    with path.open("wb") as stream:
        offset = stream.write(header.tostring().encode("ascii"))
        size = math.prod(output.shape) * output.dtype.itemsize
        stream.truncate(offset + size + -size % _FITS_BLOCK)
    return offset


def _lay_out_npy(path: Path, output: Output) -> int:
    header = {"descr": output.dtype.str, "fortran_order": False, "shape": output.shape}
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        return stream.tell()


def _lay_out_hdf5(path: Path, output: Output) -> int:
    import h5py

    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(path, "w") as file:
        name = output.quantity.replace(" ", "_")
        dataset = file.create_dataset(name, output.shape, output.dtype, dcpl=layout)
        dataset.attrs.update(diffphase=output.record, units=output.unit)
        # Fiji needs all of (z, y, x), and takes 1 for unknown.
        sizes = [in_unit(size, "um") for size in output.pixel_size or (1e-6, 1e-6)]
        dataset.attrs["element_size_um"] = [1.0, *sizes]
        return int(dataset.id.get_offset())


def _lay_out_zarr(path: Path, output: Output) -> int:
    zarr_writer.lay_out(
        path, output.shape, output.dtype, output.pixel_size, output.quantity, output.record
    )
    return 0


# Each writes all but the values, and returns the offset at which those follow one another.
_LAYOUTS: dict[str, Callable[[Path, Output], int]] = {
    **dict.fromkeys((".tif", ".tiff"), _lay_out_tiff),
    **dict.fromkeys((".fits", ".fit", ".fts"), _lay_out_fits),
    **dict.fromkeys((".h5", ".hdf5"), _lay_out_hdf5),
    ".npy": _lay_out_npy,
    ".zarr": _lay_out_zarr,
}


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuses an output that has no known format or cannot be written."""
    suffix = path.suffix.lower()
    check_destination(path, inputs, is_folder=suffix == ".zarr")
    if suffix not in _LAYOUTS:
        raise ValueError(
            f"cannot write {path}: end its name in .tif, .fits, .npy, .h5 or .zarr "
            "(for a picture, add --plot)"
        )
    if suffix == ".npy":
        check_destination(record_path(path))
    if suffix == ".zarr":
        zarr_writer.check_replaceable(path)


@contextmanager
def raw_writer(draft: Draft, dtype: np.dtype[Any]) -> Iterator[Callable[[int, Array], None]]:
    """Plain writes serve HDF5 too, whose library crashes when a disk fills up."""
    with draft.place.open("rb+") as stream:

        def write(index: int, frame: Array) -> None:
            stream.seek(draft.offset + index * frame.size * dtype.itemsize)
            stream.write(frame.astype(dtype, copy=False).tobytes())
            stream.flush()

        yield write


def write_images(
    path: Path, output: Output, frames: Iterable[Array], draft: Draft | None = None
) -> None:
    """Streams 2-D frames to `path`. If anything fails, what was at `path` stays as it was.

    A `draft` that has frames already gets the rest.
    """
    check_output(path)
    lay_out = _LAYOUTS[path.suffix.lower()]
    dtype = np.dtype(np.float32) if lay_out is _lay_out_tiff else output.dtype
    dtype = dtype.newbyteorder(">") if lay_out is _lay_out_fits else dtype
    with blaming(path), ExitStack() as resources:
        draft = draft or resources.enter_context(Draft(path))
        if not draft.done:
            check_room(draft.place, math.prod(output.shape) * dtype.itemsize + _HEADER_BYTES)
            draft.offset = lay_out(draft.place, output)
        is_zarr = lay_out is _lay_out_zarr
        with zarr_writer.frame_writer(draft) if is_zarr else raw_writer(draft, dtype) as write:
            for frame in frames:
                write(draft.done, frame)
                draft.advance()
        if lay_out is _lay_out_npy:
            write_record_beside(path, output)
        draft.finish()
