"""What makes a series a tomography scan: its angles and its geometry."""

import argparse
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import diffphase as dp

from .._files.limits import MAX_TEXT_BYTES
from .._files.output import Output, ScanGeometry
from .._quantities import ANGLE, parse_lengths
from .._tie.beam import vacuum_wavelength
from .inputs import Inputs
from .planes import FocusSeries

_LONGEST_X_RAYS = 1e-8  # m


def _read_angles(path: Path) -> list[float]:
    """From an NPY file, or a text of numbers with comments after `#`."""
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise ValueError("it is too large")
        if path.suffix.lower() == ".npy":
            angles = np.load(path, allow_pickle=False).astype(float).ravel().tolist()
        else:
            text = re.sub("#.*", "", path.read_text("utf-8-sig", errors="replace"))
            angles = [float(word) for word in re.findall(r"[^\s,;]+", text)]
        if not all(map(math.isfinite, angles)):
            raise ValueError("one of them is not finite")
    except (ValueError, TypeError, EOFError) as error:
        raise ValueError(f"cannot read {path} as a list of angles in degrees: {error}") from None
    return list(angles)


def with_angles(series: FocusSeries, options: argparse.Namespace, inputs: Inputs) -> FocusSeries:
    """With `--angles` in the place of the files' own."""
    if options.angles is None:
        return series
    if (path := Path(options.angles).expanduser()).is_file():
        inputs.paths.append(path)
        angles = _read_angles(path)
    else:
        try:
            angles = parse_lengths(options.angles, ANGLE)
        except ValueError as error:
            raise ValueError(f"--angles is neither a file nor a list: {error}") from None
    stack = series.images
    leading = [n if axis != series.axis else 0 for axis, n in enumerate(stack.shape[:-2])]
    fitting = [axis for axis, size in enumerate(leading) if size == len(angles)]
    if not fitting and (len(angles) != 1 or math.prod(series.batch_shape) != 1):
        raise ValueError(
            f"--angles has {len(angles)} values, but there are {math.prod(series.batch_shape)} "
            "projections"
        )
    letters = list(stack.axes.replace("P", "Q"))
    for axis in fitting[-1:]:
        letters[axis] = "P"
    metadata = replace(stack.metadata, angles=tuple(angles), positions=(), plate=None)
    return replace(series, images=replace(stack, axes="".join(letters), metadata=metadata))


def scan_geometry(
    series: FocusSeries, solver: "dp.TieSolver", settings: dict[str, Any]
) -> ScanGeometry | None:
    """None unless the images are X-rays' or have angles. Of several distances, the first."""
    metadata = series.images.metadata
    is_x_rays = solver.wavelength < _LONGEST_X_RAYS and settings["voltage"] is None
    if not (is_x_rays or metadata.angles or settings["delta_beta"]):
        return None
    nexus = dict(metadata.nexus)
    if settings["crop"] or settings["binning"] > 1:  # These count the camera's pixels.
        nexus = {name: item for name, item in nexus.items() if not re.search("_cor_|_axis_", name)}
    count = math.prod(series.batch_shape)
    nexus = {
        name: item
        for name, item in nexus.items()
        if not name.endswith("_translation") or np.size(item[0]) == count
    }
    energy = settings["energy"] or vacuum_wavelength(None, 1.0, None) / solver.wavelength
    source = settings["source_distance"]
    source = None if source is None else float(np.ravel(source)[0])
    return ScanGeometry(energy, float(solver.z[0]), source, nexus)


def is_scan(output: Output) -> bool:
    """Whether the frames are projections of one object, which must all be retrieved alike."""
    is_apart = "T" in output.axes or len(output.course.positions) > 1
    return output.frames > 1 and bool(output.course.angles or (output.geometry and not is_apart))
