"""From a finished estimate to the Sensor and its account."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._instrument.refinement import binned, refined, refinements
from .._optics.illumination import Weighted
from .._sensors.sensor import Sensor, plan_of
from .._shapes.shape import numeric_parameters
from .estimate import Estimate
from .frames import Frames, continued
from .report import Calibration, shared_share

_UNDETERMINED = 0.3  # of a dial's reach
_PATTERNS = 30


def finished_sensor(found: Estimate, frames: Frames, free: Collection[str]) -> tuple[Sensor, Array]:
    """Return the sensor, and each frame's phase as an offset from its resting wavefront."""
    amplitude, scale = found.amplitude.clip(0), 1.0
    if "amplitude" in free:
        scale = float((amplitude**4).sum() / (amplitude**2).sum())
    camera = found.camera | {"background": found.camera["background"] / scale}
    lit = binned(amplitude, found.factor) > 0
    phases = found.wavefronts - found.wavefronts[:, lit].mean(axis=1)[:, None, None]
    reference, resting = found.arguments["reference"], np.zeros(lit.shape)
    if "reference" in free:
        resting = _resting(phases, lit)
        if reference is None or reference.shape == lit.shape:
            # It goes on beyond the rim, for a pupil that has drifted by the next calibration.
            reference = continued((resting + (0 if reference is None else reference))[None], lit)[0]
        else:
            reference = reference + refined(resting, refinements(lit, found.factor), found.factor)
    sensor = replace(found, camera=camera).sensor(amplitude / np.sqrt(scale), reference=reference)
    return sensor, lit * (phases - resting if frames.phases is None else frames.phases)


def _resting(phases: Array, lit: Array) -> Array:
    """Return the mean wavefront, each weighted by how little it strays from the unknown centre.

    Independent aberrations of variances a and b differ by a + b, which gives each its own. So a
    frame of the bench at rest is recognised. Slopes have more independent samples than phases.
    """
    count = len(phases)
    if count < 3:
        return np.asarray(phases.mean(axis=0), float)
    slopes = np.hstack(
        [
            np.diff(phases, axis=1)[:, lit[1:] & lit[:-1]],
            np.diff(phases, axis=2)[:, lit[:, 1:] & lit[:, :-1]],
        ]
    ).astype(float)
    own = np.sum((slopes - slopes.mean(axis=0)) ** 2, axis=1)
    variances = (own - own.mean() / (count - 1)) * count / (count - 2)
    weights = 1 / np.maximum(variances, 1e-3 * own.mean() + 1e-30) ** 2
    return np.asarray(np.tensordot(weights / weights.sum(), phases, 1))


def account(
    sensor: Sensor,
    phases: Array,
    found: Estimate,
    frames: Frames,
    free: Collection[str],
    light_spreads: dict[str, float],
) -> Calibration:
    """Return the report, as yet without its warnings."""
    models = np.array([frames.scaled(k, sensor.measure(phase)) for k, phase in enumerate(phases)])
    residuals = np.array([frames.residual(k, model) for k, model in enumerate(models)])
    measured = np.where(frames.usable > 0, frames.values, np.nan)
    unexplained = float(np.sqrt(np.nansum((measured - models) ** 2) / np.nansum(measured**2)))

    # What the model lacks may mimic a dial, as if it were that few independent errors.
    noise = np.sqrt(found.variance + shared_share(residuals) * np.sum(residuals**2) / _PATTERNS)
    parameters, uncertainties = _numbers(sensor, free), dict[str, float]()
    undetermined = set()
    for label, (spread, reach) in found.spreads.items():
        name = label.partition("[")[0]
        spread = float(noise * light_spreads.get(name, spread))
        if name in parameters and name != "blur":  # That dial does not turn in pixels.
            uncertainties[name] = max(uncertainties.get(name, 0), spread)
        if name in parameters and spread > _UNDETERMINED * reach:
            undetermined.add(name)
    # These are in lambda/D, and the model knows the pupil's edges only to about a sample.
    plan = plan_of(sensor)
    across = plan.factor * plan.diameter / plan.grid.spacing[-1]
    for name in {"modulation", "source"} & uncertainties.keys():
        uncertainties[name] = float(np.hypot(uncertainties[name], parameters[name] / across))
    lit = plan.on_grid(plan.support)
    return Calibration(
        parameters=parameters,
        uncertainties={name: s for name, s in uncertainties.items() if np.any(parameters[name])},
        undetermined=tuple(sorted(undetermined)),
        unexplained=unexplained,
        pattern=unexplained * shared_share(measured - models) ** 0.5,
        frames=measured,
        models=models,
        phases=phases,
        amplitude=np.asarray(sensor.fine_aperture),
        resting=np.where(lit, 0 if sensor.reference is None else sensor.reference, np.nan),
    )


def _numbers(sensor: Sensor, free: Collection[str]) -> dict[str, Any]:
    plan, numbers = plan_of(sensor), dict[str, Any]()
    for which, shape in enumerate(plan.shapes):
        suffix = f" of mask {which}" if len(plan.shapes) > 1 else ""
        values = numeric_parameters(shape)
        if shape.name == "pyramid" and "faces" in values:
            del values["c"]
            numbers["rotation (degrees)" + suffix] = _rotation(values["faces"])
        for name in [name for name in values if name in free]:
            numbers[name + suffix] = values[name] if values[name].ndim else float(values[name])
    if "modulation" in free and not np.ndim(sensor.modulation):
        numbers["modulation"] = sensor.modulation
    if "source" in free:
        numbers["source"] = _width(plan.spots) if np.ndim(sensor.source) else sensor.source
    for name in {"blur", "background"} & set(free):
        numbers[name] = float(np.mean(getattr(sensor.detector, name)))
    return numbers


def _width(spots: Weighted) -> float:
    """Return the diameter of the uniform disc with the same rms radius."""
    offsets = spots.values - spots.weights @ spots.values
    return float(np.sqrt(8 * spots.weights @ np.sum(offsets**2, axis=1)))


def _rotation(faces: Array) -> float:
    """Return the angle from +x towards +y by which an edge lies off the x axis."""
    places = (faces - faces.mean(axis=0)) @ np.array([1j, 1])
    return float(
        np.degrees(np.angle(-np.sum((places / np.abs(places)) ** len(faces))) / len(faces))
    )
