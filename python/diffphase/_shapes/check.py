"""The one-call check for authors of shape plugins."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import PluginError
from .._grid import Grid
from .._symbols import mirrored, phase_response
from .registry import ShapeFunction
from .shape import Shape, transmission


@dataclass(frozen=True)
class ShapeReport:
    """What `check_shape` learned about a shape that keeps the contract."""

    parity: str
    """Of Psi - Psi(0): "even", "odd", "constant" or "mixed"."""
    absorbs: bool
    """Whether Psi has an imaginary part."""
    seen_fraction: float
    """The share of frequencies at which a small phase changes the frame, without an aperture."""


def check_shape(source: str | ShapeFunction, /, **parameters: Any) -> ShapeReport:
    """Check a shape function, or a registered name, against the plugin contract.

    Raises PluginError naming the first breach.
    """
    try:
        shape = Shape(source, **parameters)
        for grid in (Grid((16, 16), 1 / 8), Grid((9, 14), (0.3, 0.2))):
            for apex in ("pixel", "between"):
                _check_on(shape, grid, apex)
    except (TypeError, ValueError) as error:
        raise PluginError(str(error)) from error

    psi = shape.evaluate(Grid((33, 33), 1 / 16))  # Odd, so that each frequency has its mirror.
    response = np.abs(phase_response(transmission(psi)))
    values = np.where(np.isfinite(psi), psi, 0)
    values = values - values[0, 0]
    limit = 1e-9 * np.abs(values).max()
    even, odd = (np.abs(values - sign * mirrored(values)).max() <= limit for sign in (1, -1))
    parity = "constant" if even and odd else "even" if even else "odd" if odd else "mixed"
    return ShapeReport(parity, psi.dtype.kind == "c", float(np.mean(response > 1e-9)))


def _check_on(shape: Shape, grid: Grid, apex: str) -> None:
    y, x = grid.frequencies(apex)
    psi = shape((y, x))
    if not np.array_equal(psi, shape((y, x))):
        raise ValueError(f"{shape!r} gives different values each time; it must keep no state")
    # Other wavelengths, padding and small dots all evaluate a shape away from the grid.
    if not np.allclose(psi[1:4, 2:5], shape((y[1:4], x[:, 2:5])), rtol=1e-9, atol=1e-12):
        raise ValueError(
            f"{shape!r} depends on the grid; each value must follow from its own frequency alone"
        )
