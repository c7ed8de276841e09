"""Images of a thin object through focus, on a periodic grid.

A direction is a ray's (y, x) sine in the medium, and `wavelength` is that in the medium.
"""

from collections.abc import Sequence

import numpy as np

from .spectral import Array, multiply


def _pupil(
    shape: tuple[int, ...],
    spacing: Sequence[float],
    wavelength: float,
    z: float,
    objective: float,
    direction: Sequence[float],
) -> Array:
    """P_z = P exp(i k_z z), less the phase on the axis, at s + xi for each frequency xi."""
    down, across = (
        s + wavelength * np.fft.fftfreq(n, d)
        for s, n, d in zip(direction, shape, spacing, strict=True)
    )
    sine = np.hypot(down[:, None], across)
    cosine = np.sqrt(np.maximum(1 - sine**2, 0))
    return np.asarray((sine <= objective) * np.exp(2j * np.pi * z / wavelength * (cosine - 1)))


def defocused_image(
    field: Array,
    spacing: Sequence[float],
    wavelength: float,
    z: float,
    objective: float = 1.0,
    directions: Sequence[Sequence[float]] = ((0.0, 0.0),),
) -> Array:
    """Abbe's sum: the mean over the source's directions of |F^-1(P_z(s + xi) F field)|^2."""
    pupils = (_pupil(field.shape, spacing, wavelength, z, objective, s) for s in directions)
    return np.asarray(np.mean([np.abs(multiply(field, pupil)) ** 2 for pupil in pupils], axis=0))


def weak_object_transfer(
    shape: tuple[int, ...],
    spacing: Sequence[float],
    wavelength: float,
    z: float,
    objective: float = 1.0,
    directions: Sequence[Sequence[float]] = ((0.0, 0.0),),
) -> Array:
    """C(xi), the mean of conj(P_z(s)) P_z(s + xi) over a symmetric source.

    The contrast is 2 Re C times the log-amplitude, minus 2 Im C times the phase.
    """
    pupils = (_pupil(shape, spacing, wavelength, z, objective, s) for s in directions)
    total = np.sum([pupil[0, 0].conj() * pupil for pupil in pupils], axis=0)
    return np.asarray(total / total[0, 0])


def paganin_phase(
    image: Array, spacing: Sequence[float], wavelength: float, z: float, delta_beta: float
) -> Array:
    """Paganin's filter on an image that is 1 in air. Mirror the image for Neumann edges."""
    down, across = (np.fft.fftfreq(n, d) for n, d in zip(image.shape, spacing, strict=True))
    blur = 1 + np.pi * wavelength * z * delta_beta * (down[:, None] ** 2 + across**2)
    return np.asarray(delta_beta / 2 * np.log(multiply(image, 1 / blur).real))
