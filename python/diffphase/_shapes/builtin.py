"""The nine shapes of the paper's table. They are registered as any plugin is.

`xi` holds one frequency array for each axis, in NumPy's order: `xi[-1]` is x and `xi[-2]` is y.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array
from .._checks import positive

Frequencies: TypeAlias = tuple[Array, ...]


def _sum_of_powers(xi: Frequencies, power: int) -> Array:
    return np.asarray(sum(np.abs(axis) ** power for axis in xi))


def _plane(xi: Frequencies, name: str) -> tuple[Array, Array]:
    if len(xi) < 2:
        raise ValueError(f"{name} needs a grid of at least two axes")
    return xi[-2], xi[-1]


def pyramid(xi: Frequencies, *, c: float = 1.0, offsets: ArrayLike | None = None) -> Array:
    """Four-sided pyramid, c (|xi_x| + |xi_y|).

    Each pupil image lies c / (2 pi) from the centre along each axis. `offsets` holds a further
    (dy, dx) for the top-left, top-right, bottom-left and bottom-right image, in the grid's unit.
    """
    psi = c * _sum_of_powers(xi, 1)
    if offsets is None:
        return psi
    y, x = _plane(xi, "a pyramid with offsets")
    # A face that slopes up along an axis moves its image down that axis.
    face = 2 * (c * y < 0) + (c * x < 0)
    shift = finite_array(offsets, "offsets", (4, 2))
    return np.asarray(psi - 2 * np.pi * (shift[face, 0] * y + shift[face, 1] * x))


def roof_x(xi: Frequencies, *, c: float = 1.0) -> Array:
    """Roof across x, c |xi_x|."""
    return c * _sum_of_powers(xi[-1:], 1)


def roof_y(xi: Frequencies, *, c: float = 1.0) -> Array:
    """Roof across y, c |xi_y|."""
    return c * _sum_of_powers(_plane(xi, "roof_y")[:1], 1)


def cone(xi: Frequencies, *, c: float = 1.0, s: float = 1.0) -> Array:
    """Cone or any other radial power, c |xi|^s."""
    return np.asarray(c * _sum_of_powers(xi, 2) ** (positive(s, "s") / 2))


def defocus(xi: Frequencies, *, c: float = 1.0) -> Array:
    """Defocus, c |xi|^2."""
    return c * _sum_of_powers(xi, 2)


def astigmatism(xi: Frequencies, *, c: float = 1.0) -> Array:
    """Astigmatism, c xi_x xi_y."""
    y, x = _plane(xi, "astigmatism")
    return np.asarray(c * x * y)


def riesz(xi: Frequencies, *, c: float = 1.0) -> Array:
    """Riesz mask, c (|xi_x| + |xi_y|) / |xi|, and 0 at the origin."""
    radius = np.sqrt(_sum_of_powers(xi, 2))
    return np.asarray(c * _sum_of_powers(xi, 1) / np.where(radius > 0, radius, 1))


def zernike(xi: Frequencies, *, c: float = 1.0, radius: float = 0.53) -> Array:
    """Zernike's phase dot, c where |xi| <= radius."""
    return np.where(
        np.sqrt(_sum_of_powers(xi, 2)) <= positive(radius, "radius", or_zero=True), c, 0.0
    )


def four_quadrant(xi: Frequencies, *, c: float = 1.0) -> Array:
    """Four-quadrant phase mask, c/2 (1 - sgn xi_x sgn xi_y)."""
    y, x = _plane(xi, "four_quadrant")
    return np.asarray(c / 2 * (1 - np.sign(x) * np.sign(y)))
