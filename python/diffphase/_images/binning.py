"""Means over squares of pixels."""

import numpy as np

from .._arrays import Array


def binned(images: Array, factor: int) -> Array:
    """Return the means over the last two axes. Rows and columns that are left over are dropped."""
    if factor == 1:
        return images
    rows, columns = (n // factor for n in images.shape[-2:])
    whole = images[..., : rows * factor, : columns * factor]
    strips = whole.reshape(*images.shape[:-2], rows, factor, -1)
    down = strips.sum(axis=-2, dtype=np.result_type(images, np.float32))
    return np.asarray(sum(down[..., i::factor] for i in range(factor)) / factor**2)
