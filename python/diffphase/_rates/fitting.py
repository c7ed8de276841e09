"""The routes that fit the optical model to rates: `tie`, `linear` and `nonlinear`.

|(1 + i e Psi) w|^2 - |(1 - i e Psi) w|^2 = 2 e dI/dt exactly, so a rate is two channels.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._arrays import Array
from .._fitting import Modes, probe_sensitivity
from .problem import Problem, Solution, share
from .spectra import content

_ITERATIONS = 3000
_TOLERANCE = 1e-8
_SLOW_TOLERANCE = 1e-6
_DARKEST = 0.02  # Weights follow photon noise down to this share of the mean intensity.
_PROBES = 48


@dataclass(frozen=True)
class Effort:
    """The user's limits on a fit."""

    iterations: int | None
    tolerance: float | None
    regularization: float | None


@dataclass(frozen=True, eq=False)
class _RateModes(Modes):
    """Modes with a given preconditioner. Without a sensitivity, no misfit passes for noise."""

    divisor: Array

    @cached_property
    def _divisor(self) -> Array:
        return self.divisor


class RateFit:
    """The optical model of one problem."""

    def __init__(self, problem: Problem, effort: Effort) -> None:
        self._problem, self._effort, grid = problem, effort, problem.grid
        masks: list[Array] = []
        channels = []
        for frame, symbol in enumerate(problem.symbols):
            largest = np.abs(symbol.values).max()
            for sign in (1, -1):
                channels.append(_core.Channel(len(masks), frame, sign * largest / symbol.scale / 2))
                masks.append(1 + sign * 1j * symbol.values / largest)
        box = (0, grid.size // grid.shape[-1], 0, grid.shape[-1])
        self._model = _core.optical_model(
            np.sqrt(problem.intensity), np.array(masks), channels, box, box
        )
        scales = np.reshape([symbol.scale for symbol in problem.symbols], (-1,) + (1,) * grid.ndim)
        self._data = np.ascontiguousarray(problem.rates / scales)
        self._domain = problem.lit.astype(float)
        self._weights = np.array([self._domain / (problem.intensity + _DARKEST)] * len(scales))
        self._signal = np.sqrt(self._weights) * problem.signals / scales
        self._content = content(self._signal, grid)

    def misfit(self, phase: Array) -> float:
        """Return the share of the signal that the full equation leaves unexplained."""
        rates = np.empty_like(self._data)
        self._model.evaluate(np.ascontiguousarray(phase), rates, self._problem.threads)
        return share(np.sqrt(self._weights) * (rates - self._data), self._signal)

    def solve(self, method: str, start: Array | None = None) -> Solution:
        """Fit down to the noise, and then on if what is left is clearly not noise."""
        problem, effort = self._problem, self._effort
        loss = _core.Loss.plain if method == "nonlinear" else _core.Loss.linearised
        phase = self._domain * (0 if start is None else start)
        limit = effort.iterations or _ITERATIONS
        modes = self._modes(phase if method == "nonlinear" else 0 * phase)
        tolerance = effort.tolerance or _TOLERANCE
        report = self._run(modes, loss, phase, limit, tolerance, effort.regularization)
        iterations = report.iterations

        goal = max(effort.tolerance or _SLOW_TOLERANCE, self._content.noise)
        if not effort.regularization and report.residual > 1.5 * goal and iterations < limit:
            report = self._run(self._smooth_first(modes), loss, phase, limit - iterations, goal, 0)
            iterations += report.iterations

        doubts = self._doubts(report, method, phase, limit)
        unseen = None
        if problem.assessment.kind == "odd":
            unseen = modes.sensitivity[0] <= 1e-24 * modes.sensitivity.max()
        return Solution(phase, method, report.residual, iterations, not doubts, doubts, unseen)

    def _modes(self, phase: Array) -> _RateModes:
        problem = self._problem
        at_phase = self._model.linearise(phase, np.empty_like(self._data), problem.threads)
        seen = probe_sensitivity(
            at_phase,
            self._weights,
            self._domain,
            "periodic",
            probes=_PROBES,
            threads=problem.threads,
        )[np.newaxis]
        divisor = Modes(problem.grid, "periodic", seen, floor=1e-3)._divisor
        # A steep symbol sees its lowest modes faintly beside its highest, but it does see them.
        faint = ~problem.assessment.unseen & (seen > 0) & (seen < 1e-13 * seen.max())
        return _RateModes(problem.grid, "periodic", seen, 0, np.where(faint, seen, divisor))

    def _smooth_first(self, modes: _RateModes) -> _RateModes:
        """Hold back fine modes, where the near-solutions of an ill-posed equation would stray."""
        grid = self._problem.grid
        level = 6 * np.sin(np.pi * min(self._content.cycles / max(grid.shape), 0.5)) ** 2
        divisor = modes.divisor * (1 + (modes._laplacian / level) ** 2)
        return _RateModes(grid, "periodic", np.zeros_like(divisor), 0, divisor)

    def _run(
        self,
        modes: Modes,
        loss: _core.Loss,
        phase: Array,
        iterations: int,
        tolerance: float,
        regularization: float | None,
    ) -> _core.FitReport:
        fit = modes.plan(
            self._model,
            loss,
            reference=np.zeros_like(phase),
            weights=self._weights,
            domain=self._domain,
            dtype=phase.dtype,
            iterations=iterations,
            tolerance=tolerance,
            regularization=regularization,
            first_cycles=1.5 * self._content.cycles,
        )
        return fit.solve(
            self._data, None, phase, bool(phase.any()), 1.0, False, self._problem.threads
        )[0]

    def _doubts(self, report: _core.FitReport, method: str, phase: Array, limit: int) -> list[str]:
        problem = self._problem
        roughness = content(problem.intensity[np.newaxis], problem.grid).noise
        noise = max(1.3 * self._content.noise, 10 * roughness)
        excess = max(report.unexplained, np.sqrt(max(report.residual**2 - noise**2, 0)))
        if not report.converged and (report.residual > 1e-4 or self._effort.tolerance):
            return [f"the fit did not converge within {limit} iterations; raise `iterations`"]
        if self._effort.regularization:
            return []
        # One rate has as many equations as unknowns, so only a false minimum leaves a misfit.
        linear = method != "nonlinear" or problem.assessment.kind in ("gradients", "quadratic")
        if excess > (0.1 if linear else 0.03 if len(problem.symbols) > 1 else 1e-3):
            return [
                f"the fit did not converge on the rate: it leaves {excess:.2%} unexplained beyond "
                "the noise; give a closer `start`, or check that the shape describes the rate"
            ]
        return []
