"""Two defocused star images as a model (Roddier and Roddier, JOSA A 10, 2277, 1993).

Scaled to the pupil, and with the extra-focal one turned, the images are the pupil's field
propagated by f (f - l) / l and by -f (f + l) / l, blurred by the seeing, on a sky.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._inference.model import ImageModel, Terms
from .beams import Rays, waves
from .seeing import Seeing

_SINGLE = np.dtype(np.float32)
_PUPIL = ("phase", "log_amplitude")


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
    def nanometres(self) -> float:
        """Of path, for each radian."""
        return 1e9 * self.wavelength / (2 * np.pi)

    @property
    def fresnel_number(self) -> float:
        """D^2 / (wavelength z), which is eight times the defocus in waves."""
        return 4 * self.aperture**2 * self.offset / self.wavelength


class RingModel(ImageModel):
    """One exposure: the pair of stamps, `size` pixels wide.

    Its terms are each image's "phase" and their common "log_amplitude" on the pupil's samples, and
    each image's "seeing" and "sky".
    """

    dtype = np.dtype(float)

    def __init__(self, telescope: Telescope, size: int, threads: int, *, geometric: bool) -> None:
        self.telescope, self.geometric, self._threads = telescope, geometric, threads
        self.seeing = Seeing(size, telescope.ring_radius)
        fresnel = telescope.fresnel_number
        # A wave's samples must resolve the slope that moves a ray by a sixth of the pupil.
        samples = 150 if geometric else max(min(150, 2.5 * fresnel), fresnel / 3)
        self.factor = factor = max(2, round(samples / 2 / telescope.ring_radius))
        """Samples across a pixel."""
        self.radius = radius = factor * telescope.ring_radius
        """The pupil's, in samples."""
        width = factor * size - 2 * int(factor * size / 2 - radius - 2)
        axis = np.arange(width) - (width - 1) / 2
        self.places = (axis + 1j * axis[:, None]) / radius
        """Each sample's x + i y, with 1 on the rim."""
        self.amplitude = np.clip((1 - np.abs(self.places)) * radius + 0.5, 0, 1)
        area, nearer = 4 * radius**2 / fresnel, telescope.offset / telescope.focal_length
        beam = Rays if geometric else waves
        self._beams = [beam(self.amplitude, area * (s - nearer), size, factor) for s in (1, -1)]
        self.terms = {
            "phase": np.zeros((2, width, width), _SINGLE),
            "log_amplitude": np.zeros((width, width), _SINGLE),
            "seeing": np.zeros((2, Seeing.FACTORS)),
            "sky": np.zeros((2, size, size), _SINGLE),
        }
        self.set_terms(self.terms)

    def set_terms(self, terms: Terms) -> None:
        self._now = terms

    def forward(self, index: int) -> Array:
        terms, sharp = self._now, np.empty_like(self.terms["sky"])
        fields = self._fields({**terms, "log_amplitude": terms["log_amplitude"].clip(-20, 5)})
        for beam, field, out in zip(self._beams, fields, sharp, strict=True):
            beam.move_to(field, out, self._threads)
        return np.asarray(self.seeing.forward(sharp, terms["seeing"]) + terms["sky"])

    def adjoint(self, index: int, weights: Array, gradients: Terms) -> None:
        sharp, seeing = self.seeing.adjoint(weights)
        fields = self._fields({})
        for beam, image, out in zip(self._beams, sharp, fields, strict=True):
            beam.adjoint(np.ascontiguousarray(image, _SINGLE), out, self._threads)
        pupil = fields[:, 0], fields[:, 1].sum(axis=0)
        found = dict(zip(_PUPIL, pupil, strict=True), seeing=seeing, sky=weights)
        for name, gradient in gradients.items():
            gradient += found[name].reshape(gradient.shape)

    def tangents(self, terms: Terms, changes: Iterable[Terms]) -> Array:
        self.images(terms, 1)
        sharp, images = np.empty_like(self.terms["sky"]), []
        for change in changes:
            image = np.zeros_like(sharp) + change.get("sky", 0)
            if "seeing" in change:
                image += self.seeing.tangent(change["seeing"])
            if change.keys() & _PUPIL:
                for beam, step, out in zip(self._beams, self._fields(change), sharp, strict=True):
                    beam.jacobian(step, out, self._threads)
                image += self.seeing.blurred(sharp)
            images.append(image)
        return np.array(images)

    def _fields(self, terms: Terms) -> Array:
        """Return each beam's phase and log-amplitude."""
        fields = np.empty((2, 2, *self.places.shape), _SINGLE)
        fields[:, 0], fields[:, 1] = (terms.get(name, 0) for name in _PUPIL)
        return fields.reshape(2, 2, -1)


class Smoothed(ImageModel):
    """A model's `usable` pixels, seen through a Gaussian blur of `width` pixels."""

    def __init__(self, model: ImageModel, usable: Array, width: float) -> None:
        self._model, self._usable, self.dtype, self.terms = model, usable, model.dtype, model.terms
        places = np.arange(usable.shape[-1])
        blur = np.exp(-0.5 * ((places[:: max(1, int(width)), None] - places) / width) ** 2)
        self._blur = (blur / np.linalg.norm(blur, 2)).astype(_SINGLE)

    def __call__(self, images: Array) -> Array:
        """Return any images so blurred."""
        return np.asarray(self._blur @ (self._usable * images) @ self._blur.T)

    def set_terms(self, terms: Terms) -> None:
        self._model.set_terms(terms)

    def forward(self, index: int) -> Array:
        return self(self._model.forward(index))

    def adjoint(self, index: int, weights: Array, gradients: Terms) -> None:
        self._model.adjoint(index, self._usable * (self._blur.T @ weights @ self._blur), gradients)

    def tangents(self, terms: Terms, changes: Iterable[Terms]) -> Array:
        return self(self._model.tangents(terms, changes))
