"""The nonlinear estimator: a few steps of the full model's fit, usually from the last phase."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._sensors.model_based import ModelBased
from .._sensors.plan import SensorPlan
from .basis import ModalBasis

_MOST_ROUNDS = 30  # of `iterations` each, for the resting frame


class Tracker:
    """Fits every pixel's phase, since what the modes leave out also saturates the sensor."""

    def __init__(
        self, plan: SensorPlan, basis: ModalBasis, iterations: int, warm_start: bool, threads: int
    ) -> None:
        self._fit = ModelBased(plan, "nonlinear", threads, iterations)
        self._projector = basis.projector
        self._plan, self._warm_start = plan, warm_start
        self._lit = np.flatnonzero(plan.support)
        self._zero = np.zeros(len(self._projector), plan.dtype)
        self.previous: Array | None = None
        self.converged = True

    def take_as_zero(self, frame: Array) -> None:
        """Subtract this frame's coefficients from all later ones."""
        phase, converged = self._solve(frame, None)
        for _ in range(_MOST_ROUNDS):
            if not converged:
                phase, converged = self._solve(frame, phase)
        self._zero = self._projector @ np.take(phase, self._lit)

    def follow(self, frame: Array, out: Array) -> None:
        """Write one frame's coefficients."""
        phase, self.converged = self._solve(frame, self.previous)
        if self._warm_start:
            self.previous = phase
        np.matmul(self._projector, np.take(phase, self._lit), out=out)
        out -= self._zero

    def _solve(self, frame: Array, start: Array | None) -> tuple[Array, bool]:
        phase = np.empty(self._plan.support.shape, self._plan.dtype) if start is None else start
        (report,) = self._fit.solve(frame, phase, start is not None)
        return phase, report.converged
