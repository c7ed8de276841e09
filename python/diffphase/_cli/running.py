"""Takes frames from a reader through a job to an output file, with progress and a report."""

import argparse
import inspect
import itertools
import json
import math
import secrets
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import PhaseWarning
from .._files.draft import Draft, read_progress, unfinished_path
from .._files.limits import describe_shape
from .._files.tables import check_table, write_table
from .._files.writers import Output, check_output, write_images
from .._files.zarr_writer import lacks_frames
from .._plots import Chart, Panel, check_picture, save_panels
from .._result import Result
from .._series.cluster import connect, solve_on_cluster
from .._series.stream import Job, Outcome, read_frames, solve_frames
from .console import Console
from .inputs import Inputs
from .resuming import Journal, input_state, is_complete
from .tally import Tally

_RECORDED_FILES = 100
_SECONDS_WORTH_KEEPING = 2


def add_output_arguments(parser: argparse.ArgumentParser, what: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help=f"{what}: .tif, .fits, .npy, .h5 or .zarr; FOLDER/ or {{name}}.h5 for one a field",
    )
    add("--resume", action="store_true", help="carry on where an interrupted run stopped")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="a picture of the (first) result: .png, .pdf or .svg",
    )
    add("--scheduler", metavar="ADDRESS", help="work on a Dask cluster, such as tcp://node:8786")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="a progress bar (default: on a terminal)",
    )


def check_outputs(options: argparse.Namespace, inputs: Inputs) -> None:
    """Finds out before the work whether its results can be written."""
    if options.output:
        is_table = getattr(options, "modes", None)
        (check_table if is_table else check_output)(options.output, inputs.paths)
    if options.plot:
        check_picture(options.plot, inputs.paths)


def settings_for(solver: Callable[..., Any], options: argparse.Namespace) -> dict[str, Any]:
    """The options that bear the name of one of the solver's arguments."""
    arguments = inspect.signature(solver).parameters
    return {name: value for name, value in vars(options).items() if name in arguments}


def provenance(options: argparse.Namespace, inputs: Inputs, **used: Any) -> dict[str, Any]:
    """What an output records: the files, and each option's value in metres, eV or volts."""
    incidental = {"run", "command", "inputs", "quiet", "progress", "output", "plot", "scheduler"}
    incidental.add("resume")
    given = {name: value for name, value in vars(options).items() if name not in incidental}
    return {
        "command": options.command,
        "inputs": [str(source) for source in inputs.sources[:_RECORDED_FILES]],
        "input_count": len(inputs.sources),
        "input_state": input_state(inputs.paths),
        "parameters": given | used,
    }


def chosen_seed(options: argparse.Namespace) -> int:
    """`--seed`, or that of the run to resume, or a new one."""
    if options.seed is not None:
        return int(options.seed)
    if options.resume and (progress := read_progress(options.output)):
        return int(json.loads(progress["record"])["parameters"].get("seed", 0))
    return secrets.randbits(32)


def outcome_of(result: Result, image: Array) -> Outcome:
    """What the command line keeps of a solver's `Result`."""
    facts: dict[str, Any] = {
        "method": result.method,
        "converged": bool(result.converged),
        "iterations": int(result.iterations),
        "residual": float(result.residual) if math.isfinite(result.residual) else None,
    }
    for name in ("error", "flux", "focus", "regularization", "shifts"):
        if (value := getattr(result, name)) is not None:
            facts[name] = np.asarray(value).tolist()
    return Outcome(image, tuple(result.warnings), facts, result.mask)


@dataclass(frozen=True)
class Task:
    """A command's work. `read(i)` gives the frame for the i-th image of `output`."""

    read: Callable[[int], Array]
    job: Job
    output: Output
    panels: Callable[[Array, Outcome], Sequence[Panel | Chart]]
    """The picture of a frame and its outcome."""


def _has_lost_frames(path: Path, count: int | None = None) -> bool:
    return path.is_dir() and lacks_frames(path, count)


