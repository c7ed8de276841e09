"""The noise model: how far a model's images are from measured ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._arrays import Array

_IMAGE = (-2, -1)
_LINEAR_BELOW = 0.1  # of the offset; the root goes on as its tangent, for negative pixels
_OUTLIER = 5.0  # standard deviations at which a pixel counts half


@dataclass(frozen=True, eq=False)
class Loss:
    """Half the sum of r^2, with r = weights (sqrt(model + offset) - sqrt(images + offset)).

    The root makes photon noise the same in every pixel, and `offset` is the read noise's variance
    in photons (Anscombe, Biometrika 35, 246, 1948). With no offset, r = weights (model - images).
    """

    images: Array
    """The first axis is over exposures."""
    weights: Array
    """Of the same shape; 0 marks a pixel that is not valid."""
    offset: float | None
    variance: float = 1.0
    """Of one residual. It weighs the priors against the data."""
    match_flux: bool = False
    """Whether each of the model's images is scaled to the flux of the measured one."""

    def __len__(self) -> int:
        return len(self.images)

    @cached_property
    def valid(self) -> Array:
        """True on the pixels that count."""
        return self.weights > 0

    def first(self, count: int) -> Self:
        """Return the loss of no more than so many exposures."""
        return replace(self, images=self.images[:count], weights=self.weights[:count])

    def robust(self, models: Array) -> Loss:
        """Return the loss with less weight where these images miss by far.

        Fitting and calling this in turn minimises Cauchy's loss, log(1 + r^2 / c^2) (Holland and
        Welsch, Commun. Stat. A6, 813, 1977).
        """
        squares = self.residuals(models) ** 2 / self.variance
        return replace(self, weights=self.weights / np.sqrt(1 + squares / _OUTLIER**2))

    def scaled(self, index: int, model: Array) -> Array:
        """Return the model of one exposure as it is compared."""
        return model * self._gain(index, model) if self.match_flux else model

    def residual(self, index: int, model: Array) -> Array:
        """Return r for one exposure."""
        root = self._root(self.scaled(index, model))
        return np.asarray(self.weights[index] * (root - self._measured[index]))

    def residuals(self, models: Array) -> Array:
        """Return r for all exposures."""
        return np.array([self.residual(index, model) for index, model in enumerate(models)])

    def tangent(self, index: int, model: Array, changes: Array) -> Array:
        """Return the change of r for each small change of the model."""
        if self.match_flux:
            share = self._flux(index, changes) / self._flux(index, model)
            changes = changes - share * model
        return np.asarray(self._slope(index, model) * changes)

    def adjoint(self, index: int, model: Array, residual: Array) -> Array:
        """Apply the transpose of `tangent`. For r itself, that gives the loss's gradient."""
        gradient = self._slope(index, model) * residual
        if self.match_flux:
            share = np.sum(gradient * model, _IMAGE, keepdims=True) / self._flux(index, model)
            gradient -= share * self.valid[index]
        return np.asarray(gradient)

    @cached_property
    def _measured(self) -> Array:
        return self._root(self.images)

    def _flux(self, index: int, images: Array) -> Array:
        return np.asarray(np.sum(images * self.valid[index], _IMAGE, keepdims=True))

    def _gain(self, index: int, model: Array) -> Array:
        return np.asarray(self._flux(index, self.images[index]) / self._flux(index, model))

    def _root(self, images: Array) -> Array:
        if self.offset is None:
            return images
        lifted = images + self.offset
        root = np.sqrt(np.maximum(lifted, _LINEAR_BELOW * self.offset))
        return np.asarray((root + lifted / root) / 2)

    def _slope(self, index: int, model: Array) -> Array:
        gain = self._gain(index, model) if self.match_flux else 1
        slope = gain * self.weights[index]
        if self.offset is not None:
            slope /= 2 * np.sqrt(
                np.maximum(gain * model + self.offset, _LINEAR_BELOW * self.offset)
            )
        return np.asarray(slope)
