"""The periodic grid of a stack's unknowns: the frame at some binning, and a margin."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._grid import Grid
from .rings import Rings

_ALIASED = 0.45  # cycles a bin


class PaddedGrid:
    """An image is held as (columns, rows) Fourier coefficients, whose norm is its rms."""

    def __init__(self, frame: Grid, padded: tuple[int, ...], binning: int, sectors: int) -> None:
        self.frame, self.padded, self.binning = frame, padded, binning
        self.binned_frame = tuple(n // binning for n in frame.shape)
        self.shape = rows, columns = tuple(n // binning for n in padded)
        self.size = rows * columns
        self.area = self.size * binning**2
        """In the camera's pixels; a coefficient's variance is the spectral density over this."""
        self.window = tuple(slice(n) for n in self.binned_frame)
        self.coverage = self.binned_frame[0] * self.binned_frame[1] / self.size
        self.cycles = np.fft.fftfreq(rows), np.fft.rfftfreq(columns)
        down, across = (f / d / binning for f, d in zip(self.cycles, frame.spacing, strict=True))
        self.rings = Rings(down, across, sectors)
        self.squares = np.add.outer(across**2, down**2).astype(np.float32)
        # A column stands for its mirror image too, unless it is that itself.
        copies = np.where(2 * np.arange(len(across)) % columns, 2, 1).astype(np.float32)[:, None]
        self._scale = np.sqrt(copies)
        self.modes = self.coverage * self.rings.total(np.broadcast_to(copies, self.squares.shape))
        """How many of each ring's real modes the frame holds."""
        self.shares = self.modes / (self.coverage * self.area) * (self.rings.radius > 0)
        """The variance that each ring gives an image, for a unit spectral density."""
        radius = self.rings.radius
        self.bin_response = np.sinc(np.minimum(radius * binning, 0.7)) / np.sinc(
            np.minimum(radius, 0.7)
        )
        """What averaging over a bin passes of each ring."""

    def spread(self, table: Array) -> Array:
        """Return a value for each ring as one for each coefficient."""
        return np.asarray(table.astype(np.float32)[self.rings.index].reshape(self.squares.shape))

    def product(self, first: Array, second: Array) -> Array:
        """Return the cross-spectral density times the number of modes, in each ring."""
        return self.area * self.rings.total(first.real * second.real + first.imag * second.imag)

    def power(self, x: Array) -> Array:
        return self.product(x, x)

    def image(self, x: Array, binning: int | None = None) -> Array:
        """Return one image on the whole grid, at this binning or a finer one."""
        from scipy import fft

        binning = binning or self.binning
        modes = self._resampled(x / self._scale, binning)
        shape = tuple(n // binning for n in self.padded)
        return np.asarray(fft.irfft2(modes.T, shape, norm="forward"))

    def cosine_modes(self, images: Array) -> Array:
        """Return those of images on the binned frame, whose squares are spectral densities."""
        from scipy import fft

        return np.asarray(fft.dctn(images, axes=(-2, -1), norm="ortho") * np.float32(self.binning))

    def shifted(self, x: Array, shift: Array) -> Array:
        """Return the coefficients of images that are moved by (dy, dx) pixels."""
        down, across = (
            np.exp(-2j * np.pi * f * s / self.binning).astype(np.complex64)
            for f, s in zip(self.cycles, shift, strict=True)
        )
        return np.asarray(x * np.outer(across, down))

    def unaliased(self, radius: Array) -> Array:
        """Return how far a fit at this binning holds at these frequencies, from 1 to 0."""
        return np.asarray(np.clip((_ALIASED - radius * self.binning) / 0.2, 0, 1), np.float32)

    def refined(self, x: Array, binning: int) -> Array:
        """Return the images' coefficients for a finer grid, less what aliasing has spoiled."""
        x = x * self.unaliased(np.sqrt(self.squares))
        return np.array([self._resampled(one, binning) for one in x])

    def _resampled(self, x: Array, binning: int) -> Array:
        if binning == self.binning:
            return x
        rows, columns = (n // binning for n in self.padded)
        # A bin's centre moves with its size. The highest frequency has no sign, and is dropped.
        down, across = (
            np.exp(-1j * np.pi * f * (1 - binning / self.binning)) * (np.abs(f) < 0.5)
            for f in self.cycles
        )
        finer = np.zeros((columns // 2 + 1, rows), np.complex64)
        places = np.rint(self.cycles[0] * self.shape[0]).astype(int)
        finer[: len(across), places] = x * np.outer(across, down).astype(np.complex64)
        return finer
