"""The routes that fit the model to rates: `tie`, `linear` and `nonlinear`."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._arrays import Array
from .._inference.smoothness import ModeSensitivity, PriorWeights
from .doubts import misfit_doubts, noise_doubts
from .model import RateModel
from .problem import Effort, Problem, Solution, share

_ITERATIONS = 3000
_CREEP = 3e-3  # of the phase, in the last quarter of the iterations
_TOLERANCE = 1e-8
_SLOW_TOLERANCE = 1e-6
_FAINT_NOISE = 2e-3
_FIRST_SMOOTHING = 0.2  # of the sensitivity, at the signal's own frequencies


class _Stage(NamedTuple):
    modes: ModeSensitivity
    schedule: PriorWeights
    tolerance: float


def fit(model: RateModel, method: str, start: Array | None, effort: Effort) -> Solution:
    """Run ever more patient stages, until what is left of the rates is noise."""
    problem, nonlinear = model.problem, method == "nonlinear"
    noise = 0.0 if effort.regularization == 0 else model.spectrum.noise
    loss = _core.Loss.plain if nonlinear else _core.Loss.linearised
    phase = problem.lit * (0.0 if start is None else start)
    sensitivity = model.sensitivity(phase * nonlinear)
    unseen = problem.assessment.unseen
    if problem.assessment.kind == "odd":
        unseen = sensitivity <= 1e-24 * sensitivity.max()

    limit = effort.iterations or _ITERATIONS
    reserve, used = limit // 4, 0
    for modes, schedule, tolerance in _stages(
        model, sensitivity, unseen, nonlinear, start is None, effort
    ):
        tolerance = effort.tolerance or max(tolerance, noise / 100)
        report = model.descend(phase, modes, schedule, loss, limit - reserve - used, tolerance)
        used += report.iterations
        if used == limit - reserve or report.residual <= max(
            effort.tolerance or _SLOW_TOLERANCE, 1.2 * noise
        ):
            break
    settled = report.converged
    if not settled and reserve:
        # An ill-posed equation creeps on for ever; it is solved once the phase all but stands.
        before = phase.copy()
        report = model.descend(phase, modes, schedule, loss, reserve, tolerance)
        used += report.iterations
        creeps = (
            reserve >= 100
            and not effort.tolerance
            and _drift(problem, before, phase, unseen) < _CREEP
        )
        settled = report.converged or creeps
    doubts = ["the fit did not converge within its iterations; raise `iterations`"]
    if settled:
        doubts = misfit_doubts(model, phase, report.residual, nonlinear, effort)
    found = Solution(phase, method, report.residual, used, not doubts, doubts, unseen)
    return found.doubted(*noise_doubts(model, effort))


def _drift(problem: Problem, before: Array, after: Array, unseen: Array) -> float:
    """Return the relative change at the seen frequencies, where there is light."""
    seen = problem.multiply(1.0 * ~unseen, after - before)
    light = problem.intensity
    change, phase = (light * (p - np.average(p, weights=light)) for p in (seen, after))
    return share(change, phase)


def _stages(
    model: RateModel, sensitivity: Array, unseen: Array, nonlinear: bool, cold: bool, effort: Effort
) -> list[_Stage]:
    problem, spectrum = model.problem, model.spectrum
    shared = ModeSensitivity.with_floor(
        problem.grid, "periodic", model.domain, sensitivity[np.newaxis], 1e-3
    )
    laplacian = shared.laplacian
    if effort.regularization is None:
        weight = spectrum.smoothing(sensitivity, laplacian, ~unseen)
    else:
        weight = effort.regularization * shared.smoothing(np.inf)[0]
    # A steep symbol sees its lowest modes faintly beside its highest, but it does see them.
    faint = ~unseen & (sensitivity > 0) & (sensitivity < 1e-13 * sensitivity.max())
    divisor = np.where(faint, sensitivity, shared.divisor)
    plain = replace(shared, divisor=divisor)
    fixed = PriorWeights([weight], [0.0])
    # The near-solutions of an ill-posed equation stray unless fine modes are held back.
    level = spectrum.average(laplacian) or 1
    smooth = replace(plain, divisor=divisor * (1 + (laplacian / (2 * level)) ** 2))

    stages, clean = [], spectrum.noise < _FAINT_NOISE or effort.regularization == 0
    # A varying amplitude mixes unseen modes into seen ones, so they have to be fitted as well.
    # That is slow and may have several answers, so first see whether the rates need them.
    mixed = unseen & (laplacian > 0) & (sensitivity > 1e-20 * sensitivity.max())
    if mixed.any() and cold and problem.lit.all() and clean:
        stages.append(
            _Stage(replace(plain, divisor=np.where(unseen, np.inf, divisor)), fixed, _TOLERANCE)
        )
    if nonlinear and effort.regularization is None and clean:
        first = (
            _FIRST_SMOOTHING * spectrum.average(sensitivity) / (spectrum.average(laplacian**2) or 1)
        )
        ill_posed = mixed.any() or problem.assessment.kind == "odd"
        stages.append(
            _Stage(smooth if ill_posed else plain, PriorWeights([first], [first]), _TOLERANCE)
        )
    else:
        stages.append(_Stage(plain, fixed, _TOLERANCE))
    # Given no sensitivity, the solver does not take slow progress for noise.
    patient = replace(smooth if nonlinear else plain, sensitivity=np.zeros_like(divisor))
    return [*stages, _Stage(patient, fixed, _SLOW_TOLERANCE)]
