"""What no small step can find: whether light wraps, how the spot is spread, where the pupil is."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from .._shapes.shape import is_sampled
from .dials import light_sizes, with_light
from .estimate import Estimate
from .frames import Frames
from .stage import Stage

Fit = Callable[[Estimate], Estimate]

_RADII = (0.7, 1.5, 2.5, 4.0, 6.0, 9.0, 13.0, 18.0)  # lambda/D
_WIDEST_DISC = 10.0  # lambda/D; a wider source must be given, since trying it takes minutes
# An explanation with more to it, or an unphysical one, must leave less than this of the misfit.
CLEARLY, UNPHYSICAL = 0.8, 0.5


def survey(estimate: Estimate, frames: Frames, free: Collection[str], fit: Fit) -> Estimate:
    """Return the best of a few short fits."""
    arguments = estimate.arguments
    if any(map(is_sampled, estimate.shapes)):
        return _fit_light(estimate, frames, free, fit)
    best = _fit_light(estimate.with_arguments(wrap=False, oversample=None), frames, free, fit)
    # Simulations on a periodic grid wrap, and users calibrate on those too.
    periodic = fit(best.with_arguments(wrap=True, oversample=arguments["oversample"]))
    if periodic.misfit > best.misfit:
        return best
    best, periodic = fit(best), fit(periodic)
    return periodic if periodic.misfit < UNPHYSICAL * best.misfit else best


def _fit_light(estimate: Estimate, frames: Frames, free: Collection[str], fit: Fit) -> Estimate:
    sizes = light_sizes(estimate)
    if sizes is None or sizes[1] or "modulation" not in free:
        return fit(estimate)
    radius = likeliest_radius(estimate, frames, sizes[0])
    # Aberrations spread the spot as modulation does, so the scan errs towards too much.
    point = fit(with_light(estimate, 0, 0)) if radius * estimate.diameter < 3 else None
    if point is not None and not radius:
        return point
    ring = fit(with_light(estimate, radius, 0))
    if point is not None and ring.misfit > CLEARLY * point.misfit:
        return point
    width = math.sqrt(8) * ring.arguments["modulation"]  # of the disc with the same rms radius
    if "source" not in free or width * estimate.diameter > _WIDEST_DISC:
        return ring
    disc = with_light(ring, 0, width)
    if misfit_of(disc, frames) > 3 * ring.misfit:
        return ring
    disc, ring = fit(disc), fit(ring)
    return disc if disc.misfit < ring.misfit else ring


def likeliest_radius(estimate: Estimate, frames: Frames, given: float) -> float:
    """Return the modulation at which the resting frame is most like the frames' mean."""
    target = np.sqrt(frames.values.mean(axis=0) + 4 * frames.offset)
    usable = frames.usable.all(axis=0)
    highest = 0.4 * estimate.factor / max(estimate.arguments["grid"].spacing)
    radii = [0.0, *(r / estimate.diameter for r in _RADII if r / estimate.diameter < highest)]
    misfits: dict[int, float] = {}

    def misfit(index: int) -> float:
        if index not in misfits:
            model = Stage(with_light(estimate, radii[index], 0), frames.first(1), ()).models()[0]
            line = np.polynomial.Polynomial.fit(model[usable], target[usable] ** 2, 1)
            roots = np.sqrt(line(model).clip(frames.offset))
            misfits[index] = float(np.sum((roots - target)[usable] ** 2))
        return misfits[index]

    index = int(np.argmin(np.abs(np.subtract(radii, given))))
    for way in (1, -1):
        while 0 <= index + way < len(radii) and misfit(index + way) < misfit(index):
            index += way
    return radii[index]


def misfit_of(estimate: Estimate, frames: Frames) -> float:
    """Return `Estimate.misfit` as it is without a further fit."""
    models = Stage(estimate, frames, ()).models()
    return 2 * float(np.mean([frames.misfit(k, model)[0] for k, model in enumerate(models)]))


def recentred(estimate: Estimate, frames: Frames) -> Estimate:
    """Move the pupil to where the frames show it, if it has drifted."""
    from scipy import fft, ndimage

    model = Stage(estimate, frames.first(1), ()).models()[0]
    spectra = [fft.rfft2(np.sqrt(image.clip(0))) for image in (frames.values.mean(axis=0), model)]
    cross = (spectra[0] * spectra[1].conj()).reshape(-1, *spectra[0].shape[-2:]).sum(axis=0)
    # The root of the power lets the rims count for more than the lighting.
    overlap = fft.fftshift(fft.irfft2(cross / np.sqrt(np.abs(cross) + 1e-20), model.shape[-2:]))
    peak = np.array(np.unravel_index(overlap.argmax(), overlap.shape))
    drift = peak - np.array(overlap.shape) // 2.0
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
