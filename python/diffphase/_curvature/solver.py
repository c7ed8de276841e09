"""`curvature`: from two images and a telescope's parameters to a wavefront and its error."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array
from .._checks import positive, thread_count
from .._diagnostics import announce
from .._inference.evidence import is_favoured
from .._optics.zernike import checked_obstruction, zernikes_at
from .diagnostics import diagnose, error_budget
from .fit import finished, initial_estimate
from .model import RingModel, Telescope
from .result import CurvatureResult
from .rings import Ring, cut_stamp, find_ring

_NAMES = ("intra", "extra")
_LEAST_RADIUS, _MOST_RADIUS = 5, 56  # pixels; larger rings are binned
_LEAST_FRESNEL = 8  # one wave of defocus
_ONLY_WAVES, _ONLY_RAYS = 40, 1200  # Fresnel numbers; between them the fits decide
_MARGIN = 1.6  # a stamp's width over the ring's
_ARCSEC = math.pi / 648000


def curvature(
    intra: ArrayLike,
    extra: ArrayLike,
    *,
    diameter: float,
    obstruction: float = 0.0,
    focal_length: float,
    offset: float,
    pixel_size: float,
    wavelength: float,
    threads: int | None = None,
) -> CurvatureResult:
    """Return a telescope's wavefront from two defocused images of a star, as the camera saved them.

    The phase is positive where the light is delayed, and lies as the ring in `intra` does. It has
    no piston or tilt, and `result.mask` is the pupil. Lengths are in metres.

    Args:
        intra: the image with the camera `offset` before the focus; `extra` is as far behind it.
        obstruction: the diameter of the pupil's central shadow, over `diameter`.
        pixel_size: the camera's, times any binning.
    """
    stated = Telescope(
        positive(diameter, "diameter"),
        checked_obstruction(obstruction),
        positive(focal_length, "focal_length"),
        positive(offset, "offset"),
        positive(pixel_size, "pixel_size"),
        positive(wavelength, "wavelength"),
    )
    threads = thread_count(threads)
    images = [_image(image, name) for image, name in zip((intra, extra), _NAMES, strict=True)]
    _require_sensible(stated, images)
    rings = [find_ring(i, stated.ring_radius, n) for i, n in zip(images, _NAMES, strict=True)]
    radius = (rings[0].radius + rings[1].radius) / 2
    _require_whole(stated, radius, rings, images)

    binning = math.ceil(radius / _MOST_RADIUS)
    size = 2 * math.ceil(_MARGIN * max(ring.radius for ring in rings) / binning + 2)
    stamps = [cut_stamp(i, ring, size, binning) for i, ring in zip(images, rings, strict=True)]
    seen = replace(
        stated,
        offset=stated.offset * radius / stated.ring_radius,
        pixel_size=stated.pixel_size * binning,
    )
    area = np.pi * seen.ring_radius**2 * (1 - seen.obstruction**2)
    levels = np.array([_light(stamp.image) / area for stamp in stamps])
    data = _turned([stamp.image for stamp in stamps]) / levels[:, None, None]
    usable = _turned([stamp.usable for stamp in stamps])
    kinds = [False] * (seen.fresnel_number < _ONLY_RAYS) + [True] * (
        seen.fresnel_number > _ONLY_WAVES
    )
    models = (RingModel(seen, size, threads, geometric=kind) for kind in kinds)
    first, *others = (initial_estimate(model, data, usable, stated) for model in models)
    # Rays only approximate waves, so they need the evidence.
    fit = finished(next((o for o in others if is_favoured(o.misfit**2, first.misfit**2)), first))

    coefficients, values = np.pad(fit.wavefront, (3, 0)), fit.last.values
    residual = float(np.linalg.norm((data - fit.models)[usable]) / np.linalg.norm(data[usable]))
    causes = error_budget(fit)
    moves = values["shifts"].reshape(2, 2)
    phase, mask = _on_pupil(coefficients, stated.obstruction, max(64, round(2 * seen.ring_radius)))
    return CurvatureResult(
        phase=phase,
        mask=mask,
        converged=fit.converged,
        iterations=fit.iterations,
        residual=residual,
        method="rays" if fit.model.geometric else "waves",
        warnings=announce(diagnose(fit, causes, images)),
        wavelength=stated.wavelength,
        error=math.hypot(*causes.values()),
        zernikes_nm=coefficients * stated.nanometres,
        seeing_arcsec=fit.model.seeing.widths() * seen.pixel_size / seen.focal_length / _ARCSEC,
        centres=np.array([stamp.middle for stamp in stamps]) + radius * moves,
        background=[ring.sky for ring in rings] + levels * values["sky"][::3],
        rings=np.where(usable, data, np.nan),
        models=fit.models,
    )


def _image(values: ArrayLike, name: str) -> Array:
    image = np.squeeze(finite_array(values, name))
    if image.ndim != 2:
        raise ValueError(f"{name} must be one grey image, but has shape {np.shape(values)}")
    return image


def _turned(pair: list[Array]) -> Array:
    return np.array([pair[0], pair[1][::-1, ::-1]])


def _light(stamp: Array) -> float:
    from scipy import ndimage

    return float(ndimage.median_filter(stamp, 3).clip(0).sum())


def _require_sensible(telescope: Telescope, images: list[Array]) -> None:
    width, room = 2 * telescope.ring_radius, min(min(image.shape) for image in images)
    if not 2 * _LEAST_RADIUS <= width <= room:
        raise ValueError(
            f"offset * diameter / focal_length makes rings of {width:.3g} pixels, but they must "
            f"have at least {2 * _LEAST_RADIUS} and fit the images' {room}; lengths are in metres"
        )
    if telescope.aperture >= 1 or telescope.offset > telescope.focal_length / 2:
        raise ValueError("focal_length is too short for this diameter or offset; all are in metres")
    if not _LEAST_FRESNEL <= telescope.fresnel_number <= 1e6:
        raise ValueError(
            f"these parameters make a defocus of {telescope.fresnel_number / 8:.2g} waves, where "
            "rings need 1 to 100,000; check the offset, and that the wavelength is in metres"
        )


def _require_whole(
    stated: Telescope, radius: float, rings: list[Ring], images: list[Array]
) -> None:
    if not 2 / 3 < radius / stated.ring_radius < 3 / 2:
        raise ValueError(
            f"the rings are {2 * rings[0].radius:.0f} and {2 * rings[1].radius:.0f} pixels wide, "
            f"but the parameters make {2 * stated.ring_radius:.0f}; offset is from the focus to "
            "one image, and pixel_size includes any binning"
        )
    for name, ring, image in zip(_NAMES, rings, images, strict=True):
        if min(*ring.centre, *(np.array(image.shape) - 1 - ring.centre)) < 0.95 * ring.radius:
            raise ValueError(f"the ring in {name} is cut by the image's edge; centre the star")


def _on_pupil(coefficients: Array, obstruction: float, pixels: int) -> tuple[Array, Array]:
    """Return the phase and the pupil, which is `pixels` wide and has a margin of two."""
    axis = (np.arange(pixels + 4) - (pixels + 3) / 2) / (pixels / 2)
    places = axis + 1j * axis[:, None]
    mask = (np.abs(places) <= 1) & (np.abs(places) >= obstruction)
    values = coefficients @ zernikes_at(places[mask], len(coefficients), obstruction)
    phase = np.zeros(mask.shape)
    phase[mask] = values - values.mean()
    return phase, mask
