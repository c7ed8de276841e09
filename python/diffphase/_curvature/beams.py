"""From the pupil to one sharp ring, as waves or as rays.

Both take a phase and a log-amplitude on the pupil's samples, as the core's linearisation does.
Rays are the limit of many Fresnel zones, which no affordable sampling of a wave reaches, and of a
ray tracer's images. `area` is wavelength * z in squared samples.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _core
from .._arrays import Array
from .._grid import fast_length
from .._instrument.description import Camera, Channels, Instrument, Light


def waves(amplitude: Array, area: float, size: int, factor: int) -> _core.Linearisation:
    """Return the core's model for a stamp of `size` pixels, each `factor` samples wide."""
    view, width = size * factor, len(amplitude)
    # Light that would miss the stamp is dropped before it can wrap round.
    farthest = (view + width) / 2
    reach = min(abs(area) / 2, 1.2 * farthest)
    xi = np.fft.fftfreq(fast_length(max(view, math.ceil(farthest + reach))))
    kept = np.clip((1.2 - np.abs(area * xi) / farthest) / 0.2, 0, 1)
    line = np.sin(np.pi / 2 * kept) ** 2 * np.exp(-1j * np.pi * area * xi**2)
    window = (slice((view - width) // 2, (view + width) // 2),) * 2
    model = Instrument(
        Light(amplitude, window, free_amplitude=True),
        Channels(weight=factor**-2),
        np.outer(line, line)[np.newaxis],
        Camera((slice(0, view),) * 2, factor),
    ).plan(np.dtype("f4"))
    return model.linearise(np.zeros(2 * amplitude.size, "f4"), np.empty(size * size, "f4"), 1)


class Rays:
    """Each sample is a small square of light that moves along the phase's slope."""

    def __init__(self, amplitude: Array, area: float, size: int, factor: int) -> None:
        self._size, self._factor, width = size, factor, len(amplitude)
        self._lit = np.flatnonzero(amplitude)
        self._light = amplitude.ravel()[self._lit] / factor**2  # the open share of a sample
        self._strides = np.array([[width], [1]])
        self._lever = area / (4 * np.pi * factor)  # pixels for each radian between neighbours
        self._places = (np.array(np.divmod(self._lit, width)) - (width - 1) / 2) / factor
        self._slopes: Any = None

    def move_to(self, unknowns: Array, out: Array, threads: int) -> None:
        """Write the ring, and take later derivatives here."""
        from scipy import sparse

        size, factor, count = self._size, self._factor, len(self._lit)
        ends = self._places + self._moves(unknowns[0]) + (size - 1) / 2
        first = np.floor(ends.clip(0, size - 1.001))
        # A footprint that tapers over one sample each way keeps the ring smooth in the phase.
        depth = np.clip((ends - first - 0.5) * factor, -1, 1)
        crossing = factor * (1 - np.abs(depth)) * np.array([[[-1]], [[1]]])
        shares = 0.5 + depth * (1 - np.abs(depth) / 2) * np.array([[[-1]], [[1]]])
        light = self._light * np.exp(2 * unknowns[1, self._lit])
        (down, across), (down_slope, across_slope) = shares.swapaxes(0, 1), crossing.swapaxes(0, 1)
        pairs = [(down_slope, across), (down, across_slope), (2 * down, across)]
        values = np.array([light * y[:, None] * x for y, x in pairs], "f4").reshape(3, 4, count)
        pixels = (first[0] * size + first[1]).astype("i4")[:, None] + np.array(
            [0, 1, size, size + 1], "i4"
        )
        self._slopes = sparse.csc_array(
            (
                values.swapaxes(1, 2).ravel(),
                np.tile(pixels.ravel(), 3),
                4 * np.arange(3 * count + 1, dtype="i4"),
            ),
            (size * size, 3 * count),
        )
        out.flat[:] = np.bincount(pixels.T.ravel(), values[2].ravel() / 2, out.size)

    def jacobian(self, step: Array, out: Array, threads: int) -> None:
        """Write the ring's change."""
        out.flat[:] = self._slopes @ np.append(self._moves(step[0]), step[1, self._lit])

    def adjoint(self, frames: Array, out: Array, threads: int) -> None:
        """Write the transpose of `jacobian`."""
        *by_moves, shade = (self._slopes.T @ frames.ravel()).reshape(3, -1)
        out.fill(0)
        out[1, self._lit] = shade
        for stride, by_move in zip(self._strides, by_moves, strict=True):
            out[0, self._lit + stride] += self._lever * by_move
            out[0, self._lit - stride] -= self._lever * by_move

    def _moves(self, phase: Array) -> Array:
        ahead, behind = phase[self._lit + self._strides], phase[self._lit - self._strides]
        return np.asarray(self._lever * (ahead - behind))
