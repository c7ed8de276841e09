"""`calibrate`: any Sensor, fitted to its own frames."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from numpy.typing import ArrayLike

from .._checks import one_of, require_memory, whole
from .._diagnostics import Diagnostic, announce
from .._optics.masks import remembering_masks
from .._sensors.plan import SensorPlan
from .._sensors.sensor import Sensor, attach_calibration, plan_of
from .._shapes.shape import all_parameters, is_sampled
from .estimate import Estimate
from .frames import SensorFrames, checked_frames
from .masks import MOST_NUMBERS, OTHER_TERMS, shape_parameters
from .outcome import account, finished_sensor
from .prism import as_prism
from .report import diagnose
from .schedule import Calibrator
from .terms import FREE_TERMS

TERMS = (*FREE_TERMS, *OTHER_TERMS)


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
            "background", "gain", "wrap" and "stop". By default all but "gain" are fitted.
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
        64 * (subsample or 2) ** 2 * (plan.cost + 8 * data.images.size), "this calibration"
    )
    fixed, freed = term_names(fix), term_names(free)
    start = Estimate.of(sensor, len(data) if data.phases is None else 1)
    if not {"shape", "c", "offsets"} & fixed:
        start = start.with_shapes([as_prism(shape) for shape in start.shapes])
    terms = _free_terms(start, fixed, freed)
    held = set() if _shows_instrument(plan, data) else terms & {"amplitude", "blur"} - freed

    with ticker(progress) as tick, remembering_masks():
        calibrator = Calibrator(data, frozenset(terms - held), tick)
        found = calibrator.run(start, subsample)
        information = calibrator.light_information(found)
    fitted, offsets = finished_sensor(found, data, calibrator.free)
    report = account(fitted, offsets, found, data, calibrator.free, information)
    skipped, notes = _skipped(found, fixed, freed)
    warnings = announce([*data.warnings, *notes, *diagnose(report, phases is not None)])
    undetermined = (*sorted(held), *report.undetermined)
    report = replace(report, undetermined=undetermined, skipped=skipped, warnings=warnings)
    return attach_calibration(fitted, report)


def term_names(terms: str | Iterable[str]) -> set[str]:
    """Return what `fix` or `free` names."""
    return {terms} if isinstance(terms, str) else set(terms)


def _free_terms(start: Estimate, fixed: set[str], freed: set[str]) -> set[str]:
    parameters = {one.key for one in shape_parameters(start.shapes)}
    for name in fixed | freed:
        one_of(name, sorted({*FREE_TERMS, *OTHER_TERMS, *parameters}), "term")
    if both := fixed & freed:
        raise ValueError(f"{both.pop()!r} is in both fix and free; choose one")
    usual = {*OTHER_TERMS, *(name for name, term in FREE_TERMS.items() if term.by_default)}
    return (usual if "shape" in fixed else usual | parameters) - fixed | freed


def _skipped(
    found: Estimate, fixed: set[str], freed: set[str]
) -> tuple[tuple[str, ...], list[Diagnostic]]:
    """Name the shapes' numbers that were neither fixed nor fitted, and warn of the unexpected."""
    skipped, warnings = [], []
    for one in shape_parameters(found.shapes):
        stated = all_parameters(found.shapes[one.mask])[one.name]
        expected = one.key in freed
        if one.label in found.fits or not (expected or fixed.isdisjoint({"shape", one.key})):
            continue
        if one.value is not None and one.value.size > MOST_NUMBERS:
            reason, expected = f"it has over {MOST_NUMBERS} numbers; describe it by fewer", True
        elif one.value is not None:
            reason = "the frames do not change with it"
        elif expected or not isinstance(stated, str | bool | None):
            reason = "only real numbers can vary; declare it as a float"
        else:
            continue
        skipped.append(f"{one.label} ({reason})")
        if expected:
            text = f"{one.label} was not fitted, since {reason}, or fix it"
            warnings.append(Diagnostic("not-fitted", text))
    return tuple(skipped), warnings


def _shows_instrument(plan: SensorPlan, frames: SensorFrames) -> bool:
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
