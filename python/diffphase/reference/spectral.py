"""Spectral multipliers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def multiply(values: Array, symbol: Array) -> Array:
    """Return F^-1(symbol F values), complex, over the symbol's axes."""
    axes = tuple(range(-symbol.ndim, 0))
    return np.fft.ifftn(symbol * np.fft.fftn(values, axes=axes), axes=axes)


def mirror_multiply(values: Array, doubled_symbol: Array, sign: int) -> Array:
    """Multiply data that continue as their even (`sign` 1) or odd (-1) mirror image.

    The symbol is sampled on a grid twice as long along each axis.
    """
    doubled = values
    for axis in range(values.ndim):
        doubled = np.concatenate([doubled, sign * np.flip(doubled, axis)], axis)
    return multiply(doubled, doubled_symbol).real[tuple(slice(n) for n in values.shape)]
