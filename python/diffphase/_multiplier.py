"""The planned spectral multiplier."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from . import _core
from ._arrays import Array, batch_shape, complex_dtype, deliver, native, numeric, target
from ._checks import one_of, real_dtype, require_memory, thread_count
from ._grid import Grid, checked_grid, open_mesh
from ._planned import Planned
from ._shapes.shape import ShapeLike, as_shape
from ._symbols import hermitian_parts, keeps_real

BASES = {
    "periodic": _core.Basis.fourier,
    "neumann": _core.Basis.cosine,
    "dirichlet": _core.Basis.sine,
}


def mode_frequencies(grid: Grid, boundary: str) -> tuple[Array, ...]:
    """Return the frequency of each mode along each axis, in the core's order."""
    if boundary == "periodic":
        return grid.frequencies()
    half_cycles = [np.arange(n) if boundary == "neumann" else n - np.arange(n) for n in grid.shape]
    return open_mesh([j / (2 * j.size * d) for j, d in zip(half_cycles, grid.spacing, strict=True)])


class Multiplier(Planned):
    """The operator G v = F^-1(Psi F v), planned once for a grid.

    `boundary="neumann"` uses cosine transforms and `"dirichlet"` sine transforms: the data are
    mirrored, evenly or oddly, half a pixel outside the edge. Both need a real Psi that is even
    along each axis. Real data give a real result wherever Psi(-xi) = conj(Psi(xi)).
    """

    def __init__(
        self,
        grid: Grid,
        shape: ShapeLike,
        *,
        boundary: str = "periodic",
        dtype: DTypeLike = "float64",
        threads: int | None = None,
    ) -> None:
        self.grid = checked_grid(grid)
        self.shape = as_shape(shape)
        self.boundary = one_of(boundary, BASES, "boundary")
        self.dtype = real_dtype(dtype)
        self._arguments = {**vars(self), "threads": threads}
        self._threads = thread_count(threads)
        self._complex = complex_dtype(self.dtype)
        require_memory(80 * grid.size, f"a multiplier of shape {grid.shape}")

        xi = mode_frequencies(grid, boundary)
        self._symbol = self.shape(xi)
        if not np.isfinite(self._symbol).all():
            raise ValueError("a mask that blocks light has an infinite Psi and so no operator G")
        self._real_plan: _core.Multiplier | None = None
        if boundary != "periodic":
            self._require_even(xi)
            real = native(self._symbol, self.dtype)
            self._real_plan = _core.real_multiplier(real, None, BASES[boundary])
        elif keeps_real(self._symbol):
            parts = hermitian_parts(self._symbol, self.dtype)
            self._real_plan = _core.real_multiplier(*parts, BASES[boundary])

    def __call__(self, values: ArrayLike, out: Array | None = None) -> Array:
        """Return G `values`. Leading axes are a batch, and `out` may overlap `values`."""
        array = numeric(values, "values", allow_complex=True)
        batch_shape(array, self.grid.shape, "values")
        if array.dtype.kind != "c" and self._real_plan is not None:
            plan, dtype = self._real_plan, self.dtype
        elif self.boundary == "periodic":
            plan, dtype = self._complex_plan, self._complex
        else:
            result = target(out, array.shape, self._complex, array)
            result.real, result.imag = self(array.real), self(array.imag)
            return deliver(result, out)
        result = target(out, array.shape, dtype, array)
        plan.apply(native(array, dtype), result, self._threads)
        return deliver(result, out)

    @cached_property
    def _complex_plan(self) -> _core.Multiplier:
        return _core.complex_multiplier(native(self._symbol, self._complex))

    def _require_even(self, xi: tuple[Array, ...]) -> None:
        flipped = (self.shape((*xi[:k], -xi[k], *xi[k + 1 :])) for k in range(len(xi)))
        limit = 1e-12 * np.abs(self._symbol).max()
        if self._symbol.dtype.kind == "c" or any(
            np.abs(other - self._symbol).max() > limit for other in flipped
        ):
            raise ValueError(
                f"boundary={self.boundary!r} needs a real Psi that is even along each axis, and "
                f"{self.shape!r} is not; use boundary='periodic'"
            )
