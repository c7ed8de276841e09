"""The routes that fit the model to rates: `tie`, `linear` and `nonlinear`.

They minimise the sum of (dI/dt - 2 Re(conj(w) i G w))^2 / I + weight |Laplacian(p)|^2 over the
phase p of w = sqrt(I) exp(i p); the first two linearise it at p = 0, which is exact for a
quadratic Psi. The source is Hubmer, Weissinger, Ramlau and Scherzer (docs/equations.md).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._arrays import Array
from .._diagnostics import OUT_OF_ITERATIONS
from .._inference.smoothness import ModeSensitivity, PriorWeights
from .diagnostics import misfit_diagnostics, noise_diagnostics
from .model import RateModel
from .problem import FitOptions, Problem, RateSolution, share

_ITERATIONS = 3000
_CREEP = 3e-3  # of the phase, in the last quarter of the iterations
_TOLERANCE = 1e-8
_SLOW_TOLERANCE = 1e-6
_FAINT_NOISE = 2e-3
_FIRST_SMOOTHING = 0.2  # of the sensitivity, at the signal's own frequencies


class _Round(NamedTuple):
    modes: ModeSensitivity
    prior_weights: PriorWeights
    tolerance: float


def fit(model: RateModel, method: str, start: Array | None, options: FitOptions) -> RateSolution:
    """Run ever more patient rounds, until what is left of the rates is noise."""
    problem, nonlinear = model.problem, method == "nonlinear"
    noise = 0.0 if options.regularization == 0 else model.spectrum.noise
    loss = _core.Loss.plain if nonlinear else _core.Loss.linearised
    phase = problem.lit * (0.0 if start is None else start)
    sensitivity = model.sensitivity(phase * nonlinear)
    unseen = problem.assessment.unseen
    if problem.assessment.kind == "odd":
        unseen = sensitivity <= 1e-24 * sensitivity.max()

    limit = options.iterations or _ITERATIONS
    reserve, used = limit // 4, 0
    for modes, weights, tolerance in _schedule(
        model, sensitivity, unseen, nonlinear, start is None, options
    ):
        tolerance = options.tolerance or max(tolerance, noise / 100)
        report = model.descend(phase, modes, weights, loss, limit - reserve - used, tolerance)
        used += report.iterations
        if used == limit - reserve or report.residual <= max(
            options.tolerance or _SLOW_TOLERANCE, 1.2 * noise
        ):
            break
    settled = report.converged
    if not settled and reserve:
        # An ill-posed equation creeps on for ever; it is solved once the phase all but stands.
        before = phase.copy()
        report = model.descend(phase, modes, weights, loss, reserve, tolerance)
        used += report.iterations
        creeps = (
            reserve >= 100
            and not options.tolerance
            and _drift(problem, before, phase, unseen) < _CREEP
        )
        settled = report.converged or creeps
    diagnostics = [] if settled else [OUT_OF_ITERATIONS]
    diagnostics += misfit_diagnostics(model, phase, report.residual, nonlinear, options)
    found = RateSolution(phase, method, report.residual, used, not diagnostics, diagnostics, unseen)
    return found.with_diagnostics(*noise_diagnostics(model, options))


def _drift(problem: Problem, before: Array, after: Array, unseen: Array) -> float:
    """Return the relative change at the seen frequencies, where there is light."""
    seen = problem.multiply(1.0 * ~unseen, after - before)
    light = problem.intensity
    change, phase = (light * (p - np.average(p, weights=light)) for p in (seen, after))
    return share(change, phase)


def _schedule(
    model: RateModel,
    sensitivity: Array,
    unseen: Array,
    nonlinear: bool,
    cold: bool,
    options: FitOptions,
) -> list[_Round]:
    problem, spectrum = model.problem, model.spectrum
    shared = ModeSensitivity.with_floor(problem.grid, "periodic", model.domain, sensitivity, 1e-3)
    laplacian = shared.laplacian
    if options.regularization is None:
        weight = spectrum.smoothing(sensitivity, laplacian, ~unseen)
    else:
        weight = options.regularization * shared.prior.halving_weight(np.inf)
    # A steep symbol sees its lowest modes faintly beside its highest, but it does see them.
    faint = ~unseen & (sensitivity > 0) & (sensitivity < 1e-13 * sensitivity.max())
    divisor = np.where(faint, sensitivity, shared.divisor)
    plain = replace(shared, divisor=divisor)
    fixed = PriorWeights(weight, 0.0)
    # The near-solutions of an ill-posed equation stray unless fine modes are held back.
    level = spectrum.average(laplacian) or 1
    smooth = replace(plain, divisor=divisor * (1 + (laplacian / (2 * level)) ** 2))

    rounds, clean = [], spectrum.noise < _FAINT_NOISE or options.regularization == 0
    # A varying amplitude mixes unseen modes into seen ones, so they have to be fitted as well.
    # That is slow and may have several answers, so first see whether the rates need them.
    mixed = unseen & (laplacian > 0) & (sensitivity > 1e-20 * sensitivity.max())
    if mixed.any() and cold and problem.lit.all() and clean:
        rounds.append(
            _Round(replace(plain, divisor=np.where(unseen, np.inf, divisor)), fixed, _TOLERANCE)
        )
    if nonlinear and options.regularization is None and clean:
        first = (
            _FIRST_SMOOTHING * spectrum.average(sensitivity) / (spectrum.average(laplacian**2) or 1)
        )
        ill_posed = mixed.any() or problem.assessment.kind == "odd"
        rounds.append(
            _Round(smooth if ill_posed else plain, PriorWeights(first, first), _TOLERANCE)
        )
    else:
        rounds.append(_Round(plain, fixed, _TOLERANCE))
    # Given no sensitivity, the solver does not take slow progress for noise.
    patient = replace(smooth if nonlinear else plain, sensitivity=np.zeros_like(divisor))
    return [*rounds, _Round(patient, fixed, _SLOW_TOLERANCE)]
