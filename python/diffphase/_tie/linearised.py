"""The weak-object filter: `ctf` itself, and the preconditioner and error of `nonlinear`."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .optics import Transfer

_DIAGONAL = np.s_[:, [0, 1, 2], [0, 1, 2]]


def responses(transfer: Transfer, tie: float, free_amplitude: bool, free_gain: bool) -> Array:
    """Return the contrast, (3, planes, rings), for unit phase, log-amplitude and log-gain."""
    phase, amplitude = transfer
    return np.stack(
        [phase + tie * amplitude, amplitude * free_amplitude, np.full_like(phase, free_gain)]
    )


class WeakFilter:
    """Wiener's filter for three images, as one 3 x 3 system a ring."""

    def __init__(self, response: Array, weights: Array, variances: Array, noise: Array) -> None:
        self.normal = np.einsum("ajr,bjr->rab", response * weights[:, None], response)
        self.stiffness = (noise / variances).T
        self._free = self.normal[_DIAGONAL] > 0

    def inverse(self, tension: Array | float = 0.0) -> Array:
        """Invert the systems, with any further penalty on the phase."""
        matrices = self.normal.copy()
        matrices[_DIAGONAL] = matrices[_DIAGONAL] * (1 + 1e-9) + self.stiffness
        matrices[:, 0, 0] += tension
        return np.asarray(np.linalg.inv(matrices))

    def restricted(self, inverse: Array) -> Array:
        """Return an inverse that moves no mode which the planes cannot show."""
        return np.asarray(inverse * self._free[:, None] * self._free[:, :, None])

    def shares(self) -> Array:
        """Return how far the data decide each image's modes, (3, rings), from 0 to 1."""
        return np.asarray(np.clip(1 - self.stiffness * self.inverse()[_DIAGONAL], 0, 1).T)
