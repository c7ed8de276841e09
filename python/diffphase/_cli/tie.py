"""diffphase tie: the phase from images at several distances from the focus."""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._files.units import format_lengths, in_unit
from .._files.writers import Output
from .._plots import Panel
from .._series.stream import Outcome
from .console import Console
from .inputs import Inputs
from .planes import FocusSeries, find_planes
from .running import Task, check_outputs, outcome_of, provenance, run_task, settings_for
from .stated import stated_beam, stated_pixel_size
from .tie_arguments import add_arguments

__all__ = ["add_arguments", "run"]


@dataclass(frozen=True)
class _Job:
    solver: "dp.TieSolver"
    quantity: str
    index_difference: float | None
    per_metre: float

    def __call__(self, _: int, images: Array) -> Outcome:
        result = self.solver.solve(images)
        if self.quantity == "phase":
            return outcome_of(result, result.phase)
        if self.index_difference is None:
            return outcome_of(result, result.optical_path * self.per_metre)
        return outcome_of(result, result.thickness(self.index_difference) * self.per_metre)


def _quantity(options: argparse.Namespace) -> tuple[str, str]:
    """What to write, and its unit."""
    quantity = options.quantity or ("phase" if options.index_difference is None else "thickness")
    if (quantity == "thickness") != bool(options.index_difference) or options.index_difference == 0:
        raise ValueError(
            "--quantity thickness goes with --index-difference, the object's refractive index "
            "minus the medium's, which cannot be 0"
        )
    if quantity == "phase" and options.unit:
        raise ValueError("--unit is for an optical path or a thickness; a phase is in radians")
    return quantity.replace("-", " "), "rad" if quantity == "phase" else options.unit or "m"


def _images_for_solver(options: argparse.Namespace, inputs: Inputs, planes: int) -> dict[str, Any]:
    stop = options.field_stop
    if stop not in ("auto", None):
        mask = inputs.further([stop], "field stop")
        stop = None if mask is None else mask > mask.max() / 2
    values = options.boundary_values
    return {
        "dark": inputs.further(options.dark, "dark", planes),
        "flat": inputs.further(options.flat, "flat", planes),
        "field_stop": stop,
        "boundary_values": inputs.further([values], "boundary values")
        if isinstance(values, str)
        else values,
    }


def _input_panel(series: FocusSeries, images: Array, crop: Any, size: tuple[float, float]) -> Panel:
    plane = int(np.argmin(np.abs(series.z)))
    image = images[plane][tuple(slice(*span) for span in crop or ())]
    title = f"image at z = {format_lengths(series.z[plane])}".replace("um", "µm")
    return Panel(image, title, "intensity (as in the file)", "intensity", size)


def run(options: argparse.Namespace, console: Console) -> None:
    quantity, unit = _quantity(options)
    # A z list in no order was evidently matched to the files as they were listed.
    in_order = not options.z or options.z in (sorted(options.z), sorted(options.z)[::-1])
    inputs = Inputs(options, console, reorder=in_order)
    check_outputs(options, inputs)
    with inputs.open() as stack:
        series = find_planes(stack, options, console)
        size = stated_pixel_size(stack.metadata, options, console)
        settings = settings_for(dp.TieSolver, options)
        settings |= stated_beam(stack.metadata, options, console)
        settings |= _images_for_solver(options, inputs, len(series.z))
        check_outputs(options, inputs)  # Now the darks and flats count as inputs too.
        settings |= {"z": series.z, "pixel_size": size, "focus": options.focus or 0.0}
        solver = dp.TieSolver(stack.shape[-2:], **settings)
        per_metre = 1.0 if quantity == "phase" else in_unit(1.0, unit)
        used = {"z": series.z, "pixel_size": size, "wavelength": solver.wavelength}
        shape = (*(n for n in series.batch_shape if n > 1), *solver.output_shape)
        record = provenance(options, inputs, **used)
        output = Output(shape, np.dtype(options.dtype), quantity, unit, size, record)

        def panels(images: Array, outcome: Outcome) -> list[Panel]:
            title, label = f"{quantity} ({outcome.facts['method']})", f"{quantity} ({unit})"
            return [
                _input_panel(series, images, options.crop, size),
                Panel(outcome.image, title, label, "phase", size, mask=outcome.mask),
            ]

        job = _Job(solver, quantity, options.index_difference, per_metre)
        run_task(Task(series.read, job, output, panels), options, console)
