"""One prepared stack to one Result: the choice of method, the solve, and the doubts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import _core
from .._arrays import Array
from .._checks import require_memory
from .._fitting import default_tolerance
from .._multiplier import BASES
from .._result import Result
from .full_model import FullModel
from .geometry import Defocus
from .settings import DERIVATIVE_METHODS, Settings

_DEFAULT_ITERATIONS = 500
_LARGE_STOP = 0.02  # of the frame
_WEAK_CONTRAST = 0.25  # rms


class StackSolver:
    """Holds the core's plans. The Result's `regularization` is in pixel widths."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        frame, dtype = settings.frame, settings.dtype
        require_memory((60 + 16 * dtype.itemsize) * frame.size, f"a solver for {frame.shape} pixels")
        self._iterations = settings.iterations or _DEFAULT_ITERATIONS
        self._tolerance = settings.tolerance or default_tolerance(dtype)
        periodic = settings.boundary == "periodic"
        lattice = _core.Lattice(frame.shape[0], frame.shape[1], periodic, frame.spacing[0] ** -2, 1.0)
        kind = _core.TransportSolver64 if dtype == np.float64 else _core.TransportSolver32
        self._core = kind(lattice, BASES[settings.boundary], self._iterations, self._tolerance)
        self._last_model: tuple[bytes, FullModel] | None = None

    def solve(self, images: Array, unreliable: Array | None, defocus: Defocus, threads: int) -> Result:
        """Return the stack's phase; its doubts are listed but not yet announced."""
        settings = self._settings
        stop = self._stop(images, defocus, threads)
        method = self._choose(defocus, stop)
        first = "exact" if method == "nonlinear" else method
        phase, intensity, lit, report = self._transport(first, images, defocus, stop, threads)
        outcome: _core.TransportReport | _core.FitReport = report
        noise = report.noise
        if method == "nonlinear":
            guesses = [(phase, intensity), self._transport("ctf", images, defocus, stop, threads)[:2]]
            phase, intensity, outcome = self._model(defocus).solve(images, unreliable, guesses, threads)
        if method in ("ctf", "nonlinear"):
            noise *= defocus.fit_noise_ratio

        follows_noise = settings.cutoff is None and settings.boundary != "dirichlet" and method != "paganin"
        cutoff, spectrum = self._core.finish(
            phase, lit, None if follows_noise else settings.cutoff or 0.0, noise, threads
        )
        mask = None if lit.all() else lit.view(bool)
        doubts = list(self._doubts(method, images, defocus, report, np.array(spectrum), mask))
        unexplained = isinstance(outcome, _core.FitReport) and outcome.unexplained > 0.3
        if unexplained:
            doubts.append(
                "the fit did not converge on the images: propagation does not explain them; check "
                "z, the pixel size and the wavelength, and try a flat field or registration"
            )
        elif not outcome.converged:
            doubts.append(f"the solver did not converge in {outcome.iterations} iterations; raise `iterations`")
        return Result(
            phase=phase,
            converged=outcome.converged and not unexplained,
            iterations=outcome.iterations,
            residual=outcome.residual,
            method=method,
            warnings=tuple(doubts),
            mask=mask,
            intensity=intensity,
            regularization=2 * np.pi / cutoff**0.5 if cutoff else None,
        )

    def _stop(self, images: Array, defocus: Defocus, threads: int) -> Array | None:
        """Return the lit pixels, or None for the core to find them in the in-focus image."""
        settings = self._settings
        if settings.stop is not None or (defocus.is_near and not settings.tie):
            return settings.stop
        # Dark fringes and thick objects are no stop: that is large, and dark in every plane.
        lit = np.ones(settings.frame.shape, np.uint8)
        if len(images) > 1 and not settings.tie:
            self._core.find_stop(images.max(axis=0), lit, threads)
        return None if _has_stop(lit) else np.ones_like(lit)

    def _choose(self, defocus: Defocus, stop: Array | None) -> str:
        settings = self._settings
        if settings.method != "auto":
            return settings.method
        if settings.tie:
            return "paganin"
        # A stop's edge diffracts as the coherent model says only in laser light.
        if defocus.is_near or settings.boundary == "dirichlet" or stop is None or _has_stop(stop):
            return "exact"
        return "nonlinear"

    def _transport(
        self, method: str, images: Array, defocus: Defocus, stop: Array | None, threads: int
    ) -> tuple[Array, Array, Array, _core.TransportReport]:
        settings = self._settings
        if len(images) == 1 and method in DERIVATIVE_METHODS:
            # In focus a pure-phase object is invisible, which makes a second plane.
            images = np.stack([images[0], np.full_like(images[0], images[0].mean())])
            defocus = defocus.with_focus_plane()
        weights = (defocus.focus_weights, defocus.slope_weights, defocus.chirps)
        focus, slope, chirps = (values.tolist() for values in weights)
        planes = _core.Planes(focus, slope, chirps, settings.match_flux, settings.tie)
        phase, intensity = (np.empty(settings.frame.shape, settings.dtype) for _ in range(2))
        lit = np.empty(settings.frame.shape, np.uint8)
        report = self._core.solve(
            getattr(_core.Transport, method), planes, images, stop, settings.rim_values, phase, intensity, lit, threads
        )
        return phase, intensity, lit, report

    def _model(self, defocus: Defocus) -> FullModel:
        settings, key, last = self._settings, defocus.chirps.tobytes(), self._last_model
        if last is None or last[0] != key:
            model = FullModel(
                settings.frame,
                defocus,
                periodic=settings.boundary == "periodic",
                pure_phase=settings.tie == 0,
                dtype=settings.dtype,
                iterations=self._iterations,
                tolerance=settings.tolerance or 1e-3,
            )
            last = self._last_model = key, model
        return last[1]

    def _doubts(
        self, method: str, images: Array, defocus: Defocus, report: _core.TransportReport, spectrum: Array, mask: Array | None
    ) -> Iterator[str]:
        if method in DERIVATIVE_METHODS:
            defocus = defocus.with_focus_plane() if len(images) == 1 else defocus
            curvature = np.sqrt(max(report.contrast**2 - report.noise**2, 0))
            contrast = 2 * np.abs(defocus.chirps).max() * curvature
            if contrast > _WEAK_CONTRAST or defocus.derivative_error(spectrum, report.noise) > 0.05:
                yield (
                    f"the defocus is too large for a derivative, so method={method!r} blurs or "
                    "distorts the phase; use closer planes, or method='nonlinear'"
                )
        elif method != "paganin" and mask is not None and _has_stop(mask):
            yield f"method={method!r} is unreliable near a field stop; crop it away, or use method='exact'"
        if method == "ctf" and max(plane.std() / plane.mean() for plane in images) > _WEAK_CONTRAST:
            yield "method='ctf' is outside its range: the contrast is not weak; use method='nonlinear'"


def _has_stop(lit: Array) -> bool:
    return bool(np.count_nonzero(lit) < (1 - _LARGE_STOP) * lit.size)
