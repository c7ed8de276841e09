"""The options that name a controller's modes and its zero."""

import argparse
from typing import NamedTuple

import numpy as np

import diffphase as dp

from .._arrays import Array
from .inputs import Inputs
from .sensors import check_size, read_phases

_MOST_ZERNIKES = 5000


class NamedModes(NamedTuple):
    """(count, ny, nx) in radians, each one's name, and the unit of a coefficient."""

    phases: Array
    names: tuple[str, ...]
    unit: str


def add_mode_arguments(parser: argparse.ArgumentParser, *, required: bool) -> None:
    add = parser.add_argument_group("modes").add_argument
    add(
        "--modes",
        required=required,
        metavar="FILE|N",
        help="a cube of phases on the sensor's grid, or the first N Zernike modes after piston",
    )
    add("--resting", metavar="FILE", help="frames whose coefficients are to be zero; averaged")


def read_modes(options: argparse.Namespace, inputs: Inputs, sensor: "dp.Sensor") -> NamedModes:
    if not options.modes.isdecimal():
        phases = read_phases(options.modes, "modes", inputs, sensor)
        return NamedModes(phases, tuple(f"mode_{index}" for index in range(len(phases))), "")
    count = int(options.modes)
    if sensor.aperture is None:
        raise ValueError("Zernike modes need a sensor with an aperture; give --modes a file")
    most = min(_MOST_ZERNIKES, int(np.count_nonzero(sensor.aperture)) - 1)
    if not 0 < count <= most:
        raise ValueError(f"--modes {count}: this sensor takes 1 to {most} Zernike modes")
    names = tuple(f"Z{noll}" for noll in range(2, count + 2))
    return NamedModes(dp.zernike_modes(sensor.aperture, count + 1)[1:], names, "rad")


def read_resting(options: argparse.Namespace, inputs: Inputs, sensor: "dp.Sensor") -> Array | None:
    """The mean resting frame, without the dark."""
    if not options.resting:
        return None
    with inputs.open_further([options.resting]) as stack:
        check_size("resting frames", stack, sensor.frame_shape)
        frames = stack.load(inputs.reading.max_bytes).reshape(-1, *sensor.frame_shape)
        return np.asarray(frames.mean(axis=0) - inputs.dark_for(stack, options.dark))
