"""How wrong a fit's phase may be, and why.

The posterior gives the error from noise. The other parts are rules of thumb, whose factors are
set on the random stacks of docs/accuracy.md.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic
from .background import FLATTEST
from .geometry import Defocus
from .optics import ImagingOptics
from .stack_fit import StackEstimate, StackFit

_UNEXPLAINED = 0.5  # of the contrast; less than this is left to the estimate of the error
_USUAL_CONDENSER = 0.4  # of the objective's aperture
_STRIPED = 4.0  # times the noise of other modes


def error_budget(
    stack: StackFit, estimate: StackEstimate, optics: ImagingOptics, misplaced: float
) -> dict[str, float]:
    """Return the rms error from each cause. The object may be `misplaced` by so many pixels."""
    grid, variances, phase = stack.model.grid, estimate.variances, estimate.phase
    background, size, radius = estimate.background, estimate.size, grid.rings.radius
    assert variances is not None
    assert phase is not None
    assert background is not None
    chirps = estimate.nominal["defocus"]
    reach, power = Defocus(chirps).reach, grid.power(estimate.x[0]) / grid.area / grid.coverage
    white = np.minimum(stack.linear.white_noise / estimate.spectra.at(radius)[1], 1)
    broad = radius * reach < 0.1
    # The images absorb most of what the model lacks, so the residual is only a sample of it.
    unexplained = math.sqrt(_left(stack, estimate).mean() / (stack.linear.signal + 1e-30))
    unexplained /= 3.5 if _is_source_guessed(stack) else 1
    rim = np.concatenate([phase[0], phase[-1], phase[:, 0], phase[:, -1]])
    # Without a background, what lies beyond the frame decides, unless its light reaches far in.
    unheld = 0.7 * (background.roughness - FLATTEST) * size * min((5 / reach) ** 2, 1)
    striped = np.median(estimate.data.stripes[:, -8:], axis=1).max() > _STRIPED
    return {
        "noise": math.sqrt(variances @ white),
        "stripes" if striped else "shading": math.sqrt(variances @ ((1 - white) * broad)),
        "model": math.hypot(
            math.sqrt(variances @ ((1 - white) * ~broad)), 1.2 * min(unexplained, 1) * size
        ),
        "edge": math.hypot(1.2 * estimate.error * _rms(rim) / (size + 1e-30), unheld),
        "background": background.shrinkage * size,
        "drift": misplaced * math.sqrt(power @ grid.rings.eigenvalue),
        # Some of the planes' errors in z changes its scale, which no image can show.
        "backlash": size
        * float(np.std(stack.terms(estimate)["defocus"] - chirps) / (np.std(chirps) + 1e-30))
        / 1.5,
        "condenser": _condenser_error(stack, optics, chirps, power, size),
    }


def _is_source_guessed(stack: StackFit) -> bool:
    """A disc that stands for another source leaves much unexplained, but harms the phase little."""
    return stack.settings.optics.condenser is None and bool(stack.linear.optics.condenser)


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))


def _condenser_error(
    stack: StackFit, optics: ImagingOptics, chirps: Array, power: Array, size: float
) -> float:
    """Return what a usual condenser's blur would take from the phase, if there may be one."""
    if optics.condenser is not None or not optics.has_steep_rays:
        return 0.0
    grid = stack.model.grid
    usual = replace(optics, condenser=_USUAL_CONDENSER * (optics.objective or 0.6))
    kept = usual.source.blur((np.abs(chirps).max() * usual.spread) ** 2 * grid.rings.eigenvalue)
    change = math.sqrt(power @ (1 - kept) ** 2)
    # Fringes that such a condenser would have wiped out show that there is none.
    contrast = stack.linear.signal_in(grid.rings.radius) * grid.shares
    fringes = contrast @ (np.abs(kept) < 0.2) / (contrast.sum() + 1e-30)
    return 1.3 * change * math.exp(-((change / (0.3 * size + 1e-30)) ** 2) - (fringes / 0.3) ** 2)


def _left(stack: StackFit, estimate: StackEstimate) -> Array:
    """Return the variance of each plane's residual beyond the white noise."""
    weights = estimate.data.weights
    residuals = stack.model.residuals * (1 if weights is None else weights)
    noise = stack.linear.white_noise / stack.model.grid.binning**2
    return np.asarray(np.maximum(residuals.var(axis=(1, 2)) - 1.1 * noise, 0))


def unexplained_planes(stack: StackFit, estimate: StackEstimate) -> tuple[Diagnostic, ...]:
    """Report a stack, or single planes of it, that propagation does not explain."""
    left, linear = _left(stack, estimate), stack.linear
    noise = linear.white_noise / stack.model.grid.binning**2
    if left.mean() > _UNEXPLAINED**2 * (linear.signal + noise):
        text = (
            "the fit did not converge on the images: propagation does not explain them; "
            "check z, the pixel size, the wavelength and the apertures, and try a flat field"
        )
        return (Diagnostic("not-converged", text),)
    shown = (2 * estimate.data.roots + stack.model.residuals).var(axis=(1, 2))
    odd = np.flatnonzero((left > _UNEXPLAINED**2 * (shown + noise)) & (left > 4 * np.median(left)))
    if not odd.size or _is_source_guessed(stack):
        return ()
    text = (
        f"plane {', '.join(map(str, odd))} does not show what the others imply; "
        "check its z and its exposure, or leave it out"
    )
    return (Diagnostic("outlying-frame", text),)
