"""The noise and the typical frequency of rates, read from their spectra."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._grid import Grid

_FINEST_SHARE = 0.2
_SIGNIFICANT = 12  # White noise exceeds this multiple of its mean power once in 160,000 modes.


class Content(NamedTuple):
    """`noise` is an upper bound, as a share of the norm: fine detail counts as noise."""

    noise: float
    cycles: float
    """The rms frequency of what stands above the noise, in cycles across the longest axis."""


def content(images: Array, grid: Grid) -> Content:
    """Describe `images`, which have one axis before the grid's."""
    power = np.abs(np.fft.fftn(images, axes=range(1, images.ndim))) ** 2
    finest_period = 2 * min(grid.spacing)
    squares = np.asarray(sum((xi * finest_period) ** 2 for xi in grid.frequencies()))
    radii = np.asarray(sum(turns**2 for turns in Grid(grid.shape).frequencies()))
    finest = radii >= np.quantile(radii, 1 - _FINEST_SHARE)
    floors = np.median(power[:, finest], axis=1) / np.log(2)
    total = power.sum()
    noise = float(np.sqrt(min(floors.sum() * grid.size / total, 1))) if total > 0 else 0.0
    clear = np.sum([p * (p > _SIGNIFICANT * f) for p, f in zip(power, floors, strict=True)], 0)
    nyquists = np.sqrt(np.average(squares, weights=clear)) if clear.any() else 0.25
    return Content(noise, max(1.0, float(nyquists) * max(grid.shape) / 2))
