"""Choosing the route from a problem to its phase."""

from __future__ import annotations

from dataclasses import replace

from .._arrays import Array
from .fitting import Effort, RateFit
from .integration import piston_doubts
from .problem import Problem, Solution
from .slopes import solve_slopes

METHODS = ("auto", "tie", "closed", "fourier", "linear", "nonlinear", "least_squares", "cure")
_EXACT = 1e-5
_LINEAR_RANGE = 0.02
_MISMATCH = 0.3


def solve(problem: Problem, method: str, start: Array | None, effort: Effort) -> Solution:
    """Return the solution of `method`, or of the most accurate route for "auto"."""
    _require_suitable(problem, method, start)
    fit, kind = RateFit(problem, effort), problem.assessment.kind
    if method in ("fourier", "least_squares", "cure"):
        found = replace(solve_slopes(problem, method), method=method)
        if found.residual > _MISMATCH:
            doubt = f"the slopes fit no phase: {found.residual:.0%} is left; check the rates' order"
            found = replace(found, doubts=[*found.doubts, doubt])
    elif method != "auto":
        found = fit.solve(method, start)
    elif kind == "gradients" and _can_integrate(problem) and not effort.regularization:
        found = _best_of_slopes(problem, fit)
    elif kind in ("gradients", "quadratic"):
        found = _refined(fit.solve("tie", start), fit)
    else:
        found = fit.solve("nonlinear", start)

    doubts = piston_doubts(problem.lit)
    if kind == "odd":
        doubts.append(f"{problem.assessment.reason}; the sign here is that of `start`")
    if method == "linear" and (misfit := fit.misfit(found.phase)) > found.residual + _LINEAR_RANGE:
        doubts.append(
            f"method='linear' is outside its range: it needs a small phase, and this one leaves "
            f"{misfit:.0%} of the rate unexplained; use method='nonlinear'"
        )
    return replace(found, doubts=found.doubts + doubts)


def _can_integrate(problem: Problem) -> bool:
    return problem.grid.ndim <= 2 or bool(problem.lit.all())


def _best_of_slopes(problem: Problem, fit: RateFit) -> Solution:
    """The fit weighs noise and models a sharp edge; only the slopes allow an open boundary."""
    direct = solve_slopes(problem, "least_squares")
    if direct.converged and fit.misfit(direct.phase) < _EXACT:
        return direct
    fitted = fit.solve("nonlinear", direct.phase)
    if direct.residual < min(0.3 * fitted.residual, 0.1) and problem.grid.ndim > 1:
        return direct
    return fitted if fitted.converged or problem.grid.ndim > 1 else direct


def _refined(linear: Solution, fit: RateFit) -> Solution:
    """The transport equation is exact for a resolved field, which one with sharp edges is not."""
    if fit.misfit(linear.phase) <= max(_EXACT, 1.5 * linear.residual):
        return linear
    full = fit.solve("nonlinear", linear.phase)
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
