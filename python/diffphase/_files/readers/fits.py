"""FITS: in the primary unit or an extension, scaled or tile-compressed."""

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
from ..missing import blanked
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
    units = resources.enter_context(fits.open(stream, memmap=False))
    unit = _choose_unit(units, options.dataset)
    shape = tuple(unit.shape)
    stored_type = np.dtype(f"V{abs(unit.header['BITPIX']) // 8}")
    check_images(shape, np.dtype(float))
    tiles = tuple(map(int, unit.tile_shape)) if isinstance(unit, fits.CompImageHDU) else ()
    if tiles:
        check_bytes(tiles, np.dtype(float), options.max_bytes)
    else:
        end = unit.fileinfo()["datLoc"] + math.prod(shape) * stored_type.itemsize
        check_complete(end, path.stat().st_size)
    metadata = read_metadata(unit.header, units[0].header, shape)
    blank = unit.header.get("BLANK")
    scale, zero = unit.header.get("BSCALE", 1), unit.header.get("BZERO", 0)
    is_marked = isinstance(blank, int) and unit.header["BITPIX"] > 0

    @_lenient()
    def part(index: tuple[Any, ...]) -> Array:
        values = np.asarray(unit.section[index or ...])
        if not values.dtype.isnative and values.flags.writeable:  # It is ours: spare a copy.
            values = values.byteswap(inplace=True).view(values.dtype.newbyteorder())
        if not is_marked:
            return values
        # Astropy ignores a BLANK of 0, and any where BZERO makes the integers unsigned.
        return blanked(values, np.abs(values - np.float64(blank * scale + zero)) < abs(scale) / 2)

    # BZERO, BSCALE and BLANK decide the type, so look at a value.
    corner = part((0,) * (len(shape) - 1) + (slice(0, 1),))
    return stack_of(StoredArray(shape, corner.dtype, part, tiles), options, metadata)
