"""Finding the empty background of a phase image, and making it flat and zero."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic
from .._images.binning import binned
from .solution import StackSolution

_WORKING_SIDE = 160
_KNOTS = 14  # intervals of the background's surface along the frame's longer side
_STIFFNESS = 1e-2  # against the weight of the pixels between two knots
_LEAST_BACKGROUND = 0.03  # of the frame


def levelled(
    solution: StackSolution, background: Array | None
) -> tuple[StackSolution, Array | None]:
    """Make the given background, or else the one that the phase shows, flat and zero.

    Also return that background, or None if there is none.
    """
    phase, warnings = solution.phase, solution.warnings
    lit = None if solution.lit is None else solution.lit.view(bool)
    if background is None:
        background = _find_background(phase, lit)
    elif _covers_objects(phase, background, lit):
        text = (
            "the mask of the background covers the objects, which levelling removes; "
            "it is True where the frame is empty"
        )
        warnings += (Diagnostic("not-levelled", text),)
    if background is not None and lit is not None:
        background = background & lit
    if background is None or not background.any():
        text = (
            "no empty background was found, so the phase is not levelled; give level a mask of it"
        )
        return replace(solution, warnings=(*warnings, Diagnostic("not-levelled", text))), None
    base = surface(phase, background)
    phase = (phase - base).astype(phase.dtype)
    # The background's unevenness was part of the error.
    left = math.sqrt(max(1 - base[background].var() / (solution.error**2 + 1e-30), 0.25))
    errors = {cause: left * error for cause, error in solution.errors.items()}
    phase = phase if lit is None else phase * lit
    return replace(solution, phase=phase, errors=errors, warnings=warnings), background


def _curvature(phase: Array) -> Array:
    """Return the local rms of the second derivatives."""
    from scipy import ndimage

    extended = np.pad(phase - phase.mean(), 8, "reflect", reflect_type="odd")
    squares = sum(
        ndimage.gaussian_filter(extended, 1.5, order, truncate=5)[8:-8, 8:-8] ** 2
        for order in ((2, 0), (1, 1), (1, 1), (0, 2))
    )
    return np.asarray(np.sqrt(ndimage.gaussian_filter(squares, 1.5)))


def _covers_objects(phase: Array, background: Array, lit: Array | None) -> bool:
    """Tell whether the phase bends more on the supposed background than off it."""
    factor = max(min(phase.shape) // _WORKING_SIDE, 1)
    bend, marked = _curvature(binned(phase, factor)), binned(background, factor) > 0.5
    inside = True if lit is None else binned(lit, factor) == 1
    on, off = bend[marked & inside], bend[~marked & inside]
    return bool(on.size and off.size and np.mean(on**2) > 2 * np.mean(off**2))


def _find_background(phase: Array, lit: Array | None) -> Array | None:
    """Return the pixels that are no part of an object, or None if there are too few.

    The background is where the phase hardly bends, unless objects enclose it or lie below it.
    """
    from scipy import ndimage

    factor = max(min(phase.shape) // _WORKING_SIDE, 1)
    small = binned(phase, factor)
    inside = np.ones(small.shape, bool) if lit is None else binned(lit, factor) == 1
    usable = inside if lit is None else ndimage.binary_erosion(inside, iterations=5, border_value=1)
    if not usable.any():
        return None
    bend = _curvature(small)
    quiet, busy = np.quantile(bend[usable], [0.04, 0.99])
    threshold = max(3 * quiet, 0.002 * busy)
    objects = ndimage.binary_dilation((bend > threshold) & usable, iterations=2)
    labels, count = ndimage.label(usable & ~objects)
    if not count:
        return None
    # A smooth top of an object is such a patch too: keep those that are level with the widest.
    areas = np.bincount(labels.ravel())[1:]
    rim = usable & ~ndimage.binary_erosion(usable)
    widest = 1 + np.argmax(areas * (0.1 + np.bincount(labels[rim], minlength=count + 1)[1:]))
    background = labels == widest
    for _ in range(3):
        heights = small - surface(small, background, stiffness=10.0)
        reach = max(3 * heights[background].std(), 0.1 * np.quantile(np.abs(heights[usable]), 0.99))
        means = np.bincount(labels.ravel(), heights.ravel())[1:] / areas
        background = np.append(False, np.abs(means) < reach)[labels] & (np.abs(heights) < 2 * reach)
        if background.sum() < _LEAST_BACKGROUND * inside.sum():
            return None
    rows, columns = (
        np.minimum(np.arange(n) // factor, m - 1)
        for n, m in zip(phase.shape, small.shape, strict=True)
    )
    return np.asarray(background[np.ix_(rows, columns)])


def surface(phase: Array, background: Array, stiffness: float = _STIFFNESS) -> Array:
    """Return the surface that follows the phase on the background, and bends least elsewhere."""
    down, across = (_splines(n, max(round(_KNOTS * n / max(phase.shape)), 1)) for n in phase.shape)
    rows, columns = down.shape[1], across.shape[1]
    pairs = [np.einsum("na,nb->nab", one, one).reshape(len(one), -1) for one in (down, across)]
    normal = (pairs[0].T @ background @ pairs[1]).reshape(rows, rows, columns, columns)
    normal = normal.transpose(0, 2, 1, 3).reshape(rows * columns, -1)
    penalty = np.zeros_like(normal)
    # A little tension keeps a slope at an object's foot from carrying on underneath it.
    for first, second, weight in ((2, 0, 1), (1, 1, 2), (0, 2, 1), (1, 0, 0.1), (0, 1, 0.1)):
        steps = np.kron(np.diff(np.eye(rows), first, 0), np.diff(np.eye(columns), second, 0))
        penalty += weight * steps.T @ steps
    cell = (max(phase.shape) / _KNOTS) ** 2
    # That tension must not act on a tilt of the whole background.
    places = np.indices((rows, columns)).reshape(2, -1).T.astype(float)
    pulls = penalty @ places
    penalty -= pulls @ np.linalg.solve(places.T @ pulls, pulls.T)
    penalty += 1e-9 * np.eye(len(penalty))
    heights = np.linalg.solve(
        normal + stiffness * cell * penalty, (down.T @ (phase * background) @ across).ravel()
    )
    return np.asarray(down @ heights.reshape(rows, columns) @ across.T)


def _splines(length: int, intervals: int) -> Array:
    """Return cubic B-splines along an axis, (length, intervals + 3)."""
    away = np.abs(
        (np.arange(length)[:, None] + 0.5) * intervals / length - np.arange(-1, intervals + 2)
    )
    return np.asarray((np.maximum(2 - away, 0) ** 3 - 4 * np.maximum(1 - away, 0) ** 3) / 6)


def has_pits(phase: Array, lit: Array | None) -> bool:
    """Tell whether the objects lie clearly below a background that fills much of the frame."""
    step = max(min(phase.shape) // 64, 1)
    values = phase[::step, ::step] if lit is None else phase[::step, ::step][lit[::step, ::step]]
    if values.size < 64:
        return False
    low, middle, upper, high = np.quantile(values, [0.003, 0.5, 0.9, 0.997])
    return bool(
        middle - low > 4 * (high - middle)
        and middle - low > 8 * (upper - middle)
        and middle - low > 0.05
    )
