"""One prepared stack to one Result: the choice of method, the solve, and the doubts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._images.pixels import sample_of
from .._result import Result
from .audit import Signs, read_signs, rim_error
from .direct import TOLERABLE_BLUR, DirectSolver, Solution, has_stop
from .finishing import zeroed_in_air
from .fitted import Fitted
from .full_model import FullModel
from .geometry import Defocus
from .preparation import Prepared
from .rim import inner_rms, with_rim_settled
from .scale import ACROSS, DEFOCUS, DOWN, FLUX, TURN, ZOOM
from .settings import Settings
from .weak_object import fit_weak_object

_WEAK_CONTRAST = 0.25  # rms
_UNEXPLAINED = 0.5  # of the contrast; less than this is left to the estimate of the error
_GOOD_ENOUGH = 0.05  # of the phase: an estimated error at which `auto` looks no further
_BENT = 0.2  # see Signs
_SMALLEST_FIT = 32  # pixels a side
_QUICK_FIT = 1 << 18  # pixels


class StackSolver:
    """A Result's `regularization` is in pixel widths, `z` in chirps, `condenser_na` a sine."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._direct = settings, DirectSolver(settings)
        self._model: tuple[Array, FullModel] | None = None

    def solve(self, stack: Prepared, air: float | None, defocus: Defocus, threads: int) -> Result:
        """Return the stack's phase; its doubts are listed but not yet announced."""
        settings, images = self._settings, stack.images
        method = settings.method

        def fit() -> Result:
            chosen = "ctf" if method == "ctf" else "nonlinear"
            stop = self._direct.stop(images, defocus, threads)
            result = self._fit(chosen, images, stack.unreliable, defocus, stop, threads)
            return zeroed_in_air(result, settings.tie, air) if settings.tie and air else result

        if method in ("ctf", "nonlinear"):
            return fit()
        if settings.tie:
            may_fit = method == "auto" and not has_stop(settings.stop)
            if may_fit and (defocus.chirps < 0).any():
                return fit()
            solution = self._direct.paganin(images, defocus, air, threads)
            if may_fit and solution.blur > _GOOD_ENOUGH:
                return fit()
            return self._from_solution("paganin", solution, 0.0, _paganin_doubts(solution))
        if method == "auto" and stack.has_gaps and settings.boundary != "dirichlet":
            return fit()
        stop = self._direct.stop(images, defocus, threads)
        return self._solve_directly(images, defocus, stop, threads, fit)

    def _fit(
        self,
        method: str,
        images: Array,
        unreliable: Array | None,
        defocus: Defocus,
        stop: Array | None,
        threads: int,
    ) -> Result:
        lit = self._direct.lit(images, defocus, stop, threads)
        if method == "ctf":
            within = None if lit.all() else lit
            fitted = fit_weak_object(images, defocus.chirps, within, self._settings, threads)
        else:
            fitted = self._full_model(defocus).solve(images, unreliable, threads)
        return self._from_fit(method, fitted, images, lit, threads)

    def _solve_directly(
        self,
        images: Array,
        defocus: Defocus,
        stop: Array | None,
        threads: int,
        fit: Callable[[], Result],
    ) -> Result:
        """`auto` turns to `fit` where the images show that it will do better."""
        settings, method = self._settings, self._settings.method
        # A stop's edge diffracts as the model says only in laser light.
        may_fit = method == "auto" and settings.boundary != "dirichlet"
        may_fit = may_fit and (stop is None or not has_stop(stop))
        if may_fit and stop is not None and not defocus.is_near:
            return fit()

        method = "exact" if method == "auto" else method
        solution = self._direct.differentiate(method, images, defocus, stop, threads)
        signs, rim = Signs(0.0, drifted=False, visible=True), 0.0
        open_frame = not has_stop(solution.lit) and settings.boundary != "dirichlet"
        if open_frame and len(images) > 1:
            signs = read_signs(images, defocus)
        if open_frame and settings.boundary == "neumann":
            rim = rim_error(images, solution.phase)
        if may_fit and open_frame and signs.visible and min(images.shape[1:]) >= _SMALLEST_FIT:
            if _is_strained(solution, signs):
                return fit()
            if self._is_uncertain(solution, rim):
                # The fit's level ground may settle what is uncertain, but not overrule the images.
                fitted = fit()
                change = inner_rms(fitted.phase - solution.phase, settings.frame.spacing[0])
                if change <= 3 * solution.noise_error + _GOOD_ENOUGH * fitted.phase.std():
                    return fitted
        doubts = [*_derivative_doubts(method, solution, signs)]
        if settings.watch_flux:
            doubts += _flux_doubts(images, defocus)
        result = self._from_solution(method, solution, rim, doubts)
        return result if signs.visible and not solution.patchy else replace(result, error=None)

    def _is_uncertain(self, solution: Solution, rim: float) -> bool:
        """Tell whether the long periods are worth a fit, unless the user has ruled on those."""
        settings = self._settings
        if solution.patchy or settings.cutoff is not None or settings.frame.size > _QUICK_FIT:
            return False
        return bool(math.hypot(solution.noise_error, rim) > _GOOD_ENOUGH * solution.phase.std())

    def _from_solution(
        self, method: str, solution: Solution, rim: float, doubts: list[str]
    ) -> Result:
        report, lit = solution.report, solution.lit
        size = float(sample_of(solution.phase).std())
        if report:
            doubts = [*doubts, *_iteration_doubts(method, report.converged, report.iterations)]
        return Result(
            phase=solution.phase,
            converged=report.converged if report else True,
            iterations=report.iterations if report else 0,
            residual=report.residual if report else 0.0,
            method=method,
            warnings=tuple(doubts),
            mask=None if lit is None or lit.all() else lit.view(bool),
            intensity=solution.intensity,
            regularization=_period(solution.cutoff),
            error=math.hypot(solution.noise_error, solution.blur * size, rim),
        )

    def _from_fit(
        self, method: str, fitted: Fitted, images: Array, lit: Array, threads: int
    ) -> Result:
        settings = self._settings
        phase, rim = fitted.phase, 0.0
        if settings.boundary == "neumann" and not has_stop(lit):
            if method == "ctf":
                rim = rim_error(images, phase)
            elif not settings.tie:  # One material's absorption shows what defocus does not.
                aspect = settings.frame.spacing[0]
                phase, rim = with_rim_settled(phase, aspect, keep_tilt=not settings.calibrate)
        phase = np.array(phase, settings.dtype, order="C")
        error = math.hypot(fitted.error, rim)
        cutoff, _ = self._direct.finish(phase, lit, 0.0, threads)
        doubts = [*_range_doubts(method, images, lit)]
        stuck = method == "nonlinear" and fitted.unexplained > _UNEXPLAINED
        if stuck:
            doubts.append(
                "the fit did not converge on the images: propagation does not explain them; "
                "check z, the pixel size, the wavelength and the apertures, and try a flat field"
            )
        else:
            doubts += _iteration_doubts(method, fitted.converged, fitted.iterations)
        result = Result(
            phase=phase,
            converged=fitted.converged and not stuck,
            iterations=fitted.iterations,
            residual=fitted.residual,
            method=method,
            warnings=tuple(doubts),
            mask=None if lit.all() else lit.view(bool),
            intensity=fitted.intensity.astype(settings.dtype),
            regularization=_period(cutoff),
            error=error,
            condenser_na=fitted.condenser,
            gain=None if fitted.gain is None else fitted.gain.astype(settings.dtype),
            misfit=None if fitted.misfit is None else fitted.misfit.astype(settings.dtype),
        )
        if (terms := fitted.terms) is None:
            return result
        shifts = terms[[DOWN, ACROSS]].T
        result = replace(result, z=terms[DEFOCUS].copy(), shifts=shifts, flux=np.exp(terms[FLUX]))
        if terms[[ZOOM, TURN]].any():
            result = replace(result, magnification=np.exp(terms[ZOOM]), rotation=terms[TURN].copy())
        return result

    def _full_model(self, defocus: Defocus) -> FullModel:
        last = self._model
        if last is None or not np.array_equal(last[0], defocus.chirps):
            last = self._model = defocus.chirps, FullModel(self._settings, defocus.chirps)
        return last[1]


