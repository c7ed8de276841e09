"""From a sensor's frames to phases."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arrays import Array, batch_shape, deliver, finite_array, native, numeric, target
from .._checks import one_of, positive, thread_count, whole
from .._diagnostics import announce
from .._lazy import is_lazy, map_lazily
from .._planned import Planned
from .._result import Result
from .audit import Verdict
from .closed_form import ClosedForm
from .doubts import error_doubts, flux_doubts, is_explained, model_residual, size_doubts
from .model_based import ModelBased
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
                self._model, method, iterations, tolerance, regularization, self._threads
            )
        )
        self._plan.unseen.flags.writeable = False

    def __call__(
        self, frame: ArrayLike, out: Array | None = None, *, start: ArrayLike | None = None
    ) -> Array:
        """Return the phase in radians and compute nothing else. `start` is a first guess."""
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
        difference = self._is_difference(frames)
        phase, reports = self._fit(plan, frames, out, start, difference)
        # The audit takes as long as a few iterations, so here only a suspect fit gets one.
        limit = _SUSPECT_DIFFERENCE if difference else _SUSPECT
        suspects = [i for i, r in enumerate(reports) if r.unexplained > limit or r.rivalry]
        verdicts = self._audit(plan, frames, phase, reports, difference, suspects)
        announce(self._fit_doubts(reports, verdicts, difference, noise=False))
        return phase

    def solve(self, frame: ArrayLike, *, start: ArrayLike | None = None) -> Result:
        """Return the phase with its estimated error, the flux, and any doubts about it."""
        frames, sensor, plan = numeric(frame, "frame"), self.sensor, self._plan
        difference = self._is_difference(frames)
        reports: list[_core.FitReport] = []
        verdicts: list[Verdict] = []
        batch = frames.shape[: -len(sensor.frame_shape)]
        if isinstance(plan, ClosedForm):
            (phase, fluxes), doubts = self._filter(plan, frames, None), list(plan.doubts)
            flux = np.reshape(fluxes, batch)
            residual = model_residual(sensor, frames, phase, flux, difference)
            if self._flux or not difference:  # Otherwise the phase is not in radians.
                doubts += size_doubts(sensor, self.method, phase)
        else:
            phase, reports = self._fit(plan, frames, None, start, difference)
            verdicts = self._audit(plan, frames, phase, reports, difference, range(len(reports)))
            doubts = list(self._fit_doubts(reports, verdicts, difference, noise=True))
            flux = np.reshape([report.flux for report in reports], batch)
            judges: Sequence[Any] = verdicts if plan.fixed_steps else reports
            residual = max((float(judge.residual) for judge in judges), default=0.0)
        if self._flux and not difference and frames.size:
            doubts += flux_doubts(sensor, frames, self._flux)
        return Result(
            phase=phase,
            converged=all(report.converged for report in reports)
            and all(is_explained(verdict, self.method) for verdict in verdicts),
            error=max((verdict.error for verdict in verdicts), default=None),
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
        unknowns = np.empty(batch + self._model.support.shape, sensor.dtype)
        if start is not None:
            guess = finite_array(start, "start")
            if batch_shape(guess, sensor.grid.shape, "start") not in ((), batch):
                raise ValueError(f"start has shape {guess.shape}; give one phase, or one a frame")
            unknowns[...] = plan.spread(self._model.on_window(guess))
        reports = plan.core.solve(
            native(frames, sensor.dtype),
            None,
            unknowns,
            start is not None,
            self._flux,
            difference,
            self._threads,
        )
        return deliver(self._model.on_grid(unknowns, phase), out), reports

    def _audit(
        self,
        plan: ModelBased,
        frames: Array,
        phases: Array,
        reports: list[_core.FitReport],
        difference: bool,
        items: Iterable[int],
    ) -> list[Verdict]:
        def item(batch: Array, axes: int, index: int) -> Array:
            return np.asarray(batch[np.unravel_index(index, batch.shape[:-axes])])

        frame_axes, axes = len(self.sensor.frame_shape), self.sensor.grid.ndim
        return [
            plan.audit(
                item(frames, frame_axes, i),
                item(phases, axes, i),
                reports[i],
                self._flux,
                difference,
            )
            for i in items
        ]

    def _is_difference(self, frames: Array) -> bool:
        if self._difference is not None or self.method != "linear" or frames.dtype.kind in "bu":
            return bool(self._difference)
        return bool(frames.min(initial=0) < 0 and abs(frames.sum()) < 0.1 * np.abs(frames).sum())

    def _fit_doubts(
        self,
        reports: list[_core.FitReport],
        verdicts: list[Verdict],
        difference: bool,
        *,
        noise: bool,
    ) -> Iterator[str]:
        if difference and self._difference is None:
            yield (
                "the frame sums to almost nothing, so it was read as a difference of two frames; "
                "pass difference=True if it is one, and check for a dark frame if not"
            )
        if not all(report.converged for report in reports):
            yield "the fit did not converge within its iterations; raise `iterations`"
            return
        for verdict in verdicts:
            yield from error_doubts(self.sensor, self.method, verdict, noise=noise)
