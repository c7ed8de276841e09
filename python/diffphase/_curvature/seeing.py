"""What each exposure does to its ring: flux and seeing.

Seeing has wings, which the camera's separable taps cannot give, so it is a transfer function,

    exp(c0 - c1 k^(5/3) - c2 k - c3 ky^2 - c4 kx^2 - 2 c5 ky kx),

of the flux, Kolmogorov's turbulence (Fried, JOSA 56, 1372, 1966), scattering, and a Gaussian as
from tracking. k is in radians for each radius of the ring.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._grid import fast_length


class Seeing:
    """Acts on a pair of square stamps, whose rings have a `radius` of so many pixels."""

    FACTORS = 6

    def __init__(self, size: int, radius: float) -> None:
        self._size, self._shape = size, (fast_length(3 * size // 2),) * 2
        y, x = np.broadcast_arrays(
            2 * np.pi * radius * np.fft.fftfreq(self._shape[0])[:, None],
            2 * np.pi * radius * np.fft.rfftfreq(self._shape[0]),
        )
        k = np.hypot(y, x)
        self._powers = np.array([1 + 0 * k, -(k ** (5 / 3)), -k, -y * y, -x * x, -2 * y * x], "f4")
        self._twins = np.where((x == 0) | (x == x.max()), 1, 2) / self._shape[0] ** 2
        self._transfer = self._spectra = self._powers[:2]

    def forward(self, sharp: Array, factors: Array) -> Array:
        """Return the stamps for each image's c0 to c5, and take later derivatives here."""
        self._transfer = np.exp(self._exponent(factors).clip(-30, 3))
        self._spectra = self._transfer * self._transformed(sharp)
        return self._stamps(self._spectra)

    def blurred(self, sharp: Array) -> Array:
        """Return the change of the stamps for one of the sharp images."""
        return self._stamps(self._transfer * self._transformed(sharp))

    def tangent(self, factors: Array) -> Array:
        """Return the change of the stamps for one of the factors."""
        return self._stamps(self._exponent(factors) * self._spectra)

    def adjoint(self, weights: Array) -> tuple[Array, Array]:
        """Return the gradients of sum(weights * stamps) for the sharp images and the factors."""
        spectra = self._transformed(weights)
        shared = self._twins * (spectra.conj() * self._spectra).real
        factors = np.tensordot(shared, self._powers, ((1, 2), (1, 2)))
        return self._stamps(spectra * self._transfer), factors

    def widths(self) -> Array:
        """Return each blur's full width at half maximum, in pixels."""
        from scipy import fft

        fine = 4 * self._shape[0]
        widths = []
        for transfer in self._transfer:
            padded = np.insert(transfer, [len(transfer) // 2] * (fine - len(transfer)), 0, axis=0)
            spot = fft.irfft2(padded, (fine, fine))
            widths.append(np.sqrt(np.sum(spot > spot[0, 0] / 2) / np.pi) / 2)
        return np.array(widths)

    def _stamps(self, spectra: Array) -> Array:
        from scipy import fft

        return np.asarray(fft.irfft2(spectra, self._shape)[..., : self._size, : self._size])

    def _transformed(self, stamps: Array) -> Array:
        from scipy import fft

        return np.asarray(fft.rfft2(stamps.astype("f4", copy=False), self._shape))

    def _exponent(self, factors: Array) -> Array:
        return np.tensordot(factors.astype("f4"), self._powers, 1)
