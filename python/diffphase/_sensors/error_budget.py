"""How wrong a sensor's phase is likely to be, judged by what it leaves of the frame.

A fit moves into the phase whatever part of an error looks like one, and the residual keeps the
rest. That rest has the error's size and grain. So its sign is flipped in random patches, which
makes it an error that the fit has not seen, and it is solved for: a wild cluster bootstrap
(Cameron, Gelbach and Miller, Rev. Econ. Stat. 90, 414, 2008). Noise adds the posterior's variance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _core
from .._arrays import Array, native
from .._optics.illumination import Weighted, circle_points, rings
from .plan import SensorPlan

# Weights follow photon noise down to this share of a lit pixel. Below it, the second-order
# light in dark pixels would outweigh the signal.
DARKEST = 0.05
_TOLERABLE = 0.1  # of the phase's rms: midway between an error that is fine and one that is not
_NEGLIGIBLE = 1e-5  # rad
_DRAWS = 4
_FLIPPED = 0.6  # Flipping makes edges, which look more like a phase than the error itself does.
_WIDER = 0.25  # lambda/D
_OF_PATTERN = 0.45  # The scale is off by about this share of what stays unexplained.
# A sensor without modulation saturates at this rms in radians. False minima then leave less and
# less of a pattern, and noise of this share of the signal hides it altogether.
_SATURATED, _HIDING = 1.2, 0.2
# Without spare pixels, other phases fit as well from these rms on: under noise, and on exact data.
_UNIQUE_IF_NOISY, _UNIQUE, _OTHER_ROOT = 0.35, 0.6, 0.4


@dataclass(frozen=True)
class ErrorBudget:
    """Each error is an rms in the phase's unit."""

    size: float
    """The phase's own rms."""
    residual: float
    """As a share of the signal."""
    noise: float
    unfitted: float
    """What one more step on the full model would change."""
    model: float
    """From the part of the residual that is not noise."""
    ambiguity: float
    """From other phases that fit about as well."""
    like_background: float
    """The share of the residual's pattern that an even background would explain."""
    like_modulation: float

    @property
    def systematic(self) -> float:
        """All but the noise."""
        return math.hypot(self.unfitted, self.model, self.ambiguity)

    @property
    def error(self) -> float:
        """All of them together. A phase cannot be much more wrong than it is large."""
        return math.hypot(self.noise, min(self.systematic, self.size))

    @property
    def tolerable(self) -> float:
        """The largest error that is worth no warning."""
        return _TOLERABLE * self.size + _NEGLIGIBLE


