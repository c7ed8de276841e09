"""How far to trust a sensor's reconstructed phase."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .audit import Verdict
from .sensor import Sensor, plan_of

TOLERABLE = 0.1  # of the phase's rms: midway between an error that is fine and one that is not
_NEGLIGIBLE = 1e-5  # rad
_LINEAR_RANGE = 0.3  # rad rms
_LIKELY = 0.3  # of the residual's pattern


def is_explained(verdict: Verdict, method: str) -> bool:
    """Tell whether the fit has found the one phase that reproduces the frame."""
    if _is_saturation(verdict, method):
        return True  # What a linear fit leaves out is a pattern too.
    return _is_small(np.hypot(verdict.model, verdict.rivalry), verdict)


def error_doubts(sensor: Sensor, method: str, verdict: Verdict, *, noise: bool) -> Iterator[str]:
    """Say if the error is too large, and name its likely cause. `noise` says if that counts."""
    systematic = np.linalg.norm([verdict.unfitted, verdict.model, verdict.rivalry])
    if _is_small(verdict.error if noise else systematic, verdict):
        return
    share = min(verdict.error / max(verdict.size, 1e-300), 1)
    # Rounded, so that the frames of a series share their doubts.
    wrong = f"the phase may be {'10 to 30%' if share < 0.3 else 'over 30%'} wrong"
    if verdict.noise > systematic:
        yield f"{wrong}, mostly from noise; use more light"
    elif verdict.rivalry > verdict.model and not plan_of(sensor).has_spare_pixels:
        yield (
            f"{wrong}: this sensor's frame has no spare pixels, and other phases may fit it as "
            "well; reduce the phase, or add a second mask"
        )
    elif _is_saturation(verdict, method):
        yield (
            f"method={method!r} is outside its range: it needs a small phase and enough steps, "
            f"and {wrong}; use method='nonlinear'"
        )
    else:
        yield (
            f"the fit did not converge on the frame: it leaves a pattern unexplained, and {wrong}; "
            + _cause(sensor, verdict)
        )


def _is_saturation(verdict: Verdict, method: str) -> bool:
    """Tell whether a linear fit's residual is mostly what the full model would have explained."""
    other_cause = max(verdict.like_background, verdict.like_modulation) > 1.5 * _LIKELY
    return method != "nonlinear" and verdict.unfitted > 0.3 * verdict.model and not other_cause


def _cause(sensor: Sensor, verdict: Verdict) -> str:
    if verdict.like_background > max(_LIKELY, verdict.like_modulation):
        return "it looks like an even background, so check the dark subtraction"
    if verdict.like_modulation > _LIKELY and plan_of(sensor).has_spare_pixels:
        return "it looks like another modulation or source size, which `calibrate` can find"
    if verdict.rivalry > verdict.model:
        return "the phase is beyond the sensor's range, or the Sensor lacks its modulation"
    return "the Sensor differs from the bench, so `calibrate` it, or the dark subtraction is wrong"


def _is_small(error: float | np.floating, verdict: Verdict) -> bool:
    return bool(error <= TOLERABLE * verdict.size + _NEGLIGIBLE)


def size_doubts(sensor: Sensor, method: str, phases: Array) -> Iterator[str]:
    """Say if the largest phase of a batch is too large for a closed form."""
    squares = (phases.reshape(-1, sensor.grid.size) ** 2).sum(axis=1)
    rms = np.sqrt(squares.max(initial=0) / plan_of(sensor).support.sum())
    if rms > _LINEAR_RANGE:
        yield (
            f"method={method!r} is outside its range: it needs a small phase, and this "
            f"one is at least {rms:.2g} rad rms; use method='nonlinear'"
        )


def flux_doubts(sensor: Sensor, frames: Array, flux: float) -> Iterator[str]:
    """Say if a given flux is far from what the frames' totals imply."""
    flat = plan_of(sensor).flat_frame
    implied = np.mean(frames[..., flat > 0], dtype=float) / flat[flat > 0].mean()
    if not 0.5 < implied / flux < 2:
        yield (
            f"flux={flux:.3g} does not fit these frames, which imply {implied:.3g}; it is the "
            "frame's unit for each grid pixel of the aperture, and is estimated if left out"
        )


def model_residual(
    sensor: Sensor, frames: Array, phases: Array, flux: Array, difference: bool
) -> float:
    """Return the largest share of a frame's signal that its phase does not reproduce."""
    axes = tuple(range(-len(sensor.frame_shape), 0))
    flat = plan_of(sensor).flat_frame
    signal = frames / np.expand_dims(flux, axes) - (0 if difference else flat)
    if plan_of(sensor).bad_pixels is not None:
        signal[..., plan_of(sensor).bad_pixels] = 0
    # A difference may be in any unit, so it is compared with the small-phase response.
    scale = 1e-3 / max(float(np.abs(phases).max(initial=0)), 1e-3) if difference else 1
    misfit = signal - (sensor.measure(scale * phases) - flat) / scale
    rounding = (1e3 * np.finfo(sensor.dtype).eps) ** 2 * (flat**2).sum()
    shares = (misfit**2).sum(axes) / ((signal**2).sum(axes) + rounding)
    return float(np.sqrt(shares.max(initial=0)))
