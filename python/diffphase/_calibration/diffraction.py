"""The pupil behind a pyramid's picture that has little or no modulation.

Half the light of such a picture is diffracted, and brightest on both sides of each rim, so no
threshold finds the pupil. The picture is fitted as a calibration's only frame instead.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._grid import Grid
from .._inference.evidence import is_favoured
from .._optics.detector import Detector
from .._optics.masks import remembering_masks
from .._sensors.sensor import Sensor, plan_of
from .._shapes.shape import Shape, numeric_parameters
from .estimate import Estimate
from .frames import checked_frames
from .initial import UNPHYSICAL, likeliest_radius
from .schedule import Calibrator

_CLEAR_MODULATION = 4.0  # lambda/D; such a picture needs no fit
_FREE = frozenset({"amplitude", "faces", "modulation", "background", "wrap", "stop"})
_PEDESTAL = 0.1  # of the mean pixel
_GOOD_FIT = 0.1  # of the picture's variance, in amplitude


class FittedPupil(NamedTuple):
    """The amplitude in the middle of the picture, and the centres of its images."""

    amplitude: Array
    centres: Array
    wraps: bool
    stopped: bool


@remembering_masks()
def fit_pupil(image: Array, centres: Array, radius: float) -> FittedPupil | None:
    """Return None if a pyramid does not explain the picture, which has no background."""
    grid, middle = Grid(image.shape, 0.5 / radius), (np.array(image.shape) - 1) / 2
    # Diffraction makes the rims look up to a pixel too wide.
    disc = np.clip(radius - 2 * radius * np.hypot(*grid.coordinates()), 0, 1)
    shape = Shape("pyramid", faces=((centres - middle) / (2 * radius)).tolist())
    # The darkest pixels have some light too, so a pedestal is added, and fitted.
    stray = _PEDESTAL * np.sum(disc**2) / image.size
    image = image + _PEDESTAL * image.mean()
    sensor = Sensor(
        grid, shape, disc, "between", dtype="float32", detector=Detector(background=stray)
    )
    try:
        frames = checked_frames(plan_of(sensor), image, None)
    except ValueError:
        return None
    start = Estimate.of(sensor, 1).widened()
    modulation = likeliest_radius(start.with_arguments(wrap=False), frames, _CLEAR_MODULATION / 2)
    if modulation >= _CLEAR_MODULATION:
        return None
    # With some modulation the rims give better centres than the fit does.
    free = _FREE if modulation < 1 else _FREE - {"faces"}
    found = Calibrator(frames, free, lambda _: None).sketch(start)
    fitted = middle + 2 * radius * numeric_parameters(found.shapes[0])["faces"]
    variation = np.sqrt(frames.images.clip(0) + frames.offset).var() * image.size
    if found.misfit > _GOOD_FIT * variation or np.abs(fitted - centres).max() > 1 + 0.03 * radius:
        return None
    return FittedPupil(
        found.amplitude, fitted, found.arguments["wrap"], bool(found.arguments["stop"])
    )


def halo_wraps(image: Array, centres: Array, radius: float, aperture: Array) -> bool:
    """Tell whether the faint light between clear pupils is that of a periodic simulation."""
    grid, middle = Grid(image.shape, 0.5 / radius), (np.array(image.shape) - 1) / 2
    apart = np.hypot(*(np.indices(image.shape)[:, None] - centres.T[..., None, None])).min(axis=0)
    between = apart > 1.1 * radius + 2
    halo = image[between]
    # Noise or a mask's zeros leave no halo to judge by, and a simulation has neither.
    if halo.size < 100 or not 0 < np.median(np.abs(np.diff(halo))) < 0.3 * halo.std():
        return False
    shape, misses = Shape("pyramid", faces=((centres - middle) / (2 * radius)).tolist()), []
    for wrap in (True, False):
        sensor = Sensor(grid, shape, aperture, "between", min(3, radius / 2), "float32", wrap=wrap)
        model = sensor.measure(np.zeros(image.shape))[between]
        misses.append(1 - np.corrcoef(model, halo)[0, 1] ** 2)
    return is_favoured(misses[0], misses[1], UNPHYSICAL)
