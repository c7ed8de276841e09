"""Rates as frames of the optical model.

|(1 + i e Psi) w|^2 - |(1 - i e Psi) w|^2 = 2 e dI/dt exactly, so a rate is two channels.
"""

from __future__ import annotations

import numpy as np

from .. import _core
from .._arrays import Array
from .._inference.smoothness import ModeSensitivity, PriorWeights, probe_sensitivity
from .._instrument.description import Camera, Channels, Instrument, Light, whole_window
from .problem import Problem, share
from .spectra import RateSpectrum

_DARKEST = 0.02  # Weights follow photon noise down to this share of the mean intensity.
_PROBES = 48


class RateModel:
    """The full nonlinear equation of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, grid = problem, problem.grid
        masks, weights = [], []
        for symbol in problem.symbols:
            largest = np.abs(symbol.values).max()
            for sign in (1, -1):
                weights.append(sign * largest / symbol.scale / 2)
                masks.append(1 + sign * 1j * symbol.values / largest)
        index, window = np.arange(len(masks)), whole_window(grid.shape)
        self._core = Instrument(
            Light(np.sqrt(problem.intensity), window),
            Channels(mask=index, frame=index // 2, weight=weights),
            np.array(masks),
            Camera(window),
        ).plan(np.dtype(float))
        scales = np.reshape([symbol.scale for symbol in problem.symbols], (-1,) + (1,) * grid.ndim)
        self._data = np.ascontiguousarray(problem.rates / scales)
        self.domain = problem.lit.astype(float)
        self._weights = np.array([self.domain / (problem.intensity + _DARKEST)] * len(scales))
        # In this unit the largest sensitivity is about 1.
        self._weights *= min(s.scale / np.abs(s.values).max() for s in problem.symbols) ** 2
        self.signal = np.sqrt(self._weights) * problem.signals / scales
        self.spectrum = RateSpectrum(self.signal, problem.lit)

    def response(self, phase: Array) -> Array:
        """Return what `signal` would be for this phase."""
        rates = np.empty_like(self._data)
        self._core.evaluate(np.ascontiguousarray(phase), rates, self.problem.threads)
        return np.asarray(self.signal + np.sqrt(self._weights) * (rates - self._data))

    def misfit(self, phase: Array) -> float:
        """Return the share of the signal that this phase leaves unexplained."""
        return share(self.response(phase) - self.signal, self.signal)

    def sensitivity(self, phase: Array) -> Array:
        """Return how strongly the rates see a change of each mode of this phase."""
        threads = self.problem.threads
        there = self._core.linearise(phase, np.empty_like(self._data), threads)
        return probe_sensitivity(
            there, self._weights, self.domain, "periodic", probes=_PROBES, threads=threads
        )

    def descend(
        self,
        phase: Array,
        modes: ModeSensitivity,
        prior_weights: PriorWeights,
        loss: _core.Loss,
        iterations: int,
        tolerance: float,
    ) -> _core.FitReport:
        """Improve `phase` in place."""
        fit = modes.plan(
            self._core,
            loss,
            _core.Search.descent,
            prior_weights,
            lit=self.domain,
            weights=self._weights,
            iterations=iterations,
            tolerance=tolerance,
        )
        warm = bool(phase.any())
        return fit.solve(self._data, None, phase, warm, 1.0, False, self.problem.threads)[0]
