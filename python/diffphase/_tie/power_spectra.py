"""The priors of a stack: how strong the object and the noise are at each spatial frequency.

The stack itself tells, in bands of half an octave: a variance is the power that was found over the
number of modes that the data decided (MacKay, Neural Computation 4, 415, 1992).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array

BANDS = 32
_CENTRES = np.log(2.0) * (np.arange(BANDS) + 1 - BANDS) / 2  # log of cycles a pixel width
_SLOPES = np.array([[4.0], [3.0], [2.0]])  # of each image's power, where nothing else is known
_FIRST_VARIANCES = np.array([[1.0], [1e-2], [1e-3]])
_STIFFNESS = 6.0  # the modes that it takes to bend a spectrum away from its neighbours'
_FASTEST_FALL = 30.0
_KNEE = 3.0  # cycles a frame


def band_of(radius: Array) -> Array:
    """Return each frequency's place among the bands, which are centred on whole numbers."""
    places = (np.log(np.maximum(radius, 1e-9)) - _CENTRES[0]) / (_CENTRES[1] - _CENTRES[0])
    return np.asarray(places.clip(0, BANDS - 1))


def in_bands(radius: Array, values: Array) -> Array:
    """Return each band's sum. The mean, at frequency 0, is in none."""
    return np.bincount(np.rint(band_of(radius)).astype(int), values * (radius > 0), BANDS)


def _smoothed(logs: Array, weights: Array) -> Array:
    steps = np.diff(np.eye(BANDS), axis=0)
    weights = weights + 1e-9
    return np.linalg.solve(np.diag(weights) + _STIFFNESS * steps.T @ steps, weights * logs)


@dataclass(frozen=True, eq=False)
class PowerSpectra:
    """Logarithms of power spectral densities, for which white noise has one pixel's variance."""

    images: Array
    """(3, bands): of the phase, the log-amplitude and the camera's log-gain."""
    noise: Array
    """Of the contrast. It includes shading, and whatever the model leaves unexplained."""
    knee: float
    """The frequency below which the phase's spectrum is expected to level off."""

    @classmethod
    def first(cls, shape: tuple[int, ...], noise: float) -> PowerSpectra:
        """Return a broad guess for a frame of this shape."""
        area = shape[0] * shape[1]
        cycles = np.maximum(_CENTRES + np.log(area) / 2, 0)
        images = np.log(area * _FIRST_VARIANCES / 6) - _SLOPES * cycles
        return cls(images, np.full(BANDS, np.log(noise)), _KNEE / max(shape))

    def at(self, radius: Array) -> tuple[Array, Array]:
        """Return the densities of the images, (3, frequencies), and of the noise."""
        places = band_of(np.maximum(radius, radius[1]))
        *images, noise = (np.interp(places, range(BANDS), r) for r in (*self.images, self.noise))
        return np.exp(images), np.exp(noise)

    def continued(self, frequency: float, other: PowerSpectra) -> PowerSpectra:
        """Take the bands from this frequency on from `other`."""
        own = np.log(frequency) > _CENTRES
        images, noise = np.where(own, self.images, other.images), self.noise
        return replace(self, images=images, noise=np.where(own, noise, other.noise))

    def bounded(self, frequency: float, other: PowerSpectra) -> PowerSpectra:
        """Below this frequency, keep half of the other's phase, and at most twice its noise."""
        slack = np.where(np.log(frequency) > _CENTRES, np.log(2), np.inf)
        images = self.images.copy()
        images[0] = np.maximum(images[0], other.images[0] - slack)
        return replace(self, images=images, noise=np.minimum(self.noise, other.noise + slack))

    def tempered(self, least: float) -> PowerSpectra:
        """Raise the noise to at least this, and the images with it: Wiener's filter is the same."""
        rise = np.maximum(np.log(least) - self.noise, 0)
        return replace(self, images=self.images + rise, noise=self.noise + rise)

    def levelling_off(self, ratios: Array) -> PowerSpectra:
        """Put the knee where the phase's signal, in these ratios to the noise, sinks into it.

        Objects smaller than the frame have a flat spectrum there, which must not be taken to rise.
        """
        lost = np.flatnonzero(ratios[: np.argmax(ratios)] < 1)
        if not lost.size:
            return self
        return replace(self, knee=max(self.knee, np.exp(_CENTRES[lost[-1] + 1])))

    def with_images(self, radius: Array, powers: Array, resolved: Array) -> PowerSpectra:
        """Learn from each image's power at some frequencies, and the modes decided there."""
        images = self.images.copy()
        trends = _SLOPES / 2 * np.log(np.exp(2 * _CENTRES) + np.array([[self.knee**2], [0], [0]]))
        for image, density, power, count, trend in zip(
            images, self.at(radius)[0], powers, resolved, trends, strict=True
        ):
            decided = in_bands(radius, count)
            if decided.sum() < 1e-6:
                continue
            ratio = in_bands(radius, power / density) / np.maximum(decided, 1e-12)
            wanted = image + np.log(np.maximum(ratio, 1 / _FASTEST_FALL)) + trend
            image[:] = _smoothed(wanted, decided / 2) - trend
        return replace(self, images=images)

    def within(self, contrasts: Array) -> PowerSpectra:
        """Allow no more absorption than some plane shows, and no gain that one plane lacks.

        Otherwise the two could grow together and cancel, to mimic what the model leaves out.
        `contrasts` holds each plane's density in each band.
        """
        shown, images = np.log(contrasts), self.images.copy()
        images[1] = np.minimum(images[1], shown.max(axis=0) - np.log(4))
        images[2] = np.minimum(images[2], shown.min(axis=0))
        return replace(self, images=images)

    def with_noise(self, power: Array, spare: Array, least: float) -> PowerSpectra:
        """Learn from the residuals' power in each band, and how many of their modes were free."""
        wanted = np.maximum(power / np.maximum(spare, 1e-12), least)
        return replace(self, noise=_smoothed(np.log(wanted), spare / 2))
