"""From a sensor's frames to phases."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arrays import Array, batch_shape, deliver, finite_array, native, numeric, target
from .._checks import one_of, positive, thread_count, whole
from .._planned import Planned
from .._result import Result, announce
from .._series.lazy import is_lazy, map_lazily
from .closed_form import ClosedForm
from .model_based import ModelBased
from .sensor import Sensor

METHODS = ("auto", "filter", "transfer", "linear", "nonlinear")
_LINEAR_RANGE, _UNIQUE_RANGE = 0.3, 0.6  # rad rms


class Reconstructor(Planned):
    """Recovers phases from a sensor's frames, planned once. Leading axes are a batch.

    Args:
        method: "filter" (the paper's formula), "transfer" (the same for a strong mask), "linear"
            (least squares on the exact Jacobian) or "nonlinear" (a fit of the full model).
            "auto" is "nonlinear", or "linear" for differences.
        iterations: for "linear", a fixed number of steps, for real time. For "nonlinear", a limit.
        tolerance: the relative accuracy at which to stop on data without noise.
        regularization: for "filter" and "transfer", the paper's alpha. For the others, a
            smoothing of which 1 halves the finest pattern; by default it follows the noise.
        flux: the incoming flux density in the frames' unit; estimated unless given.
        difference: True if each frame is a difference of two, in the unit of `flux`. By default
            "linear" takes a frame that sums to nothing for a difference, and says so.
    """

    def __init__(
        self,
        sensor: Sensor,
        method: str = "auto",
        *,
        iterations: int | None = None,
        tolerance: float | None = None,
        regularization: float | None = None,
        flux: float | None = None,
        difference: bool | None = None,
        threads: int | None = None,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        if not isinstance(sensor, Sensor):
            raise TypeError(f"sensor must be a Sensor, not {type(sensor).__name__}")
        if one_of(method, METHODS, "method") == "auto":
            method = "linear" if difference else "nonlinear"
        if difference and method == "nonlinear":
            raise ValueError("a difference of frames fits only a linear model; use method='linear'")
        self.sensor = sensor
        self.method = method
        self._flux = 0.0 if flux is None else positive(flux, "flux")
        self._difference = difference
        self._threads = sensor._threads if threads is None else thread_count(threads)
        iterations = None if iterations is None else whole(iterations, "iterations")
        tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        if regularization is not None:
            regularization = positive(regularization, "regularization", or_zero=True)
        self._plan = (
            ClosedForm(sensor, method, regularization)
            if method in ("filter", "transfer")
            else ModelBased(sensor, method, iterations, tolerance, regularization, self._threads)
        )
        self._plan.unseen.flags.writeable = False

    def __call__(
        self, frame: ArrayLike, out: Array | None = None, *, start: ArrayLike | None = None
    ) -> Array:
        """Return the phase in radians and compute nothing else. `start` is a first guess."""
        if type(frame) is not np.ndarray and is_lazy(frame):
            if out is not None or start is not None:
                raise ValueError("a dask array is mapped lazily; leave out `out` and `start`")
            sensor = self.sensor
            batch_shape(cast(Array, frame), sensor.frame_shape, "frame")
            return cast(
                Array, map_lazily(self, frame, sensor.grid.ndim, sensor.grid.shape, sensor.dtype)
            )
        frames = numeric(frame, "frame")
        if isinstance(self._plan, ClosedForm):
            return self._filter(self._plan, frames, out)[0]
        difference = self._is_difference(frames)
        phase, reports = self._fit(self._plan, frames, out, start, difference)
        announce(self._fit_doubts(reports, difference))
        return phase

    def solve(self, frame: ArrayLike, *, start: ArrayLike | None = None) -> Result:
        """Return the phase with its residual, the flux, and any doubts about it."""
        frames, sensor, plan = numeric(frame, "frame"), self.sensor, self._plan
        difference = self._is_difference(frames)
        reports: list[_core.FitReport] = []
        if isinstance(plan, ClosedForm):
            (phase, fluxes), doubts = self._filter(plan, frames, None), list(plan.doubts)
        else:
            phase, reports = self._fit(plan, frames, None, start, difference)
            fluxes, doubts = [r.flux for r in reports], list(self._fit_doubts(reports, difference))
        flux = np.reshape(fluxes, frames.shape[: -sensor.grid.ndim])

        if isinstance(plan, ClosedForm) or plan.fixed_steps:
            residual = self._residual(frames, phase, flux, difference)
        else:
            residual = max((report.residual for report in reports), default=0.0)
        lit = sensor._support.sum()
        rms = np.sqrt((phase.reshape(-1, sensor.grid.size) ** 2).sum(1).max(initial=0) / lit)
        if self.method != "nonlinear" and rms > _LINEAR_RANGE and (self._flux or not difference):
            doubts.append(
                f"method={self.method!r} is outside its range: it needs a small phase, and this "
                f"one is at least {rms:.2g} rad rms; use method='nonlinear'"
            )
        if self.method == "nonlinear" and sensor.aperture is None and rms > _UNIQUE_RANGE:
            doubts.append(
                f"without an aperture a frame has no spare pixels, and at {rms:.2g} rad rms "
                "other phases may fit it as well"
            )
        return Result(
            phase=phase,
            converged=all(map(self._succeeded, reports)),
            iterations=max((report.iterations for report in reports), default=0),
            residual=residual,
            method=self.method,
            warnings=announce(doubts),
            mask=None if sensor.aperture is None else sensor.aperture > 0,
            unseen=plan.unseen,
            flux=flux if flux.ndim else float(flux),
            wavelength=sensor.wavelength,
        )

    def _filter(
        self, plan: ClosedForm, frames: Array, out: Array | None
    ) -> tuple[Array, list[float]]:
        dtype = self.sensor.dtype
        batch_shape(frames, self.sensor.frame_shape, "frame")
        phase = target(out, frames.shape, dtype, frames)
        fluxes = plan.core.reconstruct(
            native(frames, dtype), phase, self._flux, bool(self._difference), self._threads
        )
        return deliver(phase, out), fluxes

    def _fit(
        self,
        plan: ModelBased,
        frames: Array,
        out: Array | None,
        start: ArrayLike | None,
        difference: bool,
    ) -> tuple[Array, list[_core.FitReport]]:
        sensor = self.sensor
        batch = batch_shape(frames, sensor.frame_shape, "frame")
        phase = target(out, batch + sensor.grid.shape, sensor.dtype, frames)
        unknowns = np.empty(batch + sensor._support.shape, sensor.dtype)
        if start is not None:
            guess = finite_array(start, "start")
            if batch_shape(guess, sensor.grid.shape, "start") not in ((), batch):
                raise ValueError(f"start has shape {guess.shape}; give one phase, or one a frame")
            unknowns[...] = plan.spread(guess[..., *sensor._window])
        reports = plan.core.solve(
            native(frames, sensor.dtype),
            None,
            unknowns,
            start is not None,
            self._flux,
            difference,
            self._threads,
        )
        phase.fill(0)
        np.copyto(phase[..., *sensor._window], unknowns, where=sensor._support)
        return deliver(phase, out), reports

    def _is_difference(self, frames: Array) -> bool:
        if self._difference is not None or self.method != "linear" or frames.dtype.kind in "bu":
            return bool(self._difference)
        sample = frames.reshape(-1)[::7]
        if not sample.sum() < 0.2 * np.abs(sample).sum():
            return False
        return bool(abs(frames.sum()) < 0.1 * np.abs(frames).sum() and frames.min() < 0)

    def _succeeded(self, report: _core.FitReport) -> bool:
        return report.converged and not self._is_stuck(report)

    def _is_stuck(self, report: _core.FitReport) -> bool:
        return self.method == "nonlinear" and report.unexplained > (
            0.005 if report.ambiguous else 0.1
        )

    def _fit_doubts(self, reports: list[_core.FitReport], difference: bool) -> Iterator[str]:
        if difference and self._difference is None:
            yield (
                "the frame sums to almost nothing, so it was read as a difference of two frames; "
                "pass difference=True if it is one, and check for a dark frame if not"
            )
        if any(map(self._is_stuck, reports)):
            yield (
                "the fit did not converge on the frame: it leaves a pattern unexplained, so the "
                "phase is beyond the sensor's range or the Sensor does not describe the instrument"
            )
        elif not all(report.converged for report in reports):
            yield "the fit did not converge within its iterations; raise `iterations`"

    def _residual(self, frames: Array, phase: Array, flux: Array, difference: bool) -> float:
        sensor = self.sensor
        axes: Any = tuple(range(-sensor.grid.ndim, 0))
        flat = sensor.measure(np.zeros(sensor.grid.shape))
        signal = frames / np.expand_dims(flux, axes) - (0 if difference else flat)
        if sensor._bad_pixels is not None:
            signal[..., sensor._bad_pixels] = 0
        # A difference may be in any unit, so it is compared with the small-phase response.
        scale = 1e-3 / max(float(np.abs(phase).max(initial=0)), 1e-3) if difference else 1
        misfit = signal - (sensor.measure(scale * phase) - flat) / scale
        rounding = (1e3 * np.finfo(sensor.dtype).eps) ** 2 * (flat**2).sum()
        return float(
            np.sqrt(((misfit**2).sum(axes) / ((signal**2).sum(axes) + rounding)).max(initial=0))
        )
