"""The parts of a pupil, and the gaps between them."""

import numpy as np

from .._arrays import Array

_MOST_ISLANDS = 128


def nearest_marked(marked: Array) -> tuple[Array, ...]:
    """Return the index that replaces each pixel by the nearest marked one."""
    from scipy import ndimage

    return tuple(
        ndimage.distance_transform_edt(~marked, return_distances=False, return_indices=True)
    )


def bridged(support: Array) -> Array:
    """Fill spiders and segment gaps, so that the parts of a pupil cannot drift 2 pi apart."""
    domain = support.copy()
    for axis, length in enumerate(support.shape):
        lines = np.moveaxis(support, axis, -1)
        index = np.arange(length)
        before = np.maximum.accumulate(np.where(lines, index, -length), -1)
        after = np.minimum.accumulate(np.where(lines, index, 2 * length)[..., ::-1], -1)[..., ::-1]
        domain |= np.moveaxis(after - before <= max(4, length // 10), -1, axis)
    return domain


def islands(amplitude: Array) -> Array | None:
    """Number each pixel by the nearest well-lit part of a pupil; None unless there are several."""
    from scipy import ndimage

    light = np.square(amplitude, dtype=float)
    parts, _ = ndimage.label(light > 0.5 * (light**2).sum() / light.sum())
    sizes = np.bincount(parts.ravel())
    large = sizes >= max(9, sizes[1:].sum() / (4 * _MOST_ISLANDS))
    large[0] = False
    if not 1 < large.sum() <= _MOST_ISLANDS:
        return None
    return np.asarray((np.cumsum(large) - 1)[parts[nearest_marked(large[parts])]], np.uint8)
