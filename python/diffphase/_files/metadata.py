"""The scale that a file states, and which statements are to be believed."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from .._quantities import STATED_LENGTH, Dimension, format_lengths, split_multiple
from .positions import Plate, Position, recorded_course

_METRES_PER_INCH = 0.0254
_FINEST_PRINT_DPI = 1200.5
_SCANNER_DPI = (1440, 1600, 2400, 2540, 3200, 4800, 9600)
_UNIT_LENGTHS = (1e-9, 1e-6, 1e-3, 1e-2, 1.0)
_IMMERSIONS = {"air": 1.0, "water": 1.333, "waterdipping": 1.333, "glycerol": 1.47, "oil": 1.518}


@dataclass(frozen=True, kw_only=True, eq=False)
class Optics:
    """What files say of the instrument, by the names of a solver's arguments."""

    wavelength: float | None = None
    """In metres."""
    energy: float | None = None
    """Of X-ray photons, in eV."""
    voltage: float | None = None
    """That accelerates electrons, in volts."""
    objective_na: float | None = None
    condenser_na: float | None = None
    medium_index: float | None = None
    """Of the objective's immersion medium."""
    source_distance: float | None = None
    """From a point source to the object, in metres."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Course:
    """Where and when the images were taken."""

    positions: tuple[Position, ...] = ()
    """One for each step along the first axis P; just one if there is no such axis."""
    plate: Plate | None = None
    frame_interval: float | None = None
    """Seconds from one step along T to the next."""
    times: tuple[float, ...] | None = None
    """Seconds since the first, for each step along T at the first position."""
    angles: tuple[float, ...] | None = None
    """A scan's rotation in degrees, for each step along P."""
    monitor: tuple[float, ...] | None = None
    """The light that fell on a scan during each of those steps, in any unit."""


OPTICS = tuple(each.name for each in fields(Optics))
COURSE = tuple(each.name for each in fields(Course))


@dataclass(frozen=True)
class Metadata(Optics, Course):
    """Lengths are metres; None where the file does not say."""

    pixel_size: tuple[float, float] | None = None
    z: tuple[float, ...] | None = None
    z_step: float | None = None
    z_is_defocus: bool = False
    """Whether z = 0 is the focus, as opposed to the origin of a stage."""
    value_unit: str = ""
    role: str = ""
    """Either "dark" or "flat", where a whole file says that it is one."""
    axes: str = ""
    """A letter for each axis of the stored array, where an attribute names them."""
    record: Mapping[str, Any] = field(default_factory=dict)
    """That of one of our own outputs."""
    notes: tuple[str, ...] = ()
    files: frozenset[str] = frozenset()
    """The real paths of a set that is read whole through this file."""
    nexus: Mapping[str, tuple[Any, Mapping[str, Any]]] = field(default_factory=dict)
    """What an NXtomo output takes over from a scan: by their paths in its entry, the items' values
    (None for a group) and attributes."""

    def noting(self, note: str) -> "Metadata":
        """With one more thing to tell the user."""
        return replace(self, notes=(*self.notes, note))

    def completed(self, other: "Metadata") -> "Metadata":
        """With the scale and optics of `other` where this has none."""
        names = ("pixel_size", "z_step", *OPTICS, *COURSE)
        names += () if self.z else ("z", "z_is_defocus")
        filled = {name: getattr(self, name) or getattr(other, name) for name in names}
        return replace(self, **filled, notes=self.notes + other.notes)

    def recorded(self, record: Mapping[str, Any]) -> "Metadata":
        """With the record of one of our outputs, whose leading axes are never a stack's planes."""
        if not record:
            return self
        own = replace(self, z_step=None, value_unit=str(record.get("unit", "")), record=record)
        return own.completed(Metadata(**recorded_course(record)))

    def doubting_ones(self) -> "Metadata":
        """Without what a writer puts where the format demands a scale and none is known."""
        height, width = self.pixel_size or (0, 0)
        if self.record or height != width or width not in _UNIT_LENGTHS:
            return self
        stated = f"the file's pixel size is exactly {format_lengths(width)}"
        step = self.z_step or (self.z and len(self.z) > 1 and self.z[1] - self.z[0])
        all_ones = math.isclose(step or 0, width)
        if not all_ones and width < 1e-3:
            return self.noting(f"{stated}, which writers also put where they know none: check it")
        doubted = replace(self, pixel_size=None)
        if all_ones:
            stated += ", as is its z step"
            interval = None if self.frame_interval in (1, 1e-3) else self.frame_interval
            doubted = replace(doubted, z=None, z_step=None, frame_interval=interval)
        return doubted.noting(f"{stated}: writers put that where they know none, so it is not used")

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


