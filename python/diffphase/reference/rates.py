"""The rates of change at t = 0 of a field w behind the mask exp(i t Psi).

`psi` holds Psi in the order of fftfreq. Leading axes of `field` are a batch.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def _interference(field: ArrayLike, psi: ArrayLike) -> NDArray[Any]:
    """z = conj(w) i G w, with G w = F^-1(Psi F w)."""
    w, symbol = np.asarray(field), np.asarray(psi)
    axes = tuple(range(-symbol.ndim, 0))
    g_w = np.fft.ifftn(symbol * np.fft.fftn(w, axes=axes), axes=axes)
    return np.asarray(np.conj(w) * 1j * g_w)


def intensity_rate(field: ArrayLike, psi: ArrayLike) -> NDArray[Any]:
    """dI/dt = 2 Re z."""
    return np.asarray(2 * _interference(field, psi).real)


def phase_rate(field: ArrayLike, psi: ArrayLike) -> NDArray[Any]:
    """dp/dt = Im z / I, and 0 where there is no light."""
    intensity = np.abs(np.asarray(field)) ** 2
    return np.asarray(_interference(field, psi).imag / np.where(intensity > 0, intensity, np.inf))
