"""What each exposure does to its ring: flux, seeing and sky.

Seeing has wings, which the camera's separable taps cannot give, so it is a transfer function:
the exponential of a sum of terms.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._grid import fast_length

_ROOTS = slice(1, 5)  # The parameters are the roots of these terms' factors: no blur is negative.


class Seeing:
    """Acts on a pair of square stamps. Lengths are in units of the ring's `radius`."""

    def __init__(self, size: int, radius: float) -> None:
        self._size, self._radius, self._shape = size, radius, (fast_length(3 * size // 2),) * 2
        y, x = np.broadcast_arrays(
            2 * np.pi * radius * np.fft.fftfreq(self._shape[0])[:, None],
            2 * np.pi * radius * np.fft.rfftfreq(self._shape[0]),
        )
        k = np.hypot(y, x)
        # Flux; Kolmogorov's turbulence; scattering; a Gaussian, as from tracking.
        terms = [1 + 0 * k, -(k ** (5 / 3)), -k, -y * y, -x * x, -2 * y * x]
        self._terms = np.array(terms, np.float32)
        self._twins = np.where((x == 0) | (x == x.max()), 1, 2) / self._shape[0] ** 2
        places = (np.indices((size, size)) - (size - 1) / 2) / radius
        self._skies = np.array([np.ones((size, size)), *places], np.float32)
        self.spread = np.array([1, 0.1, 0.1, 0.1, 0.1, 0.5, 0.3, 0.1, 0.1])
        self.start = np.array([0, 0.07, 0.05, 0.03, 0.03, 0, 0, 0, 0])
        self._chain = np.zeros((2, len(terms), len(terms)), np.float32)
        self._transfer = self._spectra = self._terms[:2]

    def move_to(self, sharp: Array, parameters: Array) -> Array:
        """Return the stamps, and take later derivatives here."""
        from scipy import fft

        optics, sky = np.split(parameters.astype(np.float32), [len(self._terms)], axis=1)
        factors = np.array(
            [_factors(one, chain) for one, chain in zip(optics, self._chain, strict=True)]
        )
        self._transfer = np.exp(np.tensordot(factors, self._terms, 1).clip(-30, 3))
        self._spectra = self._transfer * fft.rfft2(sharp, self._shape)
        return np.asarray(self._stamps(self._spectra) + np.tensordot(sky, self._skies, 1))

    def blurred(self, sharp: Array) -> Array:
        """Return the change of the stamps for one of the sharp images."""
        from scipy import fft

        return self._stamps(self._transfer * fft.rfft2(sharp, self._shape))

    def adjoint(self, pull: Array) -> tuple[Array, Array]:
        """Return the gradients of sum(pull * stamps) for the sharp images and the parameters."""
        from scipy import fft

        spectra = fft.rfft2(pull.astype(np.float32), self._shape)
        optics = np.tensordot(
            self._twins * (spectra.conj() * self._spectra).real, self._terms, ((1, 2), (1, 2))
        )
        sky = np.tensordot(pull, self._skies, ((1, 2), (1, 2)))
        return self._stamps(spectra * self._transfer), np.hstack(
            [np.einsum("ipt,it->ip", self._chain, optics), sky]
        )

    def jacobian(self) -> Array:
        """Return each parameter's change of both stamps."""
        changes = np.zeros((2, len(self.spread), 2, self._size, self._size), np.float32)
        for index, spectrum in enumerate(self._spectra):
            changes[index, :, index] = [
                *self._stamps(np.tensordot(self._chain[index], self._terms, 1) * spectrum),
                *self._skies,
            ]
        return changes.reshape(-1, *changes.shape[2:])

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


def _factors(optics: Array, chain: Array) -> Array:
    """Return the terms' factors, and put their derivatives by each parameter into `chain`."""
    down, across, skew = optics[-3], optics[-2], np.sin(optics[-1])
    factors = optics.copy()
    factors[_ROOTS] **= 2
    factors[-1] = down * across * skew
    chain[...] = np.eye(len(optics))
    chain[_ROOTS, _ROOTS] = np.diag(2 * optics[_ROOTS])
    chain[-3:, -1] = across * skew, down * skew, down * across * np.cos(optics[-1])
    return factors
