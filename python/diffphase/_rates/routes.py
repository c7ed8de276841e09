"""Choosing the route from a problem to its phase."""

from __future__ import annotations

from dataclasses import replace

from .._arrays import Array
from .._diagnostics import Diagnostic
from .._inference.evidence import is_favoured
from .diagnostics import ambiguity_diagnostics
from .fitting import fit
from .integration import piston_diagnostics
from .model import RateModel
from .problem import FitOptions, Problem, RateSolution
from .slopes import solve_slopes

METHODS = ("auto", "tie", "closed", "fourier", "linear", "nonlinear", "least_squares", "cure")
_EXACT = 1e-4
_LINEAR_RANGE = 0.02
_MISMATCH = 0.3


def solve(problem: Problem, method: str, start: Array | None, options: FitOptions) -> RateSolution:
    """Return the solution of `method`, or of the most accurate route for "auto"."""
    _require_suitable(problem, method, start)
    kind = problem.assessment.kind
    if method in ("fourier", "least_squares", "cure"):
        found = replace(solve_slopes(problem, method), method=method)
        if found.residual > _MISMATCH:
            text = f"the slopes fit no phase: {found.residual:.0%} is left; check the rates' order"
            found = found.with_diagnostics(Diagnostic("model-mismatch", text))
    elif method == "linear":
        found = _small_phase(RateModel(problem), start, options)
    elif method == "tie":
        found = fit(RateModel(problem), method, start, options)
    elif method == "nonlinear" or kind in ("general", "odd"):
        found = _nonlinear(RateModel(problem), start, options)
    elif kind == "gradients" and _can_integrate(problem) and not options.regularization:
        found = _best_of_slopes(RateModel(problem), options)
    else:
        found = _transport(RateModel(problem), start, options)
    return found.with_diagnostics(*piston_diagnostics(problem.lit))


def _can_integrate(problem: Problem) -> bool:
    return problem.grid.ndim <= 2 or bool(problem.lit.all())


def _small_phase(model: RateModel, start: Array | None, options: FitOptions) -> RateSolution:
    found = fit(model, "linear", start, options)
    if (misfit := model.misfit(found.phase)) <= found.residual + _LINEAR_RANGE:
        return found
    return found.with_diagnostics(
        Diagnostic(
            "outside-range",
            f"method='linear' is outside its range: it needs a small phase, and this one leaves "
            f"{misfit:.0%} of the rate unexplained; use method='nonlinear'",
        )
    )


def _nonlinear(model: RateModel, start: Array | None, options: FitOptions) -> RateSolution:
    found, assessment = fit(model, "nonlinear", start, options), model.problem.assessment
    if assessment.kind == "odd":
        return found.with_diagnostics(
            Diagnostic("sign-assumed", f"{assessment.reason}; the sign here is that of `start`")
        )
    alone = assessment.kind == "general" and start is None and len(model.problem.symbols) == 1
    if alone and (ambiguity := ambiguity_diagnostics(model, found.phase)):
        return replace(found, converged=False).with_diagnostics(*ambiguity)
    return found


def _best_of_slopes(model: RateModel, options: FitOptions) -> RateSolution:
    """The fit weighs noise and models a sharp edge; only the slopes allow an open boundary."""
    direct = solve_slopes(model.problem, "least_squares")
    line = model.problem.grid.ndim == 1
    ramps = all(symbol.is_ramp for symbol in model.problem.symbols)
    if line and ramps:
        return direct
    if direct.converged and model.misfit(direct.phase) < _EXACT:
        return direct
    fitted = fit(model, "nonlinear", direct.phase, options)
    if line:  # One slope always fits some phase, so its residual says nothing.
        return fitted if fitted.converged else direct
    # A cylinder's slopes are sums of its rate, whose noise then hardly shows in their residual.
    squares = direct.residual**2 * (1 if ramps else 9)
    return direct if direct.residual < 0.1 and is_favoured(squares, fitted.residual**2) else fitted


def _transport(model: RateModel, start: Array | None, options: FitOptions) -> RateSolution:
    """The transport equation is exact for a resolved field, which one with sharp edges is not."""
    linear = fit(model, "tie", start, options)
    if model.misfit(linear.phase) <= max(_EXACT, 2 * linear.residual, model.spectrum.noise):
        return linear
    full = fit(model, "nonlinear", linear.phase, options)
    better = full.converged or not linear.converged
    return replace(full, iterations=full.iterations + linear.iterations) if better else linear


def _require_suitable(problem: Problem, method: str, start: Array | None) -> None:
    kind, reason = problem.assessment.kind, problem.assessment.reason
    if kind == "odd" and (
        method not in ("auto", "nonlinear") or start is None or not _varies(start, problem)
    ):
        raise ValueError(
            f"{reason}; pass a starting guess that is not flat as start=, with method='nonlinear' "
            "or 'auto', or add the rate of an even modulation"
        )
    lines = problem.grid.ndim == 1 and bool(problem.lit.all())
    needs = {
        "tie": (kind in ("gradients", "quadratic"), "a Psi that is quadratic in xi"),
        "closed": (False, "one axis and boundary_values=(first, last)"),
        "fourier": (kind == "gradients" and lines, "one axis, lit throughout, and a quadratic Psi"),
        "least_squares": (
            kind == "gradients" and _can_integrate(problem),
            "a ramp or a cylinder for each axis, and at most two axes if there is an aperture",
        ),
        "cure": (
            kind == "gradients" and problem.grid.ndim <= 2,
            "one or two axes, and a ramp or a cylinder for each",
        ),
    }
    suitable, need = needs.get(method, (True, ""))
    if not suitable:
        raise ValueError(f"method={method!r} needs {need}; use method='auto'")


def _varies(start: Array, problem: Problem) -> bool:
    values = start[problem.lit]
    return bool(values.max() > values.min())
