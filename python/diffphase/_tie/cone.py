"""A cone beam as the parallel one that gives the same images (Fresnel's scaling theorem)."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._checks import positive
from .warping import unwarped


class Cone:
    """`z` is from the object to the detector; `source_distance`, from source to object."""

    def __init__(self, z: Array, source_distance: float) -> None:
        self._distance = positive(source_distance, "source_distance")
        self._magnifications = 1 + z / self._distance
        if (z < 0).any():
            raise ValueError(
                "with source_distance, z is from the object to the detector; none can be negative"
            )
        self.z = z / self._magnifications
        self.magnification = float(self._magnifications.max())

    def distances(self, z: Array) -> Array:
        """Return the detector's distances that these of the parallel beam stand for."""
        return np.asarray(z / (1 - z / self._distance))

    def rescaled(self, images: Array, aspect: float) -> Array:
        """Return all planes at the largest magnification."""
        zooms = np.log(self._magnifications / self.magnification)
        planes = [
            np.maximum(unwarped(image, zoom, 0, aspect)[0], 0) if zoom else image
            for image, zoom in zip(images, zooms, strict=True)
        ]
        return np.array(planes) if zooms.any() else images
