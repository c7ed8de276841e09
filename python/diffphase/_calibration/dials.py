"""The few numbers of a sensor that a calibration turns: of its masks, its light and its camera.

Within one stage of the fit, each term of the model is linear in them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._grid import Grid, fast_length
from .._instrument.taps import blur_of, blur_taps, camera_taps, spill_of
from .._optics.illumination import Weighted, circle_points, ring_counts, rings
from .._optics.masks import MaskSampler
from .._sensors.plan import SensorPlan
from .._shapes.shape import Shape, numeric_parameters, with_parameters
from .estimate import Estimate

_MOST_NUMBERS = 32  # in one of a shape's parameters
_SLOPE_STEP = 0.03  # rad, the most by which a difference quotient moves Psi


@dataclass(frozen=True, eq=False)
class Dial:
    """`slopes` holds the derivative of each term that it moves; `turn` stores a change."""

    name: str
    slopes: dict[str, Array]
    reach: float
    """The largest change to try in one stage."""
    turn: Callable[[Estimate, float], Estimate]
    least: float = -np.inf
    """The lowest change that has a meaning."""


def spot_terms(plan: SensorPlan, spots: Weighted) -> dict[str, Array]:
    """Return the channels' tilts and weights for these positions of the focal spot."""
    rows = np.array(plan.channels(spots).rows())
    return {"tilts": rows[:, 4:], "weights": rows[:, 2]}


def camera_terms(plan: SensorPlan, estimate: Estimate) -> dict[str, Array]:
    """Return the camera's terms, present even where they do nothing yet."""
    pixels, camera = plan.frame_shape[-2:], estimate.camera
    return {
        "taps": _taps(estimate, spill_of(camera["blur"])),
        "gain": np.ones(pixels) if camera["gain"] is None else camera["gain"],
        "background": np.broadcast_to(camera["background"], pixels),
    }


def find_dials(plan: SensorPlan, estimate: Estimate, free: Collection[str]) -> list[Dial]:
    """Return a dial for each number of the free terms."""
    dials = [
        *_mask_dials(plan, free),
        *_light_dials(plan, estimate),
        *_camera_dials(plan, estimate),
    ]
    return [dial for dial in dials if dial.name in free or "masks" in dial.slopes]


