"""Magnifying and turning a plane about the frame's centre."""

from __future__ import annotations

from typing import Literal

import numpy as np

from .._arrays import Array


def _offsets(shape: tuple[int, ...], aspect: float) -> tuple[Array, Array]:
    y, x = (np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in shape)
    return np.float32(aspect) * y[:, None], x


def unwarped(
    image: Array, zoom: float, turn: float, aspect: float, order: Literal[1, 3] = 3
) -> tuple[Array, Array]:
    """Undo a magnification by exp(zoom) and a turn from +x towards +y.

    `aspect` is a pixel's height over its width. Also returns which pixels lay inside the frame.
    """
    from scipy import ndimage

    y, x = _offsets(image.shape, aspect)
    cosine, sine = np.exp(zoom) * np.cos(turn), np.exp(zoom) * np.sin(turn)
    places = np.array([(cosine * y + sine * x) / aspect, cosine * x - sine * y])
    half = np.reshape(image.shape, (2, 1, 1)) / 2
    inside = (np.abs(places) <= half).all(axis=0)
    return ndimage.map_coordinates(image, places + half - 0.5, order=order, mode="nearest"), inside


def warp_slopes(images: Array, aspect: float) -> Array:
    """Return the derivatives of `unwarped` planes by zoom and by turn, (2, planes, ny, nx)."""
    y, x = _offsets(images.shape[1:], aspect)
    down, across = np.gradient(images, aspect, 1.0, axis=(1, 2))
    return np.array([y * down + x * across, x * down - y * across], np.float32)
