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


def stack_images(
    phase: Array, log_amplitude: Array, pupils: Array, filters: Array, shifts: Array
) -> Array:
    """The fit's model of each plane: a coherent image, filtered, plus terms of the first order.

    `filters` is (planes, 3, ny, nx): on that image, on the phase, and on the log-amplitude.
    """
    field = np.exp(log_amplitude + 1j * phase)
    down, across = np.meshgrid(*map(np.fft.fftfreq, phase.shape), indexing="ij")
    images = []
    for pupil, three, (dy, dx) in zip(pupils, filters, shifts, strict=True):
        parts = np.abs(multiply(field, pupil)) ** 2, phase, log_amplitude
        image = sum(multiply(part, one) for part, one in zip(parts, three, strict=True))
        images.append(multiply(np.asarray(image), np.exp(-2j * np.pi * (down * dy + across * dx))))
    return np.real(images)


def stack_misfit(
    models: Array, images: Array, offset: float, weights: Array, precision: Array
) -> float:
    """Half of r' N^-1 r for the square roots' residuals. N^-1 is given on the cosine modes."""
    residuals = 2 * weights * (np.sqrt(models + offset) - np.sqrt(images + offset))
    cosines = (np.cos(np.pi * np.outer(range(n), np.arange(n) + 0.5) / n) for n in images.shape[1:])
    down, across = (c / np.linalg.norm(c, axis=1, keepdims=True) for c in cosines)
    return float(np.sum(precision * (down @ residuals @ across.T) ** 2) / 2)


def background_penalty(phase: Array, above: Array, below: Array, slope: Array) -> float:
    """Half the weighted squares of the phase, on either side of zero, and of its slope."""
    steps = sum((np.roll(phase, -1, axis) - phase) ** 2 for axis in (0, 1))
    return float(np.sum(np.where(phase > 0, above, below) * phase**2 + slope * steps) / 2)
