"""Wiener's filter for a weak object: `ctf` itself, and the preconditioner of `nonlinear`.

At each frequency the planes' contrasts are A x + noise, with x the phase, the log-amplitude and the
camera's log-gain. Its estimate is (A' N^-1 A + S^-1)^-1 A' N^-1 contrast, for the spectra N and S.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array

_DIAGONAL = np.s_[:, [0, 1, 2], [0, 1, 2]]


def responses(weak: Array, absorption_ratio: float, free: Array) -> Array:
    """Return A, (3, planes, rings), for the transfer function `weak` and the free images."""
    phase, amplitude = -2 * weak.imag, 2 * weak.real
    columns = np.stack([phase + absorption_ratio * amplitude, amplitude, np.ones_like(phase)])
    return np.asarray(columns * free[:, None, None])


class WienerFilter:
    """One 3 x 3 system a ring. `precision` is N^-1, (planes, rings), and `densities` is S."""

    def __init__(self, response: Array, precision: Array, densities: Array) -> None:
        self.response, self.precision = response, precision
        self.information = np.einsum("ajr,bjr->rab", response * precision, response)
        self.prior_precision = 1 / densities.T

    def covariance(self, more: Array | float = 0.0) -> Array:
        """Return the posterior's, (rings, 3, 3), with a further precision on the phase."""
        matrices = self.information.copy()
        matrices[_DIAGONAL] = matrices[_DIAGONAL] * (1 + 1e-9) + self.prior_precision
        matrices[:, 0, 0] += more
        # Cofactors, since a general inverse spends most of its time between such small systems.
        rows = matrices.transpose(1, 0, 2)
        cofactors = np.cross(rows[[1, 2, 0]], rows[[2, 0, 1]])
        determinants = np.einsum("ra,ra->r", rows[0], cofactors[0])
        return np.asarray(cofactors.transpose(1, 0, 2) / determinants[:, None, None])

    def resolved(self, covariance: Array) -> Array:
        """Return how far each image's modes are decided, (3, rings), from 0 to 1."""
        return np.asarray(np.clip(1 - self.prior_precision * covariance[_DIAGONAL], 0, 1).T)

    def spare(self, covariance: Array) -> Array:
        """Return the degrees of freedom that the planes have left in each ring."""
        used = np.einsum("rab,rab->r", self.information, covariance)
        return np.asarray(np.maximum(len(self.precision) - used, 0.1))

    def unexplained(self, covariance: Array, following: float) -> Array:
        """Return the weight of a change of the planes, (rings, planes, planes).

        If the object is `following` in full it is (N + A S A')^-1, and if not at all, N^-1.
        """
        weighted = (self.response * self.precision).transpose(2, 0, 1)
        direct = self.precision.T[:, None] * np.eye(len(self.precision))
        return np.asarray(direct - following * weighted.transpose(0, 2, 1) @ covariance @ weighted)
