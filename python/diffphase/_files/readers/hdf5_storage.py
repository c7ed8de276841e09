"""Where an HDF5 dataset's values are: in which files and chunks, and which were never written."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._arrays import Array
from ..limits import check_bytes
from ..missing import Coverage, count_chunks, with_gaps
from ..stack import StoredArray
from .hdf5_items import dataset_at

_DEEPEST = 8


def _load_filters(dataset: Any) -> bool:
    """Whether the dataset has any."""
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401 (Importing it registers Blosc, bitshuffle and others.)
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"it is packed with HDF5 filter {code} ({name.decode(errors='replace')}): name the "
                "folder of that plugin in HDF5_PLUGIN_PATH"
            )
    return bool(settings.get_nfilters())


def _fits_own_cache(dataset: Any) -> bool:
    """Whether HDF5 itself keeps all the chunks around a step along the first axis."""
    slots, room, _ = dataset.id.get_access_plist().get_chunk_cache()
    count = count_chunks(dataset.shape[1:], dataset.chunks[1:])
    size = count * math.prod(dataset.chunks) * dataset.dtype.itemsize
    return bool(size <= room and count <= slots // 8)


def _sources(dataset: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Each dataset that a virtual one draws on, open for the moment, with its mappings."""
    own, absent = Path(dataset.file.filename), []
    mappings: dict[tuple[str, str], list[Any]] = {}
    for part in dataset.virtual_sources() if dataset.is_virtual else ():
        mappings.setdefault((part.file_name, part.dset_name), []).append(part)
    for (name, inner), parts in mappings.items():
        if "%" in name + inner:  # A pattern, which HDF5 follows for as long as there are files.
            yield None, parts
            continue
        places = (
            [own] if name == "." else [own.parent / name, Path(name), own.parent / Path(name).name]
        )
        if (path := next(filter(Path.is_file, places), None)) is None:
            absent.append(name)
            continue
        with h5py.File(path, "r") as file:
            if (source := dataset_at(file, inner)) is None:
                absent.append(f"{name}::{inner}")
            else:
                yield source, parts
    if absent and len(absent) == len(mappings):
        raise ValueError(f"its images are in {absent[0]}, which is missing")


def files_behind(dataset: Any, depth: int = _DEEPEST) -> frozenset[str]:
    """The files that hold a dataset's values."""
    found = {os.path.realpath(dataset.file.filename)}
    for source, _ in _sources(dataset) if depth else ():
        if source is not None:
            found |= files_behind(source, depth - 1)
    return frozenset(found)


def _piece(space: Any, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """A selection, as `Coverage` describes it. An irregular one counts as its bounding box."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return [(0, size, 1, 1) for size in shape]
    if not space.is_regular_hyperslab():
        return [(low, high + 1, 1, 1) for low, high in zip(*space.get_select_bounds(), strict=True)]
    return [
        (
            start,
            min(start + (count - 1) * stride + block, size),
            stride if count > 1 else block,
            block,
        )
        for start, stride, count, block, size in zip(
            *space.get_regular_hyperslab(), shape, strict=True
        )
    ]


def _survey(dataset: Any, depth: int) -> tuple[tuple[int, ...], Coverage | None, Any]:
    """What is decoded at once; what was written, unless all was; and the value of the rest."""
    shape, fill = dataset.shape, dataset.fillvalue
    if not dataset.is_virtual:
        chunks = dataset.chunks if _load_filters(dataset) and not _fits_own_cache(dataset) else ()
        corners: list[tuple[int, ...]] = []
        if not dataset.chunks:
            is_whole = dataset.id.get_storage_size() or dataset.external or not dataset.size
        elif not (is_whole := dataset.id.get_num_chunks() >= count_chunks(shape, dataset.chunks)):
            dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        written = None if is_whole else Coverage.of_boxes(shape, corners, dataset.chunks or shape)
        return chunks, written, fill
    pieces, chunks, has_holes = [], (), False
    for source, parts in _sources(dataset):
        pieces += [_piece(part.vspace, shape) for part in parts]
        if source is not None and depth:
            inner, written, inner_fill = _survey(source, depth - 1)
            chunks = chunks or (inner and ((1,) * len(shape) + inner)[-len(shape) :])
            if written is not None or _is_short(source, parts):
                has_holes, fill = True, inner_fill
    sizes = (
        math.prod(len(range(start, stop, stride)) * block for start, stop, stride, block in piece)
        for piece in pieces
    )
    is_whole = not has_holes and sum(sizes) >= dataset.size
    return chunks, None if is_whole else Coverage(shape, np.array(pieces, np.int64)), fill


def _is_short(source: Any, parts: list[Any]) -> bool:
    """Whether more is mapped from a source than it came to hold."""
    with suppress(RuntimeError, ValueError, OSError):  # A mapping without a limit has no size.
        return bool(max(part.vspace.get_select_npoints() for part in parts) > source.size)
    return False


def as_written(dataset: Any, max_bytes: int) -> StoredArray:
    """A dataset's plain values, with NaN where HDF5 would fill in."""
    check_bytes(dataset.chunks or (), dataset.dtype, max_bytes)

    def part(index: tuple[Any, ...]) -> Array:
        try:
            return np.asarray(dataset[index])
        except OSError as error:
            if not dataset.is_virtual:
                raise
            raise ValueError(
                f"a file behind {dataset.name} is damaged, or holds fewer images than are mapped "
                f"from it, as after a stopped run: read that file itself ({error})"
            ) from error

    array = StoredArray(dataset.shape, dataset.dtype, part)
    if dataset.dtype.kind not in "iuf":
        return array
    chunks, written, fill = _survey(dataset, _DEEPEST)
    array = replace(array, chunks=chunks)
    if written is None:
        return array
    cause = "were never written" + ", or are mapped from no file that exists" * dataset.is_virtual
    return with_gaps(array, written, fill, f"parts of {dataset.name} {cause}")
