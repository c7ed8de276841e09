"""One retrieval, with its intensity and each rate scaled to order 1."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic
from .._grid import Grid
from .._multiplier import Multiplier
from .analysis import Assessment, Symbol


@dataclass(frozen=True, eq=False)
class Problem:
    """`intensity` is 0 in the dark. `rates` has a first axis of one entry for each symbol."""

    grid: Grid
    intensity: Array
    rates: Array
    symbols: list[Symbol]
    assessment: Assessment
    threads: int

    @cached_property
    def lit(self) -> Array:
        """True where there is light."""
        return self.intensity > 0

    @cached_property
    def signals(self) -> Array:
        """The rates, less what the amplitude would cause without any phase."""
        return np.asarray(self.rates - [self.flat_rate(symbol.values) for symbol in self.symbols])

    def flat_rate(self, psi: Array) -> Array:
        """Return the rate that this amplitude has with a flat phase."""
        amplitude = np.sqrt(self.intensity)
        return np.asarray(2 * amplitude * self.multiply(1j * psi, amplitude))

    def multiply(self, symbol: Array, values: Array) -> Array:
        """Return the real part of F^-1(symbol F values)."""
        return Multiplier(self.grid, symbol, threads=self.threads)(values + 0j).real.copy()


@dataclass(frozen=True)
class FitOptions:
    """The user's limits on a fit."""

    iterations: int | None
    tolerance: float | None
    regularization: float | None


@dataclass(frozen=True, eq=False)
class RateSolution:
    """What one route makes of one problem."""

    phase: Array
    method: str
    residual: float
    iterations: int = 0
    converged: bool = True
    diagnostics: list[Diagnostic] = field(default_factory=list)
    unseen: Array | None = None
    """Set where the route knows better than the assessment."""

    def with_diagnostics(self, *diagnostics: Diagnostic) -> RateSolution:
        """Return this with further diagnostics."""
        return replace(self, diagnostics=[*self.diagnostics, *diagnostics])


def share(misfit: Array, signal: Array) -> float:
    """Return the norm of `misfit` over that of `signal`, and 0 if there is no signal."""
    total = np.linalg.norm(signal)
    return float(np.linalg.norm(misfit) / total) if total > 0 else 0.0
