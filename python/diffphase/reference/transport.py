"""The transport of intensity, div(I grad p) = source, on a periodic grid.

For defocus the source is -(2 pi / wavelength) dI/dz. Mirror the data for Neumann edges.
"""

from collections.abc import Sequence

import numpy as np

from .spectral import Array, multiply


def _derivatives(shape: tuple[int, ...], spacing: Sequence[float]) -> Sequence[Array]:
    axes = [2j * np.pi * np.fft.fftfreq(n, d) for n, d in zip(shape, spacing, strict=True)]
    return np.meshgrid(*axes, indexing="ij")


def _div_grad(weight: Array, values: Array, spacing: Sequence[float]) -> Array:
    terms = [multiply(weight * multiply(values, d), d) for d in _derivatives(values.shape, spacing)]
    return np.asarray(np.sum(terms, axis=0).real)


def _inverse_laplacian(values: Array, spacing: Sequence[float]) -> Array:
    laplacian = np.sum(np.square(_derivatives(values.shape, spacing)), axis=0).real
    laplacian.flat[0] = np.inf
    return multiply(values, 1 / laplacian).real


def tie_uniform(intensity: Array, source: Array, spacing: Sequence[float]) -> Array:
    """Solve with the intensity replaced by its mean."""
    return _inverse_laplacian(source / intensity.mean(), spacing)


def tie_teague(intensity: Array, source: Array, spacing: Sequence[float]) -> Array:
    """Solve as if I grad p had no curl: two Poisson equations."""
    potential = _inverse_laplacian(source, spacing)
    return _inverse_laplacian(_div_grad(1 / intensity, potential, spacing), spacing)


def tie_exact(
    intensity: Array, source: Array, spacing: Sequence[float], tolerance: float = 1e-10
) -> Array:
    """Solve the equation itself, by conjugate gradients with Teague's solve as preconditioner."""
    phase = np.zeros(source.shape)
    residual = source - source.mean()
    direction = tie_teague(intensity, residual, spacing)
    first = energy = np.vdot(residual, direction)
    while abs(energy) > tolerance**2 * abs(first):
        product = _div_grad(intensity, direction, spacing)
        step = energy / np.vdot(direction, product)
        phase = phase + step * direction
        residual = residual - step * product
        correction = tie_teague(intensity, residual, spacing)
        energy, previous = np.vdot(residual, correction), energy
        direction = correction + energy / previous * direction
    return phase
