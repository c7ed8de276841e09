"""The incoherent parts of a sensor's light: modulation points and wavelengths."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array
from .._checks import positive, whole

MAX_POINTS = 4096


class Weighted(NamedTuple):
    """Values along the first axis, with weights that sum to 1."""

    values: Array
    weights: Array


def _weighted(values: Array, weights: ArrayLike | None, name: str) -> Weighted:
    shares = (
        np.ones(len(values)) if weights is None else finite_array(weights, name, (len(values),))
    )
    if (shares < 0).any() or not shares.any():
        raise ValueError(f"{name} must be zero or positive, and not all zero")
    return Weighted(values, shares / shares.sum())


def modulation_path(
    modulation: float | Array, points: int | None, weights: ArrayLike | None, diameter: float
) -> Weighted:
    """Return the focal spot's (y, x) positions, in units of xi."""
    if isinstance(modulation, np.ndarray):
        if modulation.ndim != 2 or modulation.shape[1] != 2 or not len(modulation):
            raise ValueError(
                "modulation must be a radius, or a path of shape (points, 2) as (y, x)"
            )
        if points not in (None, len(modulation)):
            raise ValueError("modulation_points applies to a circle; a path brings its own points")
        path = modulation
    elif modulation == 0:
        path = np.zeros((1, 2))
    else:
        if points is None:
            # One point for each lambda/D of the circle, and the same number on every face.
            points = max(8, 4 * math.ceil(math.pi * modulation * diameter / 2))
        if whole(points, "modulation_points") > MAX_POINTS:
            raise ValueError(
                f"{points} modulation points are more than {MAX_POINTS}; the radius is in units "
                "of xi, which is lambda/D when spacing = 1 / pupil diameter in pixels"
            )
        angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
        path = modulation * np.column_stack([np.sin(angles), np.cos(angles)])
    return _weighted(path, weights, "modulation_weights")


def spectral_ratios(
    wavelengths: Array | None, weights: ArrayLike | None, wavelength: float | None
) -> Weighted:
    """Return the reference wavelength over each wavelength: what scales phases and frequencies."""
    if wavelengths is None:
        return _weighted(np.ones(1), weights, "wavelength_weights")
    if wavelengths.ndim != 1 or not wavelengths.size or (wavelengths <= 0).any():
        raise ValueError("wavelengths must be a list of positive lengths in metres")
    shares = _weighted(wavelengths, weights, "wavelength_weights").weights
    reference = shares @ wavelengths if wavelength is None else positive(wavelength, "wavelength")
    return Weighted(reference / wavelengths, shares)
