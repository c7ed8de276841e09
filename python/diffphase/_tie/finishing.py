"""What follows any method: the phase's zero, and the verdict on its error."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._images.pixels import sample_of
from .._result import Result
from .levelling import find_ground, has_pits, surface

_DOUBTFUL = 0.125  # of the phase; the estimate is good to a factor of 2 or 3
_LIGHT = (300e-9, 2e-6)  # wavelengths at which nearly all objects delay


def levelled(result: Result, ground: Array | None) -> Result:
    """Make the given ground, or else the one that the phase shows, flat and zero."""
    lit = result.mask
    ground = find_ground(result.phase, lit) if ground is None else ground
    if ground is not None and lit is not None:
        ground = ground & lit
    if ground is None or not ground.any():
        doubt = "no empty ground was found, so the phase is not levelled; give level a mask of it"
        return replace(result, warnings=(*result.warnings, doubt))
    base = surface(result.phase, ground)
    phase = (result.phase - base).astype(result.phase.dtype)
    error = result.error
    if error is not None:  # The ground's unevenness was part of it.
        error = math.sqrt(max(error**2 - base[ground].var(), error**2 / 4))
    return replace(result, phase=phase if lit is None else phase * lit, ground=ground, error=error)


def zeroed_in_air(result: Result, tie: float, air: float) -> Result:
    """Give one material's phase the offset that its absorption shows; `air` is the flat's level."""
    assert result.intensity is not None
    lit = True if result.mask is None else result.mask
    passed = np.log(np.maximum(result.intensity / air, 1e-6)).mean(where=lit, dtype=float)
    return replace(result, phase=result.phase + result.phase.dtype.type(passed / (2 * tie)) * lit)


def judged(result: Result, *, noise_accepted: bool) -> Result:
    """Add the doubts that the finished phase raises."""
    doubts = list(result.warnings)
    if not doubts and not noise_accepted:  # Any other doubt explains the error already.
        doubts += _error_doubts(result)
    visible = _LIGHT[0] < (result.wavelength or 0) < _LIGHT[1]
    if visible and result.error is not None and has_pits(result.phase, result.mask):
        doubts.append(
            "the objects come out as pits; unless they are thinner than their medium, z runs the "
            "other way: negate it, or pass --reverse-z on the command line"
        )
    return replace(result, warnings=tuple(doubts))


def _error_doubts(result: Result) -> list[str]:
    values = sample_of(result.phase)
    values = values if result.mask is None else values[sample_of(result.mask) > 0]
    size = float(values.std()) if values.size else 0.0
    if result.error is None or result.error <= max(_DOUBTFUL * size, 1e-5):
        return []
    if result.method == "nonlinear":
        cure = "stated apertures, a flat field, more planes or light, and level=True each help"
    else:
        cure = "use level=True, farther planes or more light, or try method='nonlinear'"
    return [
        f"the phase may be off by {result.error:.2g} rad rms, against its own {size:.2g}, from "
        f"noise or from what the model leaves out; {cure}"
    ]
