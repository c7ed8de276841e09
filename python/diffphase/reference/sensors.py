"""A sensor's frame, the closed-form reconstructions, and the misfit of the full model."""

from collections.abc import Sequence

import numpy as np

from .spectral import Array, multiply


def _field(phase: Array, aperture: Array | float, tilt: Sequence[float]) -> Array:
    ramp = np.tensordot(tilt, np.indices(phase.shape), 1)
    return np.asarray(aperture * np.exp(-1j * phase + 2j * np.pi * ramp))


def frame(
    phase: Array,
    mask: Array,
    aperture: Array | float = 1.0,
    tilts: Sequence[Sequence[float]] | None = None,
) -> Array:
    """Return |F^-1(mask F(aperture exp(-i phase)))|^2, where mask = exp(i Psi).

    It is averaged over `tilts`, in cycles a pixel along each axis. A mask sampled half a step
    higher (apex="between") goes with a tilt of -1 / (2 n).
    """
    path = [[0.0] * phase.ndim] if tilts is None else tilts
    return np.asarray(
        np.mean([np.abs(multiply(_field(phase, aperture, tilt), mask)) ** 2 for tilt in path], 0)
    )


def filter_phase(intensity: Array, psi: Array, flux: float = 1.0, alpha: float = 1e-14) -> Array:
    """Return the paper's 1/2 F^-1(g(Psi - G(1)) F((I - n) / n)), with G(1) = Psi(0)."""
    response = psi - psi.flat[0]
    inverse = np.conj(response) / (np.abs(response) ** 2 + alpha)
    return np.asarray(multiply((intensity - flux) / flux, inverse).real / 2)


def transfer_phase(intensity: Array, psi: Array, flux: float = 1.0, alpha: float = 1e-14) -> Array:
    """Return the same with sin(Psi - G(1)), which holds for a strong even mask."""
    return filter_phase(intensity, np.sin(psi - psi.flat[0]), flux, alpha)


def misfit_and_gradient(
    phase: Array, measured: Array, mask: Array, aperture: Array, tilt: Sequence[float]
) -> tuple[float, Array]:
    """Return 1/2 sum (sqrt(model) - sqrt(measured))^2 and its gradient in the phase."""
    field = _field(phase, aperture, tilt)
    image = multiply(field, mask)
    modulus = np.abs(image)
    residual = modulus - np.sqrt(measured)
    back = multiply(image * residual / np.maximum(modulus, 1e-30), np.conj(mask))
    return float(np.sum(residual**2) / 2), np.imag(field * np.conj(back))