class ErrorEstimator:
    """Judges a sensor's phases. `prior` is the fit's; `weights` are the resting frame's."""

    def __init__(self, plan: SensorPlan, prior: _core.SmoothnessPrior, weights: Array) -> None:
        self._plan, self._prior, self._weights = plan, prior, weights
        flat = plan.flat_frame
        self._floor = DARKEST * float((flat**2).sum() / flat.sum())
        self._axes = tuple(range(-plan.grid.ndim, 0))

    def __call__(
        self, frame: Array, unknowns: Array, report: _core.FitReport, flux: float, difference: bool
    ) -> ErrorBudget:
        """A `flux` of zero is taken from the frame."""
        smoothing = report.smoothing
        plan, good = self._plan, self._plan.good_pixels
        point, model = unknowns * plan.support, np.empty(plan.frame_shape, plan.dtype)
        there = plan.model.linearise(0 * point if difference else point, model, plan.threads)
        data, roots = np.where(good > 0, frame, 0), np.sqrt(self._weights)
        if difference:
            there.jacobian(point, model, plan.threads)
            signal = data = data / (flux or 1)
        else:
            data = data / (flux or self._totals(data) / self._totals(model))
            roots = good / (2 * np.sqrt(model + self._floor))
            signal = data - plan.flat_frame
        residual = roots * (data - model)
        squares = float(np.sum(residual**2))
        samples = float(good.sum())
        shared = min(max(self._shared(residual) - 3 * squares / samples**0.5, 0), squares)
        spare = max(1 - self._prior.resolved(smoothing) / samples, 0.1)

        def solved(misses: Array) -> float:
            return self._step(there, roots, misses, smoothing)

        size = float(point[plan.support].std())
        noise = np.sqrt((squares - shared) / (spare * samples)) * self._prior.uncertainty(smoothing)
        changes = float(np.sum((roots * signal) ** 2)) + plan.rounding**2 * plan.area
        saturation = size / (_SATURATED * (1 + plan.modulation_radius / 2)) * (not difference)
        errors, likeness = [0.0], [0.0, 0.0]
        if shared > 0:
            flipped = np.mean([solved(signs * residual) ** 2 for signs in self._patches])
            wider, brighter = (
                roots * self._wider,
                roots * (1 - model * samples / (model.sum() or 1)),
            )
            widening = _WIDER * abs(np.vdot(wider, residual)) / (np.sum(wider**2) or 1)
            errors = [
                _FLIPPED * np.sqrt(flipped * shared / squares / spare),
                size * widening / (plan.modulation_radius + 2),
                size * _OF_PATTERN * np.sqrt(shared / changes) * max(saturation, 1) ** 2,
            ]
            likeness = [_share(pattern, residual, shared) for pattern in (brighter, wider)]

        hidden = saturation > 1 and report.residual > _HIDING and shared < squares / 4
        unique = _UNIQUE_IF_NOISY if noise > 0.005 * size else _UNIQUE
        crowded = not plan.has_spare_pixels and not difference and size > unique
        return ErrorBudget(
            size,
            np.sqrt(squares / changes),
            math.hypot(noise, _OTHER_ROOT * size * hidden),
            solved(residual),
            math.hypot(*errors),
            max(report.ambiguity, _OTHER_ROOT * size * crowded),
            *likeness,
        )

    def _totals(self, frame: Array) -> Array:
        axes = None if self._plan.shares_flux else self._axes
        return np.asarray(np.sum(frame * self._plan.good_pixels, axes, keepdims=True))

    def _shared(self, residual: Array) -> float:
        lines = (np.moveaxis(residual, axis, 0) for axis in self._axes)
        return max(float(np.sum(line[1:] * line[:-1])) for line in lines)

    def _step(
        self, there: _core.Linearisation, roots: Array, misses: Array, smoothing: float
    ) -> float:
        """Return the rms of the best step along the preconditioned gradient."""
        plan = self._plan
        gradient, change = np.empty(plan.support.shape, plan.dtype), np.empty_like(self._weights)
        there.adjoint(native(roots * misses, plan.dtype), gradient, plan.threads)
        step = gradient.copy()
        self._prior.precondition(step, smoothing)
        there.jacobian(step, change, plan.threads)
        curvature = np.sum((roots * change) ** 2, dtype=float) + smoothing * self._prior.roughness(
            step
        )
        return float(np.vdot(gradient, step) / (curvature or 1) * step[plan.support].std())

    @cached_property
    def _patches(self) -> Array:
        """Random signs on squares of half the pupil's width."""
        plan, generator = self._plan, np.random.default_rng(0)
        binning = plan.instrument.camera.binning // plan.factor
        side = max(max(plan.support.shape) // (2 * binning), 2)
        patches = []
        for _ in range(_DRAWS):
            cells = [(np.arange(n) + generator.integers(side)) // side for n in plan.frame_shape]
            if len(cells) > plan.grid.ndim:
                cells[0] = np.arange(len(cells[0]))
            signs = generator.choice(np.array([-1, 1], np.int8), [along[-1] + 1 for along in cells])
            patches.append(signs[np.ix_(*cells)])
        return np.array(patches)

    @cached_property
    def _wider(self) -> Array:
        """How the frame at rest changes with a little more modulation."""
        plan = self._plan
        if not plan.bounded or plan.grid.ndim != 2:
            return np.zeros(plan.frame_shape)
        step, radius = _WIDER / plan.diameter, plan.modulation_radius / plan.diameter
        spots = rings(step, 0, [circle_points(0)])
        if radius:
            spots = Weighted(plan.spots.values * (1 + step / radius), plan.spots.weights)
        frame = np.empty(plan.frame_shape, plan.dtype)
        model = replace(plan.instrument, channels=plan.channels(spots)).plan(plan.dtype)
        model.evaluate(np.zeros(plan.support.shape, plan.dtype), frame, plan.threads)
        flat = plan.flat_frame
        return np.asarray(frame * self._totals(flat) / self._totals(frame) - flat)


def _share(pattern: Array, residual: Array, of: float) -> float:
    return float(np.vdot(pattern, residual) ** 2 / (np.sum(pattern**2) * of or 1))
