"""The terms of a sensor that a calibration can free. Each is one entry of `FREE_TERMS`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, native
from .._images.regions import bridged
from .._inference.bases import Basis, Pixels
from .._inference.model import Terms
from .._inference.parameters import Parameter, Ridge, Smoothness
from .._instrument.taps import blur_of, spill_of
from .._optics.illumination import Weighted
from .._sensors.sensor import Sensor, plan_of
from .edges import EdgePrior
from .estimate import Estimate
from .frames import SensorFrames, continued
from .freed import Freed, numbers
from .model import SensorModel

STRAY_CYCLES = 8  # across the frame: stray light is broader than anything that a phase makes
_SPOT_STD = 0.3  # lambda/D, of the light's sizes and of each spot's place
_CAMERA_STD = 0.1  # of the blur's spill and of the background, as shares of their ranges
_GAIN_STD = 0.01


class FreeTerm(NamedTuple):
    """`free` may return None where the estimate has nothing of the kind."""

    free: Callable[[SensorModel, SensorFrames], Freed | None]
    report: Callable[[Sensor], Any] = lambda _: None
    """Gives its entry in `Calibration.parameters`."""
    by_default: bool = True


def wavefronts(model: SensorModel, frames: SensorFrames, learned: bool) -> Freed:
    """Each frame's phase or, where those are known, the one that they share."""
    plan, estimate = model.plan, model.estimate
    start, domain = plan.on_window(estimate.wavefronts)[: len(frames)], bridged(plan.support)
    weight = estimate.last.prior_weights.get("wavefronts") if estimate.last else None
    prior = Smoothness(domain, plan.grid.spacing, 0.5, cycles=6, weight=weight, learned=learned)

    def store(found: Estimate, values: Array) -> Estimate:
        phases, known = found.wavefronts.copy(), np.zeros(plan.grid.shape, bool)
        known[plan.window] = domain
        plan.on_window(phases)[: len(values)] = values
        return replace(found, wavefronts=continued(phases, known))

    return Freed(Parameter(Pixels("phase", start.shape), prior), store, start)


def _amplitude(model: SensorModel, frames: SensorFrames) -> Freed:
    start, inside = model.terms["amplitude"], model.estimate.domain[model.window]
    edges = EdgePrior(start, inside, frames.variance, model.plan.factor)

    def store(found: Estimate, values: Array) -> Estimate:
        amplitude = np.zeros_like(found.amplitude)
        amplitude[model.window] = values
        return replace(found, amplitude=amplitude)

    prior = Smoothness(inside, model.plan.grid.spacing, floor=0.1)
    return Freed(Parameter(Pixels("amplitude", start.shape, inside), prior, edges), store, start)


def _light_size(name: str, model: SensorModel, _: SensorFrames) -> Freed | None:
    arguments, sizes = model.estimate.arguments, model.estimate.light_sizes
    if not sizes or not arguments[name] or (sizes[1] and arguments["modulation_points"]):
        return None

    def store(found: Estimate, change: Array) -> Estimate:
        return found.with_arguments(**{name: abs(found.arguments[name] + change.item())})

    return numbers(model, store, _SPOT_STD / model.plan.diameter)


def _source_width(sensor: Sensor) -> float:
    """For a list of spots, the diameter of the uniform disc with the same rms radius."""
    if not np.ndim(sensor.source):
        return float(sensor.source)
    places, weights = plan_of(sensor).spots
    return float(np.sqrt(8 * weights @ np.sum((places - weights @ places) ** 2, axis=1)))


def _blur(model: SensorModel, _: SensorFrames) -> Freed:
    spill = spill_of(model.estimate.camera["blur"])

    def store(found: Estimate, change: Array) -> Estimate:
        return found.with_camera(blur=blur_of(min(spill + change.item(), (1 + spill) / 2)))

    return numbers(model, store, _CAMERA_STD * (1 - spill), lower=-spill)


def _background(model: SensorModel, _: SensorFrames) -> Freed:
    def store(found: Estimate, change: Array) -> Estimate:
        level = np.maximum(found.camera["background"] + change.item(), 0)
        return found.with_camera(background=level if level.ndim else float(level))

    now = model.terms["background"]
    return numbers(model, store, _CAMERA_STD * model.plan.area / now.size, lower=-now.mean())


def _gain(model: SensorModel, _: SensorFrames) -> Freed:
    gain = model.terms["gain"]
    return Freed(
        Parameter(Pixels("gain", gain.shape), Ridge(_GAIN_STD, neighbours=3)),
        lambda found, values: found.with_camera(gain=(1 + values).clip(0)),
        gain - 1,
    )


def _stray_light(model: SensorModel, _: SensorFrames) -> Freed:
    now = model.terms["background"]

    def store(found: Estimate, values: Array) -> Estimate:
        return found.with_camera(background=(np.mean(found.camera["background"]) + values).clip(0))

    prior = Smoothness(np.ones(now.shape, bool), model.plan.grid.spacing, 1, STRAY_CYCLES)
    return Freed(Parameter(Pixels("background", now.shape), prior), store, now - now.mean())


class _Spots(Basis):
    """Each focal spot's move (y, x) in lambda/D, and the log of a factor on its light."""

    terms = ("tilts", "weights")

    def __init__(self, model: SensorModel) -> None:
        self._model, self._plan = model, model.plan
        self._own, self.shape = model.spot_terms(model.plan.spots), (len(model.plan.spots[0]), 3)

    def moved(self, values: Array) -> Weighted:
        places, weights = self._plan.spots
        return Weighted(
            places + values[:, :2] / self._plan.diameter, weights * np.exp(values[:, 2])
        )

    def forward(self, values: Array) -> Terms:
        terms = self._model.spot_terms(self.moved(values))
        return {name: term - self._own[name] for name, term in terms.items()}

    def adjoint(self, values: Array, gradients: Terms) -> Array:
        plan, count = self._plan, len(values)
        scales = np.tile(plan.spectrum.values, len(plan.shapes))[:, None, None]
        tilts = (gradients["tilts"].reshape(-1, count, 2) * scales).sum(axis=0)
        light = (gradients["weights"] * self._own["weights"]).reshape(-1, count).sum(axis=0)
        moves = tilts * plan.sampler.grid.spacing / plan.diameter
        return native(np.column_stack([moves, light * np.exp(values[:, 2])]), values.dtype)


def _spots(model: SensorModel, _: SensorFrames) -> Freed:
    basis = _Spots(model)

    def store(found: Estimate, values: Array) -> Estimate:
        plain = {"modulation": 0.0, "modulation_points": None, "modulation_weights": None}
        return found.with_arguments(source=np.column_stack(basis.moved(values)), **plain)

    return Freed(Parameter(basis, Ridge(_SPOT_STD, max_step=2)), store)


def _mean_of(name: str, sensor: Sensor) -> float:
    return float(np.mean(getattr(sensor.detector, name)))


FREE_TERMS = {
    "amplitude": FreeTerm(_amplitude),
    "modulation": FreeTerm(
        partial(_light_size, "modulation"),
        lambda sensor: None if np.ndim(sensor.modulation) else sensor.modulation,
    ),
    "source": FreeTerm(partial(_light_size, "source"), _source_width),
    "blur": FreeTerm(_blur, partial(_mean_of, "blur")),
    "background": FreeTerm(_background, partial(_mean_of, "background")),
    "gain": FreeTerm(_gain, by_default=False),
}
REFINEMENTS = {"source spots": FreeTerm(_spots), "stray light": FreeTerm(_stray_light)}
"""Finer forms of the source and the background, which the schedule frees."""
