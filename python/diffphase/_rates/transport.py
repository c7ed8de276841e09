"""The transport of phase equation."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import finite_array
from .._diagnostics import Diagnostic, announce
from .._grid import Grid, checked_grid
from .._multiplier import Multiplier
from .._result import Result
from .._shapes.shape import transmission
from .diagnostics import has_jumps
from .modulation import ModulationLike, as_modulation, change_between
from .problem import share

_MISMATCH = 0.3


def transport_phase(
    phase: ArrayLike, intensities: ArrayLike, t: ArrayLike, shape: ModulationLike, grid: Grid
) -> Result:
    """Carry the `phase` at t[0] through a series of intensities, one for each `t`.

    This steps I dp/dt = Im(conj(w) i G w) with an exponential integrator, which is stable and has
    no error of step size. `Result.phase` has one unwrapped phase for each t, with its piston.
    """
    times, modulation = finite_array(t, "t"), as_modulation(shape)
    if times.ndim != 1 or times.size == 0:
        raise ValueError("t must be a list with one value for each intensity")
    series = finite_array(intensities, "intensities", (times.size, *checked_grid(grid).shape))
    if series.min() < 0 or not series.reshape(times.size, -1).any(1).all():
        raise ValueError("an intensity is negative or wholly dark; clip its noise at 0")
    phases, predicted = np.empty_like(series), series.copy()
    phases[0] = finite_array(phase, "phase", grid.shape)

    for step in range(1, times.size):
        change = change_between(modulation, grid, times[step - 1], times[step])
        piston = change.flat[0].real
        field = np.sqrt(series[step - 1]) * np.exp(1j * phases[step - 1])
        moved = Multiplier(grid, transmission(change - piston))(field)
        phases[step] = phases[step - 1] + piston + np.angle(moved * np.exp(-1j * phases[step - 1]))
        predicted[step] = np.abs(moved) ** 2

    changes = np.diff(series, axis=0)
    residual = share(predicted - series, np.hypot(changes, 1e-9 * series[1:]))
    diagnostics = []
    if residual > _MISMATCH:
        diagnostics.append(
            Diagnostic(
                "model-mismatch",
                f"the phase leaves {residual:.0%} of the intensities' changes unexplained; "
                "check the first phase, the shape and t",
            )
        )
    if has_jumps(np.diff(phases, axis=0), series[1:] > 1e-3 * series.max(), range(1, series.ndim)):
        diagnostics.append(
            Diagnostic(
                "wrapped",
                "the phase is right only modulo 2 pi: it has vortices, or t's steps are long",
            )
        )
    return Result(
        phase=phases,
        converged=True,
        iterations=times.size - 1,
        residual=residual,
        method="transport",
        warnings=announce(diagnostics),
        intensity=series,
    )
