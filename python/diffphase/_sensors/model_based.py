"""The reconstructions that fit the sensor's model: `linear` and `nonlinear`.

Both minimise |r|^2 + weight |Laplacian(phase)|^2, with the weight of the best evidence (MacKay,
Neural Computation 4, 415, 1992). With I the model's frame and J its Jacobian at rest,

    linear:     r = (I(0) + J phase - frame) / (2 sqrt(I(0) + offset))
    nonlinear:  r = sqrt(I(phase) + offset) - sqrt(frame + offset)

The second is the amplitude metric of Thurman and Fienup (JOSA A 26, 1008, 2009).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arrays import Array, batch_shape, deliver, finite_array, native, numeric, target
from .._checks import require_memory
from .._grid import Grid
from .._images.regions import bridged, islands, nearest_marked
from .._inference.smoothness import (
    Islands,
    ModeSensitivity,
    averaged,
    best_up_to,
    default_tolerance,
    probe_sensitivity,
)
from .error_budget import DARKEST, ErrorBudget, ErrorEstimator
from .plan import SensorPlan

_MAX_ITERATIONS = 1000
# Enough to hold unseen modes still however many fixed steps are taken; it costs about 0.1%.
_FIXED_STEP_SMOOTHING = 0.003


class FrameFit(NamedTuple):
    """How one frame's fit ended."""

    report: _core.FitReport
    difference: bool
    unit: float
    """Of the budget's errors, in that of the phase."""
    budget: Callable[[], ErrorBudget]
    """It takes as long as a few iterations."""


class ModelBased:
    """A planned fit of a sensor's frames."""

    def __init__(
        self,
        plan: SensorPlan,
        method: str,
        threads: int,
        iterations: int | None = None,
        tolerance: float | None = None,
        regularization: float | None = None,
    ) -> None:
        self._plan, self._threads, self._shared = plan, threads, plan.shares_flux
        dtype, periodic = plan.dtype, not plan.bounded
        require_memory(
            4 * dtype.itemsize * plan.cost + 300 * plan.support.size, "this reconstructor"
        )
        self._domain = bridged(plan.support)
        self._donors: tuple[Any, ...] = (..., *nearest_marked(plan.support))
        probes = int(np.clip(3e7 / plan.cost, 12 if plan.cost > 1e7 else 48, 384))
        modes, weights = phase_modes(plan, self._domain, probes, threads)
        self.unseen = _unseen(modes.sensitivity, plan.grid, periodic)

        linear = method == "linear"
        fixed_steps = linear and iterations is not None and tolerance is None
        if fixed_steps and regularization is None:
            regularization = _FIXED_STEP_SMOOTHING
        prior_weights = modes.prior_weights(
            regularization,
            first_cycles=8 if linear else 5,
            # With no spare pixels to show the noise, a high weight takes the signal for it.
            limit=0.02 * modes.prior.halving_weight(1) if periodic else np.inf,
        )
        search = _core.Search.descent if linear or plan.grid.ndim > 2 else _core.Search.sensor
        self._core = modes.plan(
            plan.model,
            _core.Loss.linearised if linear else _core.Loss.amplitude,
            _core.Search.fixed_steps if fixed_steps else search,
            prior_weights,
            lit=plan.support,
            weights=weights if linear else plan.good_pixels,
            iterations=iterations or _MAX_ITERATIONS,
            tolerance=0 if fixed_steps else tolerance or default_tolerance(dtype),
        )
        self._estimator = ErrorEstimator(plan, modes.prior, weights)
        self.fixed_steps = fixed_steps

    def solve(
        self,
        frames: Array,
        unknowns: Array,
        warm: bool,
        flux: float = 0.0,
        difference: bool = False,
    ) -> list[_core.FitReport]:
        """Fit `unknowns` in place. Both arrays are as the core takes them."""
        return self._core.solve(
            frames, None, unknowns, warm, flux, difference, self._threads, self._shared
        )

    def fit(
        self,
        frames: Array,
        differences: Array | bool,
        flux: float = 0.0,
        start: ArrayLike | None = None,
        out: Array | None = None,
    ) -> tuple[Array, list[FrameFit]]:
        """Return the phases of a batch. A `flux` of zero is taken from each whole frame."""
        plan = self._plan
        batch = batch_shape(frames, plan.frame_shape, "frame")
        phases = target(out, batch + plan.grid.shape, plan.dtype, frames)
        unknowns = np.empty(batch + plan.support.shape, plan.dtype)
        if start is not None:
            unknowns[...] = self._spread(start, batch)
        data, units = native(frames, plan.dtype), np.ones(batch, plan.dtype)
        flags = np.full(batch, differences)
        kinds, warm = set(flags.ravel().tolist()), start is not None
        # A difference without a flux has no unit, so none may decide what counts as negligible.
        if unitless := not flux and True in kinds:
            valid = data if plan.bad_pixels is None else np.where(plan.bad_pixels, 0, data)
            peaks = np.abs(valid).reshape(*batch, -1).max(-1)
            np.ldexp(units, np.frexp(peaks)[1] * flags, out=units)
            data = native((data.T / units.T).T, plan.dtype)
            if warm:
                unknowns.T[...] /= units.T
        items = list(itertools.product(*map(range, batch)))
        reports = []
        for part in items if len(kinds) > 1 else [()]:
            difference = bool(flags[part]) if part else True in kinds
            reports += self.solve(data[part], unknowns[part], warm, flux, difference)
        fits = []
        for item, report in zip(items, reports, strict=True):
            difference = bool(flags[item])
            budget = partial(self._estimator, data[item], unknowns[item], report, flux, difference)
            fits.append(FrameFit(report, difference, float(units[item]), budget))
        plan.on_grid(unknowns, phases)
        if unitless:
            phases.T[...] *= units.T
        return deliver(phases, out), fits

    def _spread(self, start: ArrayLike, batch: tuple[int, ...]) -> Array:
        """Return phases as the fit's unknowns, which also cover the pupil's gaps."""
        guess = numeric(start, "start")
        if batch_shape(guess, self._plan.grid.shape, "start") not in ((), batch):
            raise ValueError(f"start has shape {guess.shape}; give one phase, or one a frame")
        # Only lit pixels are read: interferometers and mirrors' maps hold NaN elsewhere.
        return finite_array(self._plan.on_window(guess)[self._donors], "start") * self._domain


