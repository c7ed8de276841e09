"""A camera's blur and shift as one line of taps along each axis."""

import math
from collections.abc import Sequence

import numpy as np

from .._arrays import Array

_LOBES = 4  # of the windowed sinc that shifts by part of a pixel


def spill_of(blur: float) -> float:
    """Return a neighbour's light over the pixel's own. Unlike the blur, a fit can find it at 0."""
    return math.exp(-0.5 / blur**2) if blur > 0.05 else 0.0


def blur_of(spill: float) -> float:
    """Return the Gaussian's standard deviation in pixels."""
    return math.sqrt(-0.5 / math.log(spill)) if spill > 1e-3 else 0.0


def blur_taps(spill: float, radius: int) -> Array:
    """Return a sampled Gaussian that sums to 1."""
    taps = spill ** (np.arange(-radius, radius + 1) ** 2)
    return np.asarray(taps / taps.sum())


def shift_taps(shift: Sequence[float], radius: int) -> Array:
    """Return a windowed sinc for each of (dy, dx), that sums to 1."""
    distance = np.arange(-radius, radius + 1) - np.array(shift)[:, None]
    taps = np.sinc(distance) * np.sinc(distance / _LOBES) * (np.abs(distance) < _LOBES)
    return np.asarray(taps / taps.sum(axis=1, keepdims=True))


def tap_radii(blur: float, shift: Sequence[float]) -> tuple[int, int]:
    """Return how many pixels a blur reaches, and how many a shift."""
    return math.ceil(4 * blur), math.ceil(max(map(abs, shift))) + _LOBES


def camera_taps(blur: float, shift: Sequence[float]) -> Array | None:
    """Return (2, count) taps for a blur and a (dy, dx) shift in pixels; None if both are zero."""
    if not blur and not any(shift):
        return None
    wide, far = tap_radii(blur, shift)
    spread = blur_taps(spill_of(blur), wide)
    return np.array([np.convolve(line, spread) for line in shift_taps(shift, far * any(shift))])
