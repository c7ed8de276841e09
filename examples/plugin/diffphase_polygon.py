"""An n-sided pyramid for diffphase."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def polygon(xi: tuple[NDArray[Any], ...], *, c: float = 1.0, sides: int = 6) -> NDArray[Any]:
    """Pyramid with any number of faces, each of slope c.

    Its pupil images lie on a circle of radius c / (2 pi).
    """
    if sides < 2:
        raise ValueError("a pyramid needs at least two sides")
    y, x = xi
    angles = 2 * np.pi * (np.arange(sides) + 0.5) / sides
    faces = [x * np.cos(angle) + y * np.sin(angle) for angle in angles]
    return np.asarray(c * np.max(faces, axis=0))
