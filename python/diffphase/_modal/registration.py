"""Where a mirror lies on the pupil, from a few measured responses.

Each response is reconstructed as a phase, and the placement maximises the sum of the phases'
correlations with their maps. It is the model-based registration of Heritier et al. (MNRAS 481,
2829, 2018), compared on phases rather than on signals.
"""

from __future__ import annotations

import cmath
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array, numeric
from .._diagnostics import Diagnostic, announce
from .._images.regions import nearest_marked
from .._inference.evidence import is_favoured
from .._sensors.model_based import ModelBased
from .._sensors.sensor import Sensor, plan_of

_POOR_MATCH = 0.7  # the mean correlation under which the modes and the responses are unlike
_SCALES, _ANGLES = (0.8, 0.9, 1, 1.12, 1.25), 24
_STARTS = 12
_SAMPLING = 1e-3  # the cost of each mode that interpolating its map may cause
_SEARCH_PIXELS = 1200


@dataclass(frozen=True, kw_only=True, eq=False)
class Registration:
    """Takes a mirror's own maps to a sensor's grid.

    A map is mirrored left to right if so, enlarged, turned and stretched about its centre, and put
    `shift` from the centre of the grid.
    """

    shape: tuple[int, ...]
    """The sensor's grid."""
    shift: tuple[float, float]
    """(dy, dx) in the grid's pixels."""
    rotation: float
    """In radians, from +x towards +y."""
    scale: float
    """The grid's pixels for each of the map's."""
    mirrored: bool
    stretch: float = 1.0
    """The longest axis over the shortest, at equal area: 1 / cos(angle) for an oblique mirror."""
    stretch_angle: float = 0.0
    """Of the longest axis on the grid, in radians from +x towards +y."""
    gain: float = 1.0
    """The measured phase over the map's value, which is negative if they differ in sign."""
    correlations: tuple[float, ...] = ()
    """Of each measured phase with its placed map; 0 for a piston."""

    def __call__(self, modes: ArrayLike) -> Array:
        """Return maps (count, any, any) on the sensor's grid, by cubic splines, without `gain`."""
        pixels = np.indices(self.shape).reshape(2, -1)
        return _sample(_splines(modes), self, pixels).reshape(-1, *self.shape)


