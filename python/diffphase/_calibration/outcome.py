"""From a finished estimate to the Sensor and its account."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from .._arrays import Array
from .._images.binning import binned
from .._instrument.refinement import refined, refinements
from .._sensors.calibration import Calibration
from .._sensors.sensor import Sensor, plan_of
from .estimate import Estimate
from .frames import SensorFrames, continued
from .masks import shape_parameters
from .prism import rotation_of
from .report import shared_share
from .resting import resting_wavefront
from .terms import FREE_TERMS


def finished_sensor(
    found: Estimate, frames: SensorFrames, free: Collection[str]
) -> tuple[Sensor, Array]:
    """Return the sensor, and each frame's phase as an offset from its resting wavefront."""
    amplitude, scale = found.amplitude.clip(0), 1.0
    if "amplitude" in free:
        scale = float((amplitude**4).sum() / (amplitude**2).sum())
    found = found.with_camera(background=found.camera["background"] / scale)
    lit = binned(amplitude, found.factor) > 0
    phases = found.wavefronts - found.wavefronts[:, lit].mean(axis=1)[:, None, None]
    reference, resting = found.arguments["reference"], np.zeros(lit.shape)
    if "reference" in free:
        resting = resting_wavefront(phases, lit)
        if reference is None or reference.shape == lit.shape:
            # It goes on beyond the rim, for a pupil that has drifted by the next calibration.
            reference = continued((resting + (0 if reference is None else reference))[None], lit)[0]
        else:
            reference = reference + refined(resting, refinements(lit, found.factor), found.factor)
    sensor = found.sensor(amplitude / np.sqrt(scale), reference=reference)
    return sensor, lit * (phases - resting if frames.phases is None else frames.phases)


def account(
    sensor: Sensor,
    phases: Array,
    found: Estimate,
    frames: SensorFrames,
    free: Collection[str],
    information: dict[str, float],
) -> Calibration:
    """Return the report, as yet without its warnings."""
    models = np.array([frames.scaled(k, sensor.measure(phase)) for k, phase in enumerate(phases)])
    residuals, measured = frames.residuals(models), np.where(frames.valid, frames.images, np.nan)
    unexplained = float(np.sqrt(np.nansum((measured - models) ** 2) / np.nansum(measured**2)))

    parameters, uncertainties, undetermined = _numbers(sensor, found, free), {}, set()
    for name in parameters:
        fit = found.fits.get(name)
        if not fit or not fit.posterior or name not in fit.posterior.prior_stds:
            continue
        stds, inflation = fit.uncertainty(name, residuals=residuals)
        if name in information:
            with np.errstate(divide="ignore"):
                stds = np.sqrt(np.divide([inflation * fit.variance], information[name]))
        if name != "blur":  # That is not fitted in pixels.
            uncertainties[name] = float(stds.max())
        if (stds**2 > fit.posterior.prior_stds[name] ** 2 / 2).any():  # The prior knows more.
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


def _numbers(sensor: Sensor, found: Estimate, free: Collection[str]) -> dict[str, Any]:
    numbers: dict[str, Any] = {}
    for which, shape in enumerate(found.shapes):
        suffix = f" of mask {which}" if len(found.shapes) > 1 else ""
        numbers["rotation (degrees)" + suffix] = rotation_of(shape)
    for one in shape_parameters(found.shapes):
        if one.label in found.fits and one.value is not None:
            numbers[one.label] = one.value if one.value.ndim else float(one.value)
    numbers |= {name: term.report(sensor) for name, term in FREE_TERMS.items() if name in free}
    return {name: value for name, value in numbers.items() if value is not None}
