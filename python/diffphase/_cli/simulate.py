"""diffphase simulate: the frames that a sensor records for given phases."""

import argparse
import math
import secrets
from dataclasses import dataclass

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._files.output import Output
from .._series.stream import Outcome
from .console import Console
from .inputs import Inputs, add_input_arguments
from .parsing import number, whole_number
from .provenance import provenance, resumed_parameter, with_course
from .running import Task, add_output_arguments, check_outputs, run_task
from .sensors import (
    add_sensor_argument,
    check_size,
    frame_panel,
    open_sensor,
    phase_panel,
    radians_in,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_sensor_argument(parser)
    add = parser.add_argument_group("noise").add_argument
    add("--photons", type=number, metavar="N", help="photons in a frame (default: no noise)")
    add("--read-noise", type=number, default=0.0, metavar="RMS", help="in counts a pixel")
    add("--seed", type=whole_number, metavar="N", help="default: a new one, which is recorded")
    add_input_arguments(parser, "a phase in radians, or a cube of them")
    add_output_arguments(parser, "the frames")


@dataclass(frozen=True)
class _FrameJob:
    sensor: "dp.Sensor"
    photons: float | None
    read_noise: float
    seed: int

    def __call__(self, index: int, phase: Array) -> Outcome:
        # A seed for each frame makes the noise the same however the frames are shared out.
        number, mask = divmod(index, _masks(self.sensor))
        seed = self.seed + (number << 64)
        frame = self.sensor.measure(
            phase, photons=self.photons, read_noise=self.read_noise, seed=seed
        )
        return Outcome(frame.reshape(-1, *frame.shape[-2:])[mask])


def _masks(sensor: "dp.Sensor") -> int:
    return math.prod(sensor.frame_shape[:-2])


def run(options: argparse.Namespace, console: Console) -> None:
    inputs = Inputs(options, console)
    sensor, description = open_sensor(options.sensor, inputs)
    seeds = options.seed, resumed_parameter(options, "seed"), secrets.randbits(32)
    seed = next(seed for seed in seeds if seed is not None)
    with inputs.open() as stack:
        check_outputs(options, inputs)
        check_size("phases", stack, sensor.grid.shape)
        radians = radians_in(stack, sensor)
        shape = (*stack.shape[:-2], *sensor.frame_shape)
        record = provenance(options, inputs, seed=seed) | {"sensor": description}
        counts = "count" if options.photons else ""
        output = Output(shape, np.dtype(sensor.dtype), "intensity", counts, parameters=record)
        task = Task(
            lambda index: stack.read(index // _masks(sensor)) * radians,
            _FrameJob(sensor, options.photons, options.read_noise, seed),
            with_course(output, stack.axes, stack.metadata),
            lambda phase, outcome: [
                phase_panel(sensor, phase, "phase"),
                frame_panel(outcome.image),
            ],
        )
        run_task(task, options, console)
