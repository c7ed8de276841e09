"""The initial estimate: whether light wraps, how the spot is spread, and where the pupil is.

No small step can find these.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from .._inference.evidence import is_favoured
from .._shapes.shape import is_sampled
from .correlation import correlation
from .estimate import Estimate
from .frames import SensorFrames
from .model import misfit_of, model_frames

ShortFit = Callable[[Estimate], Estimate]

_RADII = (0.7, 1.5, 2.5, 4.0, 6.0, 9.0, 13.0, 18.0)  # lambda/D
_WIDEST_DISC = 10.0  # lambda/D; a wider source must be given, since trying it takes minutes
UNPHYSICAL = 15.0  # the ln B that a simulation's artefact needs: it must halve the misfit
FAR_WORSE = 3  # times the misfit, from where no short fit catches up


def initial_estimate(
    estimate: Estimate, frames: SensorFrames, free: Collection[str], fit: ShortFit
) -> Estimate:
    """Return the best of a few short fits."""
    arguments = estimate.arguments
    if "wrap" not in free or any(map(is_sampled, estimate.shapes)):
        return _fit_light(estimate, frames, free, fit)
    best = _fit_light(estimate.with_arguments(wrap=False, oversample=None), frames, free, fit)
    # Simulations on a periodic grid wrap, and users calibrate on those too.
    periodic = fit(best.with_arguments(wrap=True, oversample=arguments["oversample"]))
    return best if periodic.misfit > best.misfit else physical_or(fit(best), fit(periodic))


def physical_or(found: Estimate, simulated: Estimate) -> Estimate:
    """Return the first, unless the frames demand what only a simulation has."""
    return simulated if is_favoured(simulated.misfit, found.misfit, UNPHYSICAL) else found


def _fit_light(
    estimate: Estimate, frames: SensorFrames, free: Collection[str], fit: ShortFit
) -> Estimate:
    sizes = estimate.light_sizes
    if sizes is None or sizes[1] or "modulation" not in free:
        return fit(estimate)
    radius = likeliest_radius(estimate, frames, sizes[0])
    # Aberrations spread the spot as modulation does, so the scan errs towards too much.
    point = fit(estimate.with_light(0, 0)) if radius * estimate.diameter < 3 else None
    if point is not None and not radius:
        return point
    ring = fit(estimate.with_light(radius, 0))
    if point is not None and not is_favoured(ring.misfit, point.misfit):
        return point
    width = math.sqrt(8) * ring.arguments["modulation"]  # of the disc with the same rms radius
    if "source" not in free or width * estimate.diameter > _WIDEST_DISC:
        return ring
    disc = ring.with_light(0, width)
    if misfit_of(disc, frames) > FAR_WORSE * ring.misfit:
        return ring
    disc, ring = fit(disc), fit(ring)
    return disc if disc.misfit < ring.misfit else ring


def likeliest_radius(estimate: Estimate, frames: SensorFrames, given: float) -> float:
    """Return the modulation at which the resting frame is most like the frames' mean."""
    target = np.sqrt(frames.images.mean(axis=0) + 4 * frames.offset)
    usable = frames.valid.all(axis=0)
    highest = 0.4 * estimate.factor / max(estimate.arguments["grid"].spacing)
    radii = [0.0, *(r / estimate.diameter for r in _RADII if r / estimate.diameter < highest)]
    misfits: dict[int, float] = {}

    def misfit(index: int) -> float:
        if index not in misfits:
            model = model_frames(estimate.with_light(radii[index], 0), frames.first(1))[0]
            line = np.polynomial.Polynomial.fit(model[usable], target[usable] ** 2, 1)
            roots = np.sqrt(line(model).clip(frames.offset))
            misfits[index] = float(np.sum((roots - target)[usable] ** 2))
        return misfits[index]

    index = int(np.argmin(np.abs(np.subtract(radii, given))))
    for way in (1, -1):
        while 0 <= index + way < len(radii) and misfit(index + way) < misfit(index):
            index += way
    return radii[index]


def recentred(estimate: Estimate, frames: SensorFrames) -> Estimate:
    """Move the pupil to where the frames show it, if it has drifted."""
    from scipy import ndimage

    model = model_frames(estimate, frames.first(1))[0]
    measured, model = (np.sqrt(image.clip(0)) for image in (frames.images.mean(axis=0), model))
    # The root of the power lets the rims count for more than the lighting.
    overlap = correlation(measured, model, model.shape[-2:], whitening=0.5)
    peak = np.array(np.unravel_index(overlap.argmax(), overlap.shape))
    middle = np.array(overlap.shape) // 2
    drift = ((peak + middle) % overlap.shape - middle).astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        low, top, high = (overlap[tuple((peak + k * step) % overlap.shape)] for k in (-1, 0, 1))
        drift[axis] += (high - low) / (2 * (2 * top - low - high) + 1e-20)
    drift *= estimate.camera["binning"]
    amplitude = ndimage.shift(estimate.amplitude, drift * estimate.factor, order=1)
    if np.abs(drift).max() < 0.3 or amplitude.sum() < 0.9 * estimate.amplitude.sum():
        return estimate
    moved = replace(estimate, amplitude=amplitude, domain=amplitude > 0)
    if (reference := estimate.arguments["reference"]) is not None:
        scale = reference.shape[0] / estimate.arguments["grid"].shape[0]
        moved = moved.with_arguments(reference=ndimage.shift(reference, drift * scale, order=1))
    return moved if misfit_of(moved, frames) < misfit_of(estimate, frames) else estimate
