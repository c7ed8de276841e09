"""Correction by a flat field, which also shows dead pixels, gaps, slits and a field stop."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._images.gaps import Gaps
from .._images.pixels import measure_light, sample_of
from .._images.regions import nearest_marked

_UNLIT = 0.05  # of the flat's bright level
_EDGE_WIDTH = 12  # pixels over which a field stop's edge may fade


class FlatField:
    """The gain that evens out one dark-subtracted flat frame, and the pixels that it leaves dark.

    With `keep_stop`, a dark surround is a field stop and stays in the images, since the light that
    crosses its edge carries the boundary condition. Otherwise all that is dark is missing.
    """

    def __init__(self, flat: Array, dtype: np.dtype[Any], *, keep_stop: bool) -> None:
        light = measure_light(flat)
        if light.level <= 0 or flat.mean() <= 0.1 * light.noise:
            raise ValueError(
                "flat holds no light above the dark frame: give an image of the empty, lit "
                "field, and check that dark and flat are not swapped"
            )
        response = flat / light.level
        self.missing = response < _UNLIT
        if keep_stop and self.missing.any():
            response, self.missing = _without_field_stop(response, self.missing)
        sample = sample_of(response)
        typical = float(np.median(sample[sample >= _UNLIT]))
        response[self.missing] = typical
        self.gain = np.divide(typical, response, dtype=dtype)
        self.level = typical * light.level
        """What the empty field reads once it is corrected."""


def _without_field_stop(response: Array, unlit: Array) -> tuple[Array, Array]:
    """Continue the response across a field stop's edge; return it and the missing pixels."""
    from scipy import ndimage

    smooth = np.asarray(ndimage.median_filter(response, 3), np.float64)
    stop = ndimage.maximum_filter(ndimage.minimum_filter(smooth < _UNLIT, 5), 5)
    # What lies between lit pixels is a gap in the camera, which records no light that crosses it.
    stop[stop] = np.isinf(Gaps(stop).width)
    if not stop.any():
        return response, unlit
    reach = 2 * _EDGE_WIDTH + 1
    plateau = ndimage.maximum_filter(ndimage.uniform_filter(smooth, 5), reach)
    edge = ndimage.maximum_filter(stop, reach) & (smooth < np.maximum(0.9 * plateau, _UNLIT))
    outside = ndimage.binary_dilation(edge | stop)
    if (outside | unlit).all():
        raise ValueError("flat has no evenly lit area: give an image of the empty, lit field")
    continued = np.maximum(smooth[nearest_marked(~(outside | unlit))], _UNLIT)
    return np.where(outside, continued, response), unlit & ~outside
