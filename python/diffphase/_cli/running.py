"""Takes frames from a reader through a job to an output file, with progress and a report."""

import argparse
import inspect
import itertools
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from .._arrays import Array
from .._errors import PhaseWarning
from .._files.draft import Draft, is_cut_short, read_progress, unfinished_path
from .._files.limits import describe_shape
from .._files.output import Output
from .._files.tables import check_table, write_table
from .._files.writers import check_output, keeps_order, lacks_chunks, write_images
from .._plots import Chart, Panel, check_picture, save_panels
from .._series.cluster import connect, solve_on_cluster
from .._series.memory import keep_freed_memory
from .._series.stream import Failure, Job, Outcome, read_frames, solve_frames
from .console import Console
from .inputs import Inputs
from .resuming import Journal, is_complete
from .tally import Tally

_SECONDS_WORTH_KEEPING = 2


def add_output_arguments(parser: argparse.ArgumentParser, what: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help=f"{what}: .tif, .ome.tif, .fits, .npy, .h5, .nx or .zarr; FOLDER/ or {{name}}.h5 for "
        "one a field",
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
        (check_table if is_table else check_output)(options.output, inputs.protected)
    if options.plot:
        check_picture(options.plot, inputs.protected)


def settings_for(solver: Callable[..., Any], options: argparse.Namespace) -> dict[str, Any]:
    """The options that bear the name of one of the solver's arguments."""
    arguments = inspect.signature(solver).parameters
    return {name: value for name, value in vars(options).items() if name in arguments}


@dataclass(frozen=True)
class Task:
    """A command's work. `read(i)` gives the frame for the i-th one of `output`."""

    read: Callable[[int], Array]
    job: Job
    output: Output
    panels: Callable[[Array, Outcome], Sequence[Panel | Chart]]
    """The picture of a frame and its outcome."""
    later_job: Callable[[int, Outcome], Job] | None = None
    """Where the first good frame decides how the others are solved: their job, from its number and
    its outcome. After an interruption that outcome has only its facts."""
    shared_facts: tuple[str, ...] = ()
    """The facts of the first good frame that hold for every frame."""


def _is_usable(progress: dict[str, Any], path: Path, output: Output) -> bool:
    """Whether the kept frames are all there, in the places where this release puts them."""
    moved = "axes" not in json.loads(progress["record"]) and not (
        output.columns or keeps_order(path, output)
    )
    lost = lacks_chunks(unfinished_path(path), output, progress["done"])
    return not (moved or lost or is_cut_short(path, progress))


@contextmanager
def _drafting(
    output: Output, journal: Journal, options: argparse.Namespace, console: Console
) -> Iterator[Draft]:
    """The output's draft: a new one, or with `--resume` that of the interrupted run."""
    path, count = options.output, output.frames
    patience = math.inf if count == 1 else 0 if options.resume else _SECONDS_WORTH_KEEPING
    name, console.kept = unfinished_path(path).name, ""
    draft = Draft(path, journal.describe, patience)
    try:
        with draft:
            if options.resume and (progress := read_progress(path)):
                journal.check(progress, output.record, path)
                if _is_usable(progress, path, output):
                    journal.restore(progress)
                    draft.take_over(progress)
                    console.say(f"resuming after {draft.done} of {count} frames")
                else:
                    console.remark(f"{name} has lost some of its frames; starting anew")
            elif unfinished_path(path).exists():
                cure = "its notes are gone" if options.resume else "--resume would carry on"
                console.remark(f"starting anew, which replaces {name}; {cure}")
            yield draft
    finally:
        if draft.is_kept and draft.done:
            console.kept = f"{draft.done} of {count} frames are kept in {name}, for --resume"


def _outcomes(
    task: Task, first: tuple[int, Outcome] | None, done: int, client: Any, console: Console
) -> Iterator[Outcome | Failure]:
    """Those of the frames after the `done` ones, of which `first` was the first good one."""
    job, count = task.job, task.output.frames
    frames = read_frames(task.read, count, done)
    if task.later_job:
        first = first if first and first[0] < done else None
        for outcome in () if first else solve_frames(job, frames, done):
            yield outcome
            done += 1
            if isinstance(outcome, Outcome):
                first = done - 1, outcome
                break
        if not first or done == count:
            return
        job = task.later_job(*first)
    if client:
        yield from solve_on_cluster(client, job, frames, count, console.warn, done)
    else:
        yield from solve_frames(job, frames, done)


def _with_progress_bar(
    outcomes: Iterator[Outcome | Failure], done: int, count: int, options: argparse.Namespace
) -> AbstractContextManager[Iterable[Outcome | Failure]]:
    wanted = count > 1 and not options.quiet and sys.stderr.isatty()
    if not (wanted if options.progress is None else options.progress):
        return nullcontext(outcomes)
    from tqdm import tqdm

    bar = tqdm(outcomes, total=count, initial=done, unit="frame")
    return cast(AbstractContextManager[Iterable[Outcome | Failure]], bar)


def _write_series(task: Task, tally: Tally, options: argparse.Namespace, console: Console) -> None:
    output, count = task.output, task.output.frames
    journal = Journal(task.read if count > 1 else None, task.job, tally)
    keep_freed_memory()
    with ExitStack() as resources:
        draft = resources.enter_context(_drafting(output, journal, options, console))
        done = draft.done
        if options.plot and tally.first:  # The picture needs more than the output has kept.
            index, noted = tally.first
            tally.first = index, replace(task.job(index, task.read(index)), facts=noted.facts)
        journal.catch_up()
        client = options.scheduler and resources.enter_context(connect(options.scheduler))
        outcomes = _outcomes(task, tally.first, done, client, console)
        bar = resources.enter_context(_with_progress_bar(outcomes, done, count, options))
        images = tally.images(journal.watch(bar, done), done)
        if done:
            output = replace(output, parameters=json.loads(journal.record))
        else:
            # The header comes first in the file, so it can tell how only the first good frame went.
            head = [next(images)]
            while not tally.first:
                head.append(next(images))
            images = itertools.chain(head, images)
            if facts := tally.first[1].facts:
                result = facts | {"warnings": list(console.warnings)}
                shared = {name: facts[name] for name in task.shared_facts}
                shared["result" if count == 1 else "first_result"] = result
                output = replace(output, parameters={**output.parameters, **shared})
            journal.record = output.record
        try:
            (write_table if output.columns else write_images)(options.output, output, images, draft)
        finally:
            if tally.all_failed:
                draft.discard()


def _plot(task: Task, index: int, outcome: Outcome, path: Path, console: Console) -> None:
    panels = list(task.panels(task.read(index), outcome))
    if task.output.frames > 1:
        panels[-1] = replace(panels[-1], title=f"{panels[-1].title}, frame {index}")
    save_panels(path, [panels[:3], panels[3:]] if len(panels) > 4 else [panels])
    console.say(f"wrote {path}")


def _skip(task: Task, options: argparse.Namespace, console: Console) -> None:
    """All that a complete output may lack is its picture."""
    console.say(f"{options.output} is complete already")
    plot = options.plot
    if not plot or (plot.exists() and plot.stat().st_mtime >= options.output.stat().st_mtime):
        return
    for index, outcome in enumerate(
        solve_frames(task.job, read_frames(task.read, task.output.frames), 0)
    ):
        if isinstance(outcome, Outcome):
            _plot(task, index, outcome, plot, console)
            return


def run_task(task: Task, options: argparse.Namespace, console: Console) -> None:
    """Writes the task's output and its picture."""
    output, path = task.output, options.output
    if not output.columns:
        check_output(path, output=output)
    tally = Tally(output, console)
    left_open = [name for name in ("seed", "dtype") if getattr(options, name, "") is None]
    # The tally prints each outcome's warnings, with the number of its frame.
    with warnings.catch_warnings(action="ignore", category=PhaseWarning):
        if options.resume and is_complete(path, output, left_open):
            if not lacks_chunks(path, output, output.frames):
                _skip(task, options, console)
                return
            console.remark(f"{path} has lost some of its frames, and is written anew")
        _write_series(task, tally, options, console)
    assert tally.first is not None
    tally.summarise()
    unit = f" in {output.unit}" if output.unit else ""
    shape = (output.frames, len(output.columns)) if output.columns else output.shape
    console.say(f"wrote {path}: {output.quantity}{unit}, {describe_shape(shape)}")
    if options.plot:
        _plot(task, *tally.first, options.plot, console)
