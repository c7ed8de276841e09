"""The routes through the phase's gradient, which ramps and cylinders measure.

A ramp Psi = 2 pi i xi_k gives dI/dt = -2 I dp/dx_k, and a cylinder (2 pi xi_k)^2 gives
2 d/dx_k (I dp/dx_k). The source is Hubmer, Weissinger, Ramlau and Scherzer (docs/equations.md).
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic
from .._inference.evidence import is_favoured
from .integration import (
    bend,
    integrate_periodic,
    integrate_steps,
    inverse,
    open_faces,
    slope_symbols,
    steps_of,
)
from .problem import Problem, RateSolution, share


def solve_slopes(problem: Problem, method: str) -> RateSolution:
    """Recover the slope along each axis, and integrate by "least_squares" or "cure"."""
    grid, lit = problem.grid, problem.lit
    slopes, cylinders = _slopes(problem)
    periodic = None
    if lit.all() and method != "cure":
        periodic = integrate_periodic(slopes, problem)
        if cylinders or grid.ndim > 2 or periodic.residual < 1e-6:
            return periodic
    steps = [steps_of(slopes[axis], lit, axis, grid) for axis in range(grid.ndim)]
    diagnostics = []
    for axis, divergence in cylinders.items() if not lit.all() else ():
        steps[axis] = _bounded_steps(divergence, problem, axis)
        if share(divergence.sum(axis), np.sqrt((divergence**2).sum(axis))) > 1.5:
            diagnostics.append(
                Diagnostic(
                    "light-outside",
                    "a cylinder's rate does not sum to zero along its lines, so light is missing "
                    "at the aperture's edge and the slopes there are wrong; widen the aperture",
                )
            )
    bounded = integrate_steps(steps, problem.intensity, grid, method, problem.threads)
    # Ramps also measure a phase that is not periodic, such as a tilt. A step is the mean of two
    # slopes, which halves its noise.
    if periodic is not None and not is_favoured(2 * bounded.residual**2, periodic.residual**2):
        return periodic
    return bounded.with_diagnostics(*diagnostics)


def _slopes(problem: Problem) -> tuple[Array, dict[int, Array]]:
    """Return the gradient, and d/dx (I dp/dx) for each axis that has a cylinder."""
    intensity = np.where(problem.lit, problem.intensity, np.inf)
    directions, measured, cylinders = [], [], {}
    for symbol, rate in zip(problem.symbols, problem.rates, strict=True):
        # A ramp adds nothing here, but for ringing at the Nyquist frequency behind a sharp edge.
        signal = rate - problem.flat_rate(symbol.values.real + symbol.values.flat[0])
        direction = symbol.direction()
        assert direction is not None
        size = float(np.linalg.norm(direction / symbol.scale)) * symbol.scale
        directions.append(direction / size)
        if symbol.is_ramp:
            measured.append(-signal / (2 * size * intensity))
            continue
        axis = int(np.abs(direction).argmax())
        cylinders[axis] = signal / direction[axis]
        flux = problem.multiply(inverse(slope_symbols(problem.grid)[axis]), signal / size)
        measured.append(_closed_slope(flux, intensity, axis))
    return np.tensordot(np.linalg.pinv(directions), measured, 1), cylinders


def _closed_slope(flux: Array, intensity: Array, axis: int) -> Array:
    """Return (flux + constant) / intensity, with each line's constant closing the phase."""
    slope, resistance = flux / intensity, 1 / intensity
    total = resistance.sum(axis, keepdims=True)
    return np.asarray(slope - resistance * slope.sum(axis, keepdims=True) * inverse(total))


def _bounded_steps(divergence: Array, problem: Problem, axis: int) -> Array:
    """Sum the rate along each line into the flux through each face; none passes a dark pixel."""
    spacing = problem.grid.spacing[axis]
    lit, intensity, rate = (
        np.moveaxis(a, axis, -1) for a in (problem.lit, problem.intensity, divergence)
    )
    index, length = np.arange(lit.shape[-1]), lit.shape[-1]
    before = np.maximum.accumulate(np.where(lit, -1, index), -1)
    after = np.minimum.accumulate(np.where(lit, length, index)[..., ::-1], -1)[..., ::-1]
    flux = spacing * np.cumsum(rate, -1)
    first, last = (np.take_along_axis(flux, end.clip(0, length - 1), -1) for end in (before, after))
    # What noise leaves over at the end of a run is spread along it.
    part = (index - before) / np.maximum(after - before - 1, 1)
    part = np.where(before < 0, 1, np.where(after == length, 0, part))
    flux -= first + part * (last - first)

    faces = open_faces(lit, -1)
    middle = np.sqrt(intensity * np.roll(intensity, -1, -1))
    logs = np.log(np.where(middle > 0, middle, 1))
    middle = np.where(middle > 0, middle * np.exp(-bend(logs, faces, -1).clip(-2, 2) / 8), np.inf)
    flux += bend(flux, faces, -1) / 24
    slope = np.where(lit.all(-1, keepdims=True), _closed_slope(flux, middle, -1), flux / middle)
    return np.moveaxis(spacing * (slope + bend(slope, faces, -1) / 24), -1, axis)
