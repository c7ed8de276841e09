"""From gradients to a phase: least squares, and the cumulative reconstructor.

The first minimises the sum of I |grad p - slopes|^2 (Southwell, JOSA 70, 998, 1980). The second
sums along lines, tile by tile (Rosensteiner, JOSA A 28, 2132, 2011, and 29, 2328, 2012).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arrays import Array, finite_array, native, numeric
from .._checks import one_of, thread_count, whole
from .._diagnostics import Diagnostic, announce
from .._grid import Grid, checked_grid
from .._result import Result
from .problem import Problem, RateSolution, share

TILE = 8
STOP = (500, 1e-10)  # the diffusion solver's iterations and tolerance
STALLED = Diagnostic(
    "not-converged", "the integration did not converge; leave out the faintest pixels"
)


def integrate_gradients(
    gradients: ArrayLike,
    grid: Grid,
    *,
    aperture: ArrayLike | None = None,
    method: str = "least_squares",
    tile: int = TILE,
    threads: int | None = None,
) -> Result:
    """Return the phase whose slopes at the pixels' centres are `gradients`, as (d/dy, d/dx).

    Slopes are in radians per unit of the grid, and need not be periodic. `method` is
    "least_squares", or "cure" for the cumulative reconstructor on tiles of `tile` pixels a side.
    """
    if checked_grid(grid).ndim > 2:
        raise ValueError("gradients are integrated on one or two axes; use `retrieve` for more")
    one_of(method, ("least_squares", "cure"), "method")
    lit = lit_pixels(aperture, grid)
    slopes = numeric(gradients, "gradients")
    slopes = slopes[np.newaxis] if slopes.ndim == grid.ndim == 1 else slopes
    if slopes.shape != (grid.ndim, *grid.shape):
        raise ValueError(
            f"gradients has shape {slopes.shape}, but {(grid.ndim, *grid.shape)} is needed: "
            "one slope for each axis, as (d/dy, d/dx)"
        )
    slopes = finite_array(np.where(lit, slopes, 0), "gradients")
    steps = [steps_of(slopes[k], lit, k, grid) for k in range(grid.ndim)]
    found = integrate_steps(
        steps, lit * 1.0, grid, method, thread_count(threads), whole(tile, "tile")
    )
    return Result(
        phase=found.phase,
        converged=found.converged,
        iterations=found.iterations,
        residual=found.residual,
        method=method,
        warnings=announce([*found.diagnostics, *piston_diagnostics(lit)]),
        mask=None if lit.all() else lit,
    )


def lit_pixels(aperture: ArrayLike | None, grid: Grid) -> Array:
    """Return True inside the aperture."""
    if aperture is None:
        return np.ones(grid.shape, bool)
    lit = finite_array(aperture, "aperture", grid.shape) > 0
    if not lit.any():
        raise ValueError("the aperture is empty; it must be positive where there is light")
    return lit


def piston_diagnostics(lit: Array) -> list[Diagnostic]:
    """Say so if the lit area is in parts, whose pistons no local equation ties together."""
    if lit.all():
        return []
    from scipy import ndimage

    parts = ndimage.label(lit)[1]
    message = f"the lit area has {parts} separate parts, whose relative pistons are not measured"
    return [Diagnostic("separate-parts", message)] if parts > 1 else []


def open_faces(lit: Array, axis: int) -> Array:
    """Return True at each lit pixel whose next neighbour along `axis` is lit too."""
    faces = lit & np.roll(lit, -1, axis)
    np.moveaxis(faces, axis, 0)[-1] = False
    return np.asarray(faces)


def bend(values: Array, faces: Array, axis: int) -> Array:
    """Return the second difference of values on faces, where both neighbouring faces are open."""
    inner = faces & np.roll(faces, 1, axis) & np.roll(faces, -1, axis)
    return np.asarray(inner * (np.roll(values, 1, axis) - 2 * values + np.roll(values, -1, axis)))


def steps_of(slope: Array, lit: Array, axis: int, grid: Grid) -> Array:
    """Return the change from each pixel to the next along `axis`, to fourth order inside."""
    mean = (slope + np.roll(slope, -1, axis)) / 2
    return np.asarray(grid.spacing[axis] * (mean - bend(mean, open_faces(lit, axis), axis) / 12))


def as_image(values: Array) -> Array:
    """Return float64 values with two axes, as the core's lattices need."""
    return native(np.atleast_2d(values), np.dtype(float))


def integrate_steps(
    steps: Sequence[Array], weights: Array, grid: Grid, method: str, threads: int, tile: int = TILE
) -> RateSolution:
    """Integrate the changes between neighbours, on the pixels of positive weight."""
    lit = weights > 0
    faces = np.array([open_faces(lit, axis) for axis in range(grid.ndim)])
    known = np.where(faces, steps, 0)
    down, across = as_image(known[0] * (grid.ndim - 1)), as_image(known[-1])
    phase = np.empty_like(across)
    iterations, converged = 0, True
    if method == "cure":
        inside = native(np.atleast_2d(lit), np.dtype(np.uint8))
        _core.integrate_cumulatively(down, across, inside, min(tile, max(grid.shape)), phase)
    else:
        axis_weights = [(min(grid.spacing) / grid.spacing[axis]) ** 2 for axis in (0, -1)]
        iterations, _, converged = _core.fit_steps(
            down, across, as_image(weights), axis_weights, phase, *STOP, threads
        )
    phase = phase.reshape(grid.shape)
    fitted = np.where(faces, [np.roll(phase, -1, axis) - phase for axis in range(grid.ndim)], 0)
    residual = share(np.sqrt(weights) * (fitted - known), np.sqrt(weights) * known)
    diagnostics = [] if converged else [STALLED]
    return RateSolution(phase, method, residual, iterations, converged, diagnostics)


def inverse(symbol: Array, power: Array | None = None) -> Array:
    """Return conj(symbol) / power, by default 1 / symbol, and 0 where that has no value."""
    power = np.abs(symbol) ** 2 if power is None else power
    return np.asarray(np.conj(symbol) / np.where(power > 0, power, np.inf))


def slope_symbols(grid: Grid) -> list[Array]:
    """Return the symbol of d/dx for each axis. No real slope has a Nyquist frequency."""
    pairs = zip(grid.frequencies(), Grid(grid.shape).frequencies(), strict=True)
    return [
        np.broadcast_to(2j * np.pi * xi * (turns > -0.49999999), grid.shape) for xi, turns in pairs
    ]


def integrate_periodic(slopes: Array, problem: Problem) -> RateSolution:
    """Return the periodic phase of least squares."""
    symbols = slope_symbols(problem.grid)
    power = np.sum(np.abs(symbols) ** 2, 0)
    parts = zip(symbols, slopes, strict=True)
    phase = np.sum([problem.multiply(inverse(d, power), slope) for d, slope in parts], 0)
    fitted = np.array([problem.multiply(d, phase) for d in symbols])
    return RateSolution(phase, "least_squares", share(fitted - slopes, slopes))
