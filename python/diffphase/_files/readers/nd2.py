"""Nikon's ND2."""

import functools
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ..._arrays import Array
from ..layout import named_stack
from ..metadata import Metadata, above_zero, length, pixel_pair
from ..stack import ReadOptions, Stack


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
    colour = channel.channel.emissionLambdaNm or channel.channel.excitationLambdaNm
    return Metadata(
        pixel_pair(height, width),
        z,
        z_is_defocus=z is not None and min(z) < 0 < max(z),
        wavelength=above_zero(length(colour, "nm")),
        objective_na=above_zero(microscope.objectiveNumericalAperture),
        medium_index=above_zero(microscope.immersionRefractiveIndex),
    )


def open_stack(path: Path, options: ReadOptions, resources: ExitStack) -> Stack:
    # Given a stream, the library asks nothing of the file's name.
    file = resources.enter_context(nd2.ND2File(resources.enter_context(path.open("rb"))))
    sizes = dict(file.sizes)
    loops = [size for axis, size in sizes.items() if axis not in "CYXS"]

    @functools.lru_cache(maxsize=1)
    def frame(number: int) -> Array:
        return np.array(file.read_frame(number))  # A copy, since the file's map will close.

    def take(index: tuple[Any, ...]) -> Array:
        number = int(np.ravel_multi_index(index[: len(loops)], loops)) if loops else 0
        return np.asarray(frame(number)[index[len(loops) :]])

    letters = "".join(sizes).replace("U", "Q")
    metadata = _metadata(file, options.channel or 0)
    return named_stack(list(sizes.values()), file.dtype, letters, take, options, metadata)