def _is_strained(solution: Solution, signs: Signs) -> bool:
    return solution.too_far or solution.blur > _GOOD_ENOUGH or signs.drifted or signs.bend > _BENT


def _period(cutoff: float) -> float | None:
    return 2 * np.pi / math.sqrt(cutoff) if cutoff else None


def _iteration_doubts(method: str, converged: bool, iterations: int) -> Iterator[str]:
    if not converged:
        cure = "raise `iterations`"
        if method == "nonlinear":
            cure += ", and if that does not help, check the apertures and that the object is thin"
        yield f"the solver did not converge in {iterations} iterations; {cure}"


def _paganin_doubts(solution: Solution) -> list[str]:
    if solution.blur <= 2 * _GOOD_ENOUGH:
        return []
    return [
        "the detector is too far for Paganin's filter, which blurs the phase; "
        "use method='nonlinear'"
    ]


def _derivative_doubts(method: str, solution: Solution, signs: Signs) -> Iterator[str]:
    stop = has_stop(solution.lit)
    if solution.too_far:
        yield (
            f"the defocus is too large for a derivative, so method={method!r} blurs or distorts "
            "the phase; use closer planes" + ("" if stop else ", or method='nonlinear'")
        )
    elif solution.blur > 2 * TOLERABLE_BLUR:
        yield (
            f"with these apertures method={method!r} loses detail, about {solution.blur:.0%} of "
            f"the phase; {'crop inside the stop and ' if stop else ''}use method='nonlinear'"
        )
    if signs.drifted:
        yield (
            f"the planes seem to have drifted, which method={method!r} takes for a phase; "
            "use register=True or method='nonlinear'"
        )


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
    if has_stop(lit):
        yield (
            f"method={method!r} is unreliable near a field stop; "
            "crop it away, or use close planes and method='exact'"
        )
    elif (
        method == "ctf"
        and max(p[::3, ::3].std() / p[::3, ::3].mean() for p in images) > _WEAK_CONTRAST
    ):
        yield "method='ctf' is outside its range: the contrast is not weak; use method='nonlinear'"
