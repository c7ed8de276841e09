"""TIFF in its kinds: plain, ImageJ, OME and BigTIFF, with any compression."""

import functools
import logging
import math
import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._arrays import Array
from ..layout import stack_of, to_grey
from ..limits import check_bytes, check_complete, check_images
from ..metadata import Metadata
from ..stack import ReadOptions, Stack, StoredArray, raw_array
from . import imagej
from .logged_damage import refusing_damage
from .ome import Description, read_description
from .tiff_gaps import UnwrittenParts, find_gaps, is_absent
from .tiff_metadata import read_metadata
from .tiff_micro_manager import stated_by_micro_manager
from .tiff_series import Pages, find_pages

# Size, type, compression and place of the pixels. Cameras often write other tags wrongly.
_PIXEL_TAGS = {256, 257, 258, 259, 262, 273, 277, 278, 279, 284, 317, 322, 323, 324, 325, 339}


def _is_damage(record: logging.LogRecord) -> bool:
    if re.search(r"OME series failed to read|is missing \d+ (frames|pages)", record.getMessage()):
        return False  # Those images count as absent.
    tag = re.search(r"TiffTag (\d+)", record.getMessage())
    return record.levelno >= logging.ERROR and (not tag or int(tag[1]) in _PIXEL_TAGS)


def _open(path: Path, resources: ExitStack) -> tuple[Any, Description, list[Path]]:
    """The file, its OME description, and the other file that holds this if a set keeps just one."""
    file = resources.enter_context(tifffile.TiffFile(path))
    ome = Description(file.ome_metadata, path.parent)
    if (master := ome.kept_in) is not None:
        if not master.is_file():
            return file, ome, []
        if master.suffix.lower() in (".ome", ".xml"):
            xml = read_description(master)
        else:
            xml = resources.enter_context(tifffile.TiffFile(master)).pages.first.description
        file = resources.enter_context(tifffile.TiffFile(path, omexml=xml))
        ome = Description(xml, path.parent)
    ome.check_claims()
    return file, ome, [master] if master else []


