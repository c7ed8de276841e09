"""One prepared stack to one Result: the choice of method, the solve, and the doubts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._arrays import Array
from .._checks import require_memory
from .._fit.modes import default_tolerance
from .._multiplier import BASES
from .._result import Result
from .full_model import FullModel
from .geometry import Defocus
from .settings import DERIVATIVE_METHODS, Settings

_DEFAULT_ITERATIONS = 500
_FIT_TOLERANCE = 1e-4
_LARGE_STOP = 0.02  # of the frame
_WEAK_CONTRAST = 0.25  # rms
_TOLERABLE_BLUR = 0.03  # of the phase, lost by a derivative
_UNEXPLAINED = 0.3  # of the contrast


@dataclass
class _Solution:
    """A direct method's output, and what `StackSolver._finish` adds."""

    phase: Array
    intensity: Array
    lit: Array
    report: _core.TransportReport
    cutoff: float = 0.0


class StackSolver:
    """Holds the core's plans. The Result's `regularization` is in pixel widths."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        frame, dtype = settings.frame, settings.dtype
        require_memory(
            (60 + 16 * dtype.itemsize) * frame.size, f"a solver for {frame.shape} pixels"
        )
        self._iterations = settings.iterations or _DEFAULT_ITERATIONS
        tolerance = settings.tolerance or default_tolerance(dtype)
        periodic = settings.boundary == "periodic"
        lattice = _core.Lattice(
            frame.shape[0], frame.shape[1], periodic, frame.spacing[0] ** -2, 1.0
        )
        kind = _core.TransportSolver64 if dtype == np.float64 else _core.TransportSolver32
        self._core = kind(
            lattice,
            BASES[settings.boundary],
            self._iterations,
            tolerance,
            settings.tolerance is None,
        )
        self._last_model: tuple[bytes, FullModel] | None = None

    def solve(
        self, images: Array, unreliable: Array | None, defocus: Defocus, threads: int
    ) -> Result:
        """Return the stack's phase; its doubts are listed but not yet announced."""
        stop = self._stop(images, defocus, threads)
        method = self._choose(defocus, stop)
        outcome: _core.TransportReport | _core.FitReport
        doubts: list[str] = []
        if method in DERIVATIVE_METHODS:
            solution, too_far = self._differentiate(method, images, defocus, stop, threads)
            outcome = solution.report
            if too_far:
                doubts.append(
                    f"the defocus is too large for a derivative, so method={method!r} blurs or "
                    "distorts the phase; use closer planes"
                    + ("" if _has_stop(solution.lit) else ", or method='nonlinear'")
                )
            if self._settings.watch_flux:
                doubts += _flux_doubts(images, defocus)
        else:
            solution = self._run(
                "ctf" if method == "nonlinear" else method, images, defocus, stop, threads
            )
            outcome = solution.report
            if method == "nonlinear":
                other = self._run("exact", *_two_or_more(images, defocus), stop, threads)
                guesses = [(guess.phase, guess.intensity) for guess in (solution, other)]
                solution.phase, solution.intensity, outcome = self._model(defocus).solve(
                    images, unreliable, guesses, threads
                )
            noise = 0.0 if method == "paganin" else solution.report.noise * defocus.fit_noise_ratio
            self._finish(solution, noise, threads)
            doubts += _range_doubts(method, images, solution.lit)

        stuck = isinstance(outcome, _core.FitReport) and outcome.unexplained > _UNEXPLAINED
        if stuck:
            doubts.append(
                "the fit did not converge on the images: propagation does not explain them; check "
                "z, the pixel size and the wavelength, and try a flat field or registration"
            )
        elif not outcome.converged:
            doubts.append(
                f"the solver did not converge in {outcome.iterations} iterations; "
                "raise `iterations`"
            )
        return Result(
            phase=solution.phase,
            converged=outcome.converged and not stuck,
            iterations=outcome.iterations,
            residual=outcome.residual,
            method=method,
            warnings=tuple(doubts),
            mask=None if solution.lit.all() else solution.lit.view(bool),
            intensity=solution.intensity,
            regularization=2 * np.pi / solution.cutoff**0.5 if solution.cutoff else None,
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

    def _differentiate(
        self, method: str, images: Array, defocus: Defocus, stop: Array | None, threads: int
    ) -> tuple[_Solution, bool]:
        """Return the solution, and whether the defocus was too large for it."""
        images, defocus = _two_or_more(images, defocus)
        solution = self._run(method, images, defocus, stop, threads)
        report = solution.report
        spectrum = self._finish(solution, report.noise, threads)

        # A straight line through the planes has less noise than a curve, and may be exact enough.
        straight = replace(defocus, degree=1)
        quieter = np.linalg.norm(straight.slope_weights) < 0.8 * np.linalg.norm(
            defocus.slope_weights
        )
        noisy = report.noise > 0.5 * report.contrast
        if (
            quieter
            and noisy
            and straight.derivative_error(spectrum, report.noise) < _TOLERABLE_BLUR
        ):
            return self._differentiate(method, images, straight, stop, threads)

        curvature = np.sqrt(max(report.contrast**2 - report.noise**2, 0))
        strong = 2 * np.abs(defocus.chirps).max() * curvature > _WEAK_CONTRAST
        # A stop's edge, or noise in dim light, fills the spectrum; then only distances can tell.
        light = solution.intensity[::4, ::4]
        if _has_stop(solution.lit) or np.mean(light < 0.2 * light.mean()) > _LARGE_STOP:
            return solution, strong or not defocus.is_near
        return solution, strong or defocus.derivative_error(
            spectrum, report.noise
        ) > _TOLERABLE_BLUR

    def _run(
        self, method: str, images: Array, defocus: Defocus, stop: Array | None, threads: int
    ) -> _Solution:
        settings = self._settings
        weights = (defocus.focus_weights, defocus.slope_weights, defocus.chirps)
        focus, slope, chirps = (values.tolist() for values in weights)
        planes = _core.Planes(focus, slope, chirps, settings.match_flux, settings.tie)
        phase, intensity = (np.empty(settings.frame.shape, settings.dtype) for _ in range(2))
        lit = np.empty(settings.frame.shape, np.uint8)
        report = self._core.solve(
            getattr(_core.Transport, method),
            planes,
            images,
            stop,
            settings.rim_values,
            phase,
            intensity,
            lit,
            threads,
        )
        return _Solution(phase, intensity, lit, report)

    def _finish(self, solution: _Solution, noise: float, threads: int) -> Array:
        """Regularise the phase and remove its piston. Returns its spectrum from before."""
        cutoff = self._settings.cutoff
        if cutoff is None and self._settings.boundary == "dirichlet":
            cutoff = 0.0
        solution.cutoff, spectrum = self._core.finish(
            solution.phase, solution.lit, cutoff, noise, threads
        )
        return np.array(spectrum)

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
                tolerance=settings.tolerance or _FIT_TOLERANCE,
            )
            last = self._last_model = key, model
        return last[1]


