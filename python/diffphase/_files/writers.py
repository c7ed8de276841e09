"""Writes frames as they come, with their scale and the record of how they were made."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._atomic import (
    LARGE_WRITE_BYTES,
    blaming,
    check_destination,
    check_room,
    replacing,
    sync,
    write_behind,
)
from .._quantities import handy_unit, in_unit
from . import hdf5_writer, ome_writer, zarr_writer
from .draft import Draft, check_draft
from .output import Output, field_name, fields_first, time_first
from .readers.npy import record_path
from .record import RECORD_VERSION, package_version

_FITS_BLOCK = 2880
_HEADER_BYTES = 2**16
_TIFF_MAX_BYTES = 2**32 - 2**25
_TIFF_PAGE_HEADER_BYTES = 256


def record_cards(record: str) -> list[tuple[Any, ...]]:
    """The FITS cards that hold a record."""
    return [
        ("CREATOR", f"diffphase {package_version()}"),
        ("DPFORMAT", RECORD_VERSION, "format version of DPRECORD"),
        ("LONGSTRN", "OGIP 1.0"),
        ("DPRECORD", record),
    ]


@contextmanager
def record_beside(path: Path, output: Output, values: Path) -> Iterator[None]:
    """For a format that has no place for the record. The block moves `values` to `path`.

    No record ever lies beside another job's values, whenever the process is killed.
    """
    with replacing(record_path(path)) as side:
        side.write_text(json.dumps(json.loads(output.record), indent=2) + "\n")
        sync(side)
        sync(values)
        record_path(path).resolve().unlink(missing_ok=True)
        yield


def _slice_labels(output: Output) -> list[str]:
    """What Fiji shows above each image. It has no other place for a position or an angle."""
    if "P" not in output.axes:
        return list(output.channels) * output.frames
    axis, angles = output.axes.index("P"), output.course.angles
    names = [f"{angle:g} deg" for angle in angles or ()] or [
        field_name(output, number).encode(errors="replace").decode()
        for number in range(output.shape[axis])
    ]
    channels = [f" {name}" for name in output.channels]
    return [
        names[steps[axis]] + (channels[steps[-1]] if channels else "")
        for steps in np.ndindex(output.shape[:-2])
    ]


def _lay_out_tiff(path: Path, output: Output) -> int:
    import tifffile

    count = output.count
    # ImageJ has frames for time, and slices for all else.
    times, channels = output.time_axes, output.channel_axes
    groups = {"T": times, "Z": output.other_axes(*times, *channels), "C": channels}
    sizes = {letter: output.size(axes) for letter, axes in groups.items() if axes}
    shape = (*sizes.values(), *output.shape[-2:])
    metadata: dict[str, Any] = {"axes": "".join(sizes) + "YX"}
    if output.course.frame_interval:
        metadata |= {"finterval": output.course.frame_interval, "tunit": "sec"}
    if labels := _slice_labels(output):
        metadata["Labels"] = labels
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


def _fits_axis(output: Output, letter: str) -> dict[str, Any]:
    """The cards of a leading axis, without its number."""
    angles, interval = output.course.angles, output.course.frame_interval
    if letter == "T":
        linear = {"CUNIT": "s", "CRPIX": 1.0, "CRVAL": 0.0, "CDELT": interval}
        return {"CTYPE": "TIME"} | (linear if interval else {})
    if letter != "P" or not angles:
        return {"CTYPE": "POSITION"} if letter == "P" else {}
    step = (angles[-1] - angles[0]) / max(len(angles) - 1, 1)
    is_even = step and np.allclose(np.diff(angles), step, 1e-3, 0)
    linear = {"CUNIT": "deg", "CRPIX": 1.0, "CRVAL": angles[0], "CDELT": step}
    return {"CTYPE": "ANGLE"} | (linear if is_even else {})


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
    for axis, letter in enumerate(output.axes[::-1], 3):
        header.update({f"{key}{axis}": value for key, value in _fits_axis(output, letter).items()})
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


class _OutputFormat(NamedTuple):
    lay_out: Callable[[Path, Output], int]
    """Writes all but the values, and returns the offset at which those follow one another."""
    axis_order: Callable[[Output], Sequence[int]] = Output.other_axes
    stored_type: Callable[[np.dtype[Any]], np.dtype[Any]] = lambda dtype: dtype


_OME_TIFF = _OutputFormat(ome_writer.lay_out, fields_first, lambda _: np.dtype(np.float32))
_IMAGEJ = _OutputFormat(_lay_out_tiff, time_first, lambda _: np.dtype(np.float32))
_FITS = _OutputFormat(_lay_out_fits, stored_type=lambda dtype: dtype.newbyteorder(">"))
_NXTOMO = _OutputFormat(hdf5_writer.lay_out_nxtomo)
_NPY = _OutputFormat(_lay_out_npy)
_ZARR = _OutputFormat(zarr_writer.lay_out, zarr_writer.axis_order)
_FORMATS = {
    **dict.fromkeys((".ome.tif", ".ome.tiff"), _OME_TIFF),
    **dict.fromkeys((".tif", ".tiff"), _IMAGEJ),
    **dict.fromkeys((".fits", ".fit", ".fts"), _FITS),
    **dict.fromkeys((".h5", ".hdf5"), _OutputFormat(hdf5_writer.lay_out)),
    **dict.fromkeys((".nx", ".nxs"), _NXTOMO),
    ".npy": _NPY,
    ".zarr": _ZARR,
}


def _format_of(path: Path) -> _OutputFormat:
    for ending, kind in _FORMATS.items():
        if path.name.lower().endswith(ending):
            return kind
    raise ValueError(
        f"cannot write {path}: end its name in .tif, .ome.tif, .fits, .npy, .h5, .nx or .zarr "
        "(for a picture, add --plot)"
    )


def check_output(path: Path, inputs: Sequence[Path] = (), output: Output | None = None) -> None:
    """Refuses an output that has no known format, cannot be written, or does not fit its format."""
    check_destination(path, inputs, is_folder=path.suffix.lower() == ".zarr")
    check_draft(path, inputs)
    kind = _format_of(path)
    if kind is _NPY:
        check_destination(record_path(path), inputs)
    if kind is _ZARR:
        zarr_writer.check_replaceable(path)
    if kind is _NXTOMO and output:
        hdf5_writer.check_scan(path, output)


def stores_float32(path: Path) -> bool:
    """Whether the format holds no more digits than that."""
    return _format_of(path).stored_type(np.dtype(float)) == np.float32


def keeps_order(path: Path, output: Output) -> bool:
    """Whether the format stores the frames as one array, in the order in which they come."""
    kind = _format_of(path)
    return kind is not _OME_TIFF and list(kind.axis_order(output)) == output.other_axes()


def lacks_chunks(stored: Path, output: Output, count: int) -> bool:
    """Whether `stored` is a Zarr output or draft in which one of the first frames is not whole."""
    if not stored.is_dir():
        return False
    output, place = output.transposed(_ZARR.axis_order(output))
    images = range(output.image_numbers(count).start)
    return not zarr_writer.holds_frames(stored, output, map(place, images))


@contextmanager
def raw_writer(draft: Draft, dtype: np.dtype[Any]) -> Iterator[Callable[[int, Array], None]]:
    """Plain writes serve HDF5 too, whose library crashes when a disk fills up."""
    with draft.place.open("rb+") as stream:
        waiting = 0

        def write(place: int, frame: Array) -> None:
            nonlocal waiting
            stream.seek(draft.offset + place * frame.size * dtype.itemsize)
            waiting += stream.write(np.ascontiguousarray(frame, dtype).data)
            stream.flush()
            if waiting >= LARGE_WRITE_BYTES:
                write_behind(stream)
                waiting = 0

        yield write


def write_images(
    path: Path, output: Output, frames: Iterable[Array], draft: Draft | None = None
) -> None:
    """Streams frames to `path`. If anything fails, what was at `path` stays as it was.

    A `draft` that has frames already gets the rest.
    """
    check_output(path, output=output)
    kind = _format_of(path)
    output, place = output.transposed(kind.axis_order(output))
    dtype = kind.stored_type(output.dtype)
    with blaming(path), ExitStack() as resources:
        draft = draft or resources.enter_context(Draft(path))
        if not draft.done:
            header_bytes = _HEADER_BYTES + 2 * len(output.record)
            check_room(draft.place, math.prod(output.shape) * dtype.itemsize + header_bytes)
            draft.offset = kind.lay_out(draft.place, output)
        writer = (
            zarr_writer.frame_writer(draft, output) if kind is _ZARR else raw_writer(draft, dtype)
        )
        with writer as write:
            for frame in frames:
                images = frame if output.channels else [frame]
                for number, image in zip(output.image_numbers(draft.done), images, strict=True):
                    write(place(number), image)
                draft.advance()
        if kind is _NPY:
            resources.enter_context(record_beside(path, output, draft.place))
        draft.finish()
