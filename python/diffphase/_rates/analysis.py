"""What a modulation can see, read from the values of its symbol and never from its name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._grid import Grid, open_mesh
from .._symbols import mirrored, paired
from .modulation import Modulations, as_modulations

_ROUNDING = 1e-14
_FITS = 1e-10


class Quadratic(NamedTuple):
    """dI/dt = div(diffusion I grad p) - 2 I ramp . grad p + terms without p."""

    diffusion: Array
    ramp: Array


class Symbol:
    """The symbol d psi / dt of one modulation, on a grid."""

    def __init__(self, values: Array, grid: Grid) -> None:
        self.values = values - values.flat[0].real  # A constant phase changes no intensity.
        largest = float(np.abs(values).max())
        relief = values - values.flat[0]
        self.response = np.abs(relief + np.conj(mirrored(relief)))  # to a small phase
        self.sees = self.response > _ROUNDING * largest
        self.is_constant = bool(np.abs(relief).max() <= _ROUNDING * largest)
        self.is_odd = not paired(self.sees).any()
        self.quadratic = _quadratic(relief, grid, _ROUNDING * largest)
        self.is_ramp = self.quadratic is not None and not self.quadratic.diffusion.any()
        self.is_blind = self.is_constant or (self.is_odd and self.quadratic is not None)

        # Its size where smooth phases have their power, to weigh rates against each other.
        cycles = sum(k**2 for k in open_mesh([np.fft.fftfreq(n, 1 / n) for n in grid.shape]))
        weights = (1 + np.asarray(cycles) / 16) ** -8.0
        size = np.abs(relief / (largest or 1))
        lower_half = [np.abs(np.fft.fftfreq(n)) <= 0.25 + 0.5 / n for n in grid.shape]
        self.is_steep = bool(size.max() > 4.5 * size[np.ix_(*lower_half)].max())  # beyond xi^2
        self.scale = largest * float(np.sqrt(np.average(size**2, weights=weights)))

    def direction(self) -> Array | None:
        """Return the direction in which a ramp or an aligned cylinder measures the slope."""
        if self.quadratic is None:
            return None
        diffusion, ramp = self.quadratic
        if not diffusion.any():
            return ramp
        along = np.diag(diffusion)
        return along if np.count_nonzero(diffusion) == 1 and not ramp.any() else None


def _quadratic(relief: Array, grid: Grid, rounding: float) -> Quadratic | None:
    """Match a real quadratic and a complex linear form at the origin; None if they fail beyond."""
    cycles = open_mesh([np.fft.fftfreq(n, 1 / n) for n in grid.shape])
    lengths = np.multiply(grid.shape, grid.spacing)
    limit = _FITS * float(np.abs(relief).max()) + rounding * max(grid.shape) ** 2

    def at(step: Array) -> complex:
        return complex(relief[tuple(step % grid.shape)])

    def kept(coefficient: float, term: Array) -> float:
        return coefficient if abs(coefficient) * np.abs(term).max() > limit else 0.0

    units = np.eye(grid.ndim, dtype=int)
    slopes = [(at(unit) - at(-unit)) / 2 for unit in units]
    rest = relief - sum(slope * k for slope, k in zip(slopes, cycles, strict=True))
    ramp = np.array([kept(slope.imag, k) for slope, k in zip(slopes, cycles, strict=True)])
    form = np.zeros((grid.ndim, grid.ndim))
    for i, j in combinations_with_replacement(range(grid.ndim), 2):
        a, b = units[i], units[j]
        bend = at(a) + at(-a) if i == j else 2 * (at(a + b) - at(a) - at(b))
        term = cycles[i] * cycles[j]
        rest = rest - bend.real / 2 * term
        form[i, j] = form[j, i] = kept(bend.real / 2, term) / (1 if i == j else 2)
    if np.abs(rest).max() > limit:
        return None
    return Quadratic(
        form * np.outer(lengths, lengths) / (2 * np.pi**2), ramp * lengths / (2 * np.pi)
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Assessment:
    """Whether the rates of some modulations determine the phase."""

    useful: bool
    """False if `retrieve` refuses them."""
    kind: str
    """One of "blind", "odd", "gradients", "quadratic" and "general"."""
    reason: str
    unseen: Array
    """True at each frequency, in the order of fftfreq, where a small phase changes no rate."""

    def __repr__(self) -> str:
        return (
            f"Assessment(useful={self.useful}, kind={self.kind!r}, "
            f"unseen=<{self.unseen.sum()} of {self.unseen.size}>, reason={self.reason!r})"
        )


def assess(shape: Modulations, grid: Grid, *, t: float = 0.0) -> Assessment:
    """Tell what the rate of a modulation, or the rates of a list of them, can see of the phase."""
    modulations, _ = as_modulations(shape, grid)
    return assess_symbols([Symbol(m.derivative(grid, t), grid) for m in modulations], grid)


def assess_symbols(symbols: Sequence[Symbol], grid: Grid) -> Assessment:
    """Classify the symbols together."""
    unseen = np.ones(grid.shape, bool)
    for symbol in symbols:
        if not symbol.is_odd:
            unseen &= ~symbol.sees
    unseen.flags.writeable = False
    useful = [symbol for symbol in symbols if not symbol.is_blind]
    if all(symbol.is_constant for symbol in symbols):
        kind, reason = "blind", "d psi / dt is constant over xi, so it leaves the image as it is"
    elif not useful:
        kind, reason = "blind", "d psi / dt is linear in xi, a tilt, so it only moves the image"
    elif all(symbol.is_odd for symbol in useful):
        kind = "odd"
        reason = (
            "an odd modulation (or an even absorbing one) has no first-order response to the "
            "phase, and cannot tell its sign: p and -p give the same rate"
        )
    elif _measure_gradient(useful, grid):
        kind, reason = "gradients", "the rates give the phase's slope along each axis"
    elif all(symbol.quadratic is not None for symbol in useful):
        kind, reason = "quadratic", "the rate is linear in the phase, however large that is"
    else:
        kind, reason = "general", "the rate is linear in a small phase, and nonlinear beyond"
    return Assessment(useful=kind != "blind", kind=kind, reason=reason, unseen=unseen)


def _measure_gradient(symbols: Sequence[Symbol], grid: Grid) -> bool:
    directions = []
    for symbol in symbols:
        if (direction := symbol.direction()) is None or not direction.any():
            return False
        directions.append(direction / np.abs(direction).max())
    return bool(np.linalg.matrix_rank(np.array(directions), 1e-6) == grid.ndim)
