"""Reasons not to trust a fit of rates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic
from .model import RateModel
from .problem import FitOptions, share
from .spectra import noise_variance, power_spectrum, squared_turns

_MOSTLY_NOISE = 0.25


def misfit_diagnostics(
    model: RateModel, phase: Array, residual: float, nonlinear: bool, options: FitOptions
) -> Iterator[Diagnostic]:
    """Say so if a fit leaves more unexplained than noise would."""
    problem = model.problem
    if has_jumps(phase, problem.intensity > 0.1, range(phase.ndim)):
        yield Diagnostic(
            "wrapped",
            "the fit did not converge on a phase that the grid resolves: neighbours differ by "
            "more than pi; check the units of the rate, the shape and the grid",
        )
    if options.regularization:
        return
    # Derivatives amplify the intensity's noise in the model's rates.
    grain = 10 * np.sqrt(noise_variance(problem.intensity, problem.lit)[1])
    noise = max(1.5 * model.spectrum.most_noise, grain, 2 * (options.tolerance or 0))
    excess = np.sqrt(max(residual**2 - noise**2, 0))
    if not nonlinear or problem.assessment.kind in ("gradients", "quadratic"):
        allowed = 0.1
    else:
        # One rate has as many samples as there are unknowns, so only a false minimum leaves a
        # misfit. Several, or one that absorbs, also show the error of a finite difference.
        single = len(problem.symbols) == 1 and problem.symbols[0].values.dtype.kind != "c"
        allowed = 0.02 if not single else 2e-4 if problem.symbols[0].is_steep else 1e-3
        if single and problem.symbols[0].is_steep and not problem.lit.all():
            excess, allowed = residual, 2e-5  # The edge's signal hides the interior's.
        elif single and _dot_radius(problem.assessment.unseen) > 0 and problem.lit.all():
            allowed = 1e-5  # What lies under the dot shows only faintly.
    if excess > allowed:
        yield Diagnostic(
            "model-mismatch",
            f"the fit did not converge on the rate: it leaves {100 * excess:.2g}% unexplained "
            "beyond the noise; give a closer `start`, or check that the shape describes the rate",
        )


def noise_diagnostics(model: RateModel, options: FitOptions) -> Iterator[Diagnostic]:
    """Say so if much of the rate was taken for noise, which it need not be."""
    if options.regularization is None and model.spectrum.noise >= _MOSTLY_NOISE:
        yield Diagnostic(
            "noisy",
            f"{model.spectrum.noise:.0%} of the rate looks like noise, so the phase is uncertain; "
            "if that is fine detail of an exact rate, pass regularization=0",
        )


def ambiguity_diagnostics(model: RateModel, phase: Array) -> list[Diagnostic]:
    """Say if other phases may give this one rate too, with each reason."""
    causes = []
    if model.problem.lit.all() and _rests_on_unseen(phase, model.problem.assessment.unseen):
        causes += ["much of it lies at low frequencies that the dot cannot see; use a smaller dot"]
    if _is_saturated(model, phase):
        causes += ["the rate is saturated, so a larger one may fit too; use a quadratic modulation"]
    text = f"the fit did not converge on a unique phase: {'; also, '.join(causes)}"
    return [Diagnostic("ambiguous", f"{text}, or give a `start`")] if causes else []


def _is_saturated(model: RateModel, phase: Array) -> bool:
    """Tell whether the rate has levelled off, as sin p does, so that a larger phase may fit too."""
    response = model.response(phase)
    power = np.vdot(response, response)
    if power == 0 or np.ptp(phase) < 0.01:
        return False
    growth = 100 * np.vdot(model.response(1.01 * phase) - response, response) / power

    # The true phase accounts for the rate's harmonics. A folded one has them in itself, and more.
    order = np.argsort(-squared_turns(phase.shape), axis=None)
    spectra = (
        power_spectrum(response[0]),
        model.problem.symbols[0].response ** 2 * power_spectrum(phase),
    )
    measured, own = (np.cumsum(spectrum.ravel()[order]) for spectrum in spectra)
    edge = max(int(np.searchsorted(measured, 1e-6 * measured[-1])), phase.size // 4)
    harmonics, expected = own[edge] * measured[-1], measured[edge] * own[-1]
    if harmonics < (0.1 if growth > 0.45 else 1e-3) * expected or own[edge] < 1e-15 * own[-1]:
        return False
    if model.spectrum.noise > 1e-3 or not model.problem.lit.all():
        return bool(growth < 0.65)
    return bool(growth < (0.97 if harmonics > 3 * expected else 0.78))


def _rests_on_unseen(phase: Array, unseen: Array) -> bool:
    """Tell whether much of the phase lies under a wide dot. The rate then has several roots."""
    modes = np.sqrt(power_spectrum(phase))
    return _dot_radius(unseen) > 1 and share(modes[unseen], modes) > 0.1


def _dot_radius(unseen: Array) -> int:
    """Return how many of the lowest frequencies along an axis a central dot hides."""
    axes = [
        np.moveaxis(unseen, axis, 0).reshape(n, -1)[:, 0] for axis, n in enumerate(unseen.shape)
    ]
    return max(int(line.argmin()) - 1 for line in axes)


def has_jumps(phase: Array, bright: Array, axes: range) -> bool:
    """Tell whether bright neighbours differ by more than pi."""
    values = np.where(bright, phase, np.nan)
    return any((np.abs(np.diff(values, axis=axis)) > np.pi).any() for axis in axes)
