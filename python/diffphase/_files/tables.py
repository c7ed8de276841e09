"""Writes a series' modal coefficients as a table, with a row for each frame."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from .._arrays import Array
from .._atomic import blaming, check_destination, check_room, replacing
from .draft import Draft
from .readers.npy import record_path
from .writers import Output, raw_writer, record_cards, write_record_beside


def _save_csv(path: Path, output: Output, rows: Array) -> None:
    with path.open("w", encoding="ascii") as stream:
        print("frame", *output.columns, sep=",", file=stream)
        for index, row in enumerate(rows):
            print(index, *row, sep=",", file=stream)


def _save_npy(path: Path, output: Output, rows: Array) -> None:
    with path.open("wb") as stream:
        np.save(stream, rows.reshape(*output.shape[:-2], -1))


def _save_fits(path: Path, output: Output, rows: Array) -> None:
    from astropy.io import fits

    # One column of vectors, since a FITS table has at most 999 columns.
    form = f"{rows.shape[1]}{'E' if rows.itemsize == 4 else 'D'}"
    columns = [
        fits.Column("FRAME", "K", array=np.arange(len(rows))),
        fits.Column("COEFFICIENTS", form, output.unit or None, array=rows),
    ]
    primary = fits.PrimaryHDU(header=fits.Header(record_cards(output.record)))
    table = fits.BinTableHDU.from_columns(columns, name="COEFFICIENTS")
    with path.open("wb") as stream:
        fits.HDUList([primary, table]).writeto(stream)


_SAVERS: dict[str, Callable[[Path, Output, Array], None]] = {
    ".csv": _save_csv,
    ".npy": _save_npy,
    **dict.fromkeys((".fits", ".fit", ".fts"), _save_fits),
}


def check_table(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuses a table that has no known format or cannot be written."""
    check_destination(path, inputs)
    if path.suffix.lower() not in _SAVERS:
        raise ValueError(f"cannot write the table {path}: end its name in .csv, .fits or .npy")
    if _SAVERS[path.suffix.lower()] is not _save_fits:
        check_destination(record_path(path))


def write_table(path: Path, output: Output, rows: Iterable[Array], draft: Draft) -> None:
    """Streams rows of shape (1, columns) into the draft, and makes the table once all are there."""
    save = _SAVERS[path.suffix.lower()]
    with blaming(path):
        if not draft.done:
            check_room(draft.place, 4 * int(np.prod(output.shape)) * output.dtype.itemsize)
            draft.place.touch()
        with raw_writer(draft, output.dtype) as write:
            for row in rows:
                write(draft.done, row)
                draft.advance()
        values = np.memmap(draft.place, output.dtype, "r", shape=(draft.done, output.shape[-1]))
        with replacing(path) as scratch:
            save(scratch, output, values)
            if save is not _save_fits:
                write_record_beside(path, output)
    draft.discard()
