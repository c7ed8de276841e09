"""The reconstructions that fit the sensor's model: `linear` and `nonlinear`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _core
from .._arrays import Array, native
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
from .audit import DARKEST, Audit
from .plan import SensorPlan

_MAX_ITERATIONS = 1000
# Enough to hold unseen modes still however many fixed steps are taken; it costs about 0.1%.
_FIXED_STEP_SMOOTHING = 0.003


class ModelBased:
    """A planned fit of a sensor's frames."""

    def __init__(
        self,
        plan: SensorPlan,
        method: str,
        iterations: int | None,
        tolerance: float | None,
        regularization: float | None,
        threads: int,
    ) -> None:
        dtype, periodic = plan.dtype, not plan.bounded
        require_memory(
            4 * dtype.itemsize * plan.cost + 300 * plan.support.size, "this reconstructor"
        )
        self._domain = bridged(plan.support)
        self._donors: tuple[Any, ...] = (..., *nearest_marked(plan.support))
        probes = int(np.clip(3e7 / plan.cost, 12 if plan.cost > 1e7 else 48, 384))
        self.modes, self.weights = phase_modes(plan, self._domain, probes, threads)
        self.unseen = _unseen(self.modes.sensitivity[0], plan.grid, periodic)

        modes = self.modes
        linear = method == "linear"
        fixed_steps = linear and iterations is not None and tolerance is None
        if fixed_steps and regularization is None:
            regularization = _FIXED_STEP_SMOOTHING
        schedule = modes.prior_weights(
            regularization,
            first_cycles=8 if linear else 5,
            # With no spare pixels to show the noise, a high weight takes the signal for it.
            limit=0.02 * modes.smoothing(1)[0] if periodic else np.inf,
        )
        search = _core.Search.descent if linear or plan.grid.ndim > 2 else _core.Search.sensor
        self.core = modes.plan(
            plan.model,
            _core.Loss.linearised if linear else _core.Loss.amplitude,
            _core.Search.fixed_steps if fixed_steps else search,
            schedule,
            lit=plan.support,
            weights=self.weights if linear else plan.good_pixels,
            iterations=iterations or _MAX_ITERATIONS,
            tolerance=0 if fixed_steps else tolerance or default_tolerance(dtype),
        )
        self.audit = Audit(plan, modes.priors[0], self.weights)
        self.fixed_steps = fixed_steps

    def spread(self, guess: Array) -> Array:
        """Return a phase on the pupil's window as the fit's unknowns, which also cover its gaps."""
        return np.asarray(guess[self._donors] * self._domain)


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
        (averaged(seen) if plan.bounded else seen)[np.newaxis],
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
