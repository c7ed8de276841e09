"""Where one image lies in another."""

import numpy as np

from .._arrays import Array


def correlation(
    images: Array, templates: Array, shape: tuple[int, ...], whitening: float = 0.0
) -> Array:
    """Return the overlap at each shift, on a periodic grid of `shape` and summed over any batch.

    The cross spectrum is divided by this power of its size; 1 gives the phase correlation.
    """
    from scipy import fft

    first, second = (fft.rfft2(one.astype(np.float32), shape) for one in (images, templates))
    cross = (first * second.conj()).reshape(-1, *first.shape[-2:]).sum(axis=0)
    if whitening:
        cross /= (np.abs(cross) + 1e-20) ** whitening
    return np.asarray(fft.irfft2(cross, shape))
