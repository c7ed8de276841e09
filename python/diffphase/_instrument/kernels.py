"""Masks through which no light wraps round.

A finely sampled mask is a convolution with a long kernel. Only the distances from a pixel of the
source to one of the view matter, so the kernel is cut to those, on a grid of source + view.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._grid import fast_length
from .description import Window


def distances(source: Window, shape: Sequence[int]) -> list[Array]:
    """Return the distance in pixels that each index of the smallest such grid stands for."""
    lags = []
    for part, n in zip(source, shape, strict=True):
        index = np.arange(fast_length(n + part.stop - part.start - 1))
        lags.append(np.where(index < n - part.start, index, index - len(index)))
    return lags


def cut_kernel(fine: Array, lags: Sequence[Array]) -> Array:
    """Return the mask on the grid of `lags`, from one sampled with `apex="between"`."""
    from scipy import fft

    for axis, lag in enumerate(lags):
        length = fine.shape[axis]
        kernel = fft.ifft(fine, axis=axis).take(lag % length, axis)
        kernel *= _half_step(lag, length, axis, fine.ndim)
        fine = fft.fft(kernel, axis=axis, overwrite_x=True)
    return fine


def cut_kernel_adjoint(gradient: Array, lags: Sequence[Array], shape: Sequence[int]) -> Array:
    """Return a gradient with respect to `cut_kernel`'s result as one for its input of `shape`."""
    from scipy import fft

    for axis, (lag, length) in enumerate(zip(lags, shape, strict=True)):
        cut = fft.ifft(gradient, axis=axis, norm="forward")
        cut *= _half_step(lag, length, axis, cut.ndim).conj()
        kernel = np.zeros((*cut.shape[:axis], length, *cut.shape[axis + 1 :]), cut.dtype)
        np.moveaxis(kernel, axis, 0)[lag % length] = np.moveaxis(cut, axis, 0)
        gradient = fft.fft(kernel, axis=axis, norm="forward", overwrite_x=True)
    return gradient


def dot_mask(fine: Array, cycles: Sequence[Array], lags: Sequence[Array]) -> Array:
    """Return the mask on the grid of `lags`, from a dot sampled finely at `cycles` a pixel."""
    surround = fine[0, 0]
    down, across = (
        np.exp(2j * np.pi * np.outer(lag, xi)) * (xi[1] - xi[0])
        for lag, xi in zip(lags, cycles, strict=True)
    )
    return np.asarray(surround + np.fft.fft2(down @ (fine - surround) @ across.T))


def _half_step(lag: Array, length: int, axis: int, ndim: int) -> Array:
    return np.asarray(np.exp(1j * np.pi * lag / length).reshape((-1,) + (1,) * (ndim - 1 - axis)))
