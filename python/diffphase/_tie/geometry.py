"""Where a stack's planes lie, and what follows from that alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array

_HIGHEST_DEGREE = 3  # More would follow the noise.
# A derivative serves while sqrt(wavelength z), the reach of diffraction, is this many pixels.
_NEAR_FOR_FEW_PLANES, _NEAR_FOR_MANY = 8.0, 4.0


def checked_z(z: ArrayLike, *, distinct: bool = True) -> Array:
    """Return the planes' positions as finite metres."""
    positions = np.atleast_1d(finite_array(z, "z"))
    if positions.ndim != 1 or not positions.size:
        raise ValueError("z must list one position in metres for each plane")
    ordered = np.sort(positions)
    close = np.diff(ordered) <= 1e-9 * np.abs(ordered).max()
    if distinct and close.any():
        raise ValueError(
            f"two planes have equal z values ({ordered[:-1][close][0]:g} m); each needs its own, "
            "so average repeated images first"
        )
    return positions


@dataclass(frozen=True, eq=False)
class Defocus:
    """Each plane's chirp: wavelength z / (4 pi), in squared pixel widths, from the focus.

    A mode on which minus the Laplacian has the eigenvalue e gains the phase -chirp e.
    """

    chirps: Array
    degree: int = _HIGHEST_DEGREE  # of the polynomial in z, if there are planes enough

    @cached_property
    def _polynomial(self) -> Array:
        span = np.abs(self.chirps).max()
        degree = min(len(self.chirps) - 1, self.degree)
        rows = np.linalg.pinv(np.vander(self.chirps / span, degree + 1, increasing=True))
        return np.stack([rows[0], rows[1] / span if degree else 0 * rows[0]])

    @property
    def focus_weights(self) -> Array:
        """The weights that give the intensity in focus: that plane, or an interpolation."""
        in_focus = np.abs(self.chirps) <= 1e-9 * np.abs(self.chirps).max()
        return in_focus.astype(float) if in_focus.any() else np.asarray(self._polynomial[0])

    @property
    def slope_weights(self) -> Array:
        """The weights that give -div(I grad p), which is half of dI/dchirp."""
        return np.asarray(self._polynomial[1] / 2)

    @property
    def reach(self) -> float:
        """sqrt(wavelength z) of the farthest plane, in pixels."""
        return float(np.sqrt(4 * np.pi * np.abs(self.chirps).max()))

    @property
    def is_near(self) -> bool:
        """Whether the planes are close enough to the focus for a derivative."""
        return self.reach <= (_NEAR_FOR_FEW_PLANES if len(self.chirps) <= 3 else _NEAR_FOR_MANY)
