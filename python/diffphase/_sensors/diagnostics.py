"""Why a sensor's reconstructed phase may be wrong."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic
from .error_budget import ErrorBudget
from .plan import SensorPlan

_LINEAR_RANGE = 0.3  # rad rms
_LIKELY = 0.3  # of the residual's pattern


def is_explained(budget: ErrorBudget, method: str) -> bool:
    """Tell whether the fit has found the one phase that reproduces the frame."""
    if _is_saturation(budget, method):
        return True  # What a linear fit leaves out is a pattern too.
    return math.hypot(budget.model, budget.ambiguity) <= budget.tolerable


def error_diagnostics(
    plan: SensorPlan, method: str, budget: ErrorBudget, *, converged: bool, noise: bool
) -> Iterator[Diagnostic]:
    """If the error is too large, name its largest part and each other that is too large alone.

    `noise` says whether noise by itself is worth a warning.
    """
    if (budget.error if noise else budget.systematic) <= budget.tolerable:
        return
    # Rounded, so that the frames of a series share their warnings.
    share = "10 to 30%" if budget.error < 0.3 * budget.size else "over 30%"
    wrong = f"the phase may be {share} wrong"
    # A pattern's fine grain passes for noise, and noise leaves a little to fit. Neither is a cause.
    mostly = budget.noise > budget.systematic
    grain = math.hypot(budget.model, budget.ambiguity * plan.has_spare_pixels) / 2
    if mostly or budget.noise > max(budget.tolerable, grain):
        part = "mostly" if mostly else "partly"
        yield Diagnostic("noisy", f"{wrong}, {part} from noise; use more light")
    misfit = math.hypot(budget.model, budget.unfitted * (budget.unfitted > budget.noise))
    if mostly and math.hypot(misfit, budget.ambiguity) < budget.tolerable:
        return
    if budget.ambiguity > min(budget.model, budget.tolerable) and not plan.has_spare_pixels:
        yield Diagnostic(
            "ambiguous",
            f"{wrong}: this sensor's frame has no spare pixels, and other phases may fit it as "
            "well; reduce the phase, or add a second mask",
        )
        if misfit < min(budget.ambiguity, budget.tolerable):
            return
    if _is_saturation(budget, method):
        yield Diagnostic(
            "outside-range",
            f"method={method!r} is outside its range: it needs a small phase and enough steps, "
            f"and {wrong}; use method='nonlinear'",
        )
    # Steps that were not taken leave a pattern too.
    elif converged or max(budget.like_background, budget.like_modulation) > _LIKELY:
        yield Diagnostic(
            "model-mismatch",
            f"the fit did not converge on the frame: it leaves a pattern unexplained, and {wrong}; "
            + _cause(plan, budget),
        )


def _is_saturation(budget: ErrorBudget, method: str) -> bool:
    """Tell whether a linear fit's residual is mostly what the full model would have explained."""
    other_cause = max(budget.like_background, budget.like_modulation) > 1.5 * _LIKELY
    return method != "nonlinear" and budget.unfitted > 0.3 * budget.model and not other_cause


def _cause(plan: SensorPlan, budget: ErrorBudget) -> str:
    """Return the best explanation of the residual's pattern."""
    if budget.like_background > max(_LIKELY, budget.like_modulation):
        return "it looks like an even background, so check the dark subtraction"
    if budget.like_modulation > _LIKELY and plan.has_spare_pixels:
        return "it looks like another modulation or source size, which `calibrate` can find"
    if budget.ambiguity > budget.model:
        return "the phase is beyond the sensor's range, or the Sensor lacks its modulation"
    return "the Sensor differs from the bench, so `calibrate` it, or the dark subtraction is wrong"


def size_diagnostics(plan: SensorPlan, method: str, phases: Array) -> Iterator[Diagnostic]:
    """Say if the largest phase of a batch is too large for a closed form."""
    squares = (phases.reshape(-1, plan.grid.size) ** 2).sum(axis=1)
    rms = np.sqrt(squares.max(initial=0) / plan.support.sum())
    if rms > _LINEAR_RANGE:
        yield Diagnostic(
            "outside-range",
            f"method={method!r} is outside its range: it needs a small phase, and this "
            f"one is at least {rms:.2g} rad rms; use method='nonlinear'",
        )


def flux_diagnostics(plan: SensorPlan, frames: Array, flux: float) -> Iterator[Diagnostic]:
    """Say if a given flux is far from what any frame's total implies."""
    flat = plan.flat_frame
    implied = np.mean(frames[..., flat > 0], -1, dtype=float) / flat[flat > 0].mean()
    if (unlike := np.extract((implied <= flux / 2) | (implied >= 2 * flux), implied)).size:
        yield Diagnostic(
            "flux-mismatch",
            f"flux={flux:.3g} does not fit these frames, which imply {unlike[0]:.3g}; it is the "
            "frame's unit for each grid pixel of the aperture, and is estimated if left out",
        )
