"""The pupil images in a sensor's picture."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, numeric
from .._images.pixels import find_faults, measure_light
from .diffraction import fit_pupil, halo_wraps
from .outlines import SMALLEST_RADIUS, search_discs, trace_outline

_CURE = (
    "; give a picture or mask that shows all four pupil images, or all three, whole and well lit"
)
_CURE_FOR_ONE = "; give a picture of the pupil without the mask"
# Diffracted light beside the rims, over the light inside: worth modelling, and needing it.
_SOME_HALO, _STRONG_HALO = 0.05, 0.18


class Pupils(NamedTuple):
    """A pyramid's geometry, in pixels."""

    centres: Array
    """Each image's (row, column). Four come as top-left, top-right, bottom-left, bottom-right."""
    diameter: float
    aperture: Array
    """The pupil as a boolean array of the picture's shape, centred on (n - 1) / 2."""
    light: Array
    """The same as each pixel's open share, which also shows narrow shadows."""
    wraps: bool = False
    """Whether the picture is a simulation in which light wraps round the frame."""
    stopped: bool = False
    """Whether it is one with a round field stop at the highest frequency."""
    fitted: bool = False
    """Whether `light` is from a fit of the diffraction, and so right on the rim too."""

    @property
    def places(self) -> Array:
        """The centres from the middle of the picture, in diameters."""
        return np.asarray((self.centres - (np.array(self.light.shape) - 1) / 2) / self.diameter)


def find_pupils(image: ArrayLike) -> Pupils:
    """Find a pyramid's pupil images in a mask or a picture, or raise ValueError with the reason."""
    from scipy import ndimage

    scaled, fit = _scaled(image, _CURE), None
    picture = _cleaned(scaled)
    try:
        centres, radius = _in_rows(*_locate(picture, 4))
    except ValueError as four:
        try:
            centres, radius = _in_triangle(*_locate(picture, 3))
        except ValueError:
            raise four from None
    light, halo = _common_light(picture, centres, radius)
    if halo > _SOME_HALO:
        # Far from the pupils there is nothing to fit.
        first = np.maximum(centres.min(axis=0) - 3 * radius, 0).astype(int)
        last = (centres.max(axis=0) + 3 * radius).astype(int)
        part = scaled[first[0] : last[0], first[1] : last[1]]
        if fit := fit_pupil(part, centres - first, radius):
            middle = (np.array(part.shape) - 1) / 2
            centre, radius, _ = trace_outline(fit.amplitude, middle, radius)
            centres = fit.centres + first + centre - middle
            light, _ = _common_light(fit.amplitude, centre[None], radius, picture.shape)
        elif halo > _STRONG_HALO:
            raise ValueError(
                "the pupil images are lost in diffracted or stray light; take the picture with a "
                "modulation of 5 lambda/D or more, or give a mask"
            )
    _check_room(picture, centres, radius)
    aperture = _open_pixels(light, radius)
    if fit:  # That `light` is an amplitude.
        near = ndimage.binary_dilation(aperture, np.ones((3, 3), bool)) & (light > 0.15)
        return Pupils(
            centres, 2 * radius, aperture, (light * near) ** 2, fit.wraps, fit.stopped, fitted=True
        )
    near = ndimage.binary_dilation(aperture) & (light > 0.25)
    wraps = halo_wraps(picture, centres, radius, aperture)
    return Pupils(centres, 2 * radius, aperture, light.clip(0, 1) * near, wraps)


def find_clear_pupil(image: ArrayLike) -> Pupils:
    """Find the one pupil of a picture. It stays in place, and `aperture` is its amplitude."""
    from scipy import ndimage

    picture = _cleaned(_scaled(image, _CURE_FOR_ONE))
    level = np.median(picture[picture > 0.3])
    parts, _ = ndimage.label(ndimage.median_filter(picture, 3) > 0.3 * level)
    sizes = np.bincount(parts.ravel())
    lit = (parts > 0) & (sizes[parts] > 0.002 * sizes[1:].sum())
    points = np.argwhere(lit)
    centre, radius, support = trace_outline(
        picture, points.mean(axis=0), np.ptp(points, axis=0).mean() / 2
    )
    if support < 0.7 or radius < SMALLEST_RADIUS:
        raise ValueError(f"one round pupil was not found{_CURE_FOR_ONE}")
    near = ndimage.binary_dilation(lit, np.ones((3, 3), bool))
    dark = picture[~near] if not near.all() else np.zeros(1)
    light = (picture - np.median(dark)) / (level - np.median(dark))
    light *= near & (light > max(0.01, 4 * dark.std() / level))
    return Pupils(centre[None], 2 * radius, np.sqrt(light.clip(0)), light.clip(0))


def _scaled(image: ArrayLike, cure: str) -> Array:
    """Return the picture scaled to about 0 in the dark and 1 in the light."""
    given = numeric(image, "image")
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
        raise ValueError(f"image is blank{cure}")
    return np.asarray((picture - dark) / (bright - dark))


def _cleaned(scaled: Array) -> Array:
    """Return the picture without hot pixels."""
    picture = scaled.copy()
    (_, *faults), values = find_faults(picture[None], [measure_light(picture)])
    picture[tuple(faults)] = values
    return np.asarray(np.clip(picture, -0.5, 2))


def _locate(picture: Array, count: int) -> tuple[Array, float]:
    """Return the centres of so many images, and their radius."""
    from scipy import ndimage

    # The root lets a dim pupil count nearly as much as a bright one.
    places, steps, rough = search_discs(
        np.sqrt(ndimage.median_filter(picture, 3).clip(0) + 0.02), count
    )
    outlines = [trace_outline(picture, place, rough) for place in places[:count]]
    if any(one.support <= 0.7 for one in outlines) or steps[count - 1] < 0.2 * steps[0]:
        raise ValueError(f"four round pupil images of one size were not found{_CURE}")
    if steps[count] > 0.75 * steps[count - 1]:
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
    return centres, radius


def _in_triangle(centres: Array, radius: float) -> tuple[Array, float]:
    sides = np.hypot(*(centres - np.roll(centres, 1, axis=0)).T)
    if np.ptp(sides) > 0.15 * sides.mean():
        raise ValueError("the pupil images do not form an even triangle")
    return centres, radius


def _in_rows(centres: Array, radius: float) -> tuple[Array, float]:
    """Put four centres in reading order."""
    apart = centres - centres.mean(axis=0)
    corner = 2 * (apart[:, 0] > 0) + (apart[:, 1] > 0)
    if sorted(corner) != [0, 1, 2, 3] or (np.abs(apart).min(1) < 0.4 * np.abs(apart).max(1)).any():
        raise ValueError(
            "the pupil images do not lie in two rows and two columns; the pyramid's edges must "
            "run along the camera's axes"
        )
    return centres[np.argsort(corner)], radius


def _check_room(picture: Array, centres: Array, radius: float) -> None:
    nearest = min(
        np.hypot(*(centres[a] - centres[b])) for a in range(len(centres)) for b in range(a)
    )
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
        raise ValueError(f"the pupil images have too little lit area in common{_CURE}")
    return np.asarray(aperture)
