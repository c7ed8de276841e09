"""What a FITS header says of its axes, by the rules of the world coordinate system."""

import math
import re
from dataclasses import replace
from typing import Any

from ..._axes import axis_letter
from ..._quantities import TIME
from ..layout import with_image_axes
from ..metadata import Metadata, above_zero, length, measure, pixel_pair
from ..record import decode_record


def _number(header: Any, key: str, default: float) -> float:
    value = header.get(key, default)
    return float(value) if isinstance(value, int | float) else math.nan


def _step(header: Any, axis: int, count: int, system: str) -> float | None:
    """The metres that one pixel along `axis` moves, however the axes are turned."""
    worlds = range(1, count + 1)
    if any(f"CD{world}_{axis}{system}" in header for world in worlds):
        column = [_number(header, f"CD{world}_{axis}{system}", 0) for world in worlds]
    elif {f"CDELT{axis}{system}", f"PC{axis}_{axis}{system}"} & set(header):
        column = [
            _number(header, f"CDELT{world}{system}", 1)
            * _number(header, f"PC{world}_{axis}{system}", world == axis)
            for world in worlds
        ]
    else:
        return None
    moves = [
        length(move, header.get(f"CUNIT{world}{system}", ""))
        for world, move in zip(worlds, column, strict=True)
        if move
    ]
    known = [move for move in moves if move is not None]
    if not known or len(known) < len(moves):
        return None
    return math.copysign(math.hypot(*known), column[axis - 1])


def _scale(header: Any, shape: tuple[int, ...], system: str) -> Metadata:
    numbers = range(len(shape), 0, -1)
    kinds = (header.get(f"CTYPE{n}{system}", "") for n in numbers)
    named = "".join(map(axis_letter, kinds, (header.get(f"CUNIT{n}{system}", "") for n in numbers)))
    if "Y" not in named or "X" not in named:  # On the sky, the image's own axes are angles.
        named = named[:-2] + "".join("Z" if letter == "Z" else "Q" for letter in named[-2:])
    letters = with_image_axes(named)
    steps = [_step(header, number, len(shape), system) for number in numbers]
    if "Z" not in letters:
        lengths = [axis for axis, letter in enumerate(letters) if letter == "Q" and steps[axis]]
        letters = "".join("Z" if [axis] == lengths[-1:] else c for axis, c in enumerate(letters))
    along = dict(zip(letters, steps, strict=True))
    step, z = along.get("Z"), None
    if step:
        number, planes = numbers[letters.index("Z")], shape[letters.index("Z")]
        origin = length(header.get(f"CRVAL{number}{system}"), header.get(f"CUNIT{number}{system}"))
        if origin is not None and planes <= 10_000:
            first = 1 - _number(header, f"CRPIX{number}{system}", 0)
            z = tuple(origin + (first + plane) * step for plane in range(planes))
    is_named = set(letters[:-2]) - {"Q"} or not letters.endswith("YX")
    is_defocus = "Z" in letters and "DEFOC" in str(
        header.get(f"CTYPE{numbers[letters.index('Z')]}")
    )
    pixel_size = pixel_pair(*(abs(along.get(axis) or 0) for axis in "YX"))
    time = dict(zip(letters, numbers, strict=True)).get("T")
    interval = measure(header.get(f"CDELT{time}{system}"), header.get(f"CUNIT{time}{system}"), TIME)
    axes = letters if is_named else ""
    return Metadata(pixel_size, z, step, is_defocus, axes=axes, frame_interval=interval)


def _wavelength(header: Any) -> float | None:
    for key in ("WAVELEN", "WAVELNTH", "WAVELENG", "LAMBDA"):
        if value := above_zero(header.get(key)):
            unit = re.search(r"\[(.+?)\]", header.comments[key])
            return length(value, unit[1] if unit else "m" if value < 1e-4 else "")
    return None


def read_metadata(header: Any, primary: Any, shape: tuple[int, ...]) -> Metadata:
    """The scale in a unit's header. A second system, such as CDELT1A, may be the one in metres."""
    metadata = _scale(header, shape, "")
    for system in sorted({key[-1] for key in header if re.fullmatch(r"CUNIT\d[A-Z]", key)}):
        metadata = metadata.completed(_scale(header, shape, system))
    inherited = primary if header.get("INHERIT") is True else {}
    kind = str(header.get("IMAGETYP", primary.get("IMAGETYP"))).lower()
    metadata = replace(
        metadata,
        wavelength=_wavelength(header) or _wavelength(primary),
        role="dark" if "dark" in kind else "flat" if "flat" in kind else "",
        value_unit=str(header.get("BUNIT", inherited.get("BUNIT")) or ""),
    )
    if "BAYERPAT" in header:
        metadata = metadata.noting("the image is a colour camera's raw mosaic; bin it 2 x 2 first")
    return metadata.recorded(decode_record(header.get("DPRECORD"))).doubting_ones()
