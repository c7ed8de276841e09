"""A cone beam as the parallel one that gives the same images (Fresnel's scaling theorem)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array
from .geometry import checked_z
from .warping import unwarped


class Cone:
    """`z` is from the object to the detector; `source_distance`, from source to object."""

    def __init__(self, z: Array, source_distance: ArrayLike) -> None:
        self._distance = finite_array(source_distance, "source_distance")
        if self._distance.shape not in ((), (1,), z.shape) or (self._distance <= 0).any():
            raise ValueError(
                f"source_distance must be one positive length, or one for each of {len(z)} planes"
            )
        self._magnifications = 1 + z / self._distance
        if (z < 0).any():
            raise ValueError(
                "with source_distance, z is from the object to the detector; none can be negative"
            )
        self.z = checked_z(z / self._magnifications)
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
