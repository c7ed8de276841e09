"""diffphase calibrate: a pyramid's sensor.toml from a picture of its four pupil images."""

import argparse
from dataclasses import replace
from pathlib import Path

import diffphase as dp

from .._files.atomic import check_destination
from .._plots import Panel, check_picture, save_panels
from .._sensors.calibration import pyramid_sensor
from .._sensors.pupils import find_pupils
from .console import Console
from .inputs import Inputs, add_input_arguments, mean_of
from .parsing import number
from .sensors import frame_panel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o", "--output", type=Path, default=Path("sensor.toml"), metavar="FILE", help="sensor.toml"
    )
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="the picture to check (the output's name, as .png)",
    )
    add(
        "--modulation", type=number, metavar="RADIUS", help="in lambda/D, of the frames to come (0)"
    )
    add("--dark", action="append", metavar="FILE", help="frames without light; they are averaged")
    add_input_arguments(parser, "a picture or mask of the pupils; a cube is averaged")


def _picture_path(options: argparse.Namespace, inputs: Inputs) -> Path:
    """Where the picture goes, once both outputs are known to be writable."""
    check_destination(options.output, inputs.paths)
    if options.output.suffix.lower() != ".toml":
        raise ValueError(f"cannot write the sensor {options.output}: end its name in .toml")
    picture: Path = options.plot or options.output.with_suffix(".png")
    if not options.plot and picture.resolve() in map(Path.resolve, inputs.paths):
        picture = picture.with_stem(f"{picture.stem}-check")
    check_picture(picture, inputs.paths)
    return picture


def run(options: argparse.Namespace, console: Console) -> None:
    inputs = Inputs(options, console)
    with inputs.open() as stack:
        dark = inputs.dark_for(stack, options.dark)
        picture = _picture_path(options, inputs)
        image = mean_of(stack) - dark
    pupils = find_pupils(image)
    sensor = pyramid_sensor(pupils, modulation=options.modulation or 0.0)
    centres = ", ".join(f"({row:.1f}, {column:.1f})" for row, column in pupils.centres)
    console.say(f"pupils {pupils.diameter:.1f} pixels wide, at (row, column) {centres}")
    if options.modulation is None:
        console.say("the sensor is taken to be unmodulated (change it with --modulation)")
    dp.save_sensor(sensor, options.output)

    circles = [(row, column, pupils.diameter / 2) for row, column in pupils.centres]
    panels = [
        replace(frame_panel(image, "pupils found"), circles=circles),
        Panel(pupils.aperture, "aperture", "amplitude", "intensity"),
        frame_panel(sensor.measure(0 * image), "model's frame for a flat wavefront"),
    ]
    save_panels(picture, [panels])
    console.say(f"wrote {options.output}; check the circles in {picture}")
