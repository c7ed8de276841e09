"""Two defocused star images as an instrument, with the few numbers that describe it.

Scaled to the pupil, and with the extra-focal one turned, the images are the pupil's field
propagated by f (f - l) / l and by -f (f + l) / l. A wavefront moves their light in opposite
directions. What moves it alike is the geometry: a wrong offset, or the distortion of a fast beam.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import accumulate, compress, pairwise

import numpy as np

from .._arrays import Array
from .._optics.zernike import noll_orders, zernikes_at
from .beams import Rays, waves
from .seeing import Seeing

TOP_ORDER = 14
_MODES = (TOP_ORDER + 1) * (TOP_ORDER + 2) // 2
_SHADES = 15  # Zernike modes of the log-amplitude
_SINGLE = np.dtype(np.float32)
# How each of the bends acts on intra and on extra; four of them move one ring each.
_SIDES = np.array([[1, 1, 1, 0, 0, 1, 1], [-1, 0, 0, -1, -1, -1, -1]], _SINGLE)
_EDGE = 0.25  # samples; a logistic edge of this width stands for each sample's open share


@dataclass(frozen=True)
class Telescope:
    """Lengths in metres. `offset` is the camera's distance from the focus, on either side."""

    diameter: float
    obstruction: float
    focal_length: float
    offset: float
    pixel_size: float
    wavelength: float

    @property
    def aperture(self) -> float:
        """The marginal ray's slope, if the beam is slow."""
        return self.diameter / (2 * self.focal_length)

    @property
    def widening(self) -> float:
        """How much wider the sine condition makes the rings."""
        return 1 / math.sqrt(1 - self.aperture**2)

    @property
    def ring_radius(self) -> float:
        """In pixels."""
        return self.aperture * self.offset / self.pixel_size

    @property
    def fresnel_number(self) -> float:
        """D^2 / (wavelength z), which is eight times the defocus in waves."""
        return 4 * self.aperture**2 * self.offset / self.wavelength


