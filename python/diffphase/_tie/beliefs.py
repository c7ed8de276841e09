"""How strong the phase, the absorption, the camera's pattern and the noise are at each frequency.

The stack itself tells, by MacKay's evidence rule in bands of half an octave. What the model leaves
unexplained counts as noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .rings import Rings

_BANDS = 32
_CENTRES = np.log(2.0) * (np.arange(_BANDS) + 1 - _BANDS) / 2  # log of cycles a pixel width
_SLOPES = np.array([[4.0], [3.0], [2.0]])  # of each image's power, where nothing else is known
_FIRST_VARIANCES = np.array([[1.0], [1e-2], [1e-3]])
_STIFFNESS = 6.0  # the modes that it takes to bend a spectrum away from its neighbours'
_FASTEST_FALL = 30.0


def _in_bands(rings: Rings, values: Array) -> Array:
    band = np.rint((np.log(np.maximum(rings.radius, 1e-9)) - _CENTRES[0]) / np.diff(_CENTRES)[0])
    return np.bincount(band.astype(int).clip(0, _BANDS - 1), values * (rings.radius > 0), _BANDS)


def _smoothed(logs: Array, weights: Array) -> Array:
    steps = np.diff(np.eye(_BANDS), axis=0)
    weights = weights + 1e-9
    return np.linalg.solve(np.diag(weights) + _STIFFNESS * steps.T @ steps, weights * logs)


@dataclass(frozen=True, eq=False)
class Beliefs:
    """The logarithm of one mode's variance in each band: of the three images, and of the noise."""

    images: Array
    noise: Array

    @classmethod
    def first(cls, side: float, noise: float) -> Beliefs:
        """Return a broad guess for a grid `side` pixel widths across."""
        cycles = np.maximum(_CENTRES + np.log(side), 0)
        return cls(np.log(_FIRST_VARIANCES / 6) - _SLOPES * cycles, np.full(_BANDS, np.log(noise)))

    def on(self, rings: Rings) -> tuple[Array, Array]:
        """Return the variances of the images, (3, rings), and of the noise."""
        places = np.log(np.maximum(rings.radius, rings.radius[1]))
        *images, noise = (np.interp(places, _CENTRES, row) for row in (*self.images, self.noise))
        return np.exp(images), np.exp(noise)

    def below(self, frequency: float) -> Beliefs:
        """Forget the images' bands from this frequency on, and continue the lower ones."""
        last = max(int(np.searchsorted(_CENTRES, np.log(frequency))) - 1, 0)
        continued = self.images[:, [last]] - _SLOPES * (_CENTRES - _CENTRES[last])
        return replace(self, images=np.where(np.arange(_BANDS) > last, continued, self.images))

    def with_images(self, rings: Rings, powers: Array, resolved: Array) -> Beliefs:
        """Learn from each image's power in each ring, and how many modes the data decided there."""
        variances, _ = self.on(rings)
        images = self.images.copy()
        for image, variance, power, count, slope in zip(
            images, variances, powers, resolved, _SLOPES, strict=True
        ):
            decided = _in_bands(rings, count)
            if decided.sum() < 1e-6:
                continue
            ratio = _in_bands(rings, power / variance) / np.maximum(decided, 1e-12)
            wanted = image + np.log(np.maximum(ratio, 1 / _FASTEST_FALL)) + slope * _CENTRES
            image[:] = _smoothed(wanted, decided / 2) - slope * _CENTRES
        return replace(self, images=images)

    def within(self, rings: Rings, contrasts: Array, counts: Array) -> Beliefs:
        """Allow no more absorption than some plane shows, and no pattern that one plane lacks.

        Otherwise the two could grow together and cancel, to mimic what the model leaves out.
        """
        modes = _in_bands(rings, counts)
        seen = modes > 0
        shown = np.log([_in_bands(rings, row)[seen] / modes[seen] + 1e-30 for row in contrasts])
        images = self.images.copy()
        images[1, seen] = np.minimum(images[1, seen], shown.max(axis=0) - np.log(4))
        images[2, seen] = np.minimum(images[2, seen], shown.min(axis=0))
        return replace(self, images=images)

    def with_noise(self, rings: Rings, power: Array, spare: Array, least: float) -> Beliefs:
        """Learn from the residuals' power in each ring, and how many of their modes were free."""
        counts = _in_bands(rings, spare)
        wanted = _in_bands(rings, power) / np.maximum(counts, 1e-12)
        return replace(self, noise=_smoothed(np.log(np.maximum(wanted, least)), counts / 2))
