"""The incoherent parts of a sensor's light: where its focal spot dwells, and its wavelengths."""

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


def spot_positions(
    modulation: float | Array,
    points: int | None,
    weights: ArrayLike | None,
    source: float | Array,
    diameter: float,
) -> Weighted:
    """Return the (y, x) tilts, in units of xi, over which modulation and source spread the light.

    `diameter` is the pupil's, so that 1 / diameter is lambda/D.
    """
    if isinstance(source, np.ndarray):
        if source.ndim != 2 or source.shape[1] not in (2, 3) or not len(source):
            raise ValueError(
                "source must be a disc's diameter, or rows of (y, x) or (y, x, brightness)"
            )
        shares = source[:, 2] if source.shape[1] == 3 else None
        spread = _weighted(source[:, :2], shares, "the source's brightness")
    elif source == 0:
        return _modulation_path(modulation, points, weights, diameter)
    elif isinstance(modulation, np.ndarray) or points is not None or weights is not None:
        spread = rings(0, source, ring_counts(0, source * diameter))
    else:
        return rings(modulation, source, ring_counts(modulation * diameter, source * diameter))
    path = _modulation_path(modulation, points, weights, diameter)
    _require_few(len(path.values) * len(spread.values))
    places = path.values[:, None] + spread.values
    return Weighted(places.reshape(-1, 2), np.outer(path.weights, spread.weights).ravel())


def ring_counts(radius: float, disc: float) -> list[int]:
    """Return how many points each ring needs for a modulated disc, both in lambda/D."""
    _require_few(math.ceil(math.pi * (radius + disc / 2) * min(disc, radius + disc / 2)))
    count = math.ceil(0.75 * min(disc, radius + disc / 2) + 1) if disc else 1
    return [circle_points(ring) for ring in _radial_rule(radius, disc, count).values]


def rings(radius: float, disc: float, counts: list[int]) -> Weighted:
    """Return concentric rings of points that stand for a disc on a modulation circle."""
    places: list[Array] = []
    weights = []
    for ring, share, count in zip(*_radial_rule(radius, disc, len(counts)), counts, strict=True):
        places.append(ring * _circle(count, len(places) % 2 / 2))
        weights.append(np.full(count, share / count))
    return Weighted(np.concatenate(places), np.concatenate(weights))


def circle_points(radius: float) -> int:
    """Return one point for each lambda/D of a circle, and the same number on every face."""
    return max(8, 4 * math.ceil(math.pi * radius / 2))


def _circle(points: int, turn: float = 0) -> Array:
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False) + 2 * np.pi * turn / points
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _radial_rule(radius: float, disc: float, count: int) -> Weighted:
    """Return Gauss's quadrature in the squared radius, found by Lanczos' iteration."""
    nodes, shares = np.polynomial.legendre.leggauss(count + 1)
    offsets = disc / 2 * np.sqrt((nodes[:, None] + 1) / 2)
    angles = np.pi * (np.arange(count + 1) + 0.5) / (count + 1)
    squares = np.ravel(np.abs(radius + offsets * np.exp(1j * angles)) ** 2)
    basis = [np.sqrt(np.repeat(shares / 2, count + 1) / (count + 1))]
    for _ in range(count - 1):
        vector = squares * basis[-1]
        for known in basis + basis:  # twice, against rounding
            vector = vector - (vector @ known) * known
        basis.append(vector / np.linalg.norm(vector))
    values, vectors = np.linalg.eigh(np.array(basis) * squares @ np.transpose(basis))
    return Weighted(np.sqrt(values.clip(0)), vectors[0] ** 2)


def _require_few(points: int) -> None:
    if points > MAX_POINTS:
        raise ValueError(
            f"{points} modulation points are more than {MAX_POINTS}; the radius and the source "
            "are in units of xi, which is lambda/D when spacing = 1 / pupil diameter in pixels"
        )


def _modulation_path(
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
        count = circle_points(modulation * diameter) if points is None else points
        _require_few(whole(count, "modulation_points"))
        path = modulation * _circle(count)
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
    if not 0.01 < reference / wavelengths.max() <= reference / wavelengths.min() < 100:
        raise ValueError("wavelength and wavelengths differ a hundredfold; give all in metres")
    return Weighted(reference / wavelengths, shares)
