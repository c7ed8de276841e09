"""diffphase matrices: a sensor's control and interaction matrices, for a real-time controller."""

import argparse
from pathlib import Path

import numpy as np

import diffphase as dp

from .._files.matrices import check_matrices, write_matrices
from .._files.record import encode_record
from .console import Console
from .inputs import Inputs, add_reading_arguments
from .modes import add_mode_arguments, read_modes, read_resting
from .parsing import number
from .provenance import provenance
from .sensors import add_sensor_argument, open_sensor, read_phases

_WELL_SEEN = 0.9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_sensor_argument(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="a FITS file")
    add("--regularization", type=number, default=0.0, help="holds back weak combinations (0)")
    add("--residuals", metavar="FILE", help="phases about which to find the optical gains")
    add("--dark", action="append", metavar="FILE", help="for --resting; they are averaged")
    add_mode_arguments(parser, required=True)
    add_reading_arguments(parser)
    parser.set_defaults(inputs=[])


def run(options: argparse.Namespace, console: Console) -> None:
    inputs = Inputs(options, console)
    sensor, description = open_sensor(options.sensor, inputs)
    modes, resting = read_modes(options, inputs, sensor), read_resting(options, inputs, sensor)
    residuals = options.residuals and read_phases(options.residuals, "residuals", inputs, sensor)
    check_matrices(options.output, inputs.protected)
    modal = dp.ModalReconstructor(
        sensor, modes.phases, resting=resting, regularization=options.regularization
    )
    cube = (len(modes.phases), *sensor.frame_shape)
    arrays = {
        "CONTROL": modal.control_matrix.reshape(cube),
        "INTERACTION": modal.interaction_matrix.T.reshape(cube),
        "REFERENCE": modal.reference_frame,
        "MODES": modes.phases,
        "NOISE": modal.noise_propagation(),
        "SEEN": modal.seen,
    }
    if options.residuals:
        arrays["GAINS"] = modal.optical_gains(residuals)
    if weak := np.count_nonzero(modal.seen < _WELL_SEEN):
        console.warn(f"{weak} of {cube[0]} modes are not seen in full; SEEN tells which")
    record = {"quantity": "control matrix", "sensor": description} | provenance(options, inputs)
    write_matrices(options.output, arrays, encode_record(record))
    console.say(f"wrote {options.output}: {', '.join(arrays)} for {cube[0]} modes")
