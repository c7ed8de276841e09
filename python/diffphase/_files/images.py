"""Images from files, for Python programs."""

import math
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array
from .._diagnostics import Diagnostic
from .._lazy import report
from .collection import open_sources
from .flats import normalized
from .limits import DEFAULT_MAX_BYTES, check_bytes
from .metadata import COURSE, OPTICS, Course, Optics
from .missing import ever_recorded, notes_on_zeros
from .names import PathLike, Source, find_sources
from .stack import ReadOptions, Stack

_CHUNK_BYTES = 32 * 2**20


@dataclass(frozen=True, eq=False)
class Images(Optics, Course):
    """Images and the scale that their files state. NumPy takes it for `data`."""

    data: Any
    """(..., ny, nx) in the files' number type, unless they calibrate it:
    a NumPy array, or a Dask array if lazy."""
    pixel_size: tuple[float, float] | None
    """(dy, dx) in metres."""
    z: tuple[float, ...] | None
    """Metres from the focus for each plane; from the middle plane where the file names no focus."""
    _: KW_ONLY
    axes: str = ""
    """A letter for each axis of `data`: T (time), C (channel), P (position or angle), Q (unknown),
    and then Z, Y and X."""
    unit: str = ""
    """Of the values, where the file states one."""
    dark: Array | None = None
    """The mean of a scan's own darks, which are not in `data`."""
    flat: Array | None = None
    """Likewise of its flats."""
    valid: Array | None = None
    """(ny, nx), False at the pixels that no image recorded. They are NaN in `data`."""
    notes: tuple[str, ...] = ()
    """What the files say that was not believed, or that may spoil a phase."""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.data, dtype=dtype, copy=copy)


def read_images(
    paths: PathLike | Sequence[PathLike],
    *,
    dataset: str | None = None,
    channel: int | None = None,
    planes_last: bool = False,
    max_bytes: int = DEFAULT_MAX_BYTES,
    lazy: bool = False,
    colour: int | None = None,
    normalize: bool = False,
) -> Images:
    """Reads images in any format of docs/files.md as (..., planes, ny, nx), with their scale.

    Args:
        paths: a file, a folder, a pattern (taken in natural order), or a list of them.
        dataset: the array to read, where a file holds several.
        channel: the colour or channel to read, from 0, where they differ.
        planes_last: the array is (ny, nx, planes). MATLAB files are always taken so.
        max_bytes: the most that is loaded at once.
        lazy: give a Dask array that reads on demand. Its workers must see the same paths.
        colour: 0, 1 or 2 for red, green or blue, where each of several channels is in colour.
        normalize: give a scan's transmission, by its own darks, its flats interpolated along the
            scan and its monitor. `flat` is then 1.
    """
    sources = find_sources(paths)
    options = ReadOptions(dataset, channel, planes_last, max_bytes, colour)
    with open_sources(sources, options) as stack:
        stack = normalized(stack) if normalize else stack
        data = _lazy_array(sources, options, stack, normalize) if lazy else stack.load(max_bytes)
        references = {role: read() for role, read in stack.references.items()}
    metadata, axes, axis = stack.metadata, stack.axes, stack.plane_axis
    if axis is not None and (axes[axis] == "Z" or stack.z):
        data, axes = np.moveaxis(data, axis, -3), axes[:axis] + axes[axis + 1 :] + "Z"
    return Images(
        data,
        metadata.pixel_size,
        stack.z,
        axes=axes + "YX",
        dark=references.get("dark"),
        flat=references.get("flat"),
        valid=references.get("valid") if lazy or "valid" in references else ever_recorded(data),
        notes=metadata.notes + (() if lazy else notes_on_zeros(data)),
        unit=metadata.value_unit,
        **{name: getattr(metadata, name) for name in (*OPTICS, *COURSE)},
    )


def _lazy_array(sources: list[Source], options: ReadOptions, stack: Stack, normalize: bool) -> Any:
    import dask.array

    sources = [Source(source.path.resolve(), source.dataset) for source in sources]
    shape = stack.shape if stack.axes else (1, *stack.shape)
    check_bytes(shape[1:], stack.dtype, options.max_bytes)
    step = max(1, _CHUNK_BYTES // (math.prod(shape[1:]) * stack.dtype.itemsize))
    together = min(stack.chunk_length, options.max_bytes * step // _CHUNK_BYTES) or 1
    step = max(step // together, 1) * together
    starts = range(0, shape[0], step)
    lengths = tuple(min(step, shape[0] - start) for start in starts)
    # With a file for each entry, a chunk need not look at the other files' headers.
    file_each = len(sources) == shape[0] > 1 and not stack.metadata.files
    fields = [position.dataset for position in stack.metadata.positions]
    if len(sources) == 1 and sources[0].path.is_dir() and stack.metadata.plate and len(fields) > 1:
        sources, file_each = [Source(sources[0].path, field) for field in fields], True
    name = f"read-images-{os.urandom(16).hex()}"
    graph = {
        (name, number, *(0,) * (len(shape) - 1)): (
            _Chunk(
                sources[start : start + length] if file_each else sources,
                options,
                None if file_each else start,
                (length, *shape[1:]),
                stack.dtype,
                normalize,
            ),
        )
        for number, (start, length) in enumerate(zip(starts, lengths, strict=True))
    }
    chunks = (lengths, *((size,) for size in shape[1:]))
    array = dask.array.Array(graph, name, chunks, dtype=stack.dtype)
    return array if stack.axes else array[0]


@dataclass(frozen=True)
class _Chunk:
    """Reads entries of the first axis. An unreadable image is NaN or dark: solvers report both."""

    sources: list[Source]
    options: ReadOptions
    start: int | None
    """None if the sources hold just these entries."""
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    normalize: bool

    def __call__(self) -> Array:
        chunk = np.full(self.shape, np.nan if self.dtype.kind == "f" else 0, self.dtype)
        first = (self.start or 0) * math.prod(self.shape[1:-2])
        try:
            with open_sources(self.sources, self.options) as opened:
                stack = normalized(opened) if self.normalize else opened
                if self.start is None and stack.count != math.prod(self.shape[:-2]):
                    raise ValueError(f"{self.sources[0]} differs in size from the others")
                for index, image in enumerate(chunk.reshape(-1, *self.shape[-2:]), first):
                    try:
                        image[...] = stack.read(index)
                    except ValueError as error:
                        self._report(error)
        except ValueError as error:
            self._report(error)
        return chunk

    def _report(self, error: ValueError) -> None:
        filling = "NaNs" if self.dtype.kind == "f" else "zeros"
        report(Diagnostic("unreadable", f"{error}; {filling} stand in its place"))
