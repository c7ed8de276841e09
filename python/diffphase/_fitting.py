"""Set-up of the core's model fit, shared by sensors, through-focus stacks and rates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from . import _core
from ._arrays import Array, native
from ._grid import Grid
from ._multiplier import BASES, mode_frequencies

# Cycles across the window that are free at first, and the factor on the best phase so far. The
# first starts afresh with no smoothing, which would hold back a steep rim such as coma's.
_RESTARTS = (
    (np.inf, 0.0), (4, 1.5), (12, 3.0), (1.5, 0.0), (2, 3.0),
    (4, 2.0), (4, 1.0), (2, 1.5), (8, 1.3), (8, 2.0),
)  # fmt: skip


class Schedule(NamedTuple):
    """The weights of the penalty on curvature, for the phase and for any log-amplitude."""

    first: list[float]
    ceiling: list[float]
    """They follow the noise up to this limit; zeros keep them fixed."""
    restarts: tuple[tuple[float, float], ...] = ()
    """Each further attempt's first weight, and its factor on the best phase so far."""


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of a fit's window, and how strongly the data see each.

    `sensitivity` is the diagonal of J'WJ over the modes, with a first axis for the blocks of
    unknowns: the phase, then any log-amplitude. The preconditioner divides by `divisor`.
    """

    window: Grid
    boundary: str
    sensitivity: Array
    divisor: Array

    @classmethod
    def with_floor(cls, window: Grid, boundary: str, sensitivity: Array, floor: float) -> Modes:
        """Amplify no mode by more than 1 / floor times a lower one, lest junk fill unseen modes."""
        envelope = np.stack([best_up_to(block, boundary) for block in sensitivity])
        largest = sensitivity.max()
        divisor = np.maximum(sensitivity, floor * envelope)
        return cls(
            window, boundary, sensitivity, np.where(divisor > 1e-13 * largest, divisor, largest)
        )

    @cached_property
    def _axis_weights(self) -> list[float]:
        return [(min(self.window.spacing) / spacing) ** 2 for spacing in self.window.spacing]

    @cached_property
    def laplacian(self) -> Array:
        """Minus the Laplacian's eigenvalue for each mode."""
        turns = mode_frequencies(Grid(self.window.shape), self.boundary)
        terms = (
            w * 4 * np.sin(np.pi * t) ** 2 for w, t in zip(self._axis_weights, turns, strict=True)
        )
        return np.asarray(sum(terms))

    def smoothing(self, cycles: float) -> list[float]:
        """Return each block's penalty weight that halves modes of so many cycles a window."""
        turn = min(cycles / max(self.window.shape), 0.5)
        level = 4 * np.sin(np.pi * turn) ** 2
        distance = np.abs(np.log(np.maximum(self.laplacian, 1e-30) / level))
        near = distance <= max(0.7, distance.min())
        weights = [float(block[near].mean() / level**2) for block in self.sensitivity]
        least = 1e-12 * float(self.sensitivity.max())
        return [max(weight, least) for weight in [*weights, 0.0][:2]]

    def schedule(
        self,
        regularization: float | None,
        first_cycles: float,
        limit: float,
        *,
        restart: bool = False,
    ) -> Schedule:
        """Return the smoothing for a `regularization`, of which 1 halves the finest pattern.

        With None it follows the noise, and the phase's weight stays under `limit`.
        """
        if regularization is None:
            first, ceiling = self.smoothing(first_cycles), self.smoothing(0.5)
            first[0], ceiling[0] = min(first[0], limit), min(ceiling[0], limit)
        else:
            first, ceiling = [regularization * w for w in self.smoothing(np.inf)], [0.0, 0.0]
        restarts = tuple(
            (self.smoothing(cycles)[0] if regularization is None else first[0], gain)
            for cycles, gain in (_RESTARTS if restart else ())
        )
        return Schedule(first, ceiling, restarts)

    def plan(
        self,
        model: _core.OpticalModel,
        loss: _core.Loss,
        schedule: Schedule,
        *,
        reference: Array,
        weights: Array,
        domain: Array,
        dtype: np.dtype[Any],
        iterations: int,
        tolerance: float,
        flatness: float = 0.0,
    ) -> _core.ModelFit:
        """Plan a fit of `model` over these modes."""
        arrays = (reference, weights, domain, self.sensitivity, self.divisor)
        reference, weights, domain, sensitivity, divisor = (native(a, dtype) for a in arrays)
        settings = _core.FitSettings(loss, iterations, tolerance, *schedule, flatness)
        basis = BASES[self.boundary]
        return _core.model_fit(
            model,
            reference,
            weights,
            domain,
            sensitivity,
            divisor,
            basis,
            self._axis_weights,
            settings,
        )


def best_up_to(sensitivity: Array, boundary: str) -> Array:
    """Return, for each mode, the highest sensitivity among it and all lower ones."""
    for axis, length in enumerate(sensitivity.shape):
        sensitivity = np.maximum.accumulate(sensitivity, axis)
        if boundary == "periodic":
            index = np.arange(length)
            sensitivity = np.take(sensitivity, np.minimum(index, length - index), axis)
    return sensitivity


def probe_sensitivity(
    linearisation: _core.Linearisation,
    weights: Array,
    domain: Array,
    boundary: str,
    *,
    probes: int,
    threads: int,
) -> Array:
    """Estimate the diagonal of J'WJ over the modes: the mean power of J' on white noise.

    This needs nothing but the adjoint, so it serves any mask, aperture and detector.
    """
    from scipy import fft

    transform: Any = fft.fftn if boundary == "periodic" else fft.dctn
    generator = np.random.default_rng(0)
    roots = np.sqrt(weights)
    gradient = np.empty(domain.shape, weights.dtype)
    power = np.zeros(domain.shape)
    for _ in range(probes):
        signs = generator.integers(0, 2, weights.shape, np.int8) * np.int8(2) - np.int8(1)
        linearisation.adjoint(signs * roots, gradient, threads)
        power += np.abs(transform(gradient, norm="ortho")) ** 2
    return np.asarray(power / (probes * domain.mean()))


def default_tolerance(dtype: np.dtype[Any]) -> float:
    """Return the relative accuracy at which an iteration on exact data stops."""
    return 3e-5 if dtype == np.float64 else 1e-4
