"""Writes a controller's matrices as one FITS file."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from .._arrays import Array
from .._atomic import check_destination, replacing
from .writers import record_cards

MATRICES_VERSION = 1


def check_matrices(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuses a name that is not that of a FITS file, or cannot be written."""
    check_destination(path, inputs)
    if path.suffix.lower() not in (".fits", ".fit", ".fts"):
        raise ValueError(f"cannot write the matrices {path}: end its name in .fits")


def write_matrices(path: Path, arrays: Mapping[str, Array], record: str) -> None:
    """The first array is the primary one, which is all that some controllers read."""
    from astropy.io import fits

    (name, first), *others = ((key, np.asarray(one, np.float32)) for key, one in arrays.items())
    cards = [("EXTNAME", name), ("DPMATRIX", MATRICES_VERSION, "format version of this file")]
    units = [fits.PrimaryHDU(first, fits.Header(cards + record_cards(record)))]
    units += [fits.ImageHDU(values, name=key) for key, values in others]
    with replacing(path) as scratch, scratch.open("wb") as stream:
        fits.HDUList(units).writeto(stream)
