"""What `diffphase tie` shows: the progress of a long fit, and the picture of a result."""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._files.output import Output
from .._plots import Chart, Panel
from .._quantities import format_lengths, handy_unit, in_unit
from .._series.stream import Outcome
from .._tie.progress import listening
from .console import Console

_PATIENCE = 2.0  # seconds before progress shows
_BETWEEN_LINES = 5.0  # seconds, in a log


@dataclass(frozen=True, kw_only=True)
class Explained(Outcome):
    """An outcome with all that its picture needs."""

    result: dp.Result


@contextmanager
def showing_progress(options: argparse.Namespace, console: Console) -> Iterator[None]:
    """Count a fit's steps: in a bar on a terminal, or else in a line now and then."""
    wanted = not options.quiet if options.progress is None else options.progress
    in_bar = wanted and (options.progress or sys.stderr.isatty())
    due, steps = time.monotonic() + _PATIENCE, 0
    with ExitStack() as resources:
        if in_bar:
            from tqdm import tqdm

            bar = resources.enter_context(tqdm(unit=" steps", delay=_PATIENCE, leave=False))

        def step(stage: str) -> None:
            nonlocal due, steps
            steps += 1
            if in_bar:
                bar.set_description(f"fitting {stage}", refresh=False)
                bar.update()
            elif wanted and time.monotonic() > due:
                due = time.monotonic() + _BETWEEN_LINES
                console.say(f"fitting {stage}: {steps} steps so far")

        with listening(step):
            yield


def _quantity_panels(outcome: Outcome, result: dp.Result | None, output: Output) -> list[Panel]:
    panel = partial(Panel, pixel_size=output.pixel_size, mask=outcome.mask)
    method, label = outcome.facts["method"], f"{output.quantity} ({output.unit})"
    if not output.channels:
        return [panel(outcome.image, f"{output.quantity} ({method})", label)]
    assert result is not None
    phase = panel(result.phase, f"phase ({method})", "phase (rad)")
    if output.quantity == "induction":
        along_y, along_x = outcome.image
        return [phase, panel(along_x + 1j * along_y, "in-plane induction", output.unit, "vector")]
    return [
        phase,
        panel(outcome.image[0], "amplitude", "square root of the intensity", "intensity"),
    ]


def stack_panels(
    solver: dp.TieSolver, images: Array, binning: int, outcome: Outcome, output: Output
) -> list[Panel | Chart]:
    """Return an image and the result and, after a fit, its residual and the instrument."""
    size, plane = solver.pixel_size, int(np.argmin(np.abs(solver.z)))
    title = f"image at z = {format_lengths(solver.z[plane])}".replace("um", "µm")
    panels: list[Panel | Chart] = [
        Panel(
            images[plane],
            title,
            "intensity (as in the file)",
            "intensity",
            tuple(d / binning for d in size),
        )
    ]
    result = outcome.result if isinstance(outcome, Explained) else None
    panels += _quantity_panels(outcome, result, output)
    if result is None or result.misfit is None:
        return panels
    panels.append(
        Panel(100 * result.misfit, "residual", "rms over the planes (%)", "intensity", size)
    )
    if result.gain is not None:
        panels.append(Panel(result.gain, "fixed on the camera", "gain", "intensity", size))
    if result.z is not None and result.shifts is not None and len(result.z) > 1:
        order, unit = np.argsort(solver.z), handy_unit(np.abs(solver.z).max())
        per_metre, name = in_unit(1.0, unit), unit.replace("um", "µm")
        stated, axis = per_metre * solver.z[order], f"stated z ({name})"
        errors = {"found - stated": per_metre * result.z[order] - stated}
        shifts = dict(zip("yx", result.shifts[order].T, strict=True))
        panels.append(Chart(stated, errors, "each plane's z", (axis, name)))
        panels.append(Chart(stated, shifts, "each plane's shift", (axis, "pixels")))
    return panels
