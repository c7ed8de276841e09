"""How far to trust a sensor's reconstructed phase."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import _core
from .._arrays import Array
from .sensor import Sensor, plan_of

_LINEAR_RANGE, _UNIQUE_RANGE = 0.3, 0.6  # rad rms
# The share of the signal that a fit may leave as a pattern; less if restarts disagreed.
_UNEXPLAINED, _UNEXPLAINED_IF_AMBIGUOUS = 0.05, 0.001
_UNEXPLAINED_IF_LINEAR = 0.6  # Second-order light is a pattern too.
# Beyond this rms in radians, a residual of this share of the signal can hide a false minimum.
_SATURATED, _HIDING = 1.2, 0.2


def convergence_doubts(method: str, reports: list[_core.FitReport]) -> Iterator[str]:
    """Say why a batch of fits did not converge, if it did not."""
    if method == "nonlinear" and any(
        report.unexplained > (_UNEXPLAINED_IF_AMBIGUOUS if report.ambiguous else _UNEXPLAINED)
        for report in reports
    ):
        yield (
            "the fit did not converge on the frame: it leaves a pattern unexplained, so the "
            "phase is beyond the sensor's range, or the Sensor or the dark subtraction is wrong"
        )
    elif any(report.unexplained > _UNEXPLAINED_IF_LINEAR for report in reports):
        yield (
            "the fit did not converge on the frame: it leaves most of it unexplained; check the "
            "dark subtraction, the Sensor's description and that the phase is small"
        )
    elif not all(report.converged for report in reports):
        yield "the fit did not converge within its iterations; raise `iterations`"


def size_doubts(sensor: Sensor, method: str, phases: Array, residual: float) -> Iterator[str]:
    """Say if the largest phase of a batch is too large for the method, or for the noise."""
    squares = (phases.reshape(-1, sensor.grid.size) ** 2).sum(axis=1)
    rms = np.sqrt(squares.max(initial=0) / plan_of(sensor).support.sum())
    # Modulation widens the linear range roughly in proportion to its radius.
    if method != "nonlinear" and rms > _LINEAR_RANGE * (1 + plan_of(sensor).modulation_radius / 2):
        yield (
            f"method={method!r} is outside its range: it needs a small phase, and this "
            f"one is at least {rms:.2g} rad rms; use method='nonlinear'"
        )
    elif sensor.aperture is None and rms > _UNIQUE_RANGE:
        yield (
            f"without an aperture a frame has no spare pixels, and at {rms:.2g} rad rms "
            "other phases may fit it as well"
        )
    elif method == "nonlinear" and rms > _SATURATED and residual > _HIDING:
        yield (
            f"at {rms:.2g} rad rms, a residual of {residual:.0%} of the signal can hide a phase "
            "that is too small or slips by 2 pi; use more light, or modulation"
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
