"""The four pupil images in a pyramid sensor's picture."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array
from .._images.pixels import find_faults, measure_light
from .diffraction import fit_pupil
from .outlines import SMALLEST_RADIUS, search_discs, trace_outline

_CURE = "; give a picture or mask that shows all four pupil images, whole and well lit"
# Diffracted light beside the rims, over the light inside: worth modelling, and needing it.
_SOME_HALO, _STRONG_HALO = 0.05, 0.18


class Pupils(NamedTuple):
    """A pyramid's geometry, in pixels."""

    centres: Array
    """The (row, column) of the top-left, top-right, bottom-left and bottom-right image."""
    diameter: float
    aperture: Array
    """The pupil as a boolean array of the picture's shape, centred on (n - 1) / 2."""


def find_pupils(image: ArrayLike) -> Pupils:
    """Find four pupil images in a mask or a picture, or raise ValueError with the reason."""
    picture = _cleaned(image)
    centres, radius = _locate(picture)
    light, halo = _common_light(picture, centres, radius)
    if halo > _SOME_HALO:
        # Far from the pupils there is nothing to fit.
        first = np.maximum(centres.min(axis=0) - 3 * radius, 0).astype(int)
        last = (centres.max(axis=0) + 3 * radius).astype(int)
        part = picture[first[0] : last[0], first[1] : last[1]]
        if fit := fit_pupil(part, centres - first, radius):
            amplitude, centres = fit[0], fit[1] + first
            middle = (np.array(part.shape) - 1) / 2
            centre, radius, _ = trace_outline(amplitude, middle, radius)
            centres += centre - middle
            light, _ = _common_light(amplitude, centre[None], radius, picture.shape)
        elif halo > _STRONG_HALO:
            raise ValueError(
                "the pupil images are lost in diffracted or stray light; take the picture with a "
                "modulation of 5 lambda/D or more, or give a mask"
            )
    _check_room(picture, centres, radius)
    return Pupils(centres, 2 * radius, _open_pixels(light, radius))


def _cleaned(image: ArrayLike) -> Array:
    """Return the picture without hot pixels, scaled to about 0 in the dark and 1 in the light."""
    given = np.asarray(image)
    if given.dtype.kind not in "biuf":
        raise TypeError(f"image must be an array of real numbers or booleans, not {given.dtype}")
    if given.ndim != 2 or min(given.shape) < 4 * SMALLEST_RADIUS:
        raise ValueError(
            f"image must be one picture, at least {4 * SMALLEST_RADIUS:.0f} pixels each way, not "
            f"of shape {given.shape}; average a series of frames first"
        )
    if not np.isfinite(given).all():
        raise ValueError("image has NaN or infinite pixels: set them to the background's level")
    from scipy import ndimage

    picture = np.array(given, np.float64, order="C")
    smooth = ndimage.median_filter(picture, 3)
    dark, bright = np.quantile(smooth, 0.02), smooth.max()
    if bright <= dark:
        raise ValueError(f"image is blank{_CURE}")
    picture = (picture - dark) / (bright - dark)
    (_, *faults), values = find_faults(picture[None], [measure_light(picture)])
    picture[tuple(faults)] = values
    return np.asarray(np.clip(picture, -0.5, 2))


