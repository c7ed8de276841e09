"""Nikon's ND2."""

import functools
import math
import warnings
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ..._arrays import Array
from ..layout import named_stack
from ..metadata import Metadata, above_zero, length, pixel_pair, visible
from ..positions import Position
from ..stack import ReadOptions, Stack

_MOST_TIMES = 10_000


def _metadata(file: Any, channel_number: int) -> Metadata:
    channels = getattr(file.metadata, "channels", None) or []
    if not channels:
        return Metadata()
    channel = channels[min(max(channel_number, 0), len(channels) - 1)]
    volume, microscope = channel.volume, channel.microscope
    width, height, _ = (
        length(size, "um") if known else None
        for size, known in zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    )
    z = None
    for loop in file.experiment:
        if loop.type == "ZStackLoop" and (step := length(loop.parameters.stepUm, "um")):
            # The home plane is where the operator had focused.
            step *= 1 if loop.parameters.bottomToTop else -1
            z = tuple((plane - loop.parameters.homeIndex) * step for plane in range(loop.count))
    colours = (channel.channel.emissionLambdaNm, channel.channel.excitationLambdaNm)
    # For a colour camera the library makes up a wavelength.
    wavelengths = () if file.is_rgb else (length(colour, "nm") for colour in colours)
    return Metadata(
        pixel_pair(height, width),
        z,
        z_is_defocus=z is not None and min(z) < 0 < max(z),
        wavelength=next(filter(visible, wavelengths), None),
        objective_na=above_zero(microscope.objectiveNumericalAperture),
        medium_index=above_zero(microscope.immersionRefractiveIndex),
    ).doubting_ones()


def _course(file: Any, loops: dict[str, int]) -> Metadata:
    """The stage's positions and the times, from the experiment's loops."""
    positions, interval = [], None
    for loop in file.experiment:
        if loop.type == "XYPosLoop":
            for point in loop.parameters.points:
                x, y, z = (length(at, "um") for at in point.stagePositionUm)
                positions.append(Position(point.name or "", (z or None, y, x)))
        if loop.type in ("TimeLoop", "NETimeLoop"):
            phases = getattr(loop.parameters, "periods", [loop.parameters])
            periods = {phase.periodMs / 1000 for phase in phases}
            interval = periods.pop() if len(periods) == 1 else None
    times = []
    if "T" in loops and loops["T"] <= _MOST_TIMES:
        stride = math.prod(list(loops.values())[list(loops).index("T") + 1 :])
        # The library warns, and then fails, where a file has no times or a run was stopped.
        with suppress(LookupError, AttributeError), warnings.catch_warnings(action="ignore"):
            for step in range(loops["T"]):
                frame = file.frame_metadata(step * stride).channels[0]
                times.append(frame.time.relativeTimeMs / 1000)
    return Metadata(positions=tuple(positions), frame_interval=interval, times=tuple(times) or None)


def _absent(file: Any, count: int) -> Array:
    """The library gives zeros for a frame that the file's map of chunks does not list."""
    listed = getattr(file._rdr, "_frame_offsets", range(file.attributes.sequenceCount))
    return ~np.isin(np.arange(count), list(listed))


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    # Given a stream, the library asks nothing of the file's name.
    file = resources.enter_context(nd2.ND2File(resources.enter_context(path.open("rb"))))
    if file.attributes.compressionType == "lossy" and not file.is_legacy:
        raise ValueError("its lossy compression cannot be read; export it from NIS-Elements")
    sizes = dict(file.sizes)
    loops = {axis: size for axis, size in sizes.items() if axis not in "CYXS"}
    is_blue_first = "S" in sizes and not file.is_legacy

    @functools.lru_cache(maxsize=1)
    def frame(number: int) -> Array:
        values = np.array(file.read_frame(number))  # A copy, since the file's map will close.
        return values[..., ::-1] if is_blue_first else values

    def take(index: tuple[Any, ...]) -> Array:
        number = int(np.ravel_multi_index(index[: len(loops)], (*loops.values(),))) if loops else 0
        return np.asarray(frame(number)[index[len(loops) :]])

    letters = "".join(sizes).replace("U", "Q")
    metadata = _metadata(file, options.channel or 0)
    stack = named_stack(list(sizes.values()), file.dtype, letters, take, options, metadata)
    absent = _absent(file, math.prod(loops.values())).repeat(sizes.get("C", 1))
    return replace(stack, metadata=metadata.completed(_course(file, loops)), absent=absent)
