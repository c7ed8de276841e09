"""TIFF in its kinds: plain, ImageJ, OME and BigTIFF, with any compression."""

import functools
import logging
import math
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._arrays import Array
from ..layout import stack_of, to_grey
from ..limits import check_bytes, check_complete, check_images
from ..stack import ReadOptions, Stack, StoredArray, choose_array, raw_array
from .tiff_metadata import check_claims, read_metadata

# Size, type, compression and place of the pixels. Cameras often write other tags wrongly.
_PIXEL_TAGS = {256, 257, 258, 259, 262, 273, 277, 278, 279, 284, 317, 322, 323, 324, 325, 339}


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile logs damage and goes on with what is left, which would lose planes unnoticed."""
    errors, thread = [], threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        message = record.getMessage()
        tag = re.search(r"TiffTag (\d+)", message)
        if record.levelno >= logging.ERROR and (not tag or int(tag[1]) in _PIXEL_TAGS):
            errors.append(message.rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    if errors:
        raise ValueError(f"it is damaged or cut short ({errors[0]})")


def _choose_series(file: Any, wanted: str | None) -> list[Any]:
    """The series to read: several where images of one size were appended one by one."""
    found = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    alike = len({(series.shape, series.dtype) for series in found}) == 1
    if alike and (len(found) == 1 or (wanted is None and found[0].kind != "ome")):
        return list(found)
    shapes = {str(number): series.shape for number, series in enumerate(found)}
    return [found[int(choose_array(shapes, wanted))]]


def _page_reader(file: Any, chosen: list[Any]) -> Callable[[int], Array]:
    page_shape = chosen[0].keyframe.shape
    per_series = math.prod(chosen[0].shape) // math.prod(page_shape)

    @functools.lru_cache(maxsize=1)
    @_refusing_damage()
    def read(index: int) -> Array:
        series, number = chosen[index // per_series], index % per_series
        # ImageJ's large files describe only their first page; the rest follow it.
        if series.is_truncated and series.dataoffset is not None:
            dtype = series.dtype.newbyteorder(file.byteorder)
            shape = (per_series, *page_shape)
            handle = file.filehandle
            return raw_array(handle, series.dataoffset, handle.size, shape, dtype).part((number,))
        page = series[number]
        if page is None:
            raise ValueError(f"its image {index} is missing; is a file of the set absent?")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        handle = page.parent.filehandle
        check_complete(max(ends), handle.size)
        if page.shape != page_shape or page.dtype != series.keyframe.dtype:
            raise ValueError(f"its image {index} differs in size or type from the first")
        with ExitStack() as reopened:
            if handle.closed:  # Another file of an OME set.
                handle.open()
                reopened.callback(handle.close)
            return np.asarray(page.asarray(maxworkers=1)).reshape(page_shape)

    return read


def _brightness(image: Array, page: Any, is_imagej: bool) -> Array:
    """Applies a palette or an inverted scale. In ImageJ's files these are only for display."""
    if is_imagej:
        return image
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap >> (8 if image.itemsize == 1 and page.colormap.max() > 255 else 0)
        return np.asarray(palette.T.astype(image.dtype)[image])
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and image.dtype.kind == "u":
        return np.asarray((2**page.bitspersample - 1) - image)
    return image


@_refusing_damage()
def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    file = resources.enter_context(tifffile.TiffFile(path))
    check_claims(file)
    chosen = _choose_series(file, options.dataset)
    series, page = chosen[0], chosen[0].keyframe
    image_shape = (page.imagelength, page.imagewidth)
    check_images(image_shape, series.dtype)
    check_bytes(page.shape, series.dtype, options.max_bytes)
    if page.is_tiled:
        check_bytes(page.chunks, series.dtype, options.max_bytes)
    read_page = _page_reader(file, chosen)
    metadata = read_metadata(file, series)

    shape, axes = (len(chosen), *series.shape), "Q" + series.axes
    samples_first = page.axes.startswith("S")
    if options.planes_last and len(chosen) == 1:
        whole = StoredArray(series.shape, series.dtype, lambda _: series.asarray())
        return stack_of(whole, options, metadata)
    if samples_first and series.kind == "shaped" and options.channel is None:
        # tifffile stores a stack of three or four planes as planar colour unless told not to.
        first = read_page(0)
        if not np.array_equal(first[0], first[1]):
            planes = len(first)
            return Stack(
                shape, series.dtype, lambda n: read_page(n // planes)[n % planes], "", metadata
            )

    def read(index: int) -> Array:
        image = _brightness(read_page(index), page, file.is_imagej)
        if page.imagedepth > 1:
            raise ValueError("it has volume tiles; save it with one page a plane")
        return to_grey(np.moveaxis(image, 0, -1) if samples_first else image, options.channel)

    pages = math.prod(shape) // math.prod(page.shape)
    leading = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) == pages)
    labels = "".join(axis if axis in "ZTC" else "Q" for axis in axes[:leading])
    return Stack((*shape[:leading], *image_shape), series.dtype, read, labels, metadata)
