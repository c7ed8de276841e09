"""The ESRF's data format: frames, each behind a header of text."""

import copy
import functools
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
from ..esrf import ROLES, read_info, stem_of
from ..limits import check_bytes, check_images
from ..metadata import Metadata, above_zero, measure, pixel_pair
from ..missing import blanked, with_room_for_nan
from ..stack import ReadOptions, Stack
from .logged_damage import refusing_damage

_GUESSES = re.compile("Malformed|Unknown compression|Unable|The size available")


def _metadata(header: dict[str, str]) -> Metadata:
    def stated(name: str, unit: str, dimension: Dimension = STATED_LENGTH) -> float | None:
        parts = re.fullmatch(
            r"([-+.\deE]+?)[ _]*([a-df-zA-Zµ]\w*|eV)?", header.get(name, "").strip()
        )
        return parts and above_zero(measure(parts[1], parts[2] or unit, dimension))

    distance, wavelength = stated("sampledistance", "m"), stated("wavelength", "m")
    # The format's own keys are in metres. Those of tomography count only with a unit.
    pixel = pixel_pair(stated("psize_2", "m"), stated("psize_1", "m"))
    current = above_zero(header.get("srcur", "").removesuffix("mA"))  # the storage ring's
    return Metadata(
        pixel or pixel_pair(None, stated("pixel_size", "")),
        (distance,) if distance else None,
        z_is_defocus=True,
        wavelength=None if wavelength == 1 else wavelength,
        energy=stated("energy", "", ENERGY),
        monitor=(current,) if current else None,
    )


def _header(frame: Any) -> dict[str, str]:
    return {key.lower(): str(value) for key, value in frame.header.items()}


def _without_dummies(image: Array, header: dict[str, str]) -> Array:
    """NaN where the header marks a pixel as invalid. A dummy of 0 means that none is."""
    dummy = float(header.get("dummy", 0))
    tolerance = float(header.get("ddummy", 0.1))
    return blanked(image, np.abs(image.astype(float) - dummy) <= tolerance) if dummy else image


def _is_damage(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR or bool(_GUESSES.match(record.getMessage()))


def _as_mean(darks: Stack, path: Path) -> Stack:
    """The one frame of `darkend0000.edf` is the sum of DARK_N exposures."""
    files, info = read_info(path.parent)
    if exposures := above_zero(info.get("dark_n")):
        darks = replace(darks, metadata=replace(darks.metadata, files=files))
        return darks.mapped(lambda image: image / exposures)
    note = (
        f"{path.name} may be a sum of darks, but no .info file gives DARK_N; it is taken as it is"
    )
    return replace(darks, metadata=darks.metadata.noting(note))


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
    frames = [file.get_frame(number) for number in range(file.nframes)]
    dtype = np.result_type(*{frame.dtype for frame in frames})
    if any(float(_header(frame).get("dummy", 0)) for frame in frames):
        dtype = with_room_for_nan(dtype)
    per_frame = int(np.prod(shape[:-2]))

    @functools.lru_cache(maxsize=1)
    @refusing_damage("fabio.edfimage", _is_damage)
    def images(number: int) -> Array:
        frame = copy.copy(frames[number])  # A frame keeps its values for as long as it lives.
        if tuple(frame.shape) != shape:
            raise ValueError(f"its frame {number} differs in size from the first")
        return np.asarray(_without_dummies(frame.data, _header(frame)), dtype)

    def read(index: int) -> Array:
        return np.asarray(images(index // per_frame).reshape(-1, *shape[-2:])[index % per_frame])

    stem = stem_of(path) or path.stem
    role = next((role for role, names in ROLES.items() if re.fullmatch(names, stem)), "")
    metadata = replace(_metadata(header), role=role).doubting_ones()
    if file.nframes * per_frame > 1:
        metadata = replace(metadata, monitor=None)
    stack = Stack((file.nframes, *shape), dtype, read, metadata=metadata)
    return (
        _as_mean(stack, path) if role and stem.startswith("darkend") and stack.count == 1 else stack
    )
