"""The scale and the optics in a container's named attributes or variables."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._axes import axis_letter
from .._quantities import (
    STATED_ENERGY,
    STATED_LENGTH,
    TIME,
    VOLTAGE,
    Dimension,
    parse_lengths,
    parse_quantity,
)
from .metadata import Metadata, above_zero, measure, pixel_pair

_PIXEL_NAMES = ("pixelsize", "pixelpitch", "xpixelsize", "pixelsizex", "dx")
_HEIGHT_NAMES = ("ypixelsize", "pixelsizey", "dy")
_Z_NAMES = ("z", "defocus", "zpositions")
_STEP_NAMES = ("zstep", "dz")
_AXES_NAMES = ("axes", "dims", "dimensionlabels", "arraydimensions")
_WANTED = re.compile(
    r"([xy]_?)?pixel|d[xyz]|z|defocus|element_size|units?$|axes$|dims$|dimension_labels|_array_dim"
    r"|wavelength|energy|voltage|source_?distance|(objective_?|condenser_?)?na$|medium_?index"
    r"|frame_?interval",
    re.IGNORECASE,
)


def may_hold_scale(name: str, shape: Iterable[int]) -> bool:
    """Whether a container's entry is worth reading for `from_entries`."""
    return bool(_WANTED.match(name)) and math.prod(shape) <= 10_000


def texts(value: Any) -> list[str]:
    """The strings in an attribute; none if it holds anything else."""
    items = np.ravel(np.asarray(value, dtype=object)).tolist()
    if not all(isinstance(item, str | bytes) for item in items):
        return []
    return [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]


def text(value: Any) -> str:
    """An attribute's one string, or the empty one."""
    found = texts(value)
    return found[0] if len(found) == 1 else ""


def axis_names(value: Any) -> list[str]:
    """The names in `"TZYX"`, `"theta:y:x"` or a list."""
    if not (joined := text(value)):
        return texts(value)
    names = re.split(r"[:,\s]+", joined.strip("[]() "))
    return list(joined) if len(names) == 1 and set(joined.upper()) <= set("XYZTCSPQI") else names


def from_entries(entries: Mapping[str, Any]) -> Metadata:
    """What entries such as `pixel_size_um`, or `z` beside `z_unit`, say."""
    plain = {re.sub(r"[_\s-]", "", name).lower(): value for name, value in entries.items()}
    notes: list[str] = []
    pixel, height, z, step, voxel = (
        _values(plain, names, STATED_LENGTH, notes)
        for names in (_PIXEL_NAMES, _HEIGHT_NAMES, _Z_NAMES, _STEP_NAMES, ("elementsize",))
    )
    # Fiji's and ilastik's (z, y, x), which is all ones where they know no size.
    voxel = [] if set(voxel) == {1e-6} or min(voxel[-2:], default=0) <= 0 else voxel
    pixel = pixel or voxel[-2:]
    step = step or voxel[-3:-2]

    def single(name: str, dimension: Dimension) -> float | None:
        values = _values(plain, (name,), dimension, [])
        return above_zero(values[0]) if len(set(values)) == 1 else None

    names = next((axis_names(plain[key]) for key in _AXES_NAMES if key in plain), [])
    return Metadata(
        pixel_size=pixel_pair((height or pixel)[0], pixel[-1]) if len(pixel) in (1, 2) else None,
        z=tuple(z) or None,
        z_step=(step[0] or None) if step else None,
        z_is_defocus=len(z) == 1 or 0 in z or any(name.startswith("defocus") for name in plain),
        wavelength=single("wavelength", STATED_LENGTH),
        energy=single("energy", STATED_ENERGY),
        voltage=single("voltage", VOLTAGE),
        objective_na=above_zero(plain.get("objectivena", plain.get("na"))),
        condenser_na=above_zero(plain.get("condenserna")),
        medium_index=above_zero(plain.get("mediumindex")),
        source_distance=single("sourcedistance", STATED_LENGTH),
        frame_interval=single("frameinterval", TIME),
        axes="".join(map(axis_letter, names)),
        notes=tuple(notes),
    )


def _values(
    entries: Mapping[str, Any], names: Iterable[str], dimension: Dimension, notes: list[str]
) -> list[float]:
    for name in names:
        for key, value in entries.items():
            unit = key.removeprefix(name)
            if unit == key or (unit and dimension.factor(unit) is None):
                continue
            for label in (f"{name}unit", f"{name}units", "unit", "units"):
                unit = unit or text(entries.get(label))
            try:
                if written := text(value):
                    if dimension is STATED_LENGTH:
                        return parse_lengths(written)
                    return [parse_quantity(written, dimension)]
            except ValueError:
                pass
            numbers = np.ravel(np.asarray(value, dtype=object))
            found = [measure(number, unit, dimension) for number in numbers]
            if None not in found:
                return [number for number in found if number is not None]
            notes.append(f"the file's {key!r} has no unit of length, so it is not used")
    return []
