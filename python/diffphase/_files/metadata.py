"""The scale that a file states, and which statements are to be believed."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .units import metres_per, parse_lengths

_METRES_PER_INCH = 0.0254
_FINEST_PRINT_DPI = 1200.5
_SCANNER_DPI = (1440, 1600, 2400, 2540, 3200, 4800, 9600)
_PIXEL_NAMES = ("pixelsize", "pixelpitch", "dx")
_Z_NAMES = ("z", "defocus", "zpositions")
_STEP_NAMES = ("zstep", "dz")
_SCALE_ENTRY = re.compile(r"pixel|d[xz]|z|defocus|element_size|units?$", re.IGNORECASE)

OPTICS = (
    *("wavelength", "energy", "voltage"),
    *("objective_na", "condenser_na", "medium_index", "source_distance"),
)
"""What `Metadata` knows of the instrument, by the names of a solver's arguments."""


@dataclass(frozen=True)
class Metadata:
    """Lengths are metres; None where the file does not say."""

    pixel_size: tuple[float, float] | None = None
    z: tuple[float, ...] | None = None
    z_step: float | None = None
    z_is_defocus: bool = False
    """Whether z = 0 is the focus, as opposed to the origin of a stage."""
    wavelength: float | None = None
    energy: float | None = None
    """Of photons, in eV."""
    voltage: float | None = None
    """That accelerates electrons, in volts."""
    objective_na: float | None = None
    condenser_na: float | None = None
    medium_index: float | None = None
    """Of the objective's immersion medium."""
    source_distance: float | None = None
    """From a point source to the object."""
    value_unit: str = ""
    notes: tuple[str, ...] = ()
    files: frozenset[str] = frozenset()
    """The real paths of a set that is read whole through any one of its files."""

    def defocus(self, planes: int) -> tuple[float, ...] | None:
        """Each plane's distance from the focus: the middle plane, where the file names none."""
        if self.z is not None and len(set(self.z)) == len(self.z) == planes:
            straddles_zero = min(self.z) < 0 < max(self.z)
            if self.z_is_defocus or straddles_zero:
                return self.z
            focus = float(np.median(self.z))
            return tuple(position - focus for position in self.z) if planes > 1 else None
        if self.z_step is not None and planes > 1:
            return tuple((plane - (planes - 1) / 2) * self.z_step for plane in range(planes))
        return None


def length(value: Any, unit: object) -> float | None:
    """Metres, or None unless `value` is a finite number and `unit` a unit of length."""
    try:
        metres = float(value) * (metres_per(unit) or math.nan)
    except (TypeError, ValueError):
        return None
    return float(f"{metres:.12g}") if math.isfinite(metres) else None


def pixel_pair(height: float | None, width: float | None) -> tuple[float, float] | None:
    """(dy, dx); a file that gives only the width has square pixels."""
    return (abs(height or width), abs(width)) if width else None


def unless_for_print(pixel_size: tuple[float, float] | None) -> tuple[float, float] | None:
    """Drops a resolution such as 72 or 300 dpi, which says how to print and not what was seen."""
    if pixel_size is None:
        return None
    dpi = _METRES_PER_INCH / pixel_size[1]
    scanned = any(abs(dpi - usual) < 0.05 for usual in _SCANNER_DPI)
    return None if dpi < _FINEST_PRINT_DPI or scanned else pixel_size


def may_hold_scale(name: str, shape: Iterable[int]) -> bool:
    """Whether a container's entry is worth reading for `from_entries`."""
    return bool(_SCALE_ENTRY.match(name)) and math.prod(shape) <= 10_000


def from_entries(entries: Mapping[str, Any]) -> Metadata:
    """The scale in attributes or variables such as `pixel_size_um`, or `z` beside `z_unit`."""
    plain = {re.sub(r"[_\s-]", "", name).lower(): value for name, value in entries.items()}
    notes: list[str] = []
    pixel = _lengths(plain, _PIXEL_NAMES, notes)
    z = _lengths(plain, _Z_NAMES, notes)
    step = _lengths(plain, _STEP_NAMES, notes)
    voxel = _lengths(plain, ("elementsize",), notes)  # Fiji's and ilastik's (z, y, x)
    pixel = pixel or voxel[-2:]
    step = step or voxel[-3:-2]
    return Metadata(
        pixel_size=pixel_pair(pixel[0], pixel[-1]) if len(pixel) in (1, 2) else None,
        z=tuple(z) or None,
        z_step=(step[0] or None) if step else None,
        z_is_defocus=len(z) == 1 or 0 in z or any(name.startswith("defocus") for name in plain),
        notes=tuple(notes),
    )


def _text(value: Any) -> str | None:
    items = np.ravel(np.asarray(value, dtype=object))
    item = items[0] if items.size == 1 else None
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    return item if isinstance(item, str) else None


def _lengths(entries: Mapping[str, Any], names: Iterable[str], notes: list[str]) -> list[float]:
    for name in names:
        for key, value in entries.items():
            unit = key.removeprefix(name)
            if unit == key or (unit and metres_per(unit) is None):
                continue
            for label in (f"{name}unit", f"{name}units", "unit", "units"):
                unit = unit or _text(entries.get(label)) or ""
            try:
                if (text := _text(value)) is not None:
                    return parse_lengths(text)
            except ValueError:
                pass
            metres = [length(number, unit) for number in np.ravel(np.asarray(value, dtype=object))]
            if None not in metres:
                return [number for number in metres if number is not None]
            notes.append(f"the file's {key!r} has no unit of length, so it is not used")
    return []
