"""The objective and the condenser, as a user states them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array
from .._checks import positive
from .._images.binning import binned
from .optics import Condenser, ImagingOptics

_LOPSIDED = 0.25  # of a source's light may lack a partner opposite
_PICTURE_SIDE = 128


def stated_optics(
    wavelength: float,
    medium_index: float,
    objective_na: float | None,
    condenser_na: ArrayLike | None,
    source: ArrayLike | None,
) -> ImagingOptics:
    """Return the checked optics. `wavelength` is that in the medium, in pixel widths."""
    objective = None if objective_na is None else positive(objective_na, "objective_na")
    if objective is not None and objective > medium_index:
        raise ValueError(
            f"objective_na={objective:g} exceeds medium_index={medium_index:g}; give the index of "
            "the immersion medium, such as 1.33 for water or 1.515 for oil"
        )
    sine = objective and objective / medium_index
    if condenser_na is None:
        if source is not None:
            raise ValueError("source needs condenser_na, the aperture at the edge of its picture")
        return ImagingOptics(wavelength, sine)
    radii = np.atleast_1d(finite_array(condenser_na, "condenser_na"))
    if radii.shape not in ((1,), (2,)) or radii.min() < 0 or (np.diff(radii) <= 0).any():
        raise ValueError(
            "condenser_na is one number from 0 up, or (inner, outer) for a ring; "
            "give a picture of the source as `source`"
        )
    inner, outer = float(radii[0]) * (len(radii) - 1), float(radii[-1])
    shape = Condenser(inner and inner / outer)
    if source is not None:
        if inner or not outer:
            raise ValueError("with source, condenser_na is one number: the aperture at its edge")
        shape = Condenser(picture=_symmetric(finite_array(source, "source")))
    places, shares = shape.profile
    if shares[outer * places < (objective or medium_index)].sum() < 0.02:
        raise ValueError(
            "the objective takes in next to none of the condenser's light, and a dark field "
            "shows no phase; check objective_na and condenser_na"
        )
    return ImagingOptics(wavelength, sine, outer / medium_index, shape)


def with_aberrations(
    optics: ImagingOptics, cs: float | None, waves: float | None, blur: float | None
) -> ImagingOptics:
    """Return the optics with a stated spherical aberration and blur. Lengths are pixel widths."""
    optics = replace(optics, blur=(blur or 0.0) ** 2)
    if waves is None:
        return replace(optics, spherical=(cs or 0.0) * optics.spherical_per_cs)
    if cs is not None:
        raise ValueError("spherical_waves and spherical_aberration say the same; give only one")
    if optics.objective is None:
        raise ValueError("spherical_waves needs objective_na, over which the waves are counted")
    edge = (2 * np.pi * optics.objective / optics.wavelength) ** 2
    # Zernike's term is sqrt(5) (6 r^4 - 6 r^2 + 1).
    return replace(optics, spherical=-2 * np.pi * waves * 6 * 5**0.5 / edge**2, balance=edge)


def _symmetric(picture: Array) -> Array:
    if picture.ndim != 2 or min(picture.shape) < 3 or picture.max() <= 0:
        raise ValueError("source must be a picture of the condenser's aperture, with light in it")
    light = np.maximum(picture, 0)
    turned = light[::-1, ::-1]
    if np.abs(light - turned).sum() > 2 * _LOPSIDED * light.sum():
        raise ValueError(
            "source is lopsided, and oblique light is not modelled; centre its picture on the axis"
        )
    return binned(light + turned, max(min(light.shape) // _PICTURE_SIDE, 1))