def measure(value: Any, unit: object, dimension: Dimension) -> float | None:
    """The base unit's number, or None unless `value` is finite and `unit` of that dimension."""
    multiple, name = split_multiple(str(unit).strip())
    try:
        number = float(value) * multiple * float(dimension.factor(name) or math.nan)
    except (TypeError, ValueError):
        return None
    return float(f"{number:.12g}") if math.isfinite(number) else None


def length(value: Any, unit: object) -> float | None:
    """Metres, or None unless `value` is a finite number and `unit` a unit of length."""
    return measure(value, unit, STATED_LENGTH)


def above_zero(value: Any) -> float | None:
    """A finite, positive number, or None: instruments write 0 or -1 for what they do not know."""
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def immersion_index(name: object) -> float | None:
    """The usual refractive index of an immersion medium."""
    return _IMMERSIONS.get(str(name).lower())


def pixel_pair(height: float | None, width: float | None) -> tuple[float, float] | None:
    """(dy, dx); a file that gives only the width has square pixels.

    Zero and negative sizes stand for unknown. Where a sign is a direction, take it off first.
    """
    return (height or width, width) if width and min(height or width, width) > 0 else None


def signed_step(step: float | None, width: float | None) -> float | None:
    """A z step, whose sign is its direction unless the pixel's `width` is negative too."""
    return step if step and abs(step) < 1 and max(step, width or 0) >= 0 else None


def visible(wavelength: float | None) -> float | None:
    """A light microscope's wavelength, unless it is a stand-in such as 0 or 1 nm."""
    return wavelength if wavelength and 1e-7 < wavelength < 1e-4 else None


def from_coordinates(positions: Mapping[str, Sequence[float | None]]) -> Metadata:
    """The scale from the metres along the axes Z, Y and X."""
    known = {
        axis: [value for value in values if value is not None] for axis, values in positions.items()
    }
    steps = (np.diff(known.get(axis, [])) for axis in "YX")
    height, width = (length(abs(along[0]), "m") if along.size else None for along in steps)
    z = tuple(known.get("Z", ()))
    return Metadata(pixel_pair(height, width), z or None, z_is_defocus=len(z) == 1 or 0 in z)


def unless_for_print(pixel_size: tuple[float, float] | None) -> tuple[float, float] | None:
    """Drops a resolution such as 72 or 300 dpi, which says how to print and not what was seen."""
    if pixel_size is None:
        return None
    dpi = _METRES_PER_INCH / pixel_size[1]
    scanned = any(abs(dpi - usual) < 0.05 for usual in _SCANNER_DPI)
    return None if dpi < _FINEST_PRINT_DPI or scanned else pixel_size


def combined(parts: Sequence[Metadata], one_plane_each: bool) -> Metadata:
    """What several files say together. Where they disagree, none is believed."""
    notes = dict.fromkeys(note for part in parts for note in part.notes)

    def agreed(values: Iterable[Any], what: str) -> Any:
        stated = list(dict.fromkeys(value for value in values if value is not None))
        if all(
            np.shape(value) == np.shape(stated[0]) and np.allclose(value, stated[0], 1e-4, 0)
            for value in stated
        ):
            return stated[0] if stated else None
        notes[f"the files state different {what}, so none is used"] = None
        return None

    names = {"pixel_size": "pixel sizes", "z_step": "z steps"}
    names |= {name: f"values of {name}" for name in OPTICS}
    values = {
        name: agreed((getattr(part, name) for part in parts), what) for name, what in names.items()
    }
    z: tuple[float, ...] | None = parts[0].z
    is_defocus = all(part.z_is_defocus for part in parts)
    if one_plane_each:
        z = tuple(value for part in parts for value in (part.z or ())[:1]) or None
        if z and len(set(z)) == 1 < len(parts):  # The stage stood still: this is no stack.
            z, values["z_step"] = tuple(set(z)), None
        elif z and len(set(z)) < len(parts):
            z = None
    elif planes := [part.defocus(len(part.z)) for part in parts if part.z]:
        # A stage's readings scatter, and each stack may start at another height.
        first = np.array(planes[0] or 0)
        if not all(
            np.shape(z or 0) == first.shape and np.allclose(z or 0, first, 0, 0.02 * np.ptp(first))
            for z in planes
        ):
            notes["the files state different z, so none is used"] = None
            z = values["z_step"] = None
    if len(units := {part.value_unit for part in parts} - {""}) > 1:
        notes[f"the files' values have different units: {', '.join(sorted(units))}"] = None
    for name in COURSE:
        if any(getattr(part, name) != getattr(parts[0], name) for part in parts):
            values[name] = getattr(Course, name)
    files = frozenset().union(*(part.files for part in parts))
    return replace(parts[0], **values, z=z, z_is_defocus=is_defocus, notes=(*notes,), files=files)
