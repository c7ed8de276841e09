"""What a TIFF file lacks: whole pages, tiles or strips, and values that stand for none."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..missing import blanked, with_room_for_nan
from .tiff_series import Pages

_SETS = ("ome", "mmstack", "ndtiff", "imagej")
_NO_DATA = 42113


def is_absent(page: Any) -> bool:
    """Whether the file has no pixels for a page that it counts."""
    return page is None or not any(page.databytecounts)


def _unwritten(page: Any) -> Array:
    """True in the tiles or strips that have no bytes."""
    layout = page.keyframe
    width = layout.imagewidth
    sizes = (
        1,
        layout.tiledepth,
        layout.tilelength or layout.rowsperstrip,
        layout.tilewidth or width,
    )
    places = [np.arange(n) // size for n, size in zip(layout.shaped, sizes, strict=False)]
    empty = np.equal(page.databytecounts, 0).reshape([along[-1] + 1 for along in places])
    spread = np.broadcast_to(empty[np.ix_(*places)][..., None], layout.shaped)
    return spread.reshape(layout.shape)


@dataclass(frozen=True)
class UnwrittenParts:
    """What is known of them when the file is opened."""

    dtype: np.dtype[Any]
    absent: Array | None
    """True for each page that is."""
    markers: tuple[float, ...]
    notes: tuple[str, ...]

    def marked(self, values: Array, page: Any) -> Array:
        """A page's values, with NaN where it has none."""
        if self.markers:
            values = blanked(values, np.isin(values, self.markers))
        if all(page.databytecounts):
            return values.astype(self.dtype, copy=False)
        if self.dtype.kind != "f":
            raise ValueError("parts of one of its images were never written")
        return blanked(values, _unwritten(page))


def _markers(page: Any) -> tuple[float, ...]:
    if _NO_DATA in page.tags:
        return (float(str(page.tags.valueof(_NO_DATA)).replace(",", ".")),)
    camera = f"{page.tags.valueof('Model')} {page.description[:200]}".lower()
    # Dectris's counts are -1 between the modules and -2 at a dead pixel.
    return (-1, -2) if page.dtype.kind == "i" and "pilatus" in camera else ()


def find_gaps(pages: Pages) -> UnwrittenParts:
    """Looks at all pages only in the kinds of file that are written piece by piece."""
    first, series, absent = pages.first, pages.series, None
    listed = [first]
    if series and not series.is_truncated and (series.kind in _SETS or first.is_tiled):
        count = pages.parts * math.prod(pages.shape) // math.prod(first.shape)
        if series.kind != "imagej" or series.dataoffset is None:
            listed = [pages.page(index) for index in range(count)]
            absent = np.array(list(map(is_absent, listed)))
    is_sparse = not all(is_absent(page) or all(page.databytecounts) for page in listed)
    markers = _markers(first)
    dtype = with_room_for_nan(first.dtype) if is_sparse or markers else first.dtype
    note = "some of its tiles were never written, so those pixels are missing (NaN)"
    return UnwrittenParts(dtype, absent, markers, (note,) * is_sparse)