def _mask_dials(plan: SensorPlan, free: Collection[str]) -> Iterator[Dial]:
    sampler = plan.sampler
    if sampler.lags is not None:  # A rough slope only slows the fit, and a fine one costs more.
        lengths = [max(len(lag), fast_length(min(3 * len(lag) // 2, 384))) for lag in sampler.lags]
        sampler = replace(sampler, sampled_on=Grid(lengths, sampler.grid.spacing))
    for which, shape in enumerate(plan.shapes):
        at_rest = None
        for name, label, direction in _directions(shape, free):
            at_rest = sampler(shape, np.complex64) if at_rest is None else at_rest
            step, reach = _step_along(sampler, shape, name, direction)
            slopes = np.zeros((len(plan.shapes), *at_rest.shape), np.complex64)
            slopes[which] = sampler(_moved(shape, name, step * direction), np.complex64) - at_rest

            def turn(
                estimate: Estimate,
                change: float,
                which: int = which,
                name: str = name,
                direction: Array = direction,
            ) -> Estimate:
                shapes = list(estimate.shapes)
                shapes[which] = _moved(shapes[which], name, change * direction)
                return estimate.with_shapes(shapes)

            label = name + (f" of mask {which}" if len(plan.shapes) > 1 else "") + label
            yield Dial(label, {"masks": slopes / np.float32(step)}, reach, turn)


def _directions(shape: Shape, free: Collection[str]) -> Iterator[tuple[str, str, Array]]:
    """Yield each way to change a parameter: its name, an index, and a change of unit norm."""
    parameters = numeric_parameters(shape)
    is_prism = shape.name == "pyramid" and "faces" in parameters
    for name, value in parameters.items():
        if name not in free or value.size > _MOST_NUMBERS or (is_prism and name == "c"):
            continue
        if is_prism and name == "faces":
            # Moving all images alike is moving the pupil, which the amplitude does.
            apart = np.linalg.svd(np.ones((1, len(value))))[2][1:]
            basis = np.kron(apart, np.eye(2))
        else:
            basis = np.eye(value.size)
        for index, direction in enumerate(basis):
            yield name, f"[{index}]" if value.ndim else "", direction.reshape(value.shape)


def _moved(shape: Shape, name: str, change: Array) -> Shape:
    return with_parameters(shape, {name: numeric_parameters(shape)[name] + change})


def _step_along(
    sampler: MaskSampler, shape: Shape, name: str, direction: Array
) -> tuple[float, float]:
    """Return the step of a difference quotient, and how far the mask stays about linear."""
    size = float(np.abs(numeric_parameters(shape)[name]).max()) or 1.0
    xi = Grid([min(n, 96) for n in sampler.grid.shape], sampler.grid.spacing).frequencies("between")
    near = tuple(axis / 16 for axis in xi)
    tiny, moved = 1e-7 * size, _moved(shape, name, 1e-7 * size * direction)
    with np.errstate(invalid="ignore"):
        rate = max(np.nan_to_num(np.abs(moved(at) - shape(at))).max() for at in (xi, near)) / tiny
    if not 0 < rate * tiny < _SLOPE_STEP:  # a sharp edge, which moves only past a sample
        return 0.02 * size, 0.2 * size
    return min(_SLOPE_STEP / rate, 0.1 * size), min(2 / rate, size)


def light_sizes(estimate: Estimate) -> tuple[float, float] | None:
    """Return the modulation's radius and the source's diameter, unless either is a list."""
    modulation, source = estimate.arguments["modulation"], estimate.arguments["source"]
    uneven = estimate.arguments["modulation_weights"] is not None
    return None if uneven or np.ndim(modulation) or np.ndim(source) else (modulation, source)


def with_light(estimate: Estimate, radius: float, disc: float) -> Estimate:
    """Return the estimate with this modulation and source.

    A bench's modulation is continuous, so the circle gets more points than a Sensor's default.
    """
    points = circle_points(radius * estimate.diameter + 0.45) if radius and not disc else None
    return estimate.with_arguments(modulation=radius, source=disc, modulation_points=points)


def _light_dials(plan: SensorPlan, estimate: Estimate) -> Iterator[Dial]:
    if (sizes := light_sizes(estimate)) is None:
        return
    for index, name in enumerate(("modulation", "source")):
        if not sizes[index]:
            continue
        step = 1e-4 * sizes[index]
        radius, disc = np.add(sizes, step * np.eye(2)[index])
        if disc and estimate.arguments["modulation_points"] is not None:
            return
        if disc:
            moved = rings(radius, disc, ring_counts(*np.multiply(sizes, plan.diameter)))
        else:
            moved = Weighted(plan.spots.values * radius / sizes[0], plan.spots.weights)
        before, after = spot_terms(plan, plan.spots), spot_terms(plan, moved)

        def turn(estimate: Estimate, change: float, name: str = name) -> Estimate:
            return estimate.with_arguments(**{name: abs(estimate.arguments[name] + change)})

        slopes = {term: (after[term] - before[term]) / step for term in before}
        yield Dial(name, slopes, 1 / plan.diameter, turn)


def _taps(estimate: Estimate, spill: float) -> Array:
    spread = blur_taps(spill, max(2, int(np.ceil(4 * estimate.camera["blur"]))))
    moves = camera_taps(0, estimate.camera["shift"])
    return np.array([spread, spread] if moves is None else [np.convolve(m, spread) for m in moves])


def _camera_dials(plan: SensorPlan, estimate: Estimate) -> Iterator[Dial]:
    spill = spill_of(estimate.camera["blur"])

    def blur(estimate: Estimate, change: float) -> Estimate:
        moved = min(spill + change, (1 + spill) / 2)
        return replace(estimate, camera=estimate.camera | {"blur": blur_of(moved)})

    def lift(estimate: Estimate, change: float) -> Estimate:
        level = np.maximum(estimate.camera["background"] + change, 0)
        return replace(
            estimate, camera=estimate.camera | {"background": level if level.ndim else float(level)}
        )

    slope = (_taps(estimate, spill + 1e-4) - _taps(estimate, spill)) / 1e-4
    yield Dial("blur", {"taps": slope}, 0.3 * (1 - spill), blur, -spill)
    ones = np.ones(plan.frame_shape[-2:])
    least = -float(np.mean(estimate.camera["background"]))
    yield Dial("background", {"background": ones}, 0.3 * plan.area / ones.size, lift, least)
