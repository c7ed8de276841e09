"""How much each part of a pair's residual counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array

_OUTLIER = 5.0  # standard deviations at which a pixel's weight is halved
# The model's sampling is good to this share of the ring's level, and places an edge to this
# share of a pixel.
_FINEST_LEVEL, _FINEST_EDGE = 1e-3, 0.02


@dataclass(frozen=True, eq=False)
class Weights:
    """A linear map that whitens pairs of stamps, (..., 2, size, size)."""

    pixels: Array
    blur: Array | None = None
    """A matrix that acts on rows and on columns."""

    @classmethod
    def blurring(cls, usable: Array, width: float) -> Weights:
        """Count only what a Gaussian blur of so many pixels leaves, to about 3%."""
        places = np.arange(usable.shape[-1])
        blur = np.exp(-0.5 * ((places[:: max(1, int(width)), None] - places) / width) ** 2)
        return cls(30 * usable.astype("f4"), (blur / np.linalg.norm(blur, 2)).astype("f4"))

    @classmethod
    def learned(cls, residual: Array, model: Array, usable: Array) -> Weights:
        """Weigh each pixel by the scatter of those that are as bright, and less if it is wild."""
        squares, light = residual**2, model.clip(0)
        bright = light > 0.3 * np.percentile(light, 95)
        sky, ring = (
            np.percentile(squares[usable & part], 68) if (usable & part).any() else 1.0
            for part in (~bright, bright)
        )
        variance = max(sky, 0.05 * ring) + max(ring - sky, 0) * light / light[bright].mean()
        slopes = np.hypot(*np.gradient(model, axis=(1, 2)))
        variance += _FINEST_LEVEL**2 + (_FINEST_EDGE * slopes) ** 2
        return cls((usable / np.sqrt(variance + squares / _OUTLIER**2)).astype("f4"))

    def whiten(self, stamps: Array) -> Array:
        """Return the weighted values."""
        scaled = self.pixels * stamps
        return np.asarray(scaled if self.blur is None else self.blur @ scaled @ self.blur.T)

    def adjoint(self, white: Array) -> Array:
        """Return the transpose of `whiten`."""
        spread = white if self.blur is None else self.blur.T @ white @ self.blur
        return np.asarray(self.pixels * spread)
