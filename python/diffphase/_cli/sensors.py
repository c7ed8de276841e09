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
from .._files.wavefronts import radians_per_value, reference_wavelength
from .._planned import arguments_of
from .._plots import Panel
from .console import Console
from .inputs import Inputs


def add_sensor_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sensor", type=Path, required=True, metavar="FILE", help="a sensor.toml")


def open_sensor(path: Path, inputs: Inputs) -> tuple["dp.Sensor", dict[str, Any]]:
    """The sensor and its description. Its files are added to the inputs."""
    sensor, description, paths = read_sensor_file(path)
    if sensor.grid.ndim != 2:
        raise ValueError(f"{path}: the command line needs a grid with two axes")
    inputs.paths += paths
    return sensor, description


def without_unrecorded(sensor: "dp.Sensor", stack: Stack, console: Console) -> "dp.Sensor":
    """With the pixels that the files mask among the detector's bad ones."""
    if "valid" not in stack.references or stack.shape[-2:] != sensor.frame_shape[-2:]:
        return sensor
    bad = ~stack.references["valid"]()
    console.say(f"{bad.sum()} pixels that the files did not record are taken as bad")
    arguments, camera = arguments_of(sensor), arguments_of(sensor.detector or dp.Detector())
    camera["bad_pixels"] = bad if camera["bad_pixels"] is None else bad | camera["bad_pixels"]
    arguments["detector"] = dp.Detector(**camera)
    return dp.Sensor(**arguments)


def check_size(what: str, stack: Stack, expected: tuple[int, ...]) -> tuple[int, ...]:
    """The stack's leading axes, if the others are as expected."""
    found = stack.shape[-len(expected) :]
    if found != tuple(expected):
        planes_last = len(stack.shape) > 2 and stack.shape[:2] == tuple(expected)
        raise ValueError(
            f"the {what} are {describe_shape(found)}, but the sensor's are "
            f"{describe_shape(expected)}: "
            + ("pass --planes-last" if planes_last else "check the sensor's grid and detector")
        )
    return stack.shape[: -len(expected)]


def radians_in(stack: Stack, sensor: "dp.Sensor | None") -> float:
    """The phase that a value of 1 in the stack stands for."""
    band = sensor and (sensor.wavelength, sensor.wavelengths, sensor.wavelength_weights)
    return radians_per_value(stack.metadata, reference_wavelength(*band) if band else None)


def read_phases(name: str, what: str, inputs: Inputs, sensor: "dp.Sensor") -> Array:
    """(count, ny, nx) in radians."""
    with inputs.open_further([name]) as stack:
        check_size(what, stack, sensor.grid.shape)
        values = stack.load(inputs.reading.max_bytes).reshape(-1, *sensor.grid.shape)
        return values * radians_in(stack, sensor)


def frame_panel(frame: Array, title: str = "frame") -> Panel:
    """The images of several masks stand side by side."""
    images = np.hstack(list(frame.reshape(-1, *frame.shape[-2:])))
    return Panel(images, title, "intensity", "intensity")


def phase_panel(sensor: "dp.Sensor", phase: Array, title: str) -> Panel:
    """The phase over the aperture, without the empty grid around it."""
    lit = np.ones(phase.shape, bool) if sensor.aperture is None else np.abs(sensor.aperture) > 0
    window = tuple(slice(max(along.min() - 1, 0), along.max() + 2) for along in np.nonzero(lit))
    spacing = sensor.grid.spacing
    return Panel(phase[window], title, "phase (rad)", "phase", spacing, "grid units", lit[window])
