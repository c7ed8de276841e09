"""The frames of a calibration, checked and scaled, with their noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, batch_shape, numeric
from .._diagnostics import Diagnostic
from .._images.pixels import find_faults, measure_light, saturation_level
from .._images.regions import nearest_marked
from .._inference.loss import Loss
from .._sensors.plan import SensorPlan

MOST_FRAMES = 256
_PLANE = (-2, -1)
_DARK_FRAME = 0.02  # of the brightest frame's total
_DARKEST = 0.02  # Weights follow photon noise down to this share of a lit pixel.
_FEW_SATURATED, _MANY_SATURATED = 1e-3, 0.1  # of the lit pixels


@dataclass(frozen=True, eq=False, kw_only=True)
class SensorFrames(Loss):
    """Float32. Each image's valid pixels sum to the aperture's area."""

    offset: float
    phases: Array | None
    """On the sensor's grid, if they are known."""
    warnings: tuple[Diagnostic, ...]

    def first(self, count: int) -> Self:
        phases = None if self.phases is None else self.phases[:count]
        return replace(super().first(count), phases=phases)


def checked_frames(plan: SensorPlan, frames: ArrayLike, phases: ArrayLike | None) -> SensorFrames:
    """Return users' frames for a sensor, or raise ValueError with the reason."""
    given = numeric(frames, "frames")
    batch = batch_shape(given, plan.frame_shape, "frames")
    given = given.reshape(-1, *plan.frame_shape)
    if not 0 < len(given) <= MOST_FRAMES:
        raise ValueError(
            f"a calibration takes 1 to {MOST_FRAMES} frames, not {len(given)}; about eight with "
            "different small aberrations are best"
        )
    usable = np.array(np.broadcast_to(plan.good_pixels > 0, given.shape))
    values = np.where(usable, given, 0).astype(float)
    for index in np.flatnonzero(np.isnan(given).reshape(len(given), -1).all(axis=1)):
        raise ValueError(f"frame {index} is all NaN, as if it was never recorded; leave it out")
    if not np.isfinite(values).all():
        raise ValueError("frames hold NaN or infinite values; mark those pixels as bad_pixels")
    _require_light(values)
    usable &= ~_hot_pixels(values)
    saturated, warnings = _saturated(values, usable, given.dtype)
    usable &= ~saturated

    values *= usable
    values *= plan.area / values.sum(_PLANE, keepdims=True)
    level = (values**2).sum() / values.sum()
    depth = -values[values < 0].mean() if values.min() < 0 else 0.0
    return SensorFrames(
        values.astype(np.float32),
        usable.astype(np.float32),
        match_flux=True,
        offset=float(_DARKEST * level + 5 * depth),
        phases=None if phases is None else _checked_phases(plan, phases, batch),
        warnings=warnings,
    )


def _require_light(values: Array) -> None:
    totals = values.sum(_PLANE)
    dark = totals <= np.maximum(_DARK_FRAME * totals.max(), 0.1 * np.abs(values).sum(_PLANE))
    # Neighbours share any picture of a pupil, but no noise.
    centred = values - values.mean(_PLANE, keepdims=True)
    shared = (centred[..., 1:] * centred[..., :-1]).sum(_PLANE)
    chance = 5 * (centred**2).sum(_PLANE) / np.sqrt(values.shape[-2] * values.shape[-1])
    blank = (shared <= chance) | (np.ptp(values, _PLANE) == 0)
    for faulty, fault in ((dark, "dark, or a difference of two"), (blank, "blank")):
        if faulty.any():
            raise ValueError(
                f"frame {np.argwhere(faulty)[0, 0]} is {fault}; a calibration needs whole frames "
                "with light, so leave it out or check the dark subtraction"
            )


def _hot_pixels(values: Array) -> Array:
    """Return the pixels that stand out alone in the frames' mean, where aberrations average out."""
    images = values.mean(axis=0).reshape(-1, *values.shape[-2:])
    hot = np.zeros(images.shape, bool)
    faults, expected = find_faults(images, [measure_light(image) for image in images])
    # Diffraction at a rim can make one pixel stand out too, but not by the light's whole level.
    hot[faults] = np.abs(images[faults] - expected) > np.quantile(images, 0.98)
    return hot.reshape(values.shape[1:])


def _saturated(
    values: Array, usable: Array, dtype: np.dtype[np.generic]
) -> tuple[Array, tuple[Diagnostic, ...]]:
    peak = float(values[usable].max())
    at_peak = usable & (values == peak)
    lit = np.count_nonzero(usable & (values > values.mean()))
    share = np.count_nonzero(at_peak) / lit
    # A flat top is clipped, whatever its value; a flawless pupil repeats a value only by symmetry.
    flat_top = share > _FEW_SATURATED and np.count_nonzero(at_peak) > 8 * at_peak[..., 0, 0].size
    if not flat_top and saturation_level(peak, dtype) is None:
        return np.zeros_like(usable), ()
    if share > _MANY_SATURATED:
        raise ValueError(
            f"{share:.0%} of the lit pixels are saturated at {peak:g}; shorten the exposure"
        )
    text = f"{share:.1%} of the lit pixels are saturated and were left out; shorten the exposure"
    return at_peak, (Diagnostic("saturated", text),) if share > _FEW_SATURATED else ()


def _checked_phases(plan: SensorPlan, phases: ArrayLike, batch: tuple[int, ...]) -> Array:
    known = numeric(phases, "phases")
    if batch_shape(known, plan.grid.shape, "phases") != batch:
        raise ValueError(
            f"phases have shape {known.shape}; give one for each frame, "
            f"{(*batch, *plan.grid.shape)}, in radians on the sensor's grid"
        )
    known = known.reshape(-1, *plan.grid.shape)
    if not np.isfinite(plan.unknowns(known)).all():
        raise ValueError("phases hold NaN or infinite values inside the aperture; replace them")
    return continued(known, plan.on_grid(plan.support)).astype(np.float32)


def continued(phases: Array, known: Array) -> Array:
    """Return a batch of phases that go on beyond the `known` pixels with the slope at their rim."""
    rows, columns = nearest_marked(known)
    mirrors = tuple(
        np.clip(2 * near - here, 0, n - 1)
        for near, here, n in zip((rows, columns), np.indices(known.shape), known.shape, strict=True)
    )
    edge = phases[:, rows, columns]
    return np.where(known[mirrors], 2 * edge - phases[:, *mirrors], edge)
