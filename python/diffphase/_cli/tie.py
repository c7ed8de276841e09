"""diffphase tie: the phase from images at several distances from the focus."""

import argparse
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._files.draft import unfinished_path
from .._files.metadata import Metadata
from .._files.writers import Output
from .._plots import Chart, Panel
from .._quantities import in_unit
from .._series.stream import Outcome
from .console import Console
from .inputs import Inputs
from .planes import find_planes
from .running import Task, check_outputs, outcome_of, provenance, run_task, settings_for
from .stated import stated_beam, stated_options, stated_pixel_size
from .tie_arguments import add_arguments
from .tie_display import Explained, showing_progress, stack_panels

__all__ = ["add_arguments", "run"]


_STATED = ("objective_na", "condenser_na", "medium_index", "source_distance")
_PROTEIN = 0.18  # ml/g


@dataclass(frozen=True)
class _Job:
    solver: "dp.TieSolver"
    per_radian: float
    keeps_result: bool

    def __call__(self, _: int, images: Array) -> Outcome:
        result = self.solver.solve(images)
        outcome = outcome_of(result, result.phase * self.per_radian)
        for name in ("z", "condenser_na", "magnification", "rotation"):
            if (value := getattr(result, name)) is not None:
                outcome.facts[name] = np.asarray(value).tolist()
        return Explained(**vars(outcome), result=result) if self.keeps_result else outcome


def _quantity(options: argparse.Namespace) -> tuple[str, str]:
    """What to write, and its unit."""
    quantity = options.quantity or ("phase" if options.index_difference is None else "thickness")
    if (quantity == "thickness") != bool(options.index_difference) or options.index_difference == 0:
        raise ValueError(
            "--quantity thickness goes with --index-difference, the object's refractive index "
            "minus the medium's, which cannot be 0"
        )
    if options.increment is not None and (quantity != "dry-mass" or options.increment <= 0):
        raise ValueError("--increment goes with --quantity dry-mass, and is positive, in ml/g")
    if quantity in ("phase", "dry-mass") and options.unit:
        raise ValueError(
            "--unit is for an optical path or a thickness; a phase is in radians, and a dry "
            "mass in pg/um2"
        )
    unit = {"phase": "rad", "dry-mass": "pg/um2"}.get(quantity, options.unit or "m")
    return quantity.replace("-", " "), unit


def _per_radian(options: argparse.Namespace, unit: str, wavelength: float) -> float:
    path = wavelength / (2 * np.pi)
    if unit == "pg/um2":  # A millilitre for a gram is a cubic micrometre for a picogram.
        return float(in_unit(path, "um") / (options.increment or _PROTEIN))
    return 1.0 if unit == "rad" else float(in_unit(path, unit) / (options.index_difference or 1))


def _mask(inputs: Inputs, name: str, what: str) -> Array | None:
    mask = inputs.further([name], what)
    return None if mask is None else mask > mask.max() / 2


def _images_for_solver(options: argparse.Namespace, inputs: Inputs, planes: int) -> dict[str, Any]:
    stop, values = options.field_stop, options.boundary_values
    return {
        "dark": inputs.further(options.dark, "dark", planes),
        "flat": inputs.further(options.flat, "flat", planes),
        "field_stop": stop if stop in ("auto", None) else _mask(inputs, stop, "field stop"),
        "boundary_values": inputs.further([values], "boundary values")
        if isinstance(values, str)
        else values,
        "level": _mask(inputs, options.ground, "ground")
        if options.ground
        else options.level or options.quantity == "dry-mass",
        "source": options.source and dp.read_images(options.source).data.squeeze(),
    }


def _optics(metadata: Metadata, options: argparse.Namespace, console: Console) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in _STATED}
    optics = given | stated_options(_STATED, metadata, options, console)
    if optics["medium_index"] is None:
        optics["medium_index"] = 1.0
    if options.objective_na is None and (optics["objective_na"] or 0) > optics["medium_index"]:
        console.warn("the file's objective is for immersion, and is left out; pass --medium-index")
        optics["objective_na"] = None
    return optics


def run(options: argparse.Namespace, console: Console) -> None:
    quantity, unit = _quantity(options)
    # A z list in no order was evidently matched to the files as they were listed.
    in_order = not options.z or options.z in (sorted(options.z), sorted(options.z)[::-1])
    inputs = Inputs(options, console, reorder=in_order)
    check_outputs(options, inputs)
    with inputs.open() as stack:
        series = find_planes(stack, options, console)
        z = tuple(0 - each for each in series.z) if options.reverse_z else series.z
        size = stated_pixel_size(stack.metadata, options, console)
        used: dict[str, Any] = {"z": z, "pixel_size": size} | _optics(
            stack.metadata, options, console
        )
        settings = settings_for(dp.TieSolver, options) | used
        settings |= stated_beam(stack.metadata, options, console)
        settings |= _images_for_solver(options, inputs, len(z))
        check_outputs(options, inputs)  # Now the darks and flats count as inputs too.
        focus = options.focus or 0.0
        settings["focus"] = 0 - focus if options.reverse_z and focus != "auto" else focus
        solver = dp.TieSolver(stack.shape[-2:], **settings)
        shape = (*(n for n in series.batch_shape if n > 1), *solver.output_shape)
        record = provenance(options, inputs, **used, wavelength=solver.wavelength)
        output = Output(shape, np.dtype(options.dtype), quantity, unit, solver.pixel_size, record)

        def panels(images: Array, outcome: Outcome) -> list[Panel | Chart]:
            cropped = images[:, *(slice(*span) for span in options.crop or ())]
            return stack_panels(solver, cropped, options.binning, outcome, output)

        job = _Job(solver, _per_radian(options, unit, solver.wavelength), bool(options.plot))
        with showing_progress(options, console):
            if options.resume and len(shape) > 2 and unfinished_path(options.output).exists():
                # Later stacks start from the first one's instrument, as in the interrupted run.
                with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
                    solver.solve(series.read(0))
            run_task(Task(series.read, job, output, panels), options, console)
