"""Set-up arithmetic on symbols: arrays over a grid's frequencies, in the order of fftfreq."""

from typing import Any

import numpy as np

from ._arrays import Array


def mirrored(symbol: Array) -> Array:
    """Return the symbol at -xi. The Nyquist frequency of an even axis is its own mirror."""
    return np.roll(np.flip(symbol), 1, axis=tuple(range(symbol.ndim)))


def paired(symbol: Array) -> Array:
    """Return it without the Nyquist planes, on which an odd symbol seems even.

    An axis of two samples keeps its plane, since it has no other frequency but zero.
    """
    return symbol[np.ix_(*[(np.arange(n) * 2 != n) | (n == 2) for n in symbol.shape])]


def keeps_real(symbol: Array) -> bool:
    """Tell whether the symbol is Hermitian at each frequency that has a mirror partner."""
    error = np.abs(symbol - np.conj(mirrored(symbol)))
    for axis, length in enumerate(symbol.shape):
        if length % 2 == 0:
            np.moveaxis(error, axis, 0)[length // 2] = 0
    return bool(error.max() <= 1e-13 * np.abs(symbol).max())


def hermitian_parts(symbol: Array, dtype: np.dtype[Any]) -> tuple[Array, Array | None]:
    """Return the real and imaginary part (None if zero) of the symbol of v -> Re(G v)."""
    hermitian = (symbol + np.conj(mirrored(symbol))) / 2
    real = np.ascontiguousarray(hermitian.real, dtype)
    if hermitian.dtype.kind != "c" or not hermitian.imag.any():
        return real, None
    return real, np.ascontiguousarray(hermitian.imag, dtype)


def phase_response(mask: Array) -> Array:
    """Return half the frame's response to a small phase: sin(Psi - Psi(0)) for an even Psi."""
    relative = mask * np.conj(mask.flat[0])
    response: Array = (relative - np.conj(mirrored(relative))) / 2j
    return response if np.abs(response.imag).max() > 1e-15 else response.real
