"""Sensors from a picture of their pupils."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array
from .._diagnostics import Diagnostic, announce
from .._grid import Grid
from .._sensors.sensor import Sensor
from .._shapes.shape import Shape
from .calibrate import calibrate, term_names
from .prism import CORNERS
from .pupils import Pupils, find_clear_pupil, find_pupils


def calibrate_pyramid(
    image: ArrayLike,
    *,
    modulation: float | ArrayLike | None = None,
    frames: ArrayLike | None = None,
    phases: ArrayLike | None = None,
    fix: str | Iterable[str] = (),
    free: str | Iterable[str] = (),
    progress: bool | None = None,
    **options: Any,
) -> Sensor:
    """Return the Sensor of a pyramid of three or four sides, from a picture or mask of its pupils.

    Its frames and phases have the image's shape. The aperture lies in the middle, turned as the
    pupil images are, and the unit of length is the pupil's diameter.

    Args:
        modulation: the radius in lambda/D, or the path, with which the frames are taken. The image
            itself may have been taken with any other. With `frames` a radius is a first guess.
        frames, phases, fix, free, progress: as in `calibrate`, which fits the whole instrument.
        options: further arguments of `Sensor`, such as `dtype`, `stop` or `wavelengths`.
    """
    _refuse_fixed(options)
    fit = {
        "frames": frames,
        "phases": phases,
        "fix": term_names(fix),
        "free": free,
        "progress": progress,
    }
    return pyramid_sensor(find_pupils(image), modulation, fit, options)


def pyramid_sensor(
    pupils: Pupils,
    modulation: float | ArrayLike | None,
    fit: dict[str, Any],
    options: dict[str, Any],
) -> Sensor:
    """Return the Sensor that puts its images where `pupils` are; `fit` is for `calibrate`."""
    places = pupils.places
    if len(places) == 4:
        reach = float(np.mean(places * CORNERS))
        shape = Shape("pyramid", c=2 * np.pi * reach, offsets=(places - reach * CORNERS).tolist())
    else:
        shape = Shape("pyramid", faces=places.tolist())
    held = "modulation" in term_names(fit["fix"])
    if modulation is None and (fit["frames"] is None or held):
        text = (
            "the modulation was neither given nor fitted, so the sensor is taken to have none; "
            "give modulation (0 if there is none), or frames to find it from"
        )
        announce([Diagnostic("modulation-assumed", text)])
    found = {
        "apex": "between",
        "modulation": 0.0 if modulation is None else modulation,
        "wrap": pupils.wraps,
        "stop": pupils.diameter / 2 if pupils.stopped else None,
    }
    return _sensor(pupils, shape, fit, found, options)


def calibrate_zernike(
    image: ArrayLike,
    *,
    c: float | Iterable[float] = np.pi / 2,
    radius: float = 0.53,
    frames: ArrayLike | None = None,
    phases: ArrayLike | None = None,
    fix: str | Iterable[str] = (),
    free: str | Iterable[str] = (),
    progress: bool | None = None,
    **options: Any,
) -> Sensor:
    """Return the Sensor of a Zernike dot, from a picture of the pupil with the dot moved aside.

    The aperture is the root of the picture and stays where that has it. The unit of length is the
    pupil's diameter.

    Args:
        c: the dot's phase step in radians, or one for each pupil of a vector sensor.
        radius: the dot's, in lambda/D. With `frames`, it and `c` are first guesses.
        frames, phases, fix, free, progress: as in `calibrate`.
        options: further arguments of `Sensor`.
    """
    _refuse_fixed(options)
    dots = [Shape("zernike", c=step, radius=radius) for step in np.ravel(np.array(c)).tolist()]
    fit = {
        "frames": frames,
        "phases": phases,
        "fix": term_names(fix),
        "free": free,
        "progress": progress,
    }
    pupil = find_clear_pupil(image)
    return _sensor(pupil, dots if np.ndim(np.array(c)) else dots[0], fit, {"wrap": False}, options)


def _refuse_fixed(options: dict[str, Any]) -> None:
    if fixed := options.keys() & {"grid", "shape", "aperture", "apex"}:
        raise TypeError(f"the calibration sets {', '.join(sorted(fixed))}; leave that out")


def _sensor(
    pupils: Pupils,
    shape: Shape | list[Shape],
    fit: dict[str, Any],
    found: dict[str, Any],
    stated: dict[str, Any],
) -> Sensor:
    options = found | stated
    grid = Grid(pupils.aperture.shape, 1 / pupils.diameter)
    amplitude: Array = np.sqrt(pupils.light)
    if fit["frames"] is None:
        if fit["phases"] is not None or fit["free"]:
            raise ValueError("phases and free belong to frames; give those too")
        if pupils.fitted:
            options.setdefault("illumination", amplitude)
            return Sensor(grid, shape, amplitude > 0, **options)
        return Sensor(grid, shape, pupils.aperture, **options)
    subsample = options.pop("subsample", None)
    free = term_names(fit["free"])
    kept = stated.keys() & {"wrap", "stop"} - free
    fit = fit | {"fix": term_names(fit["fix"]) | kept, "free": free}
    return calibrate(Sensor(grid, shape, amplitude, **options), subsample=subsample, **fit)