def _two_or_more(images: Array, defocus: Defocus) -> tuple[Array, Defocus]:
    """In focus a pure-phase object is invisible, which gives a lone image its second plane."""
    if len(images) > 1:
        return images, defocus
    empty = np.full_like(images[0], images[0].mean())
    return np.stack([images[0], empty]), Defocus(np.append(defocus.chirps, 0.0))


def _has_stop(lit: Array) -> bool:
    return bool(np.count_nonzero(lit) < (1 - _LARGE_STOP) * lit.size)


def _flux_doubts(images: Array, defocus: Defocus) -> Iterator[str]:
    means = images.mean(axis=(1, 2))
    # The height of the bowl that a uniform source makes inside a square with a pinned rim.
    bowl = 0.074 * min(images.shape[1:]) ** 2 * abs(defocus.slope_weights @ means) / means.mean()
    if bowl > 0.3:
        yield (
            f"the planes' totals differ, which adds a bowl of about {bowl:.2g} rad; pass "
            "match_flux=True if the lamp flickered, or False if that light crossed the edge"
        )


def _range_doubts(method: str, images: Array, lit: Array) -> Iterator[str]:
    if method != "paganin" and _has_stop(lit):
        yield (
            f"method={method!r} is unreliable near a field stop; "
            "crop it away, or use close planes and method='exact'"
        )
    elif method == "ctf" and max(plane.std() / plane.mean() for plane in images) > _WEAK_CONTRAST:
        yield "method='ctf' is outside its range: the contrast is not weak; use method='nonlinear'"
