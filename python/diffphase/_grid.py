"""The sampling grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._arrays import Array
from ._checks import one_of, positive, whole
from ._units import bare

APEXES = ("pixel", "between")


@dataclass(frozen=True, init=False)
class Grid:
    """A regular grid with any number of axes, in NumPy's order (y, x).

    `spacing` is one length, or one for each axis. Frequencies are in cycles per that length's unit.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    def __init__(self, shape: int | Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        lengths = tuple(whole(n, "each length in shape") for n in np.atleast_1d(shape).tolist())
        if not lengths:
            raise ValueError("a grid needs at least one axis, as in Grid((128, 128))")
        object.__setattr__(self, "shape", lengths)
        object.__setattr__(self, "spacing", per_axis(spacing, len(lengths), "spacing"))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of samples."""
        return math.prod(self.shape)

    def frequencies(self, apex: str = "pixel") -> tuple[Array, ...]:
        """Return `fftfreq(n, spacing)` for each axis, shaped to broadcast.

        With `apex="between"` each is half a sample higher, so that none is zero.
        """
        shift = 0.5 * APEXES.index(one_of(apex, APEXES, "apex"))
        return open_mesh(
            [
                np.fft.fftfreq(n, d) + shift / (n * d)
                for n, d in zip(self.shape, self.spacing, strict=True)
            ]
        )

    def coordinates(self) -> tuple[Array, ...]:
        """Return the positions along each axis, shaped to broadcast, with 0 at the centre."""
        return open_mesh(
            [
                (np.arange(n) - (n - 1) / 2) * d
                for n, d in zip(self.shape, self.spacing, strict=True)
            ]
        )


def open_mesh(axes: Sequence[Array]) -> tuple[Array, ...]:
    """Reshape one vector for each axis so that they broadcast against each other."""
    return tuple(np.meshgrid(*axes, indexing="ij", sparse=True))


def per_axis(value: float | Sequence[float], ndim: int, name: str) -> tuple[float, ...]:
    """Return a positive length for each axis, from one or from as many."""
    values = np.atleast_1d(bare(value, name)).tolist()
    if len(values) not in (1, ndim):
        raise ValueError(f"{name} needs one value or {ndim}, one for each axis, not {len(values)}")
    return tuple(positive(length, name) for length in values * (ndim // len(values)))


def checked_grid(grid: object) -> Grid:
    """Return `grid` if it is one."""
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, such as Grid((128, 128)), not {type(grid).__name__}")
    return grid


def fast_length(least: int) -> int:
    """Return the first even length from `least` on that has no prime factor above 5."""
    length = least + least % 2
    while 30 ** length.bit_length() % length:
        length += 2
    return length