def register_mirror(sensor: Sensor, modes: ArrayLike, responses: ArrayLike) -> Registration:
    """Fit the shift, rotation, scale and handedness with which `modes` give `responses`.

    A stretch, as of a mirror seen obliquely, is fitted too if the responses show one.

    Args:
        modes: (count, any, any), a few of the mirror's shapes. They lie on the sensor's grid, or
            on one of their own that about spans the pupil, such as that of the actuators.
        responses: the frame's measured change for each, such as push minus pull. `gain` is in
            radians if they are divided by the poke and by the light through one pixel of the pupil.
    """
    from scipy.optimize import least_squares

    plan = plan_of(sensor)
    splines, changes = _splines(modes), numeric(responses, "responses")
    if sensor.aperture is None or sensor.grid.ndim != 2:
        raise ValueError("a mirror is registered on an aperture, on a grid of two axes")
    if changes.shape != (len(splines), *sensor.frame_shape):
        raise ValueError(
            f"responses has shape {changes.shape}, but {len(splines)} modes need "
            f"{(len(splines), *sensor.frame_shape)}: one change of the frame for each"
        )
    linear = ModelBased(plan, "linear", plan.threads)
    phases = linear.fit(changes, differences=True)[0][:, sensor.aperture > 0].astype(float)
    if not phases.any(axis=1).all():
        raise ValueError("a response is blank; leave out the modes that the sensor does not see")
    pixels = np.array(np.nonzero(sensor.aperture))
    width = int(np.ptp(pixels, axis=1).max()) + 1
    own_grid = splines.shape[1:] != sensor.grid.shape
    middle = pixels.mean(axis=1) - (np.array(sensor.grid.shape) - 1) / 2
    nominal = np.array([*(own_grid * middle), 0, 0])
    scale = width / max(splines.shape[1:]) if own_grid else 1.0

    def placed(x: Array, mirrored: bool) -> Registration:
        oblique = complex(*x[4:])
        return Registration(
            shape=sensor.grid.shape,
            shift=(float(x[0]), float(x[1])),
            rotation=math.remainder(x[2], 2 * math.pi),
            scale=scale * math.exp(np.clip(x[3], -2, 2)),
            mirrored=mirrored,
            stretch=math.exp(min(abs(oblique), 2)),
            stretch_angle=cmath.phase(oblique) / 2,
        )

    def mismatch(x: Array, mirrored: bool, every: int) -> Array:
        found = _unit(_sample(splines, placed(x, mirrored), pixels[:, ::every]))
        measured = _unit(phases[:, ::every])
        return np.ravel(np.copysign(1, np.vdot(found, measured)) * found - measured)

    def fit(x: Array, mirrored: bool, every: int) -> tuple[float, Array, bool]:
        units = np.where(np.arange(len(x)) < 2, width / 2, 1)
        best = least_squares(mismatch, x, args=(mirrored, every), x_scale=units, max_nfev=25)
        return float(best.cost), best.x, mirrored

    sparse = max(1, pixels.shape[1] // _SEARCH_PIXELS)
    starts = [
        (nominal + np.array([0, 0, 2 * np.pi * turn / _ANGLES, math.log(size)]), mirrored)
        for mirrored, turn, size in itertools.product((False, True), range(_ANGLES), _SCALES)
    ]
    starts.sort(key=lambda start: float(np.sum(mismatch(start[0], start[1], sparse) ** 2)))
    fits = [fit(*start, sparse) for start in [(nominal, False), *starts[:_STARTS]]]
    # Symmetric modes fit several placements alike; the one nearest to the given maps is taken.
    least = min(cost for cost, *_ in fits)
    equals = [f for f in fits if not is_favoured(least + _SAMPLING * len(phases), f[0])]
    _, x, mirrored = min(equals, key=lambda f: (f[2], round(abs(placed(*f[1:]).rotation), 2)))
    cost, x, _ = fit(x, mirrored, 1)
    stretched_cost, stretched, _ = fit(np.append(x, [0, 0]), mirrored, 1)
    if is_favoured(stretched_cost + _SAMPLING * len(phases), cost):
        x = stretched
    best = placed(x, mirrored)

    maps = _sample(splines, best, pixels)
    unit = _unit(maps)
    maps -= maps.mean(axis=1, keepdims=True)
    gain = float(np.vdot(maps, phases) / (np.vdot(maps, maps) or 1))
    correlations = np.sign(gain) * np.sum(unit * _unit(phases), axis=1)
    found = []
    if (match := correlations.sum() / max(np.count_nonzero(correlations), 1)) < _POOR_MATCH:
        text = (
            f"the placed modes match their responses poorly ({match:.2f}); check their order, the "
            "sensor, and that the maps span the pupil"
        )
        found.append(Diagnostic("model-mismatch", text))
    if any(
        (other.mirrored != mirrored or math.cos(other.rotation - best.rotation) < 0.99)
        and abs(np.vdot(_unit(_sample(splines, other, pixels)), unit))
        > _POOR_MATCH * np.sum(unit**2)
        for other in (placed(*f[1:]) for f in equals)
    ):
        text = "these modes are too symmetric to fix the mirror's rotation; add other modes"
        found.append(Diagnostic("ambiguous", text))
    announce(found)
    return replace(best, gain=gain, correlations=tuple(correlations.tolist()))


def _splines(modes: ArrayLike) -> Array:
    from scipy import ndimage

    maps = finite_array(modes, "modes")
    if maps.ndim != 3 or not maps.any():
        raise ValueError(f"modes must be (count, rows, columns) and not all zero, not {maps.shape}")
    # Where every map but a piston is zero, they were cut to a pupil, and the mirror goes on.
    shaped = maps[np.ptp(maps, axis=(1, 2)) > 0]
    rows, columns = nearest_marked(np.any(shaped if len(shaped) else maps, axis=0))
    return np.array([ndimage.spline_filter(one[rows, columns], mode="reflect") for one in maps])


def _sample(splines: Array, place: Registration, pixels: Array) -> Array:
    from scipy import ndimage

    y, x = pixels - ((np.array(place.shape) - 1) / 2 + place.shift)[:, None]
    axes = (x + 1j * y) * np.exp(-1j * place.stretch_angle)
    own = (axes.real + 1j * axes.imag * place.stretch) / (place.scale * place.stretch**0.5)
    own *= np.exp(1j * (place.stretch_angle - place.rotation))
    last = np.array(splines.shape[1:])[:, None] - 1
    at = np.clip([own.imag, -own.real if place.mirrored else own.real] + last / 2, -0.5, last + 0.5)
    return np.array(
        [ndimage.map_coordinates(one, at, mode="reflect", prefilter=False) for one in splines]
    )


def _unit(rows: Array) -> Array:
    """Return each row without its mean, at unit length; zeros if only rounding is left of it."""
    shapes = rows - rows.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(shapes, axis=1, keepdims=True)
    flat = lengths <= 1e-6 * np.abs(rows).max(axis=1, keepdims=True)
    return np.asarray(shapes / np.where(flat, np.inf, lengths))
