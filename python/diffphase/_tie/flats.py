"""Correction by a flat field that may have dead pixels and a field stop."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._images.pixels import interpolate, measure_light

_UNLIT = 0.05  # of the flat's bright level
_EDGE_WIDTH = 12  # pixels over which a field stop's edge may fade


class FlatField:
    """The gain that evens out one dark-subtracted flat frame, and its dead pixels."""

    def __init__(self, flat: NDArray[np.float64]) -> None:
        light = measure_light(flat)
        if light.level <= 0 or flat.mean() <= 0.1 * light.noise:
            raise ValueError(
                "flat holds no light above the dark frame: give an image of the empty, lit "
                "field, and check that dark and flat are not swapped"
            )
        response = flat / light.level
        dead = response < _UNLIT
        self._dead: tuple[NDArray[np.intp], ...] = ()
        if dead.any():
            response, dead = _without_field_stop(response, dead)
            self._dead = np.nonzero(dead)
            self._nearest = tuple(index[dead] for index in _nearest_outside(dead))
            response[dead] = 1
        typical = np.median(response)
        self._gain = typical / response
        self.level = float(typical * light.level)
        """What the empty field reads once it is corrected."""

    def apply(self, image: NDArray[Any]) -> None:
        """Correct one dark-subtracted image in place."""
        image *= self._gain
        if self._dead:
            # The copy comes first so that a cluster is not interpolated from its own pixels.
            image[self._dead] = image[self._nearest]
            image[self._dead] = interpolate(image, *self._dead)


def _without_field_stop(
    response: NDArray[np.float64], unlit: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Continue the response across a field stop's edge; return it and the dead pixels.

    The light that crosses the edge carries the boundary condition, so the edge and the darkness
    beyond it must stay as they were measured.
    """
    from scipy import ndimage

    smooth = np.asarray(ndimage.median_filter(response, 3), np.float64)
    stop = ndimage.maximum_filter(ndimage.minimum_filter(smooth < _UNLIT, 5), 5)
    if not stop.any():
        return response, unlit
    reach = 2 * _EDGE_WIDTH + 1
    plateau = ndimage.maximum_filter(ndimage.uniform_filter(smooth, 5), reach)
    edge = ndimage.maximum_filter(stop, reach) & (smooth < np.maximum(0.9 * plateau, _UNLIT))
    outside = ndimage.binary_dilation(edge | stop)
    if (outside | unlit).all():
        raise ValueError("flat has no evenly lit area: give an image of the empty, lit field")
    continued = np.maximum(smooth[_nearest_outside(outside | unlit)], _UNLIT)
    return np.where(outside, continued, response), unlit & ~outside


def _nearest_outside(region: NDArray[np.bool_]) -> tuple[NDArray[Any], ...]:
    """Return for each pixel the row and column of the nearest one that is not in `region`."""
    from scipy.ndimage import distance_transform_edt

    return tuple(
        np.asarray(distance_transform_edt(region, return_distances=False, return_indices=True))
    )