def phase_modes(
    plan: SensorPlan, domain: Array, probes: int, threads: int
) -> tuple[ModeSensitivity, Array]:
    """Return how the sensor at rest sees the phase's modes, and the pixels' weights for that."""
    flat = np.empty(plan.frame_shape, plan.dtype)
    at_rest = plan.model.linearise(np.zeros(domain.shape, plan.dtype), flat, threads)
    if (plan.good_pixels * flat).sum() <= 1e-20 * plan.area:
        raise ValueError("no light reaches the detector; check the mask, stop and crop")
    level = float((flat**2).sum() / flat.sum())
    weights = plan.good_pixels / (4 * (flat.clip(0) + DARKEST * level))

    boundary = "neumann" if plan.bounded else "periodic"
    seen = probe_sensitivity(
        at_rest, weights, plan.support, boundary, probes=probes, threads=threads
    )
    if seen.max() < 1e4 * np.finfo(plan.dtype).eps ** 2:
        raise ValueError(
            f"{', '.join(map(repr, plan.shapes))} has no first-order response to the phase: a "
            "constant, tilted or odd mask cannot be a sensor; choose an even Psi"
        )
    modes = ModeSensitivity.with_floor(
        Grid(seen.shape, plan.grid.spacing),
        boundary,
        native(domain, plan.dtype),
        averaged(seen) if plan.bounded else seen,
        0.5 if plan.bounded else 1e-3,
        _islands(plan, at_rest, weights, threads) if plan.grid.ndim == 2 else None,
    )
    return modes, weights


def _islands(
    plan: SensorPlan, at_rest: _core.Linearisation, weights: Array, threads: int
) -> Islands | None:
    """Return the parts into which spiders or gaps cut the pupil, if there are several."""
    labels = islands(plan.instrument.light.amplitude) if plan.bounded else None
    if labels is None:
        return None
    middle = slice(plan.factor // 2, None, plan.factor)
    labels, change, pistons = labels[middle, middle].copy(), np.empty_like(weights), []
    for label in range(labels.max() + 1):
        at_rest.jacobian(native(labels == label, plan.dtype), change, threads)
        pistons.append(float(np.sum(weights * change**2)))
    return (
        Islands(labels, np.maximum(pistons, 1e-3 * max(pistons)).tolist()) if any(pistons) else None
    )


def _unseen(seen: Array, grid: Grid, periodic: bool) -> Array:
    if periodic:
        return np.asarray(seen <= 1e-12 * seen.max())
    nearest = [
        np.minimum(np.rint(2 * m * np.abs(np.fft.fftfreq(n))).astype(int), m - 1)
        for n, m in zip(grid.shape, seen.shape, strict=True)
    ]
    # An aperture's edge lets every mode leak into the frame; this is where that is all there is.
    envelope = best_up_to(seen, "neumann")
    unseen = ((seen < 0.05 * envelope) | (seen <= 1e-12 * seen.max()))[np.ix_(*nearest)]
    unseen.flat[0] = True
    return np.asarray(unseen)
