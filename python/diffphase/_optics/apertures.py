"""Telescope apertures drawn on a grid."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import finite, positive, whole
from .._grid import Grid, checked_grid
from .._units import bare

_Outline = Callable[[NDArray[np.float64], NDArray[np.float64]], NDArray[np.bool_]]
_SUBSAMPLES = 8
_MOST_SPIDERS = 64


def circular_aperture(
    grid: Grid,
    diameter: float = 1.0,
    *,
    obstruction: float = 0.0,
    spiders: int = 0,
    spider_width: float = 0.0,
    spider_angle: float = 0.0,
    soft: bool = False,
) -> NDArray[Any]:
    """Return a round aperture in the middle of a two-axis grid, as a boolean array.

    `diameter`, `obstruction` (the central shadow's diameter) and `spider_width` are in the grid's
    length unit. The `spiders` are evenly spaced; the first points `spider_angle` radians from +x
    towards +y. With `soft`, the result is each pixel's open fraction, from 0 to 1.
    """
    diameter = _checked_diameter(grid, diameter)
    obstruction = _checked_length("obstruction", obstruction, diameter)
    unshaded = _between_spiders(spiders, spider_width, spider_angle, diameter)

    def outline(y: NDArray[np.float64], x: NDArray[np.float64]) -> NDArray[np.bool_]:
        across = 2 * np.hypot(y, x)
        return (across <= diameter) & (across >= obstruction) & unshaded(y, x)

    return _draw(grid, outline, soft)


def segmented_aperture(
    grid: Grid,
    diameter: float = 1.0,
    *,
    rings: int = 2,
    gap: float = 0.0,
    central_segment: bool = True,
    spiders: int = 0,
    spider_width: float = 0.0,
    spider_angle: float = 0.0,
    soft: bool = False,
) -> NDArray[Any]:
    """Return `rings` rings of hexagonal segments around a central one, as a boolean array.

    `diameter` runs along y, from flat to flat over the 2 * rings + 1 middle segments and the gaps
    between them. Lengths are in the grid's unit. Spiders and `soft` are as in `circular_aperture`.
    """
    diameter = _checked_diameter(grid, diameter)
    _check_count("rings", rings, max(grid.shape))
    gap = _checked_length("gap", gap, diameter / max(2 * rings, 1))
    unshaded = _between_spiders(spiders, spider_width, spider_angle, diameter)
    pitch = (diameter + gap) / (2 * rings + 1)
    sine = math.sqrt(3) / 2

    def outline(y: NDArray[np.float64], x: NDArray[np.float64]) -> NDArray[np.bool_]:
        inside = np.zeros(np.broadcast_shapes(y.shape, x.shape), bool)
        # A point can belong only to the nearest segment of the column on either side of it.
        for side in (0, 1):
            column = np.floor(x / (sine * pitch)) + side
            row = np.round(y / pitch - column / 2)
            dy, dx = abs(y - (row + column / 2) * pitch), abs(x - column * sine * pitch)
            ring = (abs(row) + abs(column) + abs(row + column)) / 2
            # The margin keeps rounding from opening a seam where there is no gap.
            on_glass = np.maximum(dy, dy / 2 + sine * dx) <= (pitch - gap) / 2 * (1 + 1e-12)
            inside |= on_glass & (ring <= rings) & (ring >= (0 if central_segment else 1))
        return inside & unshaded(y, x)

    return _draw(grid, outline, soft)


def _between_spiders(count: int, width: float, angle: float, diameter: float) -> _Outline:
    _check_count("spiders", count, _MOST_SPIDERS)
    width = _checked_length("spider_width", width, diameter)
    if (count > 0) != (width > 0):
        raise ValueError("give both spiders (how many) and spider_width, or neither")
    angle = finite(angle, "spider_angle")

    def outline(y: NDArray[np.float64], x: NDArray[np.float64]) -> NDArray[np.bool_]:
        clear = np.ones(np.broadcast_shapes(y.shape, x.shape), bool)
        for direction in angle + np.linspace(0, 2 * np.pi, count, endpoint=False):
            sine, cosine = math.sin(direction), math.cos(direction)
            clear &= (x * cosine + y * sine < 0) | (abs(y * cosine - x * sine) > width / 2)
        return clear

    return outline


def _draw(grid: Grid, outline: _Outline, soft: bool) -> NDArray[Any]:
    y, x = grid.coordinates()
    aperture: NDArray[Any]
    if soft:
        steps = (np.arange(_SUBSAMPLES) + 0.5) / _SUBSAMPLES - 0.5
        aperture = np.zeros(grid.shape)
        for dy, dx in itertools.product(steps * grid.spacing[0], steps * grid.spacing[1]):
            aperture += outline(y + dy, x + dx)
        aperture /= _SUBSAMPLES**2
    else:
        aperture = outline(y, x)
    if not aperture.any():
        raise ValueError("no pixel of the aperture is open: make its shadows or gaps smaller")
    return aperture


def _checked_diameter(grid: Grid, diameter: float) -> float:
    if checked_grid(grid).ndim != 2:
        raise ValueError(f"an aperture needs a grid with two axes, not {grid.ndim}")
    diameter = positive(diameter, "diameter")
    width = min(size * step for size, step in zip(grid.shape, grid.spacing, strict=True))
    if not 2 * max(grid.spacing) <= diameter <= width * (1 + 1e-9):
        raise ValueError(
            f"diameter={diameter:g} must be between two pixels ({2 * max(grid.spacing):g}) and the "
            f"grid's width ({width:g}); it is in the unit of the grid's spacing"
        )
    return diameter


def _checked_length(name: str, value: float, limit: float) -> float:
    # A quantity becomes metres, as the grid's spacing does.
    if (value := positive(bare(value, "diameter"), name, or_zero=True)) >= limit:
        raise ValueError(f"{name} must be under {limit:g}, in the grid's length unit, not {value}")
    return value


def _check_count(name: str, value: int, limit: int) -> None:
    if whole(value, name, least=0) > limit:
        raise ValueError(f"{name} must be at most {limit}, not {value}")
