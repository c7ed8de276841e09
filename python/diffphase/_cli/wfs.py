"""diffphase wfs: the phase from a wavefront sensor's frames."""

import argparse
from dataclasses import dataclass

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._files.writers import Output
from .._series.stream import Outcome
from .console import Console
from .inputs import Inputs, add_input_arguments
from .parsing import number, whole_number
from .running import (
    Task,
    add_output_arguments,
    check_outputs,
    outcome_of,
    provenance,
    run_task,
    settings_for,
)
from .sensors import add_sensor_argument, check_size, frame_panel, open_sensor, phase_panel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_sensor_argument(parser)
    add = parser.add_argument_group("solver").add_argument
    add("--method", choices=("auto", "filter", "transfer", "linear", "nonlinear"), default="auto")
    add("--iterations", type=whole_number, metavar="N", help="a fixed number of steps")
    add("--tolerance", type=number, help="the relative accuracy at which to stop")
    add("--regularization", type=number, metavar="ALPHA", help="default: chosen by the method")
    add(
        "--flux", type=number, help="incoming flux density in the frames' unit (default: estimated)"
    )
    add("--dark", action="append", metavar="FILE", help="frames without light; they are averaged")
    add("--difference", action="store_true", default=None, help="frames are differences of two")
    add("--warm-start", action="store_true", help="start from the previous frame's phase")
    add("--threads", type=whole_number, metavar="N")
    add_input_arguments(parser, "a frame or a cube of them")
    add_output_arguments(parser, "the phase in radians")


@dataclass
class _Job:
    reconstructor: "dp.Reconstructor"
    warm_start: bool
    previous: Array | None = None

    def __call__(self, _: int, frame: Array) -> Outcome:
        result = self.reconstructor.solve(frame, start=self.previous)
        outcome = outcome_of(result, result.phase)
        self.follow(outcome)
        return outcome

    def follow(self, outcome: Outcome) -> None:
        """Takes note of the last frame solved. A resumed series calls it too."""
        if self.warm_start:
            self.previous = outcome.image if outcome.facts["converged"] else None


def run(options: argparse.Namespace, console: Console) -> None:
    if options.warm_start and options.scheduler:
        raise ValueError("--warm-start takes the frames one after another, so not with --scheduler")
    if options.difference and options.flux is None:
        console.warn(
            "a difference does not show the flux: without --flux, the phase's scale is unknown"
        )
    inputs = Inputs(options, console)
    sensor, description = open_sensor(options.sensor, inputs)
    with inputs.open() as stack:
        check_size("frames", stack, sensor.frame_shape)
        dark = inputs.dark_for(stack, options.dark)
        check_outputs(options, inputs)
        settings = settings_for(dp.Reconstructor, options)
        settings["sensor"] = sensor
        reconstructor = dp.Reconstructor(**settings)
        shape = (*stack.shape[:-2], *sensor.grid.shape)
        record = provenance(options, inputs) | {"sensor": description}
        task = Task(
            lambda index: stack.read(index) - dark if options.dark else stack.read(index),
            _Job(reconstructor, options.warm_start),
            Output(shape, np.dtype(sensor.dtype), "phase", "rad", parameters=record),
            lambda frame, outcome: [
                frame_panel(frame),
                phase_panel(sensor, outcome.image, f"phase ({outcome.facts['method']})"),
            ],
        )
        run_task(task, options, console)