def _page_reader(file: Any, pages: Pages, gaps: UnwrittenParts) -> Callable[[int], Array]:
    series, page_shape = pages.series, pages.first.shape

    @functools.lru_cache(maxsize=1)
    @refusing_damage("tifffile", _is_damage)
    def read(index: int) -> Array:
        # ImageJ's large files describe only their first page; the rest follow it.
        if pages.parts == 1 and series and series.is_truncated and series.dataoffset is not None:
            dtype = series.dtype.newbyteorder(file.byteorder)
            shape = (math.prod(pages.shape) // math.prod(page_shape), *page_shape)
            handle = file.filehandle
            array = raw_array(handle, series.dataoffset, handle.size, shape, dtype)
            return gaps.marked(array.part((index,)), pages.first)
        if is_absent(page := pages.page(index)):
            raise ValueError(f"its image {index} is missing; is a file of the set absent?")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        handle = page.parent.filehandle
        check_complete(max(ends), handle.size)
        if page.shape != page_shape or page.dtype != pages.first.dtype:
            raise ValueError(f"its image {index} differs in size or type from the first")
        with ExitStack() as reopened:
            if handle.closed:  # Another file of an OME set.
                handle.open()
                reopened.callback(handle.close)
            return gaps.marked(np.asarray(page.asarray(maxworkers=1)).reshape(page_shape), page)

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


def _letters(axes: str) -> str:
    return "".join(
        axis if axis in "ZTCYXSQ" else "Q" if axis == "I" else "P" for axis in axes.upper()
    )


def _as_written(
    pages: Pages, dtype: np.dtype[Any], read_page: Callable[[int], Array]
) -> StoredArray:
    """The array whose values the pages hold in order, whatever its axes mean."""
    count = math.prod(pages.shape) // math.prod(pages.first.shape)

    def whole(_: tuple[int, ...]) -> Array:
        return np.stack([read_page(index) for index in range(count)]).reshape(pages.shape)

    return StoredArray(pages.shape, dtype, whole)


def _images(file: Any, pages: Pages, metadata: Metadata, options: ReadOptions) -> Stack:
    page, gaps = pages.first, find_gaps(pages)
    dtype, read_page = gaps.dtype, _page_reader(file, pages, gaps)
    metadata = replace(metadata, notes=metadata.notes + gaps.notes)
    shape, axes = (pages.parts, *pages.shape), "Q" + _letters(pages.axes)
    if pages.parts > 1 and len(metadata.positions) == pages.parts:
        axes = "P" + axes[1:]
    elif pages.parts > 1 and "Z" not in axes and len(metadata.z or ()) == pages.parts:
        axes = "Z" + axes[1:]
    in_pages = axes.endswith(page.axes) or not (pages.is_shaped and "Y" in axes and "X" in axes)
    if pages.parts == 1 and (options.planes_last or not (in_pages or axes.endswith("YX"))):
        whole = _as_written(pages, dtype, read_page).in_memory(options.max_bytes)
        return stack_of(whole, options, replace(metadata, axes=axes[1:]))
    samples_first = page.axes.startswith("S")
    if samples_first and pages.is_shaped and (options.channel is None or "S" not in axes):
        # tifffile stores a stack of three or four planes as planar colour unless told not to.
        first = read_page(0)
        if "S" not in axes or not np.array_equal(first[0], first[1]):
            planes, labels = len(first), axes[:-2].replace("S", "Q")
            return Stack(
                shape, dtype, lambda n: read_page(n // planes)[n % planes], labels, metadata
            )

    depth = page.imagedepth
    has_channels = "C" in axes[: -page.ndim] and shape[axes.index("C")] > 1

    def read(index: int) -> Array:
        image = read_page(index // depth)
        image = np.moveaxis(image, 0, -1) if samples_first else image
        image = _brightness(image[index % depth] if depth > 1 else image, page, file.is_imagej)
        if image.shape[2:] == (2,) and not any(page.extrasamples):  # The second is no alpha.
            image = image[..., [0, 1, 1]] if options.channel is None else image
        return to_grey(image, options, has_channels)

    count = math.prod(shape) // math.prod(page.shape) * depth
    leading = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) == count)
    labels = re.sub("[YXS]", "Q", axes[:leading])
    shape = (*shape[:leading], page.imagelength, page.imagewidth)
    absent = None if gaps.absent is None else gaps.absent.repeat(depth)
    return Stack(shape, dtype, read, labels, metadata, absent=absent)


@refusing_damage("tifffile", _is_damage)
def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    file, ome, beside = _open(path, resources)
    pages = find_pages(file, ome, options)
    page = pages.first
    check_images((page.imagelength, page.imagewidth), page.dtype)
    check_bytes(page.shape, page.dtype, options.max_bytes)
    if page.is_tiled:
        check_bytes(page.chunks, page.dtype, options.max_bytes)
    if file.is_imagej and pages.series and pages.series.kind in ("generic", "uniform"):
        # Newer versions of tifffile fall back on the pages that are left, without an error.
        planned = int(file.imagej_metadata.get("images", 1))
        if planned > len(file.pages) * page.shaped[0]:
            raise ValueError(f"it is cut short: its header claims {planned} images")
    stated = pages.metadata
    if pages.series and pages.series.kind in ("mmstack", "ndtiff"):
        stated = stated_by_micro_manager(file, pages, options.channel or 0).completed(stated)
        beside += [path.with_name("NDTiff.index")] * (pages.series.kind == "ndtiff")
    metadata = read_metadata(file, page, stated).recorded(ome.record).doubting_ones()
    metadata = replace(metadata, files=frozenset(map(os.path.realpath, beside)))
    if pages.series and pages.series.is_multifile:
        paths = {part.parent.filehandle.path for part in pages.series if part is not None}
        metadata = replace(metadata, files=metadata.files | set(map(os.path.realpath, paths)))
    if len(named := ome.files) > 1 and os.path.realpath(path) in named:
        metadata = replace(metadata, files=metadata.files | named)
    stack = _images(file, pages, metadata, options)
    return imagej.calibrated(stack, file.imagej_metadata or {}) if file.is_imagej else stack
