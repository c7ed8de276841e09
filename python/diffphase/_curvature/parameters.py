"""What a pair of rings can tell, and what is expected of each beforehand.

A wavefront moves the two rings' light in opposite directions. What moves it alike is the geometry:
a wrong offset, or the distortion of a fast beam.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._inference.bases import Cosines, Function, Modes
from .._inference.parameters import Gaussian, Parameter, Ridge
from .._optics.zernike import noll_orders, zernikes_at
from .model import RingModel

LOW_ORDER, TOP_ORDER = (
    4,
    14,
)  # Low modes are the optics' own; the rest obey a power law.
ORDERS = np.array(noll_orders((TOP_ORDER + 1) * (TOP_ORDER + 2) // 2))[:, 0]
FLAWS = ("stretch", "shading", "detail")
INITIAL = {"seeing": np.tile([0, 0.07, 0.05, 0.03, 0.03, 0], (2, 1))}

_POWERS = np.array([1.5, 2, 2.5, 3, 4, 6, 9, 13])[:, None]
_EDGE = 0.25  # samples; a logistic edge of this width stands for each sample's open share
_STEP = 1e-4  # of differences
_OPPOSITE = np.array([1, -1])[:, None, None]


class RingParameters:
    """The declarations for one model."""

    def __init__(self, model: RingModel) -> None:
        telescope, places, width = model.telescope, model.places, len(model.places)
        self._model = model
        near = np.abs(places) < 1 + 1.5 / model.radius  # the pupil, and the samples beside it
        self._zernikes = np.zeros((len(ORDERS), width, width), "f4")
        self._zernikes[:, near] = zernikes_at(places[near], len(ORDERS), telescope.obstruction)
        self._stds = 0.1 * telescope.fresnel_number / ORDERS.clip(1) ** 2

        def distortion(*shapes: Array) -> Array:
            """Return phases that move the rays by the shapes' gradients, in half radii."""
            return np.array(np.pi * telescope.fresnel_number / 4 * near * shapes, "f4")

        squares, sine = np.abs(places) ** 2, min(telescope.aperture, 0.8)
        exact = 2 * (1 - np.sqrt(1 - sine**2 * squares * near)) / sine**2
        self.sine_condition = distortion(_OPPOSITE * (exact * math.sqrt(1 - sine**2) - squares))[0]
        """The phases that put a ray at f sin(angle), not f tan(angle), and leave the rim."""

        # A shift belongs before the pixels: a sharp ring is too fine for them to interpolate.
        alone = np.eye(2)[..., None, None]
        shifts = distortion(*(2 * one * way for one in alone for way in (places.imag, places.real)))
        stretches = distortion(_OPPOSITE * (places**2).real, _OPPOSITE * (places**2).imag)
        size = model.terms["sky"].shape[-1]
        slopes = (np.indices((size, size)) - (size - 1) / 2) / telescope.ring_radius
        skies = [one * plane for one in alone for plane in (np.ones((size, size)), *slopes)]
        low = (ORDERS > 1) & (ORDERS <= LOW_ORDER)
        shades = self._zernikes[(ORDERS > 0) & (ORDERS <= LOW_ORDER)]
        pixels = round(width / model.factor)
        self._declared = {
            "low orders": Parameter(Modes(phase=self._zernikes[low]), Gaussian(self._stds[low])),
            "size": Parameter(Modes(phase=distortion(_OPPOSITE * squares)), Gaussian(0.1)),
            "shifts": Parameter(Modes(phase=shifts), Gaussian(0.3)),
            "seeing": Parameter(
                Function("seeing", _seeing_factors, INITIAL["seeing"].shape, _STEP),
                Gaussian(np.array([1, 0.1, 0.1, 0.1, 0.1, 0.5])),
            ),
            "sky": Parameter(
                Modes(sky=np.array(skies, "f4")), Gaussian(np.tile([0.3, 0.1, 0.1], 2))
            ),
            "stretch": Parameter(Modes(phase=stretches), Gaussian(0.01)),
            "shading": Parameter(Modes(log_amplitude=shades), Gaussian(0.05)),
        }
        if telescope.obstruction:
            self._declared["obstruction"] = Parameter(
                Function("log_amplitude", self._shadow, (3,), _STEP),
                Gaussian(np.array([0.1, 0.02, 0.02])),
            )
        # Spiders and the like have the spectrum of lines.
        lines = Ridge(
            1 / np.hypot(1, np.hypot(*np.indices((pixels, pixels))) / 8), True, neighbours=5
        )
        self._detail = Cosines("log_amplitude", width, pixels), lines

    def up_to(self, order: int, flaws: bool, detail_weight: float | None) -> dict[str, Parameter]:
        """Return those with modes up to a radial order, and with the pupil's `FLAWS` or without."""
        cosines, lines = self._detail
        found = self._declared | {
            "detail": Parameter(cosines, replace(lines, weight=detail_weight))
        }
        if (high := np.flatnonzero((ORDERS > LOW_ORDER) & (order >= ORDERS))).size:
            laws = self._stds[high[0]] * (ORDERS[high] / ORDERS[high[0]]) ** -_POWERS
            modes = Modes(phase=self._zernikes[high[0] : high[-1] + 1])
            found["high orders"] = Parameter(modes, Gaussian(laws, learned=True))
        return {name: one for name, one in found.items() if flaws or name not in FLAWS}

    def _shadow(self, values: Array) -> Array:
        """Return the log-amplitude of an obstruction that is so much wider, and at this (y, x)."""
        wider, y, x = values
        model = self._model
        distance = np.abs(model.places - complex(x, y))
        depth = model.radius / _EDGE * (model.telescope.obstruction + wider - distance)
        depth = depth.astype("f4").clip(-20, 20)
        return np.asarray(-np.log1p(np.exp(depth)))


def _seeing_factors(values: Array) -> Array:
    """Return `Seeing`'s factors from roots and an angle, so that no blur is negative."""
    flux, *roots, down, across, skew = values.T
    return np.array([flux, *np.square([*roots, down, across]), down * across * np.sin(skew)]).T


def rms_beyond(stds: Array) -> float:
    """Return the rms of the modes that follow the high orders, by the power law of their prior."""
    orders = ORDERS[ORDERS > LOW_ORDER][: len(stds)]
    power = np.log(stds[-1] / stds[0]) / np.log(orders[-1] / orders[0])
    beyond = np.arange(orders[-1] + 1, 4 * orders[-1])
    return float(stds[0] * np.sqrt((beyond + 1) @ (beyond / orders[0]) ** (2 * power)))
