"""Gatan DigitalMicrograph's DM3 and DM4."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ncempy.io.dm import fileDM

from ..._axes import axis_letter
from ..._quantities import TIME
from ..layout import stack_of
from ..limits import check_images
from ..metadata import Metadata, above_zero, length, measure, pixel_pair
from ..stack import ReadOptions, Stack, choose_array, raw_array

_TYPES = {1: "i2", 2: "f4", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8", 14: "u1"}
_TYPES |= {3: "c8", 13: "c16", 39: "i8", 40: "u8"}
_THUMBNAIL = 23


def _images(tags: dict[str, Any]) -> list[dict[str, Any]]:
    """The tags of each image but the thumbnail."""
    images: dict[str, dict[str, Any]] = {}
    for key, value in tags.items():
        if match := re.match(r"\.ImageList\.(\d+)\.(.*)", key):
            images.setdefault(match[1], {})[match[2]] = value
    return [image for image in images.values() if image["ImageData.DataType"] != _THUMBNAIL]


def _shape(image: dict[str, Any]) -> tuple[int, ...]:
    return tuple(int(n) for key, n in image.items() if key.startswith("ImageData.Dimensions."))[
        ::-1
    ]


def _calibration(image: dict[str, Any], name: str) -> tuple[float, float, str]:
    """The scale, origin and unit, where a value is (index - origin) * scale."""
    prefix = f"ImageData.Calibrations.{name}"
    scale, origin = image.get(f"{prefix}.Scale", 1), image.get(f"{prefix}.Origin", 0)
    return float(f"{scale:.7g}"), float(origin), str(image.get(f"{prefix}.Units") or "")


def _metadata(image: dict[str, Any]) -> Metadata:
    shape = _shape(image)
    axes = [_calibration(image, f"Dimension.{n}") for n in range(len(shape), 0, -1)]
    steps = [length(scale, unit) for scale, _, unit in axes]
    leading = "".join(
        "Z" if step and len(shape) == 3 else "C" if unit.endswith("eV") else axis_letter("", unit)
        for step, (_, _, unit) in zip(steps[:-2], axes, strict=False)
    )
    # A spectrum's axis may be in nanometres too: the first of a cube, the last of a line scan.
    if str(image.get("ImageTags.Meta Data.Format")).lower().startswith("spectrum"):
        if leading:
            leading = "C" + leading[1:]
        else:
            steps = [None, None]
    interval = measure(*axes[leading.index("T")][::2], TIME) if "T" in leading else None
    z = None
    if leading == "Z" and (origin := axes[0][1]) and shape[0] <= 10_000:
        z = tuple((plane - origin) * (steps[0] or 0) for plane in range(shape[0]))
    return Metadata(
        pixel_pair(*steps[-2:]),
        z,
        steps[0] if leading == "Z" else None,
        voltage=above_zero(image.get("ImageTags.Microscope Info.Voltage")),
        value_unit=_calibration(image, "Brightness")[2],
        axes=leading + "YX",
        frame_interval=interval,
    ).doubting_ones()


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    stream = resources.enter_context(path.open("rb"))
    with np.errstate(over="ignore"):  # The library counts unnamed tags in a byte.
        file = fileDM(stream, on_memory=False)
    resources.callback(lambda: file)  # It closes the stream when it is collected.
    images: dict[str, dict[str, Any]] = {}
    for number, each in enumerate(_images(file.allTags)):
        name = str(each.get("Name") or number)
        images[str(number) if name in images else name] = each
    shapes = {name: _shape(each) for name, each in images.items()}
    name = next(iter(shapes)) if len(shapes) == 1 else choose_array(shapes, options.dataset)
    image = images[name]
    if (code := int(image["ImageData.DataType"])) not in _TYPES:
        raise ValueError(f"its values are of Gatan's type {code}, not the real numbers of an image")
    dtype = np.dtype("<" + _TYPES[code])
    check_images(shapes[name], dtype)
    offset = int(image["ImageData.Data.arrayOffset"])
    array = raw_array(stream, offset, path.stat().st_size, shapes[name], dtype)
    stack = stack_of(array, replace(options, planes_last=False), _metadata(image))
    scale, origin, _ = _calibration(image, "Brightness")
    if (scale, origin) == (1, 0) or not scale:
        return stack
    return stack.mapped(lambda values: (values.astype(float) - origin) * scale)
