"""Takes frames from a reader through a job to an output file, with progress and a report."""

import argparse
import inspect
import itertools
import math
import secrets
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import PhaseWarning
from .._files.limits import describe_shape
from .._files.writers import Output, check_output, write_images
from .._plots import Panel, check_picture, save_panels
from .._result import Result
from .._series.cluster import connect, solve_on_cluster
from .._series.stream import Job, Outcome, read_frames, solve_frames
from .console import Console
from .inputs import Inputs
from .tally import Tally

_RECORDED_FILES = 100


def add_output_arguments(parser: argparse.ArgumentParser, what: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help=f"{what}: .tif, .fits, .npy or .h5",
    )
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
    check_output(options.output, inputs.paths)
    if options.plot:
        check_picture(options.plot, inputs.paths)


def settings_for(solver: type, options: argparse.Namespace) -> dict[str, Any]:
    """The options that bear the name of one of the solver's arguments."""
    arguments = inspect.signature(solver).parameters
    return {name: value for name, value in vars(options).items() if name in arguments}


def provenance(options: argparse.Namespace, inputs: Inputs, **used: Any) -> dict[str, Any]:
    """What an output records: the files, and each option's value in metres, eV or volts."""
    incidental = {"run", "command", "inputs", "quiet", "progress", "output", "plot", "scheduler"}
    given = {name: value for name, value in vars(options).items() if name not in incidental}
    return {
        "command": options.command,
        "inputs": [str(source) for source in inputs.sources[:_RECORDED_FILES]],
        "input_count": len(inputs.sources),
        "parameters": given | used,
    }


def chosen_seed(options: argparse.Namespace) -> int:
    """`--seed`, or a new one."""
    return secrets.randbits(32) if options.seed is None else int(options.seed)


def outcome_of(result: Result, image: Array) -> Outcome:
    """What the command line keeps of a solver's `Result`."""
    facts: dict[str, Any] = {
        "method": result.method,
        "converged": bool(result.converged),
        "iterations": int(result.iterations),
        "residual": float(result.residual) if math.isfinite(result.residual) else None,
    }
    for name in ("flux", "focus", "regularization", "shifts"):
        if (value := getattr(result, name)) is not None:
            facts[name] = np.asarray(value).tolist()
    return Outcome(image, tuple(result.warnings), facts, result.mask)


@dataclass(frozen=True)
class Task:
    """A command's work. `read(i)` gives the frame for the i-th image of `output`."""

    read: Callable[[int], Array]
    job: Job
    output: Output
    panels: Callable[[Array, Outcome], Sequence[Panel]]
    """The picture of a frame and its outcome."""


def run_task(task: Task, options: argparse.Namespace, console: Console) -> None:
    """Writes the task's output and its picture."""
    from tqdm import tqdm

    output, count = task.output, math.prod(task.output.shape[:-2])
    tally = Tally(count, console)
    with ExitStack() as resources:
        # The tally prints each outcome's warnings, with the number of its frame.
        resources.enter_context(warnings.catch_warnings(action="ignore", category=PhaseWarning))
        frames = read_frames(task.read, count)
        if options.scheduler:
            client = resources.enter_context(connect(options.scheduler))
            outcomes = solve_on_cluster(client, task.job, frames, count, console.warn)
        else:
            outcomes = solve_frames(task.job, frames)
        hidden = {True: False, False: True, None: (count == 1 or options.quiet) or None}
        bar = tqdm(outcomes, total=count, unit="frame", disable=hidden[options.progress])
        images = tally.images(iter(resources.enter_context(bar)), output)
        # The header comes first in the file, so it can tell how only the first frame went.
        first_image = next(images)
        if tally.first and (facts := tally.first[1].facts):
            result = facts | {"warnings": console.warnings}
            key = "result" if count == 1 else "first_result"
            output = replace(output, parameters={**output.parameters, key: result})
        write_images(options.output, output, itertools.chain([first_image], images))
        next(images, None)  # Lets the bar count the last frame.
    assert tally.first is not None
    index, outcome = tally.first
    tally.summarise()
    unit = f" in {output.unit}" if output.unit else ""
    console.say(f"wrote {options.output}: {output.quantity}{unit}, {describe_shape(output.shape)}")
    if options.plot:
        panels = list(task.panels(task.read(index), outcome))
        if count > 1:
            panels[-1] = replace(panels[-1], title=f"{panels[-1].title}, frame {index}")
        save_panels(options.plot, [panels])
        console.say(f"wrote {options.plot}")
