"""One prepared stack to its solution, by the method that was asked for or that the data pay for.

`auto` takes the direct method unless its own estimate of its error is large. It then fits the full
model, and keeps whichever of the two has the smaller error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic
from .._images.pixels import sample_of
from .direct import DirectSolver, has_stop
from .geometry import Defocus
from .nonlinear import fit_stack
from .preparation import Prepared
from .settings import Settings
from .solution import StackSolution
from .weak_object import WeakObject

_GOOD_ENOUGH = 0.05  # of the phase
_AGREEING = 3.0  # times the error
_WEAK_CONTRAST = 0.25  # rms
_SMALLEST_FIT = 32  # pixels a side


class StackSolver:
    """Holds the plans. A solution depends on nothing but the arguments of `solve`."""

    def __init__(self, settings: Settings, air: float | None) -> None:
        self._settings, self._air, self._direct = settings, air, DirectSolver(settings)

    def solve(
        self, stack: Prepared, defocus: Defocus, threads: int, warm_start: Mapping[str, Any] | None
    ) -> StackSolution:
        """Return the stack's phase; its warnings are listed but not yet announced."""
        settings, images, method = self._settings, stack.images, self._settings.method
        one_material = bool(settings.absorption_ratio)
        stop = settings.stop if one_material else self._direct.stop(images, defocus, threads)

        def fit() -> StackSolution:
            lit = stop if one_material else self._direct.lit(images, defocus, stop, threads)
            lit = None if lit is None or lit.all() else lit
            if method == "ctf":
                found = self._filtered(images, defocus.chirps, lit, threads)
            else:
                found = fit_stack(
                    images, stack.unreliable, defocus.chirps, settings, threads, warm_start
                )
            return self._finished(found, lit, threads)

        # A stop's edge diffracts as the model says only in laser light.
        may_fit = method == "auto" and settings.boundary != "dirichlet" and not has_stop(stop)
        if one_material:
            hopeless = settings.is_aberrated or bool((defocus.chirps < 0).any())
        else:
            hopeless = stack.has_gaps or settings.is_aberrated or not defocus.is_near
        if method in ("ctf", "nonlinear") or (may_fit and hopeless):
            return fit()
        if one_material:
            simple = self._direct.paganin(images, defocus, self._air, threads)
        else:
            method = "exact" if method == "auto" else method
            simple = self._direct.transport(method, images, defocus, stop, threads)
        if may_fit and not has_stop(simple.lit) and self._is_wanting(simple):
            fitted = fit()
            # The fit's priors may settle what is uncertain, but not overrule the images.
            allowed = _AGREEING * max(simple.error, fitted.leeway)
            agrees = float(sample_of(fitted.phase - simple.phase).std()) < allowed
            # Where only the edge is in doubt, the fit knows better only by finding a background.
            is_noisy = fitted.leeway > 2 * _GOOD_ENOUGH * fitted.size
            is_better = fitted.error < min(simple.error, fitted.size / (1 if is_noisy else 4))
            return fitted if simple.warnings or (agrees and is_better) else simple
        return simple

    def _is_wanting(self, simple: StackSolution) -> bool:
        """Tell whether the part of the error that a fit could lessen is large."""
        settings, errors = self._settings, dict(simple.errors)
        if settings.absorption_ratio or settings.cutoff is not None:
            # Absorption already gives the long periods, or the user has ruled on them.
            errors = {"defocus": errors.get("defocus", 0.0)}
        wanting = math.hypot(*errors.values()) > max(_GOOD_ENOUGH * simple.size, 1e-5)
        return (
            (wanting or bool(simple.warnings))
            and simple.converged
            and min(settings.frame.shape) >= _SMALLEST_FIT
        )

    def _filtered(
        self, images: Array, chirps: Array, lit: Array | None, threads: int
    ) -> StackSolution:
        settings = self._settings
        optics = replace(settings.optics, steepness=float(settings.optics.objective is not None))
        linear = WeakObject(images, chirps, lit, optics, settings, threads, with_gain=False)
        phase, absorption = linear.filtered(np.outer(chirps, settings.tilt))
        warnings: tuple[Diagnostic, ...] = ()
        if max(
            s.std() / s.mean() for s in map(sample_of, images)
        ) > _WEAK_CONTRAST and not has_stop(lit):
            text = "ctf is outside its range: the contrast is not weak; use method='nonlinear'"
            warnings = (Diagnostic("outside-range", text),)
        return StackSolution(
            method="ctf",
            phase=phase,
            intensity=np.exp(2 * absorption) * np.float32(linear.levels.mean()),
            errors={
                "noise": math.sqrt(linear.variances[2].sum()),
                "edge": self._direct.edge_error(images, phase, lit),
            },
            residual=linear.residual,
            warnings=warnings,
            optics=linear.optics,
        )

    def _finished(self, found: StackSolution, lit: Array | None, threads: int) -> StackSolution:
        """Give a fit's phase the zero, the regularisation and the type that all methods share."""
        settings, dtype, warnings = self._settings, self._settings.dtype, list(found.warnings)
        offset = 0.0
        if settings.absorption_ratio and self._air:  # Its absorption shows how thick the object is.
            passed = np.log(np.maximum(found.intensity / self._air, 1e-6))
            offset = passed.mean(where=True if lit is None else lit.view(bool), dtype=float)
            offset /= 2 * settings.absorption_ratio
        phase = np.array(found.phase, dtype, order="C")
        cutoff = self._direct.settle(phase, lit, offset, threads)
        if has_stop(lit):
            text = (
                f"method={found.method!r} is unreliable near a field stop; "
                "crop it away, or use close planes and method='exact'"
            )
            warnings.append(Diagnostic("outside-range", text))
        if not found.converged and not any(one.code == "not-converged" for one in warnings):
            text = (
                f"the solver did not converge in {found.iterations} iterations; raise "
                "`iterations`, or else check the apertures and that the object is thin"
            )
            warnings.append(Diagnostic("not-converged", text))
        images = {name: getattr(found, name) for name in ("intensity", "gain", "misfit")}
        images = {name: one if one is None else one.astype(dtype) for name, one in images.items()}
        return replace(
            found, phase=phase, lit=lit, cutoff=cutoff, warnings=tuple(warnings), **images
        )
