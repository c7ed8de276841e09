"""What an output records: its inputs and options, its axes, and how its frames went."""

import argparse
import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._files.draft import read_progress
from .._files.metadata import Course
from .._files.output import Output
from .._result import Result
from .._series.stream import Outcome
from .inputs import Inputs
from .resuming import input_sample, input_state

_RECORDED_FILES = 100


def provenance(options: argparse.Namespace, inputs: Inputs, **used: Any) -> dict[str, Any]:
    """What an output records: the files, and each option's value in metres, eV or volts."""
    incidental = {"run", "command", "inputs", "quiet", "progress", "output", "plot", "scheduler"}
    incidental |= {"resume", "usage", "siblings"}
    given = {name: value for name, value in vars(options).items() if name not in incidental}
    return {
        "command": options.command,
        "inputs": [str(source) for source in inputs.sources[:_RECORDED_FILES]],
        "input_count": len(inputs.sources),
        "input_state": input_state(inputs.watched),
        "input_sample": input_sample(inputs.watched),
        "parameters": given | used,
    }


def with_course(output: Output, axes: str, course: Course) -> Output:
    """With the meaning of the leading axes, and what the input says of those that are left."""

    def along(letter: str, values: tuple[Any, ...] | None) -> Any:
        steps = output.shape[axes.index(letter)] if letter in axes else 1
        return values if values and len(values) == steps else None

    positions = along("P", course.positions) or ()
    kept = Course(
        positions=positions,
        plate=course.plate if positions else None,
        frame_interval=course.frame_interval if "T" in axes else None,
        times=along("T", course.times) if "T" in axes else None,
        angles=along("P", course.angles),
    )
    return replace(output, axes=axes, course=kept)


def resumed_parameter(options: argparse.Namespace, name: str) -> Any:
    """What the run to resume took for an option that has no fixed default; None without one."""
    progress = read_progress(options.output) if options.resume else None
    return progress and json.loads(progress["record"]).get("parameters", {}).get(name)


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
