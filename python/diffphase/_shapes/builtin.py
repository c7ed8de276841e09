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


def pyramid(
    xi: Frequencies,
    *,
    c: float = 1.0,
    offsets: ArrayLike | None = None,
    faces: ArrayLike | None = None,
    roof: float | None = None,
    defocus: float | None = None,
) -> Array:
    """Four-sided pyramid, c (|xi_x| + |xi_y|).

    Each pupil image lies c / (2 pi) from the centre along each axis. `offsets` holds a further
    (dy, dx) for the top-left, top-right, bottom-left and bottom-right image, in the grid's unit.

    A real prism is given by `faces` instead, the (y, x) of each of its three or more images. Its
    edges lie where these planes meet, so it may be turned, and only the sign of c counts. The
    first and the last of four faces meet in a ridge of length `roof`, or the other two if that is
    negative. `defocus` adds that times |xi|^2, for a camera that is not in the pupil's plane.
    """
    if faces is not None:
        if offsets is not None:
            raise ValueError("give the images' places as faces or as offsets, not both")
        return _prism(xi, finite_array(faces, "faces"), np.sign(c), roof or 0.0, defocus or 0.0)
    if roof or defocus:
        raise ValueError("roof and defocus need faces")
    psi = c * _sum_of_powers(xi, 1)
    if offsets is None:
        return psi
    y, x = _plane(xi, "a pyramid with offsets")
    # A face that slopes up along an axis moves its image down that axis.
    face = 2 * (c * y < 0) + (c * x < 0)
    shift = finite_array(offsets, "offsets", (4, 2))
    return np.asarray(psi - 2 * np.pi * (shift[face, 0] * y + shift[face, 1] * x))


def _prism(xi: Frequencies, faces: Array, sign: float, roof: float, defocus: float) -> Array:
    if faces.ndim != 2 or faces.shape[1] != 2 or len(faces) < 3:
        raise ValueError("faces must hold a (y, x) for each of three or more pupil images")
    if roof and len(faces) != 4:
        raise ValueError("only a pyramid of four faces has a roof")
    y, x = _plane(xi, "a pyramid with faces")
    slopes = -2 * np.pi * sign * faces
    lift = roof * float(np.hypot(*(slopes - slopes.mean(axis=0)).T).mean()) / 2
    height = np.full(np.broadcast_shapes(y.shape, x.shape), -np.inf)
    for index, (down, across) in enumerate(slopes):
        np.maximum(height, (down * y + (lift if index in (0, 3) else 0)) + across * x, out=height)
    return np.asarray(sign * height + (defocus * y**2 + defocus * x**2 if defocus else 0))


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
