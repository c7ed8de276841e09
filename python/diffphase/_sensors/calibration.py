"""A pyramid sensor's model from a picture of its pupil images."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._grid import Grid
from .._shapes.shape import Shape
from .pupils import Pupils, find_pupils
from .sensor import Sensor

_CORNERS = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])


def calibrate_pyramid(
    image: ArrayLike, *, modulation: float | ArrayLike = 0.0, **options: Any
) -> Sensor:
    """Return the Sensor of a four-sided pyramid, from a picture or a mask of its pupil images.

    Its frames and phases have the image's shape. The aperture lies in the middle, turned as the
    pupil images are, and the unit of length is the pupil's diameter.

    Args:
        modulation: the radius in lambda/D, or the path, with which the frames will be taken. The
            image itself may have been taken with any other.
        options: further arguments of `Sensor`, such as `dtype`, `stop` or `wavelengths`.
    """
    return pyramid_sensor(find_pupils(image), modulation=modulation, **options)


def pyramid_sensor(pupils: Pupils, **options: Any) -> Sensor:
    """Return the Sensor that puts its pupil images where `pupils` are."""
    if fixed := options.keys() & {"grid", "shape", "aperture", "apex"}:
        raise TypeError(f"the calibration sets {', '.join(sorted(fixed))}; leave that out")
    grid = Grid(pupils.aperture.shape, 1 / pupils.diameter)
    places = (pupils.centres - (np.array(grid.shape) - 1) / 2) / pupils.diameter
    reach = float(np.mean(places * _CORNERS))
    shape = Shape("pyramid", c=2 * np.pi * reach, offsets=(places - reach * _CORNERS).tolist())
    return Sensor(grid, shape, pupils.aperture, apex="between", **options)
