"""Writes a series' modal coefficients as a table, with a row for each frame."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._atomic import blaming, check_destination, check_room, move_into_place, scratch_beside
from .draft import Draft, check_draft
from .output import Output
from .readers.npy import record_path
from .record import decode_record
from .writers import raw_writer, record_beside, record_cards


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


def check_table(path: Path, inputs: Sequence[Path] = ()) -> None:
    """Refuses a table that has no known format or cannot be written."""
    check_destination(path, inputs)
    check_draft(path, inputs)
    if path.suffix.lower() not in _SAVERS:
        raise ValueError(f"cannot write the table {path}: end its name in .csv, .fits or .npy")
    if _SAVERS[path.suffix.lower()] is not _save_fits:
        check_destination(record_path(path), inputs)


def table_record(path: Path, output: Output) -> dict[str, Any]:
    """The record of the table at `path`; empty unless it has all the rows of `output`."""
    save = _SAVERS[path.suffix.lower()]
    if save is _save_fits:
        from astropy.io import fits

        with fits.open(path) as units:
            last = units[-1].fileinfo()
            is_whole = len(units) > 1 and path.stat().st_size >= last["datLoc"] + last["datSpan"]
            return decode_record(units[0].header.get("DPRECORD")) if is_whole else {}
    if save is _save_npy:
        is_whole = np.load(path, "r").size == output.count * output.shape[-1]
    else:
        with path.open("rb") as stream:
            is_whole = sum(line.endswith(b"\n") for line in stream) == output.count + 1
    return decode_record(record_path(path).read_bytes()) if is_whole else {}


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
        scratch = scratch_beside(path)
        try:
            save(scratch, output, values)
            with nullcontext() if save is _save_fits else record_beside(path, output, scratch):
                move_into_place(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
    draft.discard()
