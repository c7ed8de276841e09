"""What follows from an object's absorbing little, and mostly where it also delays.

A weak object behind a pupil phase -(d q + s q^2), with q = (2 pi xi)^2, gives the same images as
one without, whose log-amplitude has (d q + s q^2) times its phase added. So only its
regression on the phase can tell a focus d and a spherical aberration s, along with the ratio
in which the object itself absorbs.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._inference.evidence import is_favoured
from .padded_grid import PaddedGrid

_GROUPS = 96  # of rings, for a search
_BROAD = 12  # cycles a frame
# Of the absorption. A true aberration explains most of it, the phase's own errors only a part.
_LEFT_OVER = 0.35
_FAINTEST = 0.03  # of the object's power: less absorption than this is not worth explaining
_DETAIL = 0.999  # of the slope's variance


def more_absorption(
    grid: PaddedGrid, x: Array, ratio: float, trust: Array, unsure: Array, contrast: float
) -> float:
    """Return the multiple of the phase, beyond `ratio`, that the log-amplitude still follows.

    `unsure` is the phase's power that the data leave open; without it, the phase would shrink to
    the absorption. No plane shows less than `contrast`, a variance, at long periods.
    """
    # Fine detail would mislead: a slight defocus makes its phase look like absorption.
    broad = (grid.rings.radius * max(grid.frame.shape) < _BROAD) & (grid.rings.radius > 0)
    power, trust = grid.power(x[0]) * broad, trust * broad
    if not (trust @ power):
        return 0.0
    shared = grid.product(x[0], x[1]) - ratio * unsure
    more = trust @ shared / (trust @ (power + unsure) + 1)
    most = np.sqrt(contrast / 4 / (power.sum() / grid.area / grid.coverage))
    return float(np.clip(ratio + more, -most, most) - ratio)


def aberrations(grid: PaddedGrid, x: Array, modes: Array, resolved: Array) -> Array:
    """Return the multiples of the pupil's `modes`, (count, rings), that leave least absorption.

    `resolved` is how far the data decide each ring. A mode must pay after those before it.
    """
    radius = grid.rings.radius
    groups = (_GROUPS * radius / radius.max()).astype(int)
    counts = np.bincount(groups, grid.modes * (radius > 0) * resolved * grid.unaliased(radius))
    phase, absorption, shared = (
        np.bincount(groups, grid.product(x[a], x[b]) * (radius > 0))
        for a, b in ((0, 0), (1, 1), (0, 1))
    )
    # Beyond the object's own detail, exact images hold nothing but the fit's errors.
    slopes = np.cumsum(phase * np.arange(len(phase)) ** 2)
    counts *= slopes <= _DETAIL * slopes[-1]
    weights, found = counts / (phase + absorption + 1e-300), np.zeros(len(modes))
    if counts.sum() < _GROUPS:
        return found
    modes = np.array([np.bincount(groups, m) for m in modes]) / np.maximum(np.bincount(groups), 1)
    scales = np.sqrt(modes**2 @ counts / counts.sum())

    def absorbed(amounts: Array) -> Array:
        turn = 2 * amounts @ modes[: amounts.shape[-1]]
        twice = phase + absorption + np.cos(turn) * (absorption - phase) + 2 * np.sin(turn) * shared
        return np.asarray(twice @ weights / 2)

    least = whole = float(absorbed(found))
    for count in range(1, len(modes) + 1):
        steps = np.indices((17,) * count).reshape(count, -1).T - 8
        best = np.zeros(count)
        for step in (0.5, 0.1, 0.02):  # radians rms
            trials = best + step * steps / scales[:count]
            best = trials[np.argmin(absorbed(trials))]
        if is_favoured(squares := float(absorbed(best)), least):
            found[:count], least = best, squares
    return found * (least < _LEFT_OVER * whole and whole > _FAINTEST * counts.sum())


def without_aberration(grid: PaddedGrid, x: Array, pupil_phase: Array) -> Array:
    """Return the weak object that gives the same images once the model has this pupil phase too."""
    cosine, sine = grid.spread(np.cos(pupil_phase)), grid.spread(np.sin(pupil_phase))
    return np.array([cosine * x[0] - sine * x[1], cosine * x[1] + sine * x[0], x[2]])
