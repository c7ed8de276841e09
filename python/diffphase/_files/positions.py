"""Where images were taken: on a stage, and on a plate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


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
