"""The ESRF's data format: frames, each behind a header of text."""

import logging
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from fabio.edfimage import EdfImage

from ..._arrays import Array
from ..._quantities import ENERGY, STATED_LENGTH, Dimension
from ..limits import check_bytes, check_images
from ..metadata import Metadata, above_zero, measure, pixel_pair
from ..stack import ReadOptions, Stack
from .logged_damage import refusing_damage

# How the ESRF's tomography names them.
_ROLES = {"dark": r"dark(HST|end)?\d*", "flat": r"refHST\d+|ref\d+_\d+"}
_GUESSES = re.compile("Malformed|Unknown compression|Unable|The size available")


def _metadata(header: dict[str, str]) -> Metadata:
    def stated(name: str, unit: str, dimension: Dimension = STATED_LENGTH) -> float | None:
        parts = re.fullmatch(
            r"([-+.\deE]+?)[ _]*([a-df-zA-Zµ]\w*|eV)?", header.get(name, "").strip()
        )
        return parts and above_zero(measure(parts[1], parts[2] or unit, dimension))

    distance = stated("sampledistance", "m")
    # The format's own keys are in metres. Those of tomography count only with a unit.
    pixel = pixel_pair(stated("psize_2", "m"), stated("psize_1", "m"))
    return Metadata(
        pixel or pixel_pair(None, stated("pixel_size", "")),
        (distance,) if distance else None,
        z_is_defocus=True,
        wavelength=stated("wavelength", "m"),
        energy=stated("energy", "", ENERGY),
    )


def _header(frame: Any) -> dict[str, str]:
    return {key.lower(): str(value) for key, value in frame.header.items()}


def _without_dummies(image: Array, header: dict[str, str]) -> Array:
    """NaN where the header marks a pixel as invalid. A dummy of 0 means that none is."""
    dummy = float(header.get("dummy", 0))
    tolerance = float(header.get("ddummy", 0.1))
    return (
        np.where(np.abs(image.astype(float) - dummy) <= tolerance, np.nan, image)
        if dummy
        else image
    )


def _is_damage(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR or bool(_GUESSES.match(record.getMessage()))


@refusing_damage("fabio.edfimage", _is_damage)
def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    file = EdfImage()
    resources.callback(file.close)
    file.read(str(path))
    if file.incomplete_file or not file.nframes:
        raise ValueError("it is cut short")
    shape, header = tuple(file.shape), _header(file)
    check_images(shape, np.dtype(float))
    check_bytes(shape, np.dtype(float), options.max_bytes)
    has_dummies = float(header.get("dummy", 0)) != 0
    dtype = np.dtype(float) if has_dummies else np.dtype(file.dtype)
    per_frame = int(np.prod(shape[:-2]))

    @refusing_damage("fabio.edfimage", _is_damage)
    def read(index: int) -> Array:
        frame = file.get_frame(index // per_frame)
        if tuple(frame.shape) != shape:
            raise ValueError(f"its frame {index // per_frame} differs in size from the first")
        image = _without_dummies(frame.data, _header(frame)).reshape(-1, *shape[-2:])
        return np.asarray(image[index % per_frame], dtype)

    role = next((role for role, names in _ROLES.items() if re.fullmatch(names, path.stem)), "")
    metadata = replace(_metadata(header), role=role)
    return Stack((file.nframes, *shape), dtype, read, metadata=metadata)
