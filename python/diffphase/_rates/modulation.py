"""A modulation psi(xi, t) = psi_0(xi) + the sum of c_k(t) Psi_k(xi)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, batch_shape, finite_array
from .._checks import finite
from .._grid import Grid, checked_grid
from .._multiplier import Multiplier
from .._result import Result
from .._shapes.shape import Shape, ShapeLike, as_shape, transmission

Coefficient: TypeAlias = Callable[[float], complex]
TermLike: TypeAlias = (
    ShapeLike | tuple[ShapeLike, Coefficient] | tuple[ShapeLike, Coefficient, Coefficient]
)


class _Term(NamedTuple):
    shape: Shape
    value: Coefficient | None = None  # None is c(t) = t
    slope: Coefficient | None = None

    def value_at(self, t: float) -> complex:
        return t if self.value is None else _number(self.value, t)

    def slope_at(self, t: float) -> complex:
        if self.slope is not None:
            return _number(self.slope, t)
        return 1.0 if self.value is None else _differentiate(self.value, t)


class Modulation:
    """The mask exp(i psi) with psi(xi, t) = static(xi) + the sum of c(t) Psi(xi) over the terms.

    A term is a shape Psi, which means c(t) = t, or `(shape, c)` with c a function of t, or
    `(shape, c, derivative of c)`. A derivative that is left out is found numerically.
    """

    def __init__(self, *terms: TermLike, static: ShapeLike | None = None) -> None:
        if not terms:
            raise TypeError("a modulation needs a term, as in Modulation('defocus')")
        self._terms = [_term(term) for term in terms]
        self._static = None if static is None else as_shape(static)

    def evaluate(self, grid: Grid, t: float) -> Array:
        """Return psi at the grid's frequencies, in radians."""
        psi = self._sum(grid, [term.value_at(finite(t, "t")) for term in self._terms])
        return psi if self._static is None else psi + self._static.evaluate(grid)

    def derivative(self, grid: Grid, t: float = 0.0) -> Array:
        """Return d psi / dt at the grid's frequencies: the symbol of the operator G."""
        return self._sum(grid, [term.slope_at(finite(t, "t")) for term in self._terms])

    def propagate(self, field: ArrayLike, grid: Grid, t: float) -> Array:
        """Return the field F^-1(exp(i psi(t)) F field) behind the mask, exactly."""
        values = checked_field(field, grid)
        psi = self.evaluate(grid, t)
        return Multiplier(grid, transmission(psi))(values) if psi.any() else values.copy()

    def fourier_field(self, field: Result | ArrayLike, grid: Grid, t: float = 0.0) -> Array:
        """Return u = exp(-i psi(t)) F w, from the field w at `t` or the result of `retrieve`.

        F is `numpy.fft.fftn`. A retrieved u lacks a constant phase, and is 0 where psi blocks.
        """
        if isinstance(field, Result):
            if field.intensity is None:
                raise ValueError("this result has no intensity; pass amplitude * exp(1j * phase)")
            field = np.sqrt(field.intensity) * np.exp(1j * field.phase)
        spectrum = np.fft.fftn(checked_field(field, grid), axes=range(-grid.ndim, 0))
        mask = transmission(self.evaluate(grid, t))
        passes = np.abs(mask) > 1e-12 * np.abs(mask).max()
        return np.asarray(np.divide(spectrum, mask, out=np.zeros_like(spectrum), where=passes))

    def _sum(self, grid: Grid, factors: list[complex]) -> Array:
        shapes = [term.shape.evaluate(grid) for term in self._terms]
        if not all(np.isfinite(psi).all() for psi in shapes):
            raise ValueError("a mask that blocks light has no rate; it can only be `static`")
        total = np.asarray(sum(c * psi for c, psi in zip(factors, shapes, strict=True)))
        return total if total.imag.any() else total.real.copy()

    def __repr__(self) -> str:
        parts = [f"({t.shape!r}, <c(t)>)" if t.value else repr(t.shape) for t in self._terms]
        static = [] if self._static is None else [f"static={self._static!r}"]
        return f"Modulation({', '.join(parts + static)})"


def change_between(modulation: Modulation, grid: Grid, start: float, end: float) -> Array:
    """Return psi(end) - psi(start), which is finite even where the static mask blocks."""
    steps = [term.value_at(end) - term.value_at(start) for term in modulation._terms]
    return modulation._sum(grid, steps)


ModulationLike: TypeAlias = Modulation | ShapeLike
Modulations: TypeAlias = ModulationLike | list[ModulationLike] | tuple[ModulationLike, ...]


def as_modulation(shape: ModulationLike) -> Modulation:
    """Return `shape`, read as psi = t Psi unless it is a Modulation already."""
    return shape if isinstance(shape, Modulation) else Modulation(as_shape(shape))


def as_modulations(shape: Modulations, grid: Grid) -> tuple[list[Modulation], bool]:
    """Return each modulation, and whether they came as a list."""
    ndim = checked_grid(grid).ndim
    if not isinstance(shape, list | tuple):
        return [as_modulation(shape)], False
    if not shape:
        raise ValueError("the list of shapes is empty; give one for each rate")
    first = shape[0]
    if isinstance(first, Modulation | str) or callable(first) or np.ndim(first) >= ndim:
        return [as_modulation(entry) for entry in shape], True
    return [as_modulation(np.asarray(shape))], False


def checked_field(field: ArrayLike, grid: Grid) -> Array:
    """Return a finite complex field whose last axes are the grid's."""
    values = finite_array(field, "field", allow_complex=True)
    batch_shape(values, checked_grid(grid).shape, "field")
    return values.astype(complex, copy=False)


def _term(term: TermLike) -> _Term:
    if not isinstance(term, tuple):
        return _Term(as_shape(term))
    if len(term) not in (2, 3) or not all(map(callable, term[1:])):
        raise TypeError(
            "a term is a shape, (shape, c) or (shape, c, dc/dt), with c a function of t"
        )
    return _Term(as_shape(term[0]), *term[1:])


def _number(coefficient: Coefficient, t: float) -> complex:
    return complex(
        finite_array(coefficient(t), f"a coefficient at t = {t}", (), allow_complex=True)
    )


def _differentiate(coefficient: Coefficient, t: float) -> complex:
    """Return a fourth-order difference at the step where it is steadiest: t may be in any unit."""

    def value(at: float) -> complex:
        try:
            with np.errstate(all="ignore"):
                return complex(coefficient(at))
        except (ArithmeticError, ValueError):
            return np.nan  # Beyond the function's domain.

    _number(coefficient, t)
    # From fine to coarse, in a ratio that no period shares.
    steps = np.geomspace(1e-10 * abs(t) or 1e-24, 1e3 * max(abs(t), 1), 160)
    samples = np.array([[value(t + k * step) for k in (-2, -1, 1, 2)] for step in steps.tolist()])
    with np.errstate(all="ignore"):
        slopes = samples @ np.array([1, -8, 8, -1]) / (12 * steps)
        rounding = 4e-16 * (np.abs(samples).max(1) + np.abs(t * slopes)) / steps
        errors = np.abs(np.diff(slopes)) + rounding[:-1]
        # Steps longer than the function's features agree with each other, but not with finer ones.
        strays = np.abs(slopes[:-1, None] - slopes[None, :-1]) > 100 * errors
        errors[np.tril(strays).any(1) | ~np.isfinite(errors)] = np.inf
    if errors.min() == np.inf:
        raise ValueError(f"a coefficient has no derivative at t = {t}; give (shape, c, dc/dt)")
    return complex(slopes[errors.argmin()])
