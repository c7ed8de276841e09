"""A stack at one binning, on a periodic grid with a margin, and the core's misfit of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _core
from .._arrays import Array, native
from .._grid import Grid
from .._images.binning import binned
from .optics import Optics
from .rings import Rings
from .warping import unwarped, warp_slopes

_SPOILED = 0.45  # cycles a bin
TERMS = 8
DEFOCUS, DOWN, ACROSS, FLUX, BLUR, STEEPNESS, ZOOM, TURN = range(TERMS)
"""The rows of an array that holds each plane's terms. BLUR is the square of `Optics.spread`."""


class Flatness(NamedTuple):
    """The weight of the penalty on slopes, and the slope that counts as level."""

    weight: float = 0.0
    softness: float = 1.0


@dataclass(frozen=True, eq=False)
class Tables:
    """What stays fixed while the minimiser runs."""

    optics: Optics
    pupil: Array
    correction: Array
    more_blur: Array
    """The part of the correction that a filter on the coherent image can make."""
    rest: Array
    weights: Array
    flatness: Flatness
    tie: float
    """This multiple of the phase adds to the log-amplitude."""


class _Warp(NamedTuple):
    """Planes with a zoom and a turn undone, and their derivatives by those."""

    terms: Array
    roots: Array
    weights: Array
    slopes: Array


