"""Finding a star's defocused ring in a camera image, and cutting it out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._images.binning import binned
from .._images.pixels import saturation_level

_FAINTEST = 10.0  # a ring's light over the sky's scatter in as large an area
_EDGE_LEVEL = 0.4  # of the ring's mean


class Ring(NamedTuple):
    """In the camera's pixels."""

    centre: Array
    radius: float
    sky: float


class Stamp(NamedTuple):
    """A binned square about a ring, without the sky."""

    image: Array
    usable: Array
    middle: Array
    """The (row, column) of its middle in the camera's image."""


def find_ring(image: Array, expected: float, name: str) -> Ring:
    """Return the brightest ring, whose radius should be about `expected` pixels."""
    from scipy import ndimage
    from scipy.spatial import ConvexHull

    step = max(1, int(expected / 16))
    coarse = ndimage.median_filter(binned(image, step), 3)
    width = max(1.0, expected / step / 12)
    smooth = ndimage.gaussian_filter(coarse, width)
    rim = np.concatenate([smooth[0], smooth[-1], smooth[:, 0], smooth[:, -1]])
    smooth -= np.median(rim)
    # A ring holds more light than any speck, and stands above the sky that surrounds it.
    box = int(2 * expected / step) | 1
    light = ndimage.uniform_filter(smooth, box, mode="constant")
    excess = light - ndimage.uniform_filter(smooth, 2 * box + 1, mode="constant")
    peak = np.unravel_index(np.argmax(excess), excess.shape)
    distance = np.hypot(*(np.indices(smooth.shape) - np.reshape(peak, (2, 1, 1))))
    near = distance < 0.7 * box
    around = (distance > 0.9 * box) & (distance < 1.5 * box)
    outside = smooth[around] if around.sum() > rim.size else rim - np.median(rim)
    smooth -= np.median(outside)

    scatter = 1.48 * np.median(np.abs(outside - np.median(outside)))
    noise = scatter / np.sqrt(near.sum() / (4 * np.pi * width**2))
    if not smooth[near].mean() > max(_FAINTEST * noise, 1e-9 * np.abs(coarse).max()):
        raise ValueError(
            f"no ring of about {2 * expected:.0f} pixels stands out from the sky in {name}; check "
            "the file, the exposure and the telescope's parameters"
        )
    level = smooth[near].max() / 2
    for _ in range(5):
        level = smooth[near & (smooth >= _EDGE_LEVEL * level)].mean()
    # The threshold also stays clear of the noise, whose specks would join the outline.
    bright = smooth > max(_EDGE_LEVEL * level, min(2.5 * scatter, 0.7 * level))
    # Spiders may cut a ring into parts.
    labels, _ = ndimage.label(ndimage.maximum_filter(bright, 2 * round(width) + 1))
    own = bright & (labels == np.argmax(np.bincount(labels[near & bright])))
    corners = np.argwhere(own)[:, None] + np.array([[0.5, 0], [-0.5, 0], [0, 0.5], [0, -0.5]])
    hull = ConvexHull(corners.reshape(-1, 2))
    outline = hull.points[hull.vertices]
    centre = (outline.min(axis=0) + outline.max(axis=0)) / 2
    sky = float(np.median(coarse - smooth))
    return Ring((centre + 0.5) * step - 0.5, step * float(np.sqrt(hull.volume / np.pi)), sky)


def cut_stamp(image: Array, ring: Ring, size: int, binning: int) -> Stamp:
    """Return `size` binned pixels each way. Those beyond the image or saturated are not usable."""
    span = size * binning
    first = np.rint(ring.centre - (span - 1) / 2).astype(int)
    rows, columns = (start + np.arange(span) for start in first)
    inside = np.outer(rows % image.shape[0] == rows, columns % image.shape[1] == columns)
    pixels = image.take(rows, 0, mode="clip").take(columns, 1, mode="clip")
    light = np.where(inside, pixels - ring.sky, 0)
    full = inside & (pixels == pixels.max())
    # Counts do not pile up at their highest value by chance.
    piled = full.sum() > max(8, 2 * np.sum(pixels == pixels[~full].max(initial=-np.inf)))
    if not piled and saturation_level(float(pixels.max()), pixels.dtype) is None:
        full[...] = False
    return Stamp(
        binned(light, binning), binned(inside & ~full, binning) == 1, first + (span - 1) / 2
    )
