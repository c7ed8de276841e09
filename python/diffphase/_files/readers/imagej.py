"""What ImageJ's description in a TIFF says of the scale and of the values."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._quantities import TIME, metres_per
from ..metadata import Metadata, length, measure, pixel_pair, unless_for_print
from ..record import decode_record
from ..stack import Stack

_POLYNOMIALS = (0, 1, 2, 3, 17, 18, 19)
# The other functions of Analyze > Calibrate, by their number in the file.
_CURVES: dict[int, Callable[..., Any]] = {
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * np.where(x == 0, 0.5, x)),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    8: lambda x, a, b, c, d: b * np.maximum(x - a, 0) ** c * np.exp(-np.maximum(x - a, 0) / d),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    10: lambda x, a, b, c, d: c * np.maximum((x - a) / (d - x), 0) ** (1 / b),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
}
_NONE, _OPTICAL_DENSITY = 20, 21


def _unescaped(value: object) -> str:
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(value))


def _is_density(entries: dict[str, Any]) -> bool:
    unit = str(entries.get("vunit", "")).lower().replace(".", "")
    return entries.get("cf") == _OPTICAL_DENSITY or unit in ("od", "optical density")


def read_scale(
    entries: dict[str, Any], pitch: tuple[float | None, float | None], tag_unit: float | None
) -> Metadata:
    """`pitch` is 1 / resolution, and `tag_unit` the TIFF's own unit in metres, if any."""

    def unit(name: str) -> str:
        return _unescaped(entries.get(name, entries.get("unit", "")))

    pixel_size = pixel_pair(length(pitch[0], unit("yunit")), length(pitch[1], unit("unit")))
    own_unit, notes = metres_per(unit("unit")), []
    if own_unit in (0.01, 0.0254):  # ImageJ copies print resolutions from the files it opens.
        pixel_size = unless_for_print(pixel_size)
    elif pixel_size and tag_unit and tag_unit != own_unit:
        # One of the two units is a writer's default. No camera has a pixel of 0.2 mm.
        tagged = pixel_pair(*(length((size or 0) * tag_unit, "m") for size in pitch))
        if tagged and tagged[1] < 2e-4 and not (pixel_size := unless_for_print(tagged)):
            notes.append("the file gives its resolution two different units, so it is not used")
    step = length(entries.get("spacing"), unit("zunit")) or None
    z = None
    if step and entries.get("zorigin") and (slices := int(entries.get("slices", 1))) <= 10_000:
        z = tuple((plane - float(entries["zorigin"])) * step for plane in range(slices))
    value_unit = _unescaped(entries.get("vunit", ""))
    if value_unit.lower() == "gray value" or _is_density(entries):
        value_unit = ""
    metadata = Metadata(pixel_size, z, step, z is not None, value_unit=value_unit, notes=(*notes,))
    interval = measure(entries.get("finterval"), _unescaped(entries.get("tunit", "s")), TIME)
    metadata = replace(metadata, frame_interval=interval)
    return metadata.recorded(decode_record(entries.get("Info")))


def calibrated(stack: Stack, entries: dict[str, Any]) -> Stack:
    """With the values that ImageJ shows, unless those are optical densities and so no light."""
    function, dtype = entries.get("cf", _NONE), stack.dtype
    if function == _NONE or _is_density(entries) or dtype.kind not in "iu" or dtype.itemsize > 2:
        return stack
    terms = [float(entries[f"c{n}"]) for n in range(9) if f"c{n}" in entries]
    if not terms or (function == 0 and terms == [0, 1]):
        return stack
    levels = np.arange(256.0**dtype.itemsize)
    if function not in (*_POLYNOMIALS, *_CURVES):
        raise ValueError(f"its values have ImageJ's calibration {function}; save it as 32-bit")
    with np.errstate(all="ignore"):
        polynomial = function in _POLYNOMIALS
        table = np.polyval(terms[::-1], levels) if polynomial else _CURVES[function](levels, *terms)
    if entries.get("zeroclip"):
        table = np.maximum(table, 0)
    if np.array_equal(table, levels - 2**15):
        table = table.astype(np.int16)
    lowest = np.iinfo(dtype).min  # ImageJ holds signed values with this taken off.

    def convert(image: Array) -> Array:
        return np.asarray(table[image.astype(np.intp) - lowest])

    return stack.mapped(convert)
