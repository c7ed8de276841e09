"""The part of a phase that objects outside the frame decide.

It has no Laplacian inside the frame, so defocus hardly shows it, and a fit leaves much of it to
chance. Empty ground does show it: that should be level, with the objects all on one side of it.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._images.binning import binned

_WORKING_SIDE = 64
_WAVES = 14  # half periods along an edge
_REWEIGHTINGS = 10
_CORRELATED = 100  # working pixels that the ground's own unevenness spans
_THINNEST = 0.015  # of the phase's rms: the least height of an object
# The slope of the flattest 30% of the frame, over the mean slope. It is 0.67 in a random landscape.
_LEVEL = 0.33
_LEFT, _UNKNOWN = 0.3, 0.5  # the error, over the surface's rms: with a ground, and without


def _factors(shape: tuple[int, ...], y: Array, x: Array, aspect: float) -> tuple[Array, Array]:
    """Return harmonic functions as products of a column and a row, at these pixel coordinates.

    The first three span the planes.
    """
    height, width = shape[0] * aspect, shape[1]
    y, x, side = (y + 0.5) * aspect, x + 0.5, max(height, width)
    u, v = y / side, x / side
    down, across = [1 + 0 * u, u, 1 + 0 * u, u], [1 + 0 * v, 1 + 0 * v, v, v]
    for along, depth, length, reach, waves, decays in (
        (x, y, width, height, across, down),
        (y, x, height, width, down, across),
    ):
        for order in range(1, _WAVES + 1):
            rate = np.pi * order / length
            waves += [np.cos(rate * along) / order] * 2
            decays += [np.exp(-rate * depth), np.exp(-rate * (reach - depth))]
    return np.array(down), np.array(across)


def _reduced(phase: Array, aspect: float) -> tuple[Array, Array]:
    """Return the phase on a small grid, and the harmonic functions there, one in each row."""
    factor = max(min(phase.shape) // _WORKING_SIDE, 1)
    small = binned(phase - phase.mean(), factor).astype(float)
    y, x = ((np.arange(n) + 0.5) * factor - 0.5 for n in small.shape)
    down, across = _factors(phase.shape, y, x, aspect)
    return small, (down[:, :, None] * across[:, None]).reshape(len(down), -1)


def inner_rms(phase: Array, aspect: float) -> float:
    """Return the rms of what neither the rim nor a change of the planes' flux can account for."""
    small, basis = _reduced(phase, aspect)
    y, x = np.indices(small.shape) / max(small.shape)
    basis = np.vstack([basis, ((aspect * y) ** 2 + x**2).ravel()])
    return float(np.std(small.ravel() - np.linalg.lstsq(basis.T, small.ravel())[0] @ basis))


def with_rim_settled(phase: Array, aspect: float, *, keep_tilt: bool) -> tuple[Array, float]:
    """Return the phase with its ground levelled by that part, and the rms that stays in doubt.

    A phase without a ground stays as it is. `aspect` is a pixel's height over its width.
    """
    small, basis = _reduced(phase, aspect)
    if not (size := float(small.std())):
        return phase, 0.0
    values, weights, height = small.ravel(), np.ones(small.size), size
    for _ in range(_REWEIGHTINGS):
        weighted = basis * weights
        ridge = _CORRELATED * (height / size) ** 2 * np.eye(len(basis))
        amounts = np.linalg.solve(weighted @ basis.T + ridge, weighted @ values)
        left = values - amounts @ basis
        beneath = left * np.mean((left - left.mean()) ** 3) <= 0
        height = 1.5 * np.sqrt(np.sum(beneath * left**2) / max(beneath.sum(), 1)) + _THINNEST * size
        weights = np.maximum(1 / (1 + (left / height) ** 2) ** 2, beneath)
    slopes = np.hypot(*np.gradient(left.reshape(small.shape)))
    if groundless := np.quantile(slopes, 0.3) > _LEVEL * slopes.mean():
        amounts = np.linalg.solve(basis @ basis.T + np.eye(len(basis)), basis @ values)
    if keep_tilt:
        amounts[:3] -= np.linalg.lstsq(basis[:3].T, amounts @ basis)[0]
    spread = float(np.std(amounts @ basis))
    if groundless:
        return phase, _UNKNOWN * spread
    rows, columns = phase.shape
    down, across = _factors(phase.shape, np.arange(rows), np.arange(columns), aspect)
    return phase - (down.T * amounts) @ across, _LEFT * spread
