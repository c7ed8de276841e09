"""Circles around the pupil images in a picture, found from their edges."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._grid import fast_length
from .._images.binning import binned
from .correlation import correlation

SMALLEST_RADIUS = 4.0  # pixels
_RAYS = np.linspace(0, 2 * np.pi, 180, endpoint=False)
_DIRECTIONS = np.stack([np.sin(_RAYS), np.cos(_RAYS)])
_STEP = 0.25  # pixels along a ray


class Outline(NamedTuple):
    """A circle in pixels, and the share of it along which an edge was seen."""

    centre: Array
    radius: float
    support: float


def search_discs(image: Array, count: int) -> tuple[Array, Array, float]:
    """Return the centres and strengths of the five clearest bright discs, and their radius.

    The radius is the best for `count` discs. Only the step across a rim counts, so
    background, obstructions and spiders matter little.
    """
    best = (0.0, np.zeros((5, 2)), np.zeros(5), SMALLEST_RADIUS)
    binning, coarse = 1, image
    for radius in np.exp(np.arange(np.log(SMALLEST_RADIUS), np.log(0.28 * min(image.shape)), 0.06)):
        if radius > 20 * binning:
            coarse, binning = binned(coarse, 2), 2 * binning
        places, steps = _strongest_rims(coarse, radius / binning)
        # Segments, and pieces between spiders, have rims as clear as the pupil's but are smaller.
        score = np.prod(steps[:count]) ** (1 / count) * radius**0.5
        if score > best[0]:
            best = (score, (places + 0.5) * binning - 0.5, steps, radius)
    return best[1:]


def trace_outline(image: Array, centre: Array, radius: float) -> Outline:
    """Refine a rough circle from the steepest fall of the light along rays from its centre."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(image, max(0.7, radius / 60))
    for share in (0.25, 0.16, 0.16):
        reach = max(share * radius, 2.0)
        distances = np.arange(radius - reach, radius + reach, _STEP)
        points = centre[:, None, None] + _DIRECTIONS[:, :, None] * distances
        profiles = ndimage.map_coordinates(smooth, points, order=1, mode="nearest")
        fall = -np.gradient(profiles, axis=1)
        steepest = ndimage.gaussian_filter(fall, (1, 2), mode=("wrap", "nearest")).argmax(axis=1)
        near = np.abs(distances - distances[steepest, None]) <= max(1.5, radius / 30)
        fall = np.maximum(fall * near, 0) ** 2
        strength = fall.sum(axis=1)
        if not np.median(strength) > 0:
            return Outline(centre, radius, 0.0)
        edges = fall @ distances / np.maximum(strength, 1e-300)
        clear = np.minimum(4 * strength / np.median(strength), 1)
        (*step, radius), misses = _robust_circle(edges, clear)
        centre = centre + step
    on_circle = (np.abs(misses) < max(0.11 * radius, 0.8)) & (clear > 0.2)
    return Outline(centre, float(radius), float(on_circle.mean()))


def _strongest_rims(image: Array, radius: float) -> tuple[Array, Array]:
    width = max(0.08 * radius, 0.7)
    reach = int(radius + 3 * width) + 1
    offsets = np.arange(-reach, reach + 1)
    across = (np.hypot(offsets[:, None], offsets) - radius) / width
    slope = np.abs(across) * np.exp(-0.5 * across**2)
    inner, outer = slope * (across < 0), slope * (across > 0)
    kernel = inner / inner.sum() - outer / outer.sum()
    # Beyond the frame lies background, so a pupil that touches the frame keeps its rim.
    padded = np.pad(image, reach, constant_values=np.quantile(image, 0.1))
    response = correlation(padded, kernel, tuple(map(fast_length, padded.shape)))
    response = response[: image.shape[0], : image.shape[1]]
    rows, columns = np.ogrid[: image.shape[0], : image.shape[1]]
    places, steps = [], []
    for _ in range(5):
        row, column = np.unravel_index(response.argmax(), response.shape)
        places.append((row, column))
        steps.append(max(response[row, column], 0))
        response[(rows - row) ** 2 + (columns - column) ** 2 < (1.75 * radius) ** 2] = 0
    return np.array(places, float), np.array(steps, float)


def _robust_circle(edges: Array, clear: Array) -> tuple[Array, Array]:
    """Return (dy, dx, radius) of the circle through edges on the rays, and each edge's miss."""
    design = np.vstack([_DIRECTIONS, np.ones(_RAYS.size)])
    weights = clear
    for _ in range(10):
        circle = np.linalg.lstsq((design * weights) @ design.T, design @ (weights * edges))[0]
        misses = edges - circle @ design
        weights = clear / (1 + (misses / max(4 * np.median(np.abs(misses)), 0.3)) ** 4)
    return circle, misses
