"""The phase from an intensity and its rates."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, batch_shape, finite_array, numeric
from .._checks import one_of, positive, require_memory, thread_count, whole
from .._diagnostics import Diagnostic, announce
from .._grid import Grid
from .._result import Result
from . import routes
from .analysis import Symbol, assess_symbols
from .bounded import solve_bounded
from .integration import lit_pixels
from .modulation import Modulations, as_modulations
from .problem import FitOptions, Problem

_DARK = 1e-14  # Below this share of the brightest pixel, rounding decides a rate.


def retrieve(
    intensity: ArrayLike,
    rate: ArrayLike,
    shape: Modulations,
    grid: Grid,
    *,
    method: str = "auto",
    t: float = 0.0,
    aperture: ArrayLike | None = None,
    start: ArrayLike | None = None,
    boundary_values: ArrayLike | None = None,
    regularization: float | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    threads: int | None = None,
) -> Result:
    """Return the phase at `t`, in radians, from the intensity there and its rate dI/dt.

    `rate` and `shape` may be lists, one entry a modulation. Leading axes are a batch.

    Args:
        method: "tie", "closed" or "fourier" (quadratic Psi), "least_squares" or "cure" (ramps and
            cylinders), "linear" (small phases) or "nonlinear". "auto" takes the most accurate.
        aperture: positive where there is light. By default, where the intensity is positive.
        start: an initial estimate. An odd modulation needs one.
        boundary_values: for a quadratic Psi, the phase at both ends of one axis or on the rim of
            two. The result then keeps that piston. Without them the field is periodic.
        regularization: a smoothing of which 1 halves the finest pattern; by default it follows
            the noise, and 0 switches it off.
        iterations: the limit of a fit.
        tolerance: the relative accuracy at which a fit stops on data without noise.
    """
    modulations, listed = as_modulations(shape, grid)
    one_of(method, routes.METHODS, "method")
    options = FitOptions(
        None if iterations is None else whole(iterations, "iterations"),
        None if tolerance is None else positive(tolerance, "tolerance"),
        None
        if regularization is None
        else positive(regularization, "regularization", or_zero=True),
    )
    if boundary_values is not None and method not in (
        "auto",
        "tie",
        "closed" if grid.ndim == 1 else "",
    ):
        raise ValueError(f"method={method!r} takes no boundary_values here; use method='auto'")
    require_memory((400 + 300 * len(modulations)) * grid.size, f"a retrieval of shape {grid.shape}")
    inside = lit_pixels(aperture, grid)
    rates = _checked_rates(rate, len(modulations) if listed else None, inside)
    batch = rates.shape[1 : -grid.ndim]
    intensities = _checked_intensity(intensity, batch, inside)
    starts = None if start is None else _for_batch(start, "start", batch, intensities > 0)

    symbols = [Symbol(modulation.derivative(grid, t), grid) for modulation in modulations]
    assessment = assess_symbols(symbols, grid)
    if not assessment.useful:
        names = " and ".join(map(repr, modulations))
        raise ValueError(
            f"{names} cannot see the phase: {assessment.reason}; choose a modulation with an even "
            "part, such as 'defocus', or an absorbing ramp"
        )
    rates = rates[[not symbol.is_blind for symbol in symbols]]
    symbols = [symbol for symbol in symbols if not symbol.is_blind]

    phase, found = np.empty(intensities.shape), []
    for item in np.ndindex(batch):
        lit = intensities[item] > 0
        level = intensities[item][lit].mean()
        scaled = intensities[item] / level, rates[:, *item] * lit / level
        problem = Problem(grid, *scaled, symbols, assessment, thread_count(threads))
        if boundary_values is not None:
            found.append(solve_bounded(problem, boundary_values))
        else:
            found.append(
                routes.solve(problem, method, None if starts is None else starts[item], options)
            )
        phase[item] = found[-1].phase
    diagnostics = [diagnostic for one in found for diagnostic in one.diagnostics]
    if _cuts_off_light(intensity, inside) and not all(symbol.is_ramp for symbol in symbols):
        diagnostics.append(
            Diagnostic(
                "light-outside",
                "there is light outside the aperture, which was taken as dark, so the phase is "
                "wrong near its edge or throughout; leave out aperture= and mask the result",
            )
        )
    unseen = [assessment.unseen if one.unseen is None else one.unseen for one in found]
    return Result(
        phase=phase,
        converged=all(one.converged for one in found),
        iterations=max(one.iterations for one in found),
        residual=max(one.residual for one in found),
        method=", ".join(dict.fromkeys(one.method for one in found)),
        warnings=announce(diagnostics),
        mask=None if intensities.all() else intensities > 0,
        unseen=np.logical_or.reduce(unseen),
        intensity=intensities,
    )


def _cuts_off_light(intensity: ArrayLike, inside: Array) -> bool:
    if inside.all() or np.ndim(intensity) == 0:
        return False
    values = np.nan_to_num(numeric(intensity, "intensity"), posinf=0, neginf=0)
    return bool(np.any(values[..., ~inside].mean(-1) > 0.2 * values[..., inside].mean(-1)))


def _checked_rates(rate: ArrayLike, count: int | None, inside: Array) -> Array:
    """Return the rates with a first axis for the modulations."""
    rates = numeric(rate, "rate")
    batch = batch_shape(rates, inside.shape, "rate")
    if count is None and batch and isinstance(rate, list | tuple) and len(rate) > 1:
        raise ValueError(
            f"there are {len(rate)} rates and one shape; give a list of as many shapes, "
            "or one array for a batch"
        )
    if count is None or (count == 1 and not batch):
        rates = rates[np.newaxis]
    elif batch[:1] != (count,):
        given = batch[0] if batch else 1
        raise ValueError(
            f"there are {count} shapes and {given} rate(s); give one rate for each shape"
        )
    if rates.size == 0:
        raise ValueError("rate is empty; give at least one")
    return finite_array(np.where(inside, rates, 0), "rate")


def _checked_intensity(intensity: ArrayLike, batch: tuple[int, ...], inside: Array) -> Array:
    values = _for_batch(
        intensity, "intensity", batch, np.broadcast_to(inside, batch + inside.shape)
    )
    brightest = values.max(tuple(range(len(batch), values.ndim)), keepdims=True)
    if (brightest <= 0).any():
        raise ValueError("the intensity is dark; check that it comes before the rate")
    if (values < -1e-9 * brightest).any():
        raise ValueError(
            "the intensity is negative in places; check that it comes before the rate, "
            "and clip its noise at 0 or pass aperture="
        )
    return np.where(values > _DARK * brightest, values, 0)


def _for_batch(values: ArrayLike, name: str, batch: tuple[int, ...], used: Array) -> Array:
    """Return one number, one image, or one for each item as the whole batch, 0 where unused."""
    array = numeric(values, name)
    if array.shape not in ((), used.shape[len(batch) :], used.shape):
        raise ValueError(f"{name} has shape {array.shape}, but the rate needs {used.shape}")
    return finite_array(np.where(used, array, 0), name)
