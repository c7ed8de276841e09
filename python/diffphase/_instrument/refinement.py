"""Between the camera's pixels and a pupil that is sampled more finely."""

from functools import cache
from typing import Any

import numpy as np

from .._arrays import Array

_REACH = 2  # neighbours on each side, for a polynomial of degree four


def repeated(values: Array, factor: int) -> Array:
    """Return each pixel of the last two axes as a square of `factor` pixels."""
    return values if factor == 1 else values.repeat(factor, -2).repeat(factor, -1)


def refinements(known: Array, factor: int) -> tuple[Any, ...]:
    """Return sparse matrices that interpolate an image along x and then along y.

    A pixel's value stays the mean of its parts. Only `known` neighbours are used, so nothing
    from beyond a pupil's rim leaks in.
    """
    if factor == 1:
        return ()
    return _along(known, factor, 1), _along(known.repeat(factor, 1), factor, 0)


def refined(image: Array, maps: tuple[Any, ...], factor: int) -> Array:
    """Apply `refinements` to one image."""
    values = image.ravel()
    for matrix in maps:
        values = matrix @ values
    return values.reshape([factor * n for n in image.shape])


@cache
def _stencils(factor: int) -> Array:
    """Return weights by (neighbours before, neighbours after, part of the pixel, neighbour)."""

    def mean_powers(edges: Array, count: int) -> Array:
        powers = np.arange(1, count + 1)
        return np.asarray(np.diff(edges[:, None] ** powers / powers, axis=0) / np.diff(edges)[0])

    table = np.zeros((_REACH + 1, _REACH + 1, factor, 2 * _REACH + 1))
    for before, after in np.ndindex(table.shape[:2]):
        cells = mean_powers(np.arange(-before, after + 2) - 0.5, before + after + 1)
        parts = mean_powers(np.linspace(-0.5, 0.5, factor + 1), len(cells))
        table[before, after, :, _REACH - before : _REACH + after + 1] = parts @ np.linalg.inv(cells)
    return table


def _along(known: Array, factor: int, axis: int) -> Any:
    from scipy import sparse

    lines = np.moveaxis(known, axis, -1)
    padded = np.pad(lines, [(0, 0), (_REACH, _REACH)])
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _REACH + 1, -1)
    before, after = (np.cumprod(around[..., _REACH + s :: s], -1).sum(-1) for s in (-1, 1))
    weights = _stencils(factor)[before, after] * lines[..., None, None]

    shape = list(known.shape)
    shape[axis] *= factor
    targets = np.moveaxis(np.arange(known.size * factor).reshape(shape), axis, -1)
    sources = np.moveaxis(np.arange(known.size).reshape(known.shape), axis, -1)
    steps = np.arange(-_REACH, _REACH + 1) * (known.shape[1] if axis == 0 else 1)
    rows, columns = np.broadcast_arrays(
        targets.reshape(*lines.shape, factor, 1), sources[..., None, None] + steps
    )
    used = weights != 0
    return sparse.csr_array(
        (weights[used], (rows[used], columns[used])), shape=(targets.size, known.size)
    )
