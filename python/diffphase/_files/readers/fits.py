"""FITS: in the primary unit or an extension, scaled, tile-compressed or gzipped."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..._arrays import Array
from ..layout import stack_of
from ..limits import check_bytes, check_complete, check_images
from ..stack import ReadOptions, Stack, StoredArray, choose_array
from .fits_header import read_metadata


@contextmanager
def _lenient() -> Iterator[None]:
    """Instruments write all sorts of non-standard cards, none of which harms the pixels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        yield


def _choose_unit(units: Any, wanted: str | None) -> Any:
    images = {}
    for number, unit in enumerate(units):
        if unit.is_image and getattr(unit, "shape", ()):
            if wanted == str(number):
                return unit
            images[unit.name if unit.name and unit.name not in images else str(number)] = unit
    return images[choose_array({name: unit.shape for name, unit in images.items()}, wanted)]


@_lenient()
def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    stream = resources.enter_context(path.open("rb"))
    gzipped = stream.read(2) == b"\x1f\x8b"
    stream.seek(0)
    units = resources.enter_context(fits.open(stream, memmap=False))
    unit = _choose_unit(units, options.dataset)
    shape = tuple(unit.shape)
    stored_type = np.dtype(f"V{abs(unit.header['BITPIX']) // 8}")
    check_images(shape, np.dtype(float))
    if isinstance(unit, fits.CompImageHDU):
        check_bytes(tuple(map(int, unit.tile_shape)), np.dtype(float), options.max_bytes)
    elif not gzipped:
        end = unit.fileinfo()["datLoc"] + math.prod(shape) * stored_type.itemsize
        check_complete(end, path.stat().st_size)
    metadata = read_metadata(unit.header, units[0].header, shape)
    blank = unit.header.get("BLANK")
    blank = blank + int(unit.header.get("BZERO", 0)) if isinstance(blank, int) else None

    @_lenient()
    def part(index: tuple[Any, ...]) -> Array:
        values = np.asarray(unit.section[index or ...])
        if blank is None or values.dtype.kind == "f":
            return values
        # Astropy ignores BLANK where BZERO makes the integers unsigned.
        return np.where(values == blank, np.float32(np.nan), values)

    # BZERO, BSCALE and BLANK decide the type, so look at a value.
    corner = part((0,) * (len(shape) - 1) + (slice(0, 1),))
    array = StoredArray(shape, corner.dtype, part)
    # Astropy rewinds after each read, which in a gzipped file means unpacking it again.
    return stack_of(array.in_memory(options.max_bytes) if gzipped else array, options, metadata)