def _locate(picture: Array) -> tuple[Array, float]:
    """Return the four centres in reading order, and the radius."""
    from scipy import ndimage

    # The root lets a dim pupil count nearly as much as a bright one.
    places, steps, rough = search_discs(np.sqrt(ndimage.median_filter(picture, 3).clip(0) + 0.02))
    outlines = [trace_outline(picture, place, rough) for place in places[:4]]
    count = sum(one.support > 0.7 for one in outlines)
    if count < 4 or steps[3] < 0.2 * steps[0]:
        raise ValueError(f"four round pupil images of one size were not found{_CURE}")
    if steps[4] > 0.75 * steps[3]:
        raise ValueError(
            "no four pupil images stand out: the image is noisy or holds more; average more "
            "frames, or crop it to the four"
        )
    centres = np.array([one.centre for one in outlines])
    radii = np.array([one.radius for one in outlines])
    radius = float(radii.mean())
    if np.ptp(radii) > 0.08 * radius + 0.5:
        sizes = ", ".join(f"{2 * one:.1f}" for one in radii)
        raise ValueError(f"the pupil images differ in size ({sizes} pixels){_CURE}")
    apart = centres - centres.mean(axis=0)
    corner = 2 * (apart[:, 0] > 0) + (apart[:, 1] > 0)
    if sorted(corner) != [0, 1, 2, 3] or (np.abs(apart).min(1) < 0.4 * np.abs(apart).max(1)).any():
        raise ValueError(
            "the pupil images do not lie in two rows and two columns; the pyramid's edges must "
            "run along the camera's axes"
        )
    return centres[np.argsort(corner)], radius


def _check_room(picture: Array, centres: Array, radius: float) -> None:
    nearest = min(np.hypot(*(centres[a] - centres[b])) for a in range(4) for b in range(a))
    if nearest < 1.96 * radius - 1:
        raise ValueError("the pupil images overlap; describe this sensor with Sensor() instead")
    room = min(centres.min(), (np.array(picture.shape) - 1 - centres).min()) + 0.5
    if room < 0.92 * radius - 1:
        raise ValueError(f"a pupil image is cut by the edge of the frame{_CURE}")


def _common_light(
    picture: Array, centres: Array, radius: float, shape: tuple[int, ...] | None = None
) -> tuple[Array, float]:
    """Lay the pupil images on each other in the middle of a frame, 0 outside them and 1 inside.

    Also return the halo: how uneven the light around them is, against that inside.
    """
    from scipy import ndimage

    shape = shape or picture.shape
    offsets = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    distance = np.hypot(*offsets)
    total, seen, halos = np.zeros(shape), np.full(shape, 1e-9), []
    for index, centre in enumerate(centres):
        points = offsets + centre[:, None, None]
        view = ndimage.map_coordinates(picture, points, order=1, mode="nearest")
        own = distance < 1.2 * radius + 4
        for other in np.delete(centres, index, axis=0):
            own &= np.hypot(*(points - other[:, None, None])) > np.minimum(distance, radius + 3)
        ring, disc = own & (distance > 1.05 * radius + 1), distance < radius
        plane = np.stack([np.ones(shape), *offsets], axis=-1)
        view -= plane @ np.linalg.lstsq(plane[ring], view[ring])[0]
        plateau = np.full(shape, max(np.quantile(view[disc], 0.8), 1e-9))
        around = ndimage.uniform_filter(view * ring, 5)[ring]
        beside = view[own & (np.abs(distance - 1.03 * radius - 1) < 0.75)]
        halos.append((around.std() + np.median(beside)) / plateau[0, 0])
        for share in (0.3, 0.5):  # the lit level near each pixel, leaving out shadows
            lit = 1.0 * (disc & (view > share * plateau))
            light, area = (ndimage.gaussian_filter(part, radius / 6) for part in (view * lit, lit))
            plateau = (light + 1e-3 * plateau) / (area + 1e-3)
        total += own * view / plateau
        seen += own
    return total / seen, float(np.mean(halos))


def _open_pixels(light: Array, radius: float) -> Array:
    from scipy import ndimage

    inside = ndimage.median_filter(light, 3) > 0.5
    noise = np.median(np.abs(np.diff(light)[inside[:, 1:]])) if inside[:, 1:].any() else 0.0
    if noise > 0.15:
        light = ndimage.gaussian_filter(light, min(4 * noise, 1.5))
    pieces, _ = ndimage.label(light > 0.5)
    sizes = np.bincount(pieces.ravel())
    aperture = (pieces > 0) & (sizes[pieces] > 0.003 * radius**2 + 1)
    if aperture.sum() < 0.25 * np.pi * radius**2:
        raise ValueError(f"the four pupil images have too little lit area in common{_CURE}")
    return np.asarray(aperture)
