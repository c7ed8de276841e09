"""The nonlinear estimator: a few steps of the full model's fit, from the last frame's phase."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._sensors.model_based import ModelBased
from .._sensors.plan import SensorPlan
from .basis import Basis


class Tracker:
    """Fits every pixel's phase, since what the modes leave out also saturates the sensor."""

    def __init__(self, plan: SensorPlan, basis: Basis, iterations: int, threads: int) -> None:
        self._fit = ModelBased(plan, "nonlinear", iterations, None, None, threads).core
        self._projector, self._threads = basis.projector, threads
        self._lit = np.flatnonzero(plan.support)
        self._phase = np.zeros(plan.support.shape, plan.dtype)
        self._values = np.empty(len(self._lit), plan.dtype)
        self._zero = np.zeros(len(self._projector), plan.dtype)
        self.warm, self.converged, self.residual = False, True, 0.0

    def take_as_zero(self, frame: Array) -> None:
        """Subtract this frame's coefficients from all later ones."""
        zero = np.empty_like(self._zero)
        for _ in range(30):
            self.follow(frame, zero)
            if self.converged:
                break
        self._zero, self.warm = zero, False

    def follow(self, frame: Array, out: Array) -> None:
        """Write one frame's coefficients."""
        (report,) = self._fit.solve(frame, None, self._phase, self.warm, 0.0, False, self._threads)
        self.warm, self.converged, self.residual = True, report.converged, report.residual
        np.take(self._phase, self._lit, out=self._values, mode="clip")
        np.matmul(self._projector, self._values, out=out)
        out -= self._zero
