"""diffphase wfs: the phase, or its modal coefficients, from a wavefront sensor's frames."""

import argparse
from dataclasses import dataclass, replace

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._files.output import Output
from .._modal.basis import ModalBasis
from .._plots import Chart, Panel
from .._sensors.sensor import plan_of
from .._series.stream import Job, Outcome
from .console import Console
from .inputs import Inputs, add_input_arguments
from .modes import NamedModes, add_mode_arguments, read_modes, read_resting
from .parsing import UsageError, number, whole_number
from .provenance import outcome_of, provenance, with_course
from .running import Task, add_output_arguments, check_outputs, run_task, settings_for
from .sensors import (
    add_sensor_argument,
    check_size,
    frame_panel,
    open_sensor,
    phase_panel,
    without_unrecorded,
)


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
    add_mode_arguments(parser, required=False)
    add_input_arguments(parser, "a frame or a cube of them")
    add_output_arguments(parser, "the phase in radians (with --modes, a .csv, .fits or .npy table)")


@dataclass
class _PhaseJob:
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


class _ModalJob:
    """Fits the modes to each frame's whole phase, which keeps that solve's range and warnings."""

    def __init__(self, job: _PhaseJob, modes: NamedModes, resting: Array | None) -> None:
        plan = plan_of(job.reconstructor.sensor)
        self._job, self._lit = job, plan.on_grid(plan.support) > 0
        self._modes = np.where(np.isfinite(modes.phases), modes.phases, 0)  # NaN beyond the pupil
        self._projector = ModalBasis(plan, modes.phases).projector
        self._zero: Array | float = 0.0
        if resting is not None:
            self._zero = self._projector @ job.reconstructor.solve(resting).phase[self._lit]

    def __call__(self, index: int, frame: Array) -> Outcome:
        outcome = self._job(index, frame)
        row = self._projector @ outcome.image[self._lit] - self._zero
        outcome = replace(outcome, image=row[np.newaxis], mask=None)
        self.follow(outcome)
        return outcome

    def follow(self, outcome: Outcome) -> None:
        """Starts the next frame from the coefficients, which are all that a resumed series has."""
        if self._job.warm_start:
            phase = np.tensordot(outcome.image[0] + self._zero, self._modes, 1)
            self._job.follow(replace(outcome, image=phase))


def _check_usage(options: argparse.Namespace, console: Console) -> None:
    if options.warm_start and options.scheduler:
        raise ValueError("--warm-start takes the frames one after another, so not with --scheduler")
    if options.resting and (options.difference or not options.modes):
        raise UsageError("--resting goes with --modes, and with whole frames, not differences")
    if options.difference and options.flux is None:
        console.warn(
            "a difference does not show the flux: without --flux, the phase's scale is unknown"
        )


def run(options: argparse.Namespace, console: Console) -> None:
    _check_usage(options, console)
    inputs = Inputs(options, console)
    sensor, description = open_sensor(options.sensor, inputs)
    modes = read_modes(options, inputs, sensor) if options.modes else None
    resting = read_resting(options, inputs, sensor)
    with inputs.open() as stack:
        batch = check_size("frames", stack, sensor.frame_shape)
        sensor = without_unrecorded(sensor, stack, console)
        dark = inputs.dark_for(stack, options.dark)
        check_outputs(options, inputs)
        settings = settings_for(dp.Reconstructor, options)
        settings["sensor"] = sensor
        solve = _PhaseJob(dp.Reconstructor(**settings), options.warm_start)
        job: Job = _ModalJob(solve, modes, resting) if modes else solve
        record = provenance(options, inputs) | {"sensor": description}
        output = Output((*batch, *sensor.grid.shape), sensor.dtype, "phase", "rad", None, record)
        if modes:
            shape = (*batch, 1, len(modes.names))
            output = Output(
                shape, sensor.dtype, "coefficients", modes.unit, None, record, modes.names
            )
        output = with_course(output, stack.axes[: len(batch)], stack.metadata)
        masks = len(plan_of(sensor).shapes)

        def read(index: int) -> Array:
            images = [stack.read(masks * index + mask) for mask in range(masks)]
            frame = np.reshape(images, sensor.frame_shape)
            return frame - dark if options.dark else frame

        def panels(frame: Array, outcome: Outcome) -> list[Panel | Chart]:
            title = f"{output.quantity} ({outcome.facts['method']})"
            if not modes:
                return [frame_panel(frame), phase_panel(sensor, outcome.image, title)]
            numbers = np.arange(len(modes.names)) + (2 if options.modes.isdecimal() else 0)
            labels = "mode", modes.unit or "coefficient"
            return [frame_panel(frame), Chart(numbers, {"found": outcome.image[0]}, title, labels)]

        run_task(Task(read, job, output, panels), options, console)
