"""Where images were taken: on a stage, and on a plate."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

_LONGEST_SIDE = 1000


@dataclass(frozen=True)
class Position:
    """One field of view."""

    name: str = ""
    stage: tuple[float | None, float | None, float | None] = (None, None, None)
    """(z, y, x) in metres."""
    well: tuple[int, int] | None = None
    """The row and the column, as indices of the plate's."""
    field: str = ""
    """Its name within the well."""
    acquisition: int | None = None
    """The `id` of one of the plate's."""
    dataset: str = ""
    """Reads it alone, as `FILE::NAME`; empty if it is the file's only one."""


@dataclass(frozen=True)
class Plate:
    """The names of all its rows and columns, imaged or not."""

    rows: tuple[str, ...]
    columns: tuple[str, ...]
    name: str = ""
    acquisitions: tuple[Mapping[str, Any], ...] = ()
    """As OME-Zarr lists them: each has an `id`, and may have a `name` and more."""


def row_name(row: int) -> str:
    """A to Z, and then AA as on a plate of 1536 wells."""
    return (row_name(row // 26 - 1) if row >= 26 else "") + chr(ord("A") + row % 26)


def plate_around(
    wells: Iterable[tuple[int, int] | None], rows: int = 0, columns: int = 0
) -> Plate | None:
    """A plate with lettered rows and numbered columns that holds these wells, if all are wells."""
    for well in (wells := list(wells)):
        if well is None or min(well) < 0:
            return None
        rows, columns = max(rows, well[0] + 1), max(columns, well[1] + 1)
    if not wells or max(rows, columns) > _LONGEST_SIDE:
        return None
    return Plate(tuple(map(row_name, range(rows))), tuple(map(str, range(1, columns + 1))))


def on_a_plate(positions: Sequence[Position]) -> tuple[tuple[Position, ...], Plate | None]:
    """Numbers the fields of each well. Unless all positions are in wells, none is."""
    if (plate := plate_around(position.well for position in positions)) is None:
        return tuple(replace(position, well=None, field="") for position in positions), None
    counts = defaultdict[Any, Iterator[int]](itertools.count)
    numbered = (replace(p, field=p.field or str(next(counts[p.well]))) for p in positions)
    return tuple(numbered), plate


def recorded_course(record: Mapping[str, Any]) -> dict[str, Any]:
    """What one of our outputs holds of its input's positions, times and angles."""

    def built(kind: Any, entries: Mapping[str, Any]) -> Any:
        known = {each.name for each in fields(kind)} & set(entries)
        return kind(**{name: _frozen(entries[name]) for name in known})

    course = {name: _frozen(record.get(name)) for name in ("frame_interval", "times", "angles")}
    course["positions"] = tuple(built(Position, each) for each in record.get("positions") or ())
    course["plate"] = record.get("plate") and built(Plate, record["plate"])
    # The names were those of the input's arrays.
    course["positions"] = tuple(replace(each, dataset="") for each in course["positions"])
    return {name: value for name, value in course.items() if value}


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
