"""The smoothness prior and the preconditioner of an image, and the planned fit on top of them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._arrays import Array, native
from .._grid import Grid
from .._multiplier import BASES, mode_frequencies


class PriorWeights(NamedTuple):
    """The weight of the penalty on curvature."""

    first: float
    most: float
    """It follows the evidence up to this limit; zero keeps it fixed."""


class Islands(NamedTuple):
    """The parts of a domain that may step against each other."""

    labels: Array
    sensitivity: list[float]
    """J'WJ of each one's piston."""


@dataclass(frozen=True, eq=False)
class ModeSensitivity:
    """The modes of a fit's window, and how strongly the data see each.

    `domain` marks the unknowns in the window, and has the fit's dtype. `sensitivity` is the
    diagonal of J'WJ over the modes. The preconditioner divides by `divisor`.
    """

    window: Grid
    boundary: str
    domain: Array
    sensitivity: Array
    divisor: Array
    islands: Islands | None = None

    @classmethod
    def with_floor(
        cls,
        window: Grid,
        boundary: str,
        domain: Array,
        sensitivity: Array,
        floor: float,
        islands: Islands | None = None,
    ) -> ModeSensitivity:
        """Amplify no mode by more than 1 / floor times a lower one, lest junk fill unseen modes."""
        largest = sensitivity.max()
        divisor = np.maximum(sensitivity, floor * best_up_to(sensitivity, boundary))
        divisor = np.where(divisor > 1e-13 * largest, divisor, largest)
        return cls(window, boundary, domain, sensitivity, divisor, islands)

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

    @cached_property
    def prior(self) -> _core.SmoothnessPrior:
        """The core's prior. Its `halving_weight` halves modes of so many cycles a window."""
        arrays = (self.domain, self.sensitivity, self.divisor)
        domain, sensitivity, divisor = (native(one, self.domain.dtype) for one in arrays)
        labels, pistons = self.islands or (None, [])
        basis = BASES[self.boundary]
        return _core.smoothness(
            domain, sensitivity, divisor, basis, self._axis_weights, labels, pistons
        )

    def prior_weights(
        self, regularization: float | None, first_cycles: float, limit: float
    ) -> PriorWeights:
        """Return the smoothing for a `regularization`, of which 1 halves the finest pattern.

        With None it follows the noise, and stays under `limit`.
        """
        halving = self.prior.halving_weight
        if regularization is not None:
            return PriorWeights(regularization * halving(np.inf), 0.0)
        return PriorWeights(min(halving(first_cycles), limit), min(halving(0.5), limit))

    def plan(
        self,
        model: _core.Model,
        loss: _core.Loss,
        search: _core.Search,
        prior_weights: PriorWeights,
        *,
        lit: Array,
        weights: Array,
        iterations: int,
        tolerance: float,
    ) -> _core.ModelFit:
        """Plan a fit of `model` over these modes. The phase gets a mean of zero where `lit`."""
        blocks = [_core.block("phase", self.prior, 1, *prior_weights)]
        lit, weights = native(lit, self.domain.dtype), native(weights, self.domain.dtype)
        return _core.model_fit(model, blocks, lit, weights, loss, search, iterations, tolerance)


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
    generator = np.random.default_rng(0)
    roots = np.sqrt(weights)
    gradient = np.empty(domain.shape, weights.dtype)

    def probe() -> Array:
        signs = generator.integers(0, 2, weights.shape, np.int8) * np.int8(2) - np.int8(1)
        linearisation.adjoint(signs * roots, gradient, threads)
        return gradient

    return np.asarray(mode_power((probe() for _ in range(probes)), boundary) / domain.mean())


def mode_power(images: Iterable[Array], boundary: str) -> Array:
    """Return the images' mean power in each Fourier or cosine mode."""
    from scipy import fft

    transform: Any = fft.fftn if boundary == "periodic" else fft.dctn
    power, count = np.zeros(()), 0
    for image in images:
        power, count = power + np.abs(transform(image, norm="ortho")) ** 2, count + 1
    return np.asarray(power / count)


def averaged(seen: Array) -> Array:
    """Average the probes' scatter over neighbouring modes, but for the lowest, which differ."""
    seen = seen.copy()
    for axis in range(seen.ndim):
        lines = np.moveaxis(seen, axis, 0)
        lines[3:-1] = (lines[2:-2] + lines[3:-1] + lines[4:]) / 3
    return seen


def default_tolerance(dtype: np.dtype[Any]) -> float:
    """Return the relative accuracy at which an iteration on exact data stops."""
    return 3e-5 if dtype == np.float64 else 1e-4
