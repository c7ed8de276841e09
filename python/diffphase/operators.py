"""The operators of the theory. Each shape here is applied as `Multiplier(grid, shape)(v)`.

Axes and multi-indices are in NumPy's order, (y, x).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array, batch_shape, finite_array
from ._checks import positive, whole
from ._grid import Grid
from ._multiplier import Multiplier
from ._rates.analysis import Assessment, assess
from ._rates.integration import integrate_gradients
from ._rates.modulation import ModulationLike, as_modulation
from ._rates.transport import transport_phase
from ._shapes.builtin import Frequencies, cone
from ._shapes.shape import Shape

__all__ = [
    "Assessment",
    "assess",
    "derivative",
    "fractional_laplacian",
    "hilbert",
    "integrate_gradients",
    "polynomial",
    "riesz",
    "split",
    "transport_phase",
]


def polynomial(coefficients: Mapping[tuple[int, ...], complex]) -> Shape:
    """Return Psi = the sum of c (2 pi xi)^alpha, from {alpha: c}. An imaginary c absorbs."""
    if not isinstance(coefficients, Mapping) or not coefficients:
        raise TypeError("coefficients must map multi-indices to numbers, as in {(0, 2): 1.0}")
    terms = {
        _multi_index(alpha): finite_array(c, "a coefficient", (), allow_complex=True).item()
        for alpha, c in coefficients.items()
    }
    return Shape(_polynomial, terms=terms)


def derivative(alpha: Sequence[int]) -> Shape:
    """Return the symbol (2 pi i xi)^alpha of the derivative with one order for each axis."""
    orders = _multi_index(alpha)
    return polynomial({orders: (1, 1j, -1, -1j)[sum(orders) % 4]})


def hilbert(axis: int = -1) -> Shape:
    """Return the symbol -i sgn(xi_axis) of the Hilbert transform along one axis."""
    return Shape(_hilbert, axis=whole(axis, "axis", least=-64))


def riesz(axis: int = -1) -> Shape:
    """Return the symbol -i xi_axis / |xi| of a Riesz transform, with 0 at the origin."""
    return Shape(_riesz, axis=whole(axis, "axis", least=-64))


def fractional_laplacian(s: float) -> Shape:
    """Return the symbol |2 pi xi|^(2 s) of (-Laplacian)^s."""
    return Shape(_fractional_laplacian, s=positive(s, "s", or_zero=True))


def split(
    amplitude: ArrayLike, phase: ArrayLike, shape: ModulationLike, grid: Grid, *, t: float = 0.0
) -> tuple[Array, Array]:
    """Return L and S of i G(A exp(i p)) = exp(i p) (L + i S), for the A and p at `t`.

    Then dI/dt = 2 A L and A dp/dt = S.
    """
    change = Multiplier(grid, 1j * as_modulation(shape).derivative(grid, t))
    amplitudes, turn = (
        finite_array(amplitude, "amplitude"),
        np.exp(1j * finite_array(phase, "phase")),
    )
    batch_shape(turn, grid.shape, "phase")
    if amplitudes.shape not in ((), grid.shape, turn.shape):
        raise ValueError(f"amplitude has shape {amplitudes.shape}, but phase has {turn.shape}")
    both = change(amplitudes * turn) / turn
    return both.real.copy(), both.imag.copy()


def _multi_index(alpha: Sequence[int]) -> tuple[int, ...]:
    return tuple(whole(order, "each order", least=0) for order in np.atleast_1d(alpha).tolist())


def _polynomial(xi: Frequencies, *, terms: dict[tuple[int, ...], complex]) -> Array:
    total: Array = np.zeros(())
    for alpha, c in terms.items():
        if len(alpha) != len(xi):
            raise ValueError(f"the multi-index {alpha} needs one order for each of {len(xi)} axes")
        total = total + c * math.prod((2 * np.pi * k) ** n for k, n in zip(xi, alpha, strict=True))
    return total


def _along(xi: Frequencies, axis: int) -> Array:
    if not -len(xi) <= axis < len(xi):
        raise ValueError(f"the grid has {len(xi)} axes, and so no axis {axis}")
    return xi[axis]


def _hilbert(xi: Frequencies, *, axis: int) -> Array:
    return np.asarray(-1j * np.sign(_along(xi, axis)))


def _riesz(xi: Frequencies, *, axis: int) -> Array:
    radius = cone(xi)
    return np.asarray(-1j * _along(xi, axis) / np.where(radius > 0, radius, 1))


def _fractional_laplacian(xi: Frequencies, *, s: float) -> Array:
    return np.asarray((2 * np.pi * cone(xi)) ** (2 * s))