class RingModel:
    """The pair of stamps, `size` pixels wide, as a function of one vector of parameters.

    `parts` names its slices, and `spread` is each one's standard deviation before any data.
    """

    def __init__(self, telescope: Telescope, size: int, threads: int, *, geometric: bool) -> None:
        self.telescope, self.threads = telescope, threads
        self.seeing = Seeing(size, telescope.ring_radius)
        self.geometric, fresnel = geometric, telescope.fresnel_number
        # A wave's samples must resolve the slope that moves a ray by a sixth of the pupil.
        samples = 150 if geometric else max(min(150, 2.5 * fresnel), fresnel / 3)
        factor = max(2, round(samples / 2 / telescope.ring_radius))
        self._radius = radius = factor * telescope.ring_radius
        width = factor * size - 2 * int(factor * size / 2 - radius - 2)
        axis = np.arange(width) - (width - 1) / 2
        places = (axis + 1j * axis[:, None]) / radius
        amplitude = np.clip((1 - np.abs(places)) * radius + 0.5, 0, 1)
        self._lit = np.flatnonzero(np.abs(places) < 1 + 1.5 / radius)  # and those beside them
        self._places = places.ravel()[self._lit]
        area, nearer = 4 * radius**2 / fresnel, telescope.offset / telescope.focal_length
        beam = Rays if geometric else waves
        self._linearised = [beam(amplitude, area * (s - nearer), size, factor) for s in (1, -1)]
        self._fields = np.zeros((2, 2, width * width), _SINGLE)
        self._sharp = np.empty((2, size, size), _SINGLE)

        # Spiders and other detail of the pupil, as cosine modes of the log-amplitude.
        waves_across = np.arange(round(width / factor))
        cosines = np.cos(np.pi * np.outer(waves_across, np.arange(width) + 0.5) / width)
        self._cosines = (cosines / np.linalg.norm(cosines, axis=1)[:, None]).astype(_SINGLE)
        self.detail = np.zeros((len(cosines),) * 2)

        modes = zernikes_at(self._places, _MODES, telescope.obstruction)
        self.orders = np.array(noll_orders(_MODES))[3:, 0]
        self._modes = modes[3:].astype(_SINGLE)
        self._shades = modes[1:_SHADES].astype(_SINGLE)
        distortions = self._distortions(fresnel).astype(_SINGLE)
        self._bends, self._sine_condition = distortions[:-1], distortions[-1]
        self.aplanatic = 0.0
        """From 0, where a ray's height is f tan(angle), to 1, where it is f sin(angle)."""
        spreads = {
            "wavefront": 0.1 * fresnel / self.orders**2,
            "bends": np.array([0.1, 0.3, 0.3, 0.3, 0.3, 0.01, 0.01]),
            "shades": np.full(len(self._shades), 0.05),
            "hole": np.array([0.1, 0.02, 0.02][: 3 * (telescope.obstruction > 0)]),
            "images": np.tile(self.seeing.spread, 2),
        }
        ends = pairwise(accumulate(map(len, spreads.values()), initial=0))
        self.parts = {name: slice(*pair) for name, pair in zip(spreads, ends, strict=True)}
        self.spread = np.concatenate(list(spreads.values()))
        self.start = np.zeros(len(self.spread))
        self.start[self.parts["images"]] = np.tile(self.seeing.start, 2)
        self._hole_slopes = np.empty((0, self._lit.size), _SINGLE)

    def _distortions(self, fresnel: float) -> Array:
        """Return phases that enlarge, move and stretch the rings, and apply the sine condition.

        A shift belongs here, before the pixels: a sharp ring is too fine for them to interpolate.
        """
        squares, sine = np.abs(self._places) ** 2, min(self.telescope.aperture, 0.8)
        exact = 2 * (1 - np.sqrt(1 - sine**2 * squares)) / sine**2
        fast = exact * math.sqrt(1 - sine**2) - squares  # leaves the rim where it is
        stretches = self._places**2
        tilts = [2 * self._places.imag, 2 * self._places.real] * 2
        shapes = [squares, *tilts, stretches.real, stretches.imag, fast]
        return np.asarray(np.pi * fresnel / 4 * np.array(shapes))

    def move_to(self, parameters: Array) -> Array:
        """Return the stamps, and take later derivatives here."""
        wavefront, bends, shades, hole = (
            parameters[self.parts[name]].astype(_SINGLE)
            for name in ("wavefront", "bends", "shades", "hole")
        )
        phases = wavefront @ self._modes + (_SIDES * bends) @ self._bends
        phases += _SIDES[:, :1] * (self.aplanatic * self._sine_condition)
        shade = shades @ self._shades
        shade += np.ravel(self._cosines.T @ self.detail.astype(_SINGLE) @ self._cosines)[self._lit]
        if hole.size:
            away = self._places - complex(hole[2], hole[1])
            distance, steep = np.abs(away) + 1e-9, self._radius / _EDGE
            depth = steep * (self.telescope.obstruction + hole[0] - distance)
            shade = shade - np.logaddexp(0, depth).clip(max=20)
            slope = -steep / (1 + np.exp(-depth.clip(-30, 30)))
            slopes = [slope, slope * away.imag / distance, slope * away.real / distance]
            self._hole_slopes = np.array(slopes, _SINGLE)
        for phase, field, there, sharp in zip(
            phases, self._fields, self._linearised, self._sharp, strict=True
        ):
            field[0, self._lit], field[1, self._lit] = phase, shade.clip(max=5)
            there.move_to(field, sharp, self.threads)
        return self.seeing.move_to(self._sharp, parameters[self.parts["images"]].reshape(2, -1))

    def gradient(self, pull: Array) -> tuple[Array, Array]:
        """Return that of sum(pull * stamps), for the parameters and for `detail`."""
        sharp, images = self.seeing.adjoint(pull)
        back = np.empty_like(self._fields)
        for there, frame, out in zip(self._linearised, sharp, back, strict=True):
            there.adjoint(np.ascontiguousarray(frame, _SINGLE), out, self.threads)
        (before, shade_before), (after, shade_after) = back[..., self._lit]
        shade = shade_before + shade_after
        pupil = (
            self._modes @ (before + after),
            (_SIDES * (back[:, 0, self._lit] @ self._bends.T)).sum(axis=0),
        )
        few = np.concatenate([*pupil, self._shades @ shade, self._hole_slopes @ shade, *images])
        cosines = self._cosines
        return few, cosines @ back[:, 1].sum(axis=0).reshape(cosines.shape[1], -1) @ cosines.T

    def jacobian(self, order: int, flaws: bool) -> tuple[Array, Array]:
        """Return some parameters' indices and their changes of the stamps.

        They take in modes up to a radial order, and with `flaws` the pupil's stretch and shades.
        """
        changes = [(0, (1, 1), mode) for mode in self._modes]
        changes += [(0, sides, bend) for sides, bend in zip(_SIDES.T, self._bends, strict=True)]
        changes += [(1, (1, 1), shade) for shade in (*self._shades, *self._hole_slopes)]
        chosen = np.ones(len(self.spread), bool)
        chosen[self.parts["wavefront"]] = self.orders <= order
        chosen[self.parts["bends"].stop - 2 : self.parts["shades"].stop] = flaws
        stamps, sharp = [], np.empty_like(self._sharp)
        for block, sides, change in compress(changes, chosen):
            step = np.zeros_like(self._fields[0])
            step[block, self._lit] = change
            for there, out in zip(self._linearised, sharp, strict=True):
                there.jacobian(step, out, self.threads)
            sharp *= np.reshape(sides, (2, 1, 1))
            stamps.append(self.seeing.blurred(sharp))
        return np.flatnonzero(chosen), np.concatenate([stamps, self.seeing.jacobian()])
