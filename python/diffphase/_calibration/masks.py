"""The numbers of any shape as parameters, whether it is built in or a plugin's."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._grid import Grid, fast_length
from .._inference.bases import Modes
from .._inference.parameters import Gaussian, Parameter
from .._shapes.shape import Shape, all_parameters, numeric_parameters, transmission, with_parameters
from .estimate import Estimate
from .freed import Freed
from .model import SensorModel
from .terms import FREE_TERMS

MOST_NUMBERS = 256  # in one parameter; each costs a mask and a frame in every round
OTHER_TERMS = ("reference", "shape", "wrap", "stop")
_SLOPE_STEP = 0.03  # rad, the most by which a difference quotient moves Psi
_STD = 0.3  # of the range over which the mask stays about linear


class ShapeParameter(NamedTuple):
    """One keyword of one mask. `value` is None unless it holds real numbers."""

    mask: int
    name: str
    key: str
    """Its name in `fix` and `free`."""
    label: str
    """Its name in the report."""
    value: Array | None


def shape_parameters(shapes: Sequence[Shape]) -> Iterator[ShapeParameter]:
    """Yield every keyword of the masks, defaults included."""
    for mask, shape in enumerate(shapes):
        numbers = numeric_parameters(shape)
        for name in all_parameters(shape):
            key = f"shape.{name}" if name in (*FREE_TERMS, *OTHER_TERMS) else name
            label = key + (f" of mask {mask}" if len(shapes) > 1 else "")
            yield ShapeParameter(mask, name, key, label, numbers.get(name))


def freed_shapes(model: SensorModel, free: Collection[str]) -> dict[str, Freed]:
    """Free each parameter along the directions in which it changes the mask."""
    shapes, sampler, freed = model.plan.shapes, model.plan.sampler, {}
    if sampler.lags is not None:  # A rough slope only slows the fit, and a fine one costs more.
        lengths = [max(len(lag), fast_length(min(3 * len(lag) // 2, 384))) for lag in sampler.lags]
        sampler = replace(sampler, sampled_on=Grid(lengths, sampler.grid.spacing))
    at_rest: dict[int, Array] = {}
    for one in shape_parameters(shapes):
        if one.key not in free or one.value is None or not 0 < one.value.size <= MOST_NUMBERS:
            continue
        shape = shapes[one.mask]
        directions, steps, ranges = _directions(shape, one.name, sampler.grid, "amplitude" in free)
        if one.mask not in at_rest:
            at_rest[one.mask] = sampler(shape, np.complex64)
        rest = at_rest[one.mask]
        slopes = np.zeros((len(directions), len(shapes), *rest.shape), np.complex64)
        for slope, direction, step in zip(slopes, directions, steps.tolist(), strict=True):
            moved = sampler(_moved(shape, one.name, step * direction), np.complex64)
            slope[one.mask] = (moved - rest) / step
        if not slopes.any():
            continue
        modes = Modes(masks=slopes.reshape(len(slopes), -1, *rest.shape[1:]).view(np.float32))
        parameter = Parameter(modes, Gaussian(_STD * ranges))
        freed[one.label] = Freed(parameter, partial(_stored, one, directions))
    return freed


def _stored(one: ShapeParameter, directions: Array, found: Estimate, values: Array) -> Estimate:
    shapes = list(found.shapes)
    shapes[one.mask] = _moved(shapes[one.mask], one.name, values @ directions)
    return found.with_shapes(shapes)


def _moved(shape: Shape, name: str, change: Array) -> Shape:
    value = numeric_parameters(shape)[name]
    return with_parameters(shape, {name: np.asarray(value + change.reshape(value.shape))})


def _directions(shape: Shape, name: str, grid: Grid, moving: bool) -> tuple[Array, Array, Array]:
    """Return unit changes of a parameter, a difference's step along each, and their linear ranges.

    A constant Psi does nothing, and a tilt only moves the pupil, which a `moving` amplitude does.
    Such changes are left out.
    """
    value = numeric_parameters(shape)[name]
    size = float(np.abs(value).max()) or 1.0
    axes = Grid([min(n, 48) for n in grid.shape], grid.spacing).frequencies("between")
    y, x = (np.stack([axis, axis / 16]) for axis in axes)  # The centre holds the finest features.

    def mask(of: Shape) -> Array:
        return np.ravel([transmission(of(xi)) for xi in zip(y, x, strict=True)])

    rest, tiny, directions = mask(shape), 1e-7 * size, np.eye(value.size)
    changes = np.array([mask(_moved(shape, name, tiny * unit)) for unit in directions]) - rest
    norms = np.linalg.norm(changes, axis=1)
    if norms.all():
        planes = np.reshape(np.broadcast_arrays(1, y, x), (3, -1))[: 3 if moving else 1]
        unseen, seen = (1j * rest * planes).view(float), changes.view(float) / norms[:, None]
        seen -= np.linalg.lstsq(unseen @ unseen.T, unseen @ seen.T)[0].T @ unseen
        powers, vectors = np.linalg.eigh(seen @ seen.T)
        if len(idle := vectors.T[powers < 1e-10] / norms):
            directions = np.linalg.svd(idle)[2][len(idle) :]
    rates = np.abs(directions @ changes).max(axis=1) / tiny
    # A sharp edge moves only past a sample, so it has no slope.
    rates[(rates == 0) | (rates * tiny > _SLOPE_STEP)] = np.nan
    # A value near zero tells nothing of the range.
    ranges = np.minimum(2 / rates, np.maximum(size, np.minimum(0.5 / rates, 1)))
    ranges = np.nan_to_num(ranges, nan=0.2 * size)
    return directions, np.fmin(_SLOPE_STEP / rates, 0.1 * ranges), ranges
