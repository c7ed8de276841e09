"""What the commands for wavefront sensors share."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._files.limits import describe_shape
from .._files.sensor_reading import read_sensor_file
from .._files.stack import Stack
from .._plots import Panel
from .inputs import Inputs


def add_sensor_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sensor", type=Path, required=True, metavar="FILE", help="a sensor.toml")


def open_sensor(
    path: Path, inputs: Inputs, *, several: bool = False
) -> tuple["dp.Sensor", dict[str, Any]]:
    """The sensor and its description. Its files are added to the inputs.

    `several` allows more than one mask.
    """
    sensor, description, paths = read_sensor_file(path)
    if sensor.grid.ndim != 2:
        raise ValueError(f"{path}: the command line needs a grid with two axes")
    if len(sensor.frame_shape) > 2 and not several:
        raise ValueError(f"{path}: this command takes one mask; for several, use Python")
    inputs.paths += paths
    return sensor, description


def check_size(what: str, stack: Stack, expected: tuple[int, ...]) -> None:
    if stack.shape[-2:] != tuple(expected):
        planes_last = len(stack.shape) > 2 and stack.shape[:2] == tuple(expected)
        raise ValueError(
            f"the {what} are {describe_shape(stack.shape[-2:])}, but the sensor's are "
            f"{describe_shape(expected)}: "
            + ("pass --planes-last" if planes_last else "check the sensor's grid and detector")
        )


def frame_panel(frame: Array, title: str = "frame") -> Panel:
    return Panel(frame, title, "intensity", "intensity")


def phase_panel(sensor: "dp.Sensor", phase: Array, title: str) -> Panel:
    """The phase over the aperture, without the empty grid around it."""
    lit = np.ones(phase.shape, bool) if sensor.aperture is None else np.abs(sensor.aperture) > 0
    window = tuple(slice(max(along.min() - 1, 0), along.max() + 2) for along in np.nonzero(lit))
    spacing = sensor.grid.spacing
    return Panel(phase[window], title, "phase (rad)", "phase", spacing, "grid units", lit[window])
