"""The in-plane magnetic induction that an electron wave's phase shows."""

import numpy as np

from ._arrays import Array

SLOWEST_ELECTRONS = 1e-9  # metres of wavelength, at 1.5 V
_HBAR_OVER_E = 6.582119569509066e-16  # T m^2, exact in the SI


def projected_induction(phase: Array, pixel_size: tuple[float, float], mask: Array | None) -> Array:
    """Return (By, Bx) integrated along the beam, in T m.

    Electrons that travel along +z gain the phase -(e / hbar) times the integral of A_z (Aharonov
    and Bohm, Phys. Rev. 115, 485). With B = curl A in right-handed (x, y, z), that makes
    B t = (hbar / e) z x grad(phase).
    """
    measured = np.broadcast_to(True if mask is None else mask, phase.shape)
    down, across = (_slope(phase, measured, axis) / pixel_size[axis] for axis in (-2, -1))
    return _HBAR_OVER_E * np.array([across, -down])


def _slope(phase: Array, measured: Array, axis: int) -> Array:
    """Central differences, and one-sided ones at the edge of what was measured."""
    phase, measured = np.moveaxis(phase, axis, 0), np.moveaxis(measured, axis, 0)
    ends = [(1, 1)] + [(0, 0)] * (phase.ndim - 1)
    known = np.pad(measured[1:] & measured[:-1], ends)
    steps = np.where(known, np.pad(np.diff(phase, axis=0), ends), 0)
    slopes = steps[1:] + steps[:-1]
    slopes[known[1:] & known[:-1]] /= 2
    return np.moveaxis(slopes, 0, axis)