class Scale:
    """The unknowns are (3, columns, rows) coefficients of phase, log-amplitude and log-gain."""

    def __init__(
        self, frame: Grid, padded: tuple[int, ...], binning: int, planes: int, sectors: int
    ) -> None:
        self.frame, self.binning, self.planes = frame, binning, planes
        self.shape = tuple(n // binning for n in frame.shape)
        self.grid = rows, columns = tuple(n // binning for n in padded)
        self.size = rows * columns
        self.window = tuple(slice(n) for n in self.shape)
        self.samples = planes * self.shape[0] * self.shape[1]
        self.coverage = self.shape[0] * self.shape[1] / self.size
        self._cycles = np.fft.fftfreq(rows), np.fft.rfftfreq(columns)
        down, across = (f / d / binning for f, d in zip(self._cycles, frame.spacing, strict=True))
        self.rings = Rings(down, across, sectors)
        self._squares = np.add.outer(across**2, down**2).astype(np.float32)
        self.copies = np.where(2 * np.arange(columns // 2 + 1) % columns, 2, 1).astype("f4")[
            :, None
        ]
        self.counts = self.rings.total(np.broadcast_to(self.copies, (len(self.copies), rows)))
        self._core = _core.StackMisfit(self.grid, self.shape, planes, self.rings.index)
        self._weights: Array | None = None
        self._warp: _Warp | None = None

    def load(self, images: Array, unreliable: Array | None, levels: Array, noise: float) -> None:
        """Take the planes, each to be divided by its level, with this variance in a pixel."""
        # Without an offset, the square root of a few photons would be biased.
        self._offset = 0.02 + 2 * noise
        self.least_noise = noise / self.size / self.binning**2
        self._roots = np.empty((self.planes, *self.shape), np.float32)
        for root, image, level in zip(self._roots, images, levels, strict=True):
            root[:] = np.sqrt(binned(image, self.binning) / level + self._offset)
        self.contrast = np.array([self.image_power(2 * (r - r.mean())) for r in self._roots])
        if unreliable is not None:
            self._weights = np.array([binned(mask, self.binning) == 0 for mask in unreliable], "f4")

    def straighten(self, terms: Array) -> None:
        """Undo each plane's zoom and turn. Further changes of them then act to first order."""
        warps, aspect = terms[[ZOOM, TURN]], self.frame.spacing[0]
        roots, weights = np.empty_like(self._roots), np.empty_like(self._roots)
        for plane, (zoom, turn) in enumerate(warps.T):
            roots[plane], weights[plane] = unwarped(self._roots[plane], zoom, turn, aspect)
            if self._weights is not None:
                weights[plane] *= unwarped(self._weights[plane], zoom, turn, aspect)[0] > 0.9
        self._warp = _Warp(warps, roots, weights, warp_slopes(roots, aspect))

    def zeros(self) -> Array:
        return np.zeros((3, len(self.copies), self.grid[0]), np.complex64)

    def tables(
        self, optics: Optics, chirps: Array, weights: Array, flatness: Flatness, tie: float
    ) -> Tables:
        squares = self._squares
        pupil = np.empty((3, *squares.shape), np.float32)
        pupil[0] = optics.pupil(self.rings.radius)[self.rings.index].reshape(squares.shape)
        pupil[1:] = optics.delays(squares)
        # The filter is right beyond the first order too, so it takes as much as it can.
        correction, coherent = (
            optics.correction(chirps, self.rings),
            optics.coherent(chirps, self.rings.radius),
        )
        more = (correction * coherent.conj()).real / np.maximum(np.abs(coherent) ** 2, 0.25)
        return Tables(
            optics, pupil, correction, more, correction - more * coherent, weights, flatness, tie
        )

    def evaluate(
        self,
        x: Array,
        gradient: Array,
        terms: Array,
        tables: Tables,
        threads: int,
        by_terms: Array | None = None,
        residuals: Array | None = None,
    ) -> tuple[float, float]:
        """Return the misfit and the penalty on slopes, and write the gradients."""
        optics, chirps = tables.optics, terms[DEFOCUS]
        rings = np.empty((*tables.correction.shape, 4), np.float32)
        reach = np.outer(chirps**2, self.rings.eigenvalue)
        rings[..., 0], rings[..., 1] = optics.source.blur(terms[BLUR, 0] * reach)
        rings[..., 0] += tables.more_blur
        rings[..., 1] *= self.rings.eigenvalue
        rings[..., 2], rings[..., 3] = -2 * tables.rest.imag, 2 * tables.rest.real
        planes = [optics.obliquity * chirps, np.exp(terms[FLUX]), tables.weights / self.size]
        slopes = None if by_terms is None else np.empty((self.planes, 6))
        roots, weights, warp = self._roots, self._weights, self._warp
        if warp is not None:
            more = (terms[[ZOOM, TURN]] - warp.terms).astype(np.float32)
            roots, weights = warp.roots + np.einsum("tj,tjyx->jyx", more, warp.slopes), warp.weights
            residuals = np.empty_like(roots) if residuals is None else residuals
        cost = self._core.evaluate(
            x.view(np.float32),
            gradient.view(np.float32),
            roots,
            weights,
            tables.pupil,
            (self._offset, tables.tie, terms[STEEPNESS, 0], *tables.flatness),
            np.stack(planes, axis=1),
            rings,
            self._camera(self._cycles[0], terms[DOWN]),
            self._camera(self._cycles[1], terms[ACROSS]),
            slopes,
            residuals,
            threads,
        )
        if by_terms is not None and slopes is not None:
            defocus, by_terms[STEEPNESS], down, across, blur, by_terms[FLUX] = slopes.T
            by_terms[DEFOCUS] = optics.obliquity * defocus + 2 * terms[BLUR] * chirps * blur
            by_terms[DOWN], by_terms[ACROSS] = down / self.binning, across / self.binning
            by_terms[BLUR] = chirps**2 * blur
            if warp is not None:
                pulls = np.einsum("tjyx,jyx->tj", warp.slopes, residuals * warp.weights)
                by_terms[[ZOOM, TURN]] = -2 * pulls * tables.weights / self.size
        return cost

    def counted(self, residuals: Array) -> Array:
        """Return `evaluate`'s residuals, shares of the light, with 0 where a pixel is left out."""
        weights = self._weights if self._warp is None else self._warp.weights
        return residuals if weights is None else residuals * weights

    def _camera(self, cycles: Array, shifts: Array) -> Array:
        """Return the filter along one axis that shifts each plane and averages over a bin."""
        ramps = np.exp(-2j * np.pi * np.outer(shifts / self.binning, cycles))
        ramps = np.where(np.abs(cycles) == 0.5, ramps.real, ramps)
        return native(ramps * np.sinc(cycles) / np.sinc(cycles / self.binning), np.dtype("c8"))

    def power(self, x: Array) -> Array:
        """Return the power of some coefficients in each ring."""
        return self.rings.total(x.real**2 + x.imag**2)

    def image_power(self, image: Array) -> Array:
        """Return the power in each ring of an image on the frame, with zeros round it."""
        from scipy import fft

        return self.power(fft.rfft2(image, self.grid, norm="forward").T * np.sqrt(self.copies))

    def image(self, x: Array, binning: int | None = None) -> Array:
        """Return one image on the whole grid, at this binning or a finer one."""
        from scipy import fft

        binning = binning or self.binning
        shape = tuple(n * self.binning // binning for n in self.grid)
        modes = self._resampled(x / np.sqrt(self.copies), binning)
        return np.asarray(fft.irfft2(modes.T, shape, norm="forward"))

    def coefficients(self, image: Array) -> Array:
        """The inverse of `image`."""
        from scipy import fft

        return np.asarray(fft.rfft2(image, norm="forward").T * np.sqrt(self.copies), np.complex64)

    def moved(self, x: Array, shift: Array) -> Array:
        """Return the coefficients of images that are shifted by (dy, dx) pixels."""
        down, across = (
            np.exp(-2j * np.pi * f * s / self.binning)
            for f, s in zip(self._cycles, shift, strict=True)
        )
        return np.asarray(x * np.outer(across, down), np.complex64)

    def refined(self, x: Array, binning: int) -> Array:
        """Return the images' coefficients for a finer scale, less what aliasing has spoiled."""
        taper = np.clip((_SPOILED - self.rings.radius * self.binning) / 0.2, 0, 1)
        x = x * taper.astype(np.float32)[self.rings.index].reshape(x.shape[1:])
        return np.array([self._resampled(one, binning) for one in x])

    def _resampled(self, x: Array, binning: int) -> Array:
        if binning == self.binning:
            return x
        rows, columns = (n * self.binning // binning for n in self.grid)
        # A bin's centre moves with its size. The highest frequency has no sign, and is dropped.
        down, across = (
            np.exp(-1j * np.pi * f * (1 - binning / self.binning)) * (np.abs(f) < 0.5)
            for f in self._cycles
        )
        finer = np.zeros((columns // 2 + 1, rows), np.complex64)
        places = np.rint(self._cycles[0] * self.grid[0]).astype(int)
        finer[: len(across), places] = x * np.outer(across, down).astype(np.complex64)
        return finer
