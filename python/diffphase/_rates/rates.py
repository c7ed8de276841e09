"""The rates of a known field, and the intensity's rate from measured frames."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array
from .._checks import finite, whole
from .._grid import Grid
from .._multiplier import Multiplier
from .modulation import Modulations, as_modulations, checked_field

_HIGHEST_DEGREE = 4


def intensity_rate(field: ArrayLike, shape: Modulations, grid: Grid, *, t: float = 0.0) -> Array:
    """Return dI/dt of the complex `field` behind the mask exp(i t Psi), or any `Modulation`.

    Leading axes of `field` are a batch. A list of shapes adds a first axis, one entry a shape.
    """
    return _rates(field, shape, grid, t, lambda w, change: 2 * (np.conj(w) * change).real)


def phase_rate(field: ArrayLike, shape: Modulations, grid: Grid, *, t: float = 0.0) -> Array:
    """Return the phase's rate in radians per unit of t, as `intensity_rate`; 0 where it is dark."""

    def turning(w: Array, change: Array) -> Array:
        return np.asarray(np.divide(change, w, out=np.zeros_like(w), where=w != 0).imag.copy())

    return _rates(field, shape, grid, t, turning)


def _rates(
    field: ArrayLike,
    shape: Modulations,
    grid: Grid,
    t: float,
    rate: Callable[[Array, Array], Array],
) -> Array:
    modulations, listed = as_modulations(shape, grid)
    values = checked_field(field, grid)
    rates = []
    for modulation in modulations:
        w = modulation.propagate(values, grid, t)
        rates.append(rate(w, Multiplier(grid, 1j * modulation.derivative(grid, t))(w)))
    return np.stack(rates) if listed else rates[0]


class RateEstimate(NamedTuple):
    """The first two arguments of `retrieve`."""

    intensity: Array
    rate: Array
    """dI/dt."""


def estimate_rate(
    frames: ArrayLike, t: ArrayLike, *, at: float = 0.0, degree: int | None = None
) -> RateEstimate:
    """Return the intensity and its rate at t = `at`, from one frame for each `t` (the first axis).

    A polynomial in t is fitted to each pixel: two frames give the difference quotient. Its
    `degree` is by default the highest that the frames allow, up to 4; a lower one averages noise.
    """
    stack, offsets = finite_array(frames, "frames"), finite_array(t, "t") - finite(at, "at")
    if offsets.ndim != 1 or stack.shape[:1] != offsets.shape:
        raise ValueError(
            f"frames has shape {stack.shape} and t has shape {offsets.shape}; "
            "give one t for each frame along the first axis"
        )
    highest = np.unique(offsets).size - 1
    if highest < 1:
        raise ValueError("a rate needs frames at two or more different t")
    degree = min(highest, _HIGHEST_DEGREE) if degree is None else whole(degree, "degree")
    if degree > highest:
        raise ValueError(f"degree {degree} needs frames at {degree + 1} different t; lower it")
    span = np.abs(offsets).max()
    weights = np.linalg.pinv(np.vander(offsets / span, degree + 1, increasing=True))
    value, slope = np.tensordot(weights[:2], stack, 1)
    there = np.abs(offsets) <= 1e-12 * span
    return RateEstimate(stack[there].mean(0) if there.any() else np.maximum(value, 0), slope / span)
