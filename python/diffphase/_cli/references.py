"""The darks, flats and masks of `diffphase tie`, and projections that follow a changing beam."""

import argparse
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._files.flats import ScanFlats, means_transmission, under_steady_beam
from .._files.limits import describe_shape
from .._files.stack import Stack
from .console import Console
from .inputs import Inputs
from .planes import FocusSeries


def _mask(inputs: Inputs, name: str, what: str) -> Array | None:
    mask = inputs.further([name], what)
    return None if mask is None else mask > np.nanmax(mask) / 2


def _frames(
    names: list[Any] | None, role: str, series: FocusSeries, inputs: Inputs
) -> Array | None:
    """The files' mean, or an even image where the option gives a number."""
    numbers = [name for name in names or () if isinstance(name, float)]
    if numbers and len(names or ()) > 1:
        raise ValueError(f"--{role} takes one number, or else files")
    if numbers:
        return np.full(series.images.shape[-2:], numbers[0])
    return inputs.further(names, role, len(series.z))


def _valid(options: argparse.Namespace, stack: Stack, inputs: Inputs, console: Console) -> Any:
    """What both the files and the user's mask call recorded. NaN is never a measurement."""
    valid = stack.references["valid"]() if "valid" in stack.references else True
    if not options.valid:
        return valid
    with inputs.open_further([options.valid], whole=True) as masks:
        if masks.shape[-2:] != stack.shape[-2:]:
            raise ValueError(
                f"--valid {options.valid} is {describe_shape(masks.shape[-2:])}, but the images "
                f"are {describe_shape(stack.shape[-2:])} before any crop"
            )
        images = (masks.read(index) for index in range(masks.count))
        given = functools.reduce(np.logical_and, (image > 0 for image in images))
    if given.mean() < 0.5:
        console.warn(
            f"--valid {options.valid} keeps only {given.mean():.0%} of the pixels; it must be "
            "above 0 where a pixel was recorded, unlike a mask of bad pixels"
        )
    return valid & given


def solver_images(
    options: argparse.Namespace,
    series: FocusSeries,
    inputs: Inputs,
    console: Console,
    *,
    reads_flat: bool,
) -> dict[str, Any]:
    """The solver's arguments that are read from files."""
    stack, stop, values = series.images, options.field_stop, options.boundary_values
    if options.normalized and (options.dark or options.flat or options.flat_after):
        raise ValueError(
            "--normalized says that no dark and no flat is left to apply; leave them out"
        )
    dark: Array | None = None
    flat: Array | None = np.ones(stack.shape[-2:])
    if not options.normalized:
        dark = _frames(options.dark, "dark", series, inputs)
        flat = _frames(options.flat, "flat", series, inputs) if reads_flat else None
    if flat is None and reads_flat and means_transmission(unit := stack.metadata.value_unit):
        console.say(f"flat: 1, since the file's values are {unit}")
        flat = np.ones(stack.shape[-2:])
    images = {
        "dark": dark,
        "flat": flat,
        "field_stop": stop if stop in ("auto", None) else _mask(inputs, stop, "field stop"),
        "boundary_values": inputs.further([values], "boundary values")
        if isinstance(values, str)
        else values,
        "level": _mask(inputs, options.ground, "background")
        if options.ground
        else options.level or options.quantity == "dry-mass",
        "valid": _valid(options, stack, inputs, console),
    }
    if options.source:
        with inputs.open_further([options.source], whole=True) as picture:
            images["source"] = np.nan_to_num(picture.load(inputs.reading.max_bytes)).squeeze()
    return images


def _given_flats(
    options: argparse.Namespace, series: FocusSeries, images: dict[str, Any], inputs: Inputs
) -> ScanFlats | None:
    """The beam by `--flat`, taken before the scan, `--flat-after` and the scan's monitor."""
    stack, flat = series.images, images["flat"]
    readings = np.array(stack.metadata.monitor or ())
    has_monitor = len(readings) == stack.count and len(series.z) == 1
    if options.flat_after and (flat is None or len(series.z) > 1):
        raise ValueError("--flat-after goes with --flat, and with projections at one distance")
    if not (options.flat_after or has_monitor):
        return None
    if flat is None:  # Any will do, for the monitor to scale.
        flat = np.ones(stack.shape[-2:]) + (0 if images["dark"] is None else images["dark"])
    flats: list[Any] = (
        [flat, inputs.further(options.flat_after, "flat")] if options.flat_after else [flat]
    )
    if any(one.shape != stack.shape[-2:] for one in flats):
        raise ValueError(f"the flats must be {describe_shape(stack.shape[-2:])}, as the images are")
    monitor = None
    if has_monitor:
        # A flat that has no reading of its own shares that of the nearest projection.
        ends = zip((options.flat, options.flat_after), readings[[0, -1]], flats, strict=False)
        monitor = np.array([inputs.monitor_of(names) or near for names, near, _ in ends]), readings
    places = [-1, stack.count][: len(flats)]
    return ScanFlats(flats.__getitem__, places, np.arange(stack.count), None, monitor)


def following_the_beam(
    options: argparse.Namespace,
    series: FocusSeries,
    images: dict[str, Any],
    dtype: np.dtype[Any],
    inputs: Inputs,
    console: Console,
) -> tuple[FocusSeries, Array | None, str | None]:
    """The series under a steady beam, that beam's flat, and in words what was done about it."""
    stack, flat = series.images, images["flat"]
    if options.normalized or any(isinstance(name, float) for name in options.flat or ()):
        return series, flat, None
    steady = flat
    if options.flat or options.flat_after or not stack.flat_at:
        if not (given := _given_flats(options, series, images, inputs)):
            return series, flat, None
        stack, steady = replace(stack, flat_at=given.at), given.mean()
        flat = None if flat is None else steady
    assert stack.flat_at is not None
    beams = [stack.flat_at(index) for index in (0, stack.count - 1)]
    changes = {
        "flats along the scan": any(beam.share or beam.before is not steady for beam in beams),
        "monitor": len({*(stack.metadata.monitor or ())}) > 1 or any(b.gain != 1 for b in beams),
    }
    if not (words := " and ".join(name for name, applies in changes.items() if applies)):
        return series, flat, None
    console.say(f"each projection's beam is followed by the {words}")
    stack = under_steady_beam(stack, series.axis, steady, images["dark"], dtype, options.saturation)
    return replace(series, images=stack), flat, words
