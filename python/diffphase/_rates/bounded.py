"""The generalised transport of intensity equation with given boundary values."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arrays import Array, finite_array, numeric
from .integration import STALLED, STOP, as_image
from .problem import Problem, RateSolution


def solve_bounded(problem: Problem, boundary_values: ArrayLike) -> RateSolution:
    """Solve div(C I grad p) = dI/dt for a diagonal, definite C, on one or two axes."""
    forms = [symbol.quadratic for symbol in problem.symbols]
    form = forms[0] if len(forms) == 1 and problem.grid.ndim <= 2 else None
    along = np.zeros(1) if form is None else np.diag(form.diffusion)
    definite = (along > 0).all() or (along < 0).all()
    if (
        form is None
        or not definite
        or form.ramp.any()
        or np.count_nonzero(form.diffusion) > along.size
    ):
        raise ValueError(
            "boundary_values need one rate, on one or two axes, of Psi = sum of c_k xi_k^2 with "
            "all c_k of one sign; leave them out for any other modulation"
        )
    if problem.grid.ndim == 1:
        return _closed(problem, problem.signals[0] / along[0], boundary_values)

    values = numeric(boundary_values, "boundary_values")
    if values.shape not in ((), problem.grid.shape):
        raise ValueError(
            f"boundary_values has shape {values.shape}; give one number, or a phase of shape "
            f"{problem.grid.shape} of which the rim is read"
        )
    from scipy import ndimage

    rim = problem.lit & ~ndimage.binary_erosion(problem.lit)
    values = finite_array(np.where(rim, values, 0), "boundary_values")
    weights = along / np.square(problem.grid.spacing)
    source, phase = as_image(-problem.signals[0] / weights[0]), np.empty(problem.grid.shape)
    iterations, residual, converged = _core.fill_from_rim(
        source,
        values,
        as_image(problem.intensity),
        list(weights / weights[0]),
        phase,
        *STOP,
        problem.threads,
    )
    diagnostics = [] if converged else [STALLED]
    unseen = np.zeros(phase.shape, bool)
    return RateSolution(phase, "tie", residual, iterations, converged, diagnostics, unseen)


def _closed(problem: Problem, divergence: Array, boundary_values: ArrayLike) -> RateSolution:
    """Integrate (I p')' = divergence twice, between the phases at the first and last lit sample."""
    from scipy.interpolate import make_interp_spline

    ends = finite_array(boundary_values, "boundary_values")
    if ends.shape != (2,):
        raise ValueError("boundary_values on one axis are two phases: the first and last sample's")
    inside = np.flatnonzero(problem.lit)
    if inside.size < 2 or inside[-1] - inside[0] >= inside.size:
        raise ValueError("the closed solution needs light at each sample between its two ends")

    def integral(values: Array) -> Array:
        spline = make_interp_spline(inside, values, k=min(5, inside.size - 1))
        totals = spline.antiderivative()(inside) * problem.grid.spacing[0]
        return np.asarray(totals - totals[0])

    intensity = problem.intensity[inside]
    driven, free = integral(integral(divergence[inside]) / intensity), integral(1 / intensity)
    phase = np.zeros(problem.grid.shape)
    phase[inside] = ends[0] + driven + (ends[1] - ends[0] - driven[-1]) / free[-1] * free
    return RateSolution(phase, "closed", 0.0, unseen=np.zeros(phase.shape, bool))
