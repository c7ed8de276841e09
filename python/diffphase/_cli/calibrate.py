"""diffphase calibrate: a sensor.toml from a picture of a pyramid's pupils, and from frames."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._atomic import check_destination
from .._calibration.calibrate import TERMS
from .._calibration.pictures import pyramid_sensor
from .._calibration.pupils import Pupils, find_pupils
from .._plots import Panel, check_picture, save_panels
from .console import Console
from .inputs import Inputs, add_input_arguments
from .parsing import UsageError, number
from .sensors import check_size, frame_panel, open_sensor, radians_in, without_unrecorded


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="FILE", help="sensor.toml")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="the picture to check (the output's name, as .png)",
    )
    add("--modulation", type=number, metavar="RADIUS", help="in lambda/D, of the frames")
    add("--dark", action="append", metavar="FILE", help="frames without light; they are averaged")
    add = parser.add_argument_group("fitting the instrument to its frames").add_argument
    add("--frames", nargs="+", metavar="FILE", help="about eight, of different small aberrations")
    add("--phases", nargs="+", metavar="FILE", help="the phase of each frame, if it is known")
    add("--sensor", type=Path, metavar="FILE", help="start from this sensor.toml, not a picture")
    terms = f"{', '.join(TERMS)}, or a parameter of the shape"
    add("--fix", type=_terms, action="extend", default=[], metavar="TERMS", help=f"keep: {terms}")
    add("--free", type=_terms, action="extend", default=[], metavar="TERMS", help="also fit: gain")
    add_input_arguments(parser, "a picture or mask of the pupils; a cube is averaged", "*")


def _terms(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _check_usage(options: argparse.Namespace) -> None:
    if bool(options.inputs) == bool(options.sensor):
        raise UsageError("give either a picture of the pupils or --sensor, to start from")
    if not options.frames and (options.sensor or options.phases or options.fix or options.free):
        raise UsageError("--sensor, --phases, --fix and --free need --frames")
    if options.sensor and options.modulation is not None:
        raise UsageError("with --sensor, the modulation is the one in that file")


def _picture_path(options: argparse.Namespace, inputs: Inputs) -> Path:
    """Where the picture goes, once both outputs are known to be writable."""
    protected = inputs.protected
    # To name one sensor for both asks to bring it up to date in place.
    updated = options.output and options.sensor and options.sensor.resolve()
    options.output = options.output or Path("sensor.toml")
    check_destination(options.output, [path for path in protected if path.resolve() != updated])
    if options.output.suffix.lower() != ".toml":
        raise ValueError(f"cannot write the sensor {options.output}: end its name in .toml")
    picture: Path = options.plot or options.output.with_suffix(".png")
    if not options.plot and picture.resolve() in map(Path.resolve, protected):
        picture = picture.with_stem(f"{picture.stem}-check")
    check_picture(picture, protected)
    return picture


def run(options: argparse.Namespace, console: Console) -> None:
    _check_usage(options)
    inputs = Inputs(_reading(options, options.inputs or options.frames), console)
    fit: dict[str, Any] = {"frames": None, "phases": None, "fix": options.fix, "free": options.free}
    fit["progress"] = False if console.quiet else None
    if options.sensor:
        start, _ = open_sensor(options.sensor, inputs)
        with inputs.open_sources(inputs.sources, inputs.reading) as stack:
            start = without_unrecorded(start, stack, console)
        fit |= _frames(options, start.frame_shape, inputs, console, start)
        picture = _picture_path(options, inputs)
        sensor = dp.calibrate(start, **fit)
    else:
        with inputs.open() as stack:
            image = stack.mean()
            if len(np.unique(image)) > 2:  # A mask has no dark.
                image = image - inputs.dark_for(stack, options.dark)
        if options.frames:
            fit |= _frames(options, image.shape, inputs, console, None)
        picture = _picture_path(options, inputs)
        pupils = find_pupils(image)
        centres = ", ".join(f"({row:.1f}, {column:.1f})" for row, column in pupils.centres)
        console.say(f"pupils {pupils.diameter:.1f} pixels wide, at (row, column) {centres}")
        sensor = pyramid_sensor(pupils, options.modulation, fit, {})
    dp.save_sensor(sensor, options.output)
    if sensor.calibration is None:
        _draw_pupils(picture, image, pupils, sensor)
    else:
        for line in str(sensor.calibration).splitlines():
            console.say(line)
        # The frame at rest has no phase to show.
        sensor.calibration.plot(picture, int(sensor.calibration.phases.std(axis=(1, 2)).argmax()))
    console.say(f"wrote {options.output}; check the fit in {picture}")


def _reading(options: argparse.Namespace, names: list[str]) -> argparse.Namespace:
    return argparse.Namespace(**vars(options) | {"inputs": names})


def _frames(
    options: argparse.Namespace,
    shape: tuple[int, ...],
    inputs: Inputs,
    console: Console,
    sensor: "dp.Sensor | None",
) -> dict[str, Array]:
    """Read the frames without their dark, and any phases in radians."""
    found: dict[str, Array] = {}
    for role in ("frames", "phases") if options.phases else ("frames",):
        files = Inputs(_reading(options, getattr(options, role)), console)
        with files.open() as stack:
            values = stack.load(files.reading.max_bytes)
            if role == "frames":
                check_size(role, stack, shape[-2:])
                found[role] = (
                    values - files.dark_for(stack, options.dark) if options.dark else values
                )
            else:
                found[role] = values * radians_in(stack, sensor)
        inputs.paths += files.paths
    return found


def _draw_pupils(path: Path, image: Array, pupils: Pupils, sensor: "dp.Sensor") -> None:
    circles = [(row, column, pupils.diameter / 2) for row, column in pupils.centres]
    panels = [
        replace(frame_panel(image, "pupils found"), circles=circles),
        Panel(pupils.aperture, "aperture", "amplitude", "intensity"),
        frame_panel(sensor.measure(0 * image), "model's frame for a flat wavefront"),
    ]
    save_panels(path, [panels])