@contextmanager
def _drafting(
    task: Task, journal: Journal, options: argparse.Namespace, console: Console
) -> Iterator[Draft]:
    """The output's draft: a new one, or with `--resume` that of the interrupted run."""
    path, count = options.output, math.prod(task.output.shape[:-2])
    patience = math.inf if count == 1 else 0 if options.resume else _SECONDS_WORTH_KEEPING
    name, console.kept = unfinished_path(path).name, ""
    draft = Draft(path, journal.describe, patience)
    try:
        with draft:
            progress = read_progress(path) if options.resume else None
            if progress and _has_lost_frames(unfinished_path(path), progress["done"]):
                console.remark(f"{name} has lost some of its frames; starting anew")
            elif progress:
                journal.restore(progress, task.output.record, path)
                draft.take_over(progress)
                console.say(f"resuming after {draft.done} of {count} frames")
            elif unfinished_path(path).exists():
                console.remark(f"starting anew, which replaces {name}; --resume would carry on")
            yield draft
    finally:
        if draft.is_kept and draft.done:
            console.kept = f"{draft.done} of {count} frames are kept in {name}, for --resume"


def _write_series(task: Task, tally: Tally, options: argparse.Namespace, console: Console) -> None:
    from tqdm import tqdm

    output, count = task.output, math.prod(task.output.shape[:-2])
    journal = Journal(task.read if count > 1 else None, task.job, tally)
    with ExitStack() as resources:
        # The tally prints each outcome's warnings, with the number of its frame.
        resources.enter_context(warnings.catch_warnings(action="ignore", category=PhaseWarning))
        draft = resources.enter_context(_drafting(task, journal, options, console))
        done = draft.done
        if options.plot and tally.first:  # The picture needs more than the output has kept.
            tally.first = tally.first[0], task.job(tally.first[0], task.read(tally.first[0]))
        journal.catch_up()
        frames = read_frames(task.read, count, done)
        if options.scheduler:
            client = resources.enter_context(connect(options.scheduler))
            outcomes = solve_on_cluster(client, task.job, frames, count, console.warn, done)
        else:
            outcomes = solve_frames(task.job, frames, done)
        hidden = {True: False, False: True, None: (count == 1 or options.quiet) or None}
        bar = tqdm(
            outcomes, total=count, initial=done, unit="frame", disable=hidden[options.progress]
        )
        images = tally.images(journal.watch(resources.enter_context(bar), done), output, done)
        if done:
            output = replace(output, parameters=json.loads(journal.record))
        else:
            # The header comes first in the file, so it can tell how only the first frame went.
            images = itertools.chain([next(images)], images)
            if tally.first and (facts := tally.first[1].facts):
                result = facts | {"warnings": list(console.warnings)}
                key = "result" if count == 1 else "first_result"
                output = replace(output, parameters={**output.parameters, key: result})
            journal.record = output.record
        try:
            (write_table if output.columns else write_images)(options.output, output, images, draft)
        finally:
            if tally.all_failed:
                draft.discard()


def run_task(task: Task, options: argparse.Namespace, console: Console) -> None:
    """Writes the task's output and its picture."""
    output, count = task.output, math.prod(task.output.shape[:-2])
    has_plot = not options.plot or options.plot.exists()
    if options.resume and has_plot and is_complete(options.output, output.record):
        if not _has_lost_frames(options.output):
            console.say(f"{options.output} is complete already")
            return
        console.remark(f"{options.output} has lost some of its frames, and is written anew")
    tally = Tally(count, console)
    _write_series(task, tally, options, console)
    assert tally.first is not None
    index, outcome = tally.first
    tally.summarise()
    unit = f" in {output.unit}" if output.unit else ""
    shape = (count, len(output.columns)) if output.columns else output.shape
    console.say(f"wrote {options.output}: {output.quantity}{unit}, {describe_shape(shape)}")
    if options.plot:
        panels = list(task.panels(task.read(index), outcome))
        if count > 1:
            panels[-1] = replace(panels[-1], title=f"{panels[-1].title}, frame {index}")
        save_panels(options.plot, [panels[:3], panels[3:]] if len(panels) > 4 else [panels])
        console.say(f"wrote {options.plot}")
