"""Hot, dead and saturated pixels. This runs on every stack, so it makes few passes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core

# Steps of the golden ratio never fall in with the rows or with a periodic object.
_SAMPLE_PLACES = np.arange(4096) * 0.6180339887 % 1
# A fault stands out from its surroundings by this much of the light, of the noise, and of the
# surroundings' own variation. The last spares fringes, caustics and edges.
_OF_LEVEL, _OF_NOISE, _OF_VARIATION = 0.05, 6.0, 2.0
_GROSS_LEVEL, _GROSS_VARIATION = 0.3, 6.0  # the same for two faults that touch
# One pixel of each opposite pair in a 5 x 5 square: two on the axes, two diagonal, eight outer.
_DY = np.array([0, 1, 1, 1, 0, 2, 1, 1, 2, 2, 2, 2])[:, None]
_DX = np.array([1, 0, 1, -1, 2, 0, 2, -2, 1, -1, 2, -2])[:, None]


class Brightness(NamedTuple):
    """The level of an image's bright parts, and the standard deviation of the noise there."""

    level: float
    noise: float


def sample_of(image: NDArray[Any], step: int = 0) -> NDArray[np.float64]:
    """Return a few thousand pixels from all over an image, or those `step` further along."""
    pixels = image.reshape(-1)
    places = (_SAMPLE_PLACES[: pixels.size] * pixels.size).astype(int)
    return np.asarray(pixels[places + step], np.float64)


