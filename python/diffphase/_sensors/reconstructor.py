"""From a sensor's frames to phases."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, batch_shape, deliver, native, numeric, target
from .._checks import one_of, positive, thread_count, whole
from .._diagnostics import OUT_OF_ITERATIONS, Diagnostic, announce
from .._lazy import is_lazy, map_lazily
from .._planned import Planned
from .._result import Result
from .closed_form import ClosedForm, model_residual
from .diagnostics import error_diagnostics, flux_diagnostics, is_explained, size_diagnostics
from .error_budget import ErrorBudget
from .model_based import FrameFit, ModelBased
from .sensor import Sensor, plan_of

METHODS = ("auto", "filter", "transfer", "linear", "nonlinear")
# The share of the signal that is left as a pattern. Measured differences always leave some.
_SUSPECT, _SUSPECT_DIFFERENCE = 0.05, 0.6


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
        flux: the light that enters through one grid pixel of the aperture, in the frames'
            unit; estimated unless given.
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
        self._model = plan_of(sensor)
        if one_of(method, METHODS, "method") == "auto":
            method = "linear" if difference else "nonlinear"
        if difference and method == "nonlinear":
            raise ValueError("a difference of frames fits only a linear model; use method='linear'")
        self.sensor = sensor
        self.method = method
        self._flux = 0.0 if flux is None else positive(flux, "flux")
        self._difference = difference
        self._threads = self._model.threads if threads is None else thread_count(threads)
        iterations = None if iterations is None else whole(iterations, "iterations")
        tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        if regularization is not None:
            regularization = positive(regularization, "regularization", or_zero=True)
        self._plan = (
            ClosedForm(sensor, method, regularization)
            if method in ("filter", "transfer")
            else ModelBased(
                self._model, method, self._threads, iterations, tolerance, regularization
            )
        )
        self._plan.unseen.flags.writeable = False

    def __call__(
        self, frame: ArrayLike, out: Array | None = None, *, start: ArrayLike | None = None
    ) -> Array:
        """Return the phase in radians and compute nothing else. `start` is a warm start."""
        plan = self._plan
        if type(plan) is ClosedForm and type(frame) is type(out) is np.ndarray:
            # On small frames the checks below would take a tenth of the time, and the core makes
            # them too. It reads a whole frame before it writes, so `out` may overlap one.
            if frame.shape == out.shape == self.sensor.frame_shape:
                try:
                    plan.core.reconstruct(
                        frame, out, self._flux, bool(self._difference), self._threads
                    )
                except (TypeError, ValueError):
                    pass  # The long way converts the arrays, or names what is wrong with them.
                else:
                    return out
        elif is_lazy(frame):
            if out is not None or start is not None:
                raise ValueError("a dask array is mapped lazily; leave out `out` and `start`")
            sensor = self.sensor
            batch_shape(cast(Array, frame), sensor.frame_shape, "frame")
            return cast(
                Array,
                map_lazily(self, frame, len(sensor.frame_shape), sensor.grid.shape, sensor.dtype),
            )
        frames = numeric(frame, "frame")
        if isinstance(plan, ClosedForm):
            return self._filter(plan, frames, out)[0]
        phase, fits = plan.fit(frames, self._differences(frames), self._flux, start, out)
        found: list[Diagnostic] = []
        for fit in fits:
            limit = _SUSPECT_DIFFERENCE if fit.difference else _SUSPECT
            suspect = fit.report.unexplained > limit or fit.report.ambiguity
            found += self._diagnostics(fit, fit.budget() if suspect else None, noise=False)
        announce(found)
        return phase

    def solve(self, frame: ArrayLike, *, start: ArrayLike | None = None) -> Result:
        """Return the phase with its estimated error, the flux, and any warnings."""
        frames, sensor, plan = numeric(frame, "frame"), self.sensor, self._plan
        batch = batch_shape(frames, sensor.frame_shape, "frame")
        judged: list[tuple[FrameFit, ErrorBudget]] = []
        if isinstance(plan, ClosedForm):
            (phase, fluxes), found = self._filter(plan, frames, None), list(plan.diagnostics)
            flux = np.reshape(fluxes, batch)
            residual = model_residual(self._model, frames, phase, flux, bool(self._difference))
            if self._flux or not self._difference:  # Otherwise the phase is not in radians.
                found += size_diagnostics(self._model, self.method, phase)
        else:
            phase, fits = plan.fit(frames, self._differences(frames), self._flux, start)
            judged = [(fit, fit.budget()) for fit in fits]
            found = [one for pair in judged for one in self._diagnostics(*pair, noise=True)]
            flux = np.reshape([fit.report.flux for fit in fits], batch)
            residuals = (b.residual if plan.fixed_steps else f.report.residual for f, b in judged)
            residual = float(max(residuals, default=0))
        if self._flux:
            whole_frames = frames[~np.full(batch, self._differences(frames))]
            found += flux_diagnostics(self._model, whole_frames, self._flux)
        return Result(
            phase=phase,
            converged=all(f.report.converged and is_explained(b, self.method) for f, b in judged),
            error=max((fit.unit * budget.error for fit, budget in judged), default=None),
            iterations=max((fit.report.iterations for fit, _ in judged), default=0),
            residual=residual,
            method=self.method,
            warnings=announce(found),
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

    def _differences(self, frames: Array) -> Array | bool:
        """Tell for each frame whether it is a difference of two."""
        if self._difference is not None or self.method != "linear" or frames.dtype.kind in "bu":
            return bool(self._difference)
        batch = batch_shape(frames, self.sensor.frame_shape, "frame")
        axes = tuple(range(len(batch), frames.ndim))
        if not np.fmin.reduce(frames, None, initial=0) < 0:
            return False
        values = np.where(self._model.good_pixels > 0, frames, 0.0)
        return np.asarray(np.abs(values.sum(axes)) < 0.1 * np.abs(values).sum(axes))

    def _diagnostics(
        self, fit: FrameFit, budget: ErrorBudget | None, *, noise: bool
    ) -> Iterator[Diagnostic]:
        if fit.difference and self._difference is None:
            yield Diagnostic(
                "difference-assumed",
                "the frame sums to almost nothing, so it was read as a difference of two frames; "
                "pass difference=True if it is one, and check for a dark frame if not",
            )
        if not fit.report.converged:
            yield OUT_OF_ITERATIONS
        if budget:
            yield from error_diagnostics(
                self._model, self.method, budget, converged=fit.report.converged, noise=noise
            )
