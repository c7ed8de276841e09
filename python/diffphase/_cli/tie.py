"""diffphase tie: the phase from images at several distances from the focus."""

import argparse
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._files.metadata import Metadata
from .._files.output import Output
from .._files.stack import Stack
from .._files.writers import stores_float32
from .._induction import SLOWEST_ELECTRONS
from .._plots import Chart, Panel
from .._series.stream import Job, Outcome
from .console import Console
from .inputs import Inputs
from .planes import FocusSeries, find_planes
from .provenance import outcome_of, provenance, resumed_parameter, with_course
from .references import following_the_beam, solver_images
from .running import Task, check_outputs, run_task, settings_for
from .scans import is_scan, scan_geometry, with_angles
from .shared_flat import flat_of_fields, is_shared
from .stated import stated_beam, stated_options, stated_pixel_size
from .tie_arguments import add_arguments
from .tie_display import Explained, showing_progress, stack_panels
from .tie_quantities import Quantity, chosen_quantity

__all__ = ["add_arguments", "run"]


_STATED = ("objective_na", "condenser_na", "medium_index", "source_distance")


@dataclass(frozen=True)
class _StackJob:
    solver: "dp.TieSolver"
    quantity: Quantity
    keeps_result: bool

    def __call__(self, _: int, images: Array) -> Outcome:
        result = self.solver.solve(images)
        outcome = outcome_of(result, self.quantity.of(result))
        for name in ("z", "condenser_na", "magnification", "rotation"):
            if (value := getattr(result, name)) is not None:
                outcome.facts[name] = np.asarray(value).tolist()
        return Explained(**vars(outcome), result=result) if self.keeps_result else outcome


def _dtype(options: argparse.Namespace, stack: Stack) -> str:
    """One material's filter is twice as fast in float32, which is all that such files hold."""
    is_single = stack.dtype == np.float32 or stores_float32(options.output)
    usual = "float32" if is_single and options.delta_beta else "float64"
    return str(options.dtype or resumed_parameter(options, "dtype") or usual)


def _optics(metadata: Metadata, options: argparse.Namespace, console: Console) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in _STATED}
    optics = given | stated_options(_STATED, metadata, options, console)
    if optics["medium_index"] is None:
        optics["medium_index"] = 1.0
    if options.objective_na is None and (optics["objective_na"] or 0) > optics["medium_index"]:
        console.warn("the file's objective is for immersion, and is left out; pass --medium-index")
        optics["objective_na"] = None
    return optics


def _output(
    options: argparse.Namespace,
    series: FocusSeries,
    solver: "dp.TieSolver",
    record: dict[str, Any],
    inputs: Inputs,
) -> Output:
    leading = [
        pair for pair in zip(series.batch_shape, series.batch_axes, strict=True) if pair[0] > 1
    ]
    quantity = chosen_quantity(options)
    leading += [(len(quantity.channels), "C")] if quantity.channels else []
    shape = (*(size for size, _ in leading), *solver.output_shape)
    is_picked = options.dataset or any(source.dataset for source in inputs.sources)
    output = Output(shape, solver.dtype, quantity.name, quantity.unit, solver.pixel_size, record)
    output = replace(output, channels=quantity.channels, is_plate=not is_picked)
    return with_course(output, "".join(letter for _, letter in leading), series.images.metadata)


def _in_sequence(
    task: Task, first_job: _StackJob, settings: dict[str, Any], one_method: bool
) -> Task:
    """Lets the first stack choose a scan's method, and with `--warm-start` be the others' start."""
    is_warm, chooses = settings["warm_start"], one_method and settings["method"] == "auto"

    def later_job(index: int, first: Outcome) -> Job:
        changes = {"method": first.facts["method"]} if chooses else {}
        if is_warm:
            solved = first if isinstance(first, Explained) else first_job(index, task.read(index))
            assert isinstance(solved, Explained)
            changes["warm_start"] = solved.result
        solver = dp.TieSolver(first_job.solver.shape, **settings | changes)
        return _StackJob(solver, first_job.quantity, keeps_result=False)

    task = replace(task, shared_facts=("method",) if one_method else ())
    return replace(task, later_job=later_job) if is_warm or chooses else task


def run(options: argparse.Namespace, console: Console) -> None:
    quantity = chosen_quantity(options)
    # A z list in no order was evidently matched to the files as they were listed.
    in_order = not options.z or options.z in (sorted(options.z), sorted(options.z)[::-1])
    inputs = Inputs(options, console, reorder=in_order)
    check_outputs(options, inputs)
    with inputs.open() as stack:
        series = with_angles(find_planes(stack, options, console), options, inputs)
        z = tuple(0 - each for each in series.z) if options.reverse_z else series.z
        size = stated_pixel_size(stack.metadata, options, console)
        used: dict[str, Any] = {"z": z, "pixel_size": size, "dtype": _dtype(options, stack)}
        used |= _optics(stack.metadata, options, console)
        settings = settings_for(dp.TieSolver, options) | used
        settings |= stated_beam(stack.metadata, options, console)
        is_light = settings["energy"] or (settings["wavelength"] or 0) > SLOWEST_ELECTRONS
        if quantity.name == "induction" and is_light:
            raise ValueError("only electrons show the induction; give their --voltage")
        shares_flat = is_shared(options, console)
        images = solver_images(options, series, inputs, console, reads_flat=not shares_flat)
        if shares_flat:
            images["flat"], used["shared_flat"] = flat_of_fields(
                options, series, images["dark"], console
            )
        else:
            series, images["flat"], used["beam"] = following_the_beam(
                options, series, images, np.dtype(used["dtype"]), inputs, console
            )
        check_outputs(options, inputs)  # With the files that all these refer to.
        focus = options.focus or 0.0
        settings["focus"] = 0 - focus if options.reverse_z and focus != "auto" else focus
        settings |= images
        solver = dp.TieSolver(stack.shape[-2:], **settings)
        record = provenance(options, inputs, **used, wavelength=solver.wavelength)
        output = _output(options, series, solver, record, inputs)
        output = replace(output, geometry=scan_geometry(series, solver, settings))

        def panels(images: Array, outcome: Outcome) -> list[Panel | Chart]:
            cropped = images[:, *(slice(*span) for span in options.crop or ())]
            return stack_panels(solver, cropped, options.binning, outcome, output)

        job = _StackJob(solver, quantity, bool(options.plot or settings["warm_start"]))
        task = Task(series.read, job, output, panels)
        with showing_progress(options, console):
            run_task(_in_sequence(task, job, settings, is_scan(output)), options, console)