def measure_light(image: NDArray[Any]) -> Brightness:
    """Estimate the light from a few thousand pixels and their left-hand neighbours."""
    values = sample_of(image)
    steps = np.abs(values - sample_of(image, -1))
    level = float(np.sort(values)[int(0.98 * values.size)])
    if level <= 0:
        level = float(image.max())
    lit = np.sort(steps[values >= level / 4])
    return Brightness(level, float(lit[lit.size // 2]) / 0.954 if lit.size else 0.0)


def find_faults(
    images: NDArray[Any], lights: list[Brightness]
) -> tuple[tuple[NDArray[np.intp], ...], NDArray[np.float64]]:
    """Return the (planes, rows, columns) of hot and dead pixels, and values for them."""
    found = [_faults_of_plane(image, light) for image, light in zip(images, lights, strict=True)]
    # Sorting by hand, since np.unique is slow to import.
    places = np.sort(np.concatenate(found))
    places = places[np.diff(places, prepend=-1) > 0]
    if not places.size:
        return (places, places, places), np.empty(0)
    rows, columns = np.divmod(places, images.shape[2])
    expected = np.array([interpolate(image, rows, columns) for image in images])
    certain = np.zeros(expected.shape, bool)
    for flags, own in zip(certain, found, strict=True):
        flags[np.searchsorted(places, own)] = True
    # A fault of the camera is in every plane, though fringes may hide it in some. Mending it in
    # only a few would make a change with z out of nothing.
    error = images[:, rows, columns] - expected
    typical = (error * certain).sum(axis=0) / certain.sum(axis=0)
    planes, which = np.nonzero(certain | (error * np.sign(typical) > 0.4 * np.abs(typical)))
    return (planes, rows[which], columns[which]), expected[planes, which]


def interpolate(
    image: NDArray[Any], rows: NDArray[np.intp], columns: NDArray[np.intp]
) -> NDArray[np.float64]:
    """Return what the eight neighbours imply for some pixels; exact for a cubic."""
    pairs = _pair_means(image, rows, columns, 12)
    ranked = np.sort(pairs, axis=0)
    cubic = pairs[0] + pairs[1] - (pairs[2] + pairs[3]) / 2
    beside_fault = np.ptp(pairs[:4], axis=0) > _GROSS_VARIATION / 2 * (ranked[-2] - ranked[1])
    return np.asarray(np.where(beside_fault, (ranked[5] + ranked[6]) / 2, cubic))


def saturation_level(peak: float, dtype: np.dtype[Any]) -> float | None:
    """Return `peak`, a stack's highest value, if it is where a camera's range ends."""
    if dtype.kind in "iu" and peak == np.iinfo(dtype).max:
        return peak
    if peak < 255 or peak >= 2**32 or peak != int(peak):
        return None
    # Eight or more ones, then any zeros: 12 bits end at 4095, or at 65520 if stored left-aligned.
    # The number type plays no part, so a stack gives the same phase after conversion to floats.
    digits = f"{int(peak):b}".rstrip("0")
    return peak if len(digits) >= 8 and "0" not in digits else None


def _faults_of_plane(image: NDArray[Any], light: Brightness) -> NDArray[np.intp]:
    if min(image.shape) < 5:
        return np.empty(0, np.intp)
    least = max(_OF_LEVEL * light.level, _OF_NOISE * light.noise)
    spikes = _core.find_spikes(image, least)
    if not spikes.size:
        return spikes
    places = _without_look_alikes(image, spikes, least)
    pairs = _pair_means(image, *np.divmod(places, image.shape[1]), 12)
    # The extremes that are left out may be other faults: farther off, or touching this one.
    clear_of_outer = np.concatenate([pairs[:4], np.sort(pairs[4:], axis=0)[1:-1]])
    alone = _standing_out(image, places, clear_of_outer, least, _OF_VARIATION)
    gross = max(least, _GROSS_LEVEL * light.level)
    paired = _standing_out(image, places, np.sort(pairs, axis=0)[1:-1], gross, _GROSS_VARIATION)
    return np.concatenate([alone, paired])


def _without_look_alikes(
    image: NDArray[Any], places: NDArray[np.intp], least: float
) -> NDArray[np.intp]:
    """Drop pixels that resemble two of their eight neighbours, as those of an edge or fringe do."""
    pixels, width = image.reshape(-1), image.shape[1]
    values = pixels[places]
    # A quick look up and down spares most of the work.
    above, below = (pixels.take(places + step, mode="wrap") for step in (-width, width))
    places = places[np.maximum(np.abs(values - above), np.abs(values - below)) > least]
    rows, columns = np.divmod(places, width)
    around = _neighbours(image, rows, columns, 4).reshape(8, -1)
    distances = np.sort(np.abs(around - pixels[places]), axis=0)
    return np.asarray(places[distances[1] > distances[-2] / 3])


def _standing_out(
    image: NDArray[Any], places: NDArray[np.intp], pairs: NDArray[Any], least: float, ratio: float
) -> NDArray[np.intp]:
    low, high, values = pairs.min(axis=0), pairs.max(axis=0), image.reshape(-1)[places]
    excess = np.maximum(values - high, low - values)
    return np.asarray(places[excess > np.maximum(least, ratio * (high - low))])


def _pair_means(
    image: NDArray[Any], rows: NDArray[np.intp], columns: NDArray[np.intp], count: int
) -> NDArray[np.float64]:
    """Return the means of opposite neighbours, (count, pixels), in which a slope cancels."""
    return np.asarray(_neighbours(image, rows, columns, count).mean(axis=0))


def _neighbours(
    image: NDArray[Any], rows: NDArray[np.intp], columns: NDArray[np.intp], count: int
) -> NDArray[np.float64]:
    """Return the first `count` pairs of neighbours, (2, count, pixels), mirrored at the frame."""

    def moved(index: NDArray[np.intp], step: NDArray[Any], size: int) -> NDArray[Any]:
        target = index + step
        mirrored = np.where((target < 0) | (target >= size), index - step, target)
        return np.asarray(np.clip(mirrored, 0, size - 1))

    height, width = image.shape
    ahead, behind = (
        image[moved(rows, sign * _DY[:count], height), moved(columns, sign * _DX[:count], width)]
        for sign in (1, -1)
    )
    return np.array([ahead, behind], np.float64)
