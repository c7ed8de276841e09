"""`calibrate`: any Sensor, fitted to its own frames."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._checks import one_of, require_memory, whole
from .._diagnostics import announce
from .._optics.masks import remembering_masks
from .._sensors.plan import SensorPlan
from .._sensors.sensor import Sensor, attach_calibration, plan_of
from .._shapes.shape import Shape, is_sampled, numeric_parameters
from .course import Course
from .estimate import Estimate
from .frames import Frames, checked_frames
from .outcome import account, finished_sensor
from .report import calibration_doubts

TERMS = ("amplitude", "reference", "shape", "modulation", "source", "blur", "background", "gain")
CORNERS = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])


def calibrate(
    sensor: Sensor,
    frames: ArrayLike,
    phases: ArrayLike | None = None,
    *,
    fix: str | Iterable[str] = (),
    free: str | Iterable[str] = (),
    subsample: int | None = None,
    progress: bool | None = None,
) -> Sensor:
    """Return `sensor` fitted to its frames. The result's `calibration` tells what was found.

    Args:
        frames: about eight, of different small aberrations, with the dark subtracted.
        phases: each frame's phase in radians, if known, as an offset from the resting wavefront.
        fix, free: terms to keep as they are, and to fit. They are "amplitude", "reference" (the
            resting wavefront), "shape" or any of its parameters, "modulation", "source", "blur",
            "background" and "gain". By default all but "gain" are fitted.
        subsample: how many times finer than the grid to sample the pupil. By default 2, if that
            explains the frames better.
        progress: whether to show it; by default on a terminal.
    """
    plan = plan_of(sensor)
    if sensor.aperture is None or sensor.grid.ndim != 2:
        raise ValueError("a calibration needs a sensor with an aperture, on a grid of two axes")
    subsample = None if subsample is None else whole(subsample, "subsample")
    if (subsample or 1) > 1 and any(map(is_sampled, plan.shapes)):
        raise ValueError("a mask array fits one sampling; leave out subsample")
    data = checked_frames(plan, frames, phases)
    require_memory(
        64 * (subsample or 2) ** 2 * (plan.cost + 8 * data.values.size), "this calibration"
    )
    fixed, freed = _names(fix), _names(free)
    start = Estimate.of(sensor, len(data) if data.phases is None else 1)
    if not {"shape", "c", "offsets"} & fixed:
        start = start.with_shapes([as_prism(shape) for shape in start.shapes])
    terms = _free_terms(start, fixed, freed)
    held = set() if _shows_instrument(plan, data) else terms & {"amplitude", "blur"} - freed

    with ticker(progress) as tick, remembering_masks():
        course = Course(data, frozenset(terms - held), tick)
        found = course.run(start, subsample)
        spreads = course.light_uncertainties(found)
    fitted, offsets = finished_sensor(found, data, course.free)
    report = account(fitted, offsets, found, data, course.free, spreads)
    doubts = announce([*data.doubts, *calibration_doubts(report, phases is not None)])
    undetermined = (*sorted(held), *report.undetermined)
    return attach_calibration(fitted, replace(report, undetermined=undetermined, warnings=doubts))


def as_prism(shape: Shape) -> Shape:
    """Return a pyramid as the planes of its faces, which can also turn and form a roof."""
    if shape.name != "pyramid":
        return shape
    given = {name: value for name, value in shape.parameters.items() if value is not None}
    if "faces" not in given:
        places = abs(given.get("c", 1.0)) / (2 * np.pi) * CORNERS + given.pop("offsets", 0)
        given["faces"] = places.tolist()
    flaws = {"defocus": 0.0} | ({"roof": 0.0} if len(given["faces"]) == 4 else {})
    return Shape("pyramid", **flaws | given)


def _names(terms: str | Iterable[str]) -> set[str]:
    return {terms} if isinstance(terms, str) else set(terms)


def _free_terms(start: Estimate, fixed: set[str], freed: set[str]) -> set[str]:
    parameters = {name for shape in start.shapes for name in numeric_parameters(shape)}
    known = {*TERMS, *parameters, *(name for shape in start.shapes for name in shape.parameters)}
    for name in fixed | freed:
        one_of(name, sorted(known), "term")
    if both := fixed & freed:
        raise ValueError(f"{both.pop()!r} is in both fix and free; choose one")
    usual = set(TERMS) - {"shape", "gain"} | (set() if "shape" in fixed else parameters)
    return (usual - fixed) | freed


def _shows_instrument(plan: SensorPlan, frames: Frames) -> bool:
    """Tell whether the frames hold more than their own phases can explain."""
    if frames.phases is not None:
        return len(frames) > 1 or plan.has_spare_pixels
    return plan.has_spare_pixels


@contextmanager
def ticker(progress: bool | None) -> Iterator[Callable[[str], object]]:
    """Yield a function that counts one step of a named part on the terminal."""
    from tqdm import tqdm

    hidden = None if progress is None else not progress
    with tqdm(desc="calibrating", unit=" steps", disable=hidden, leave=False) as bar:

        def tick(part: str) -> None:
            bar.set_postfix_str(part, refresh=False)
            bar.update()

        yield tick
