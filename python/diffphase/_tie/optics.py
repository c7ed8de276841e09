"""A microscope's apertures, and how they pass a weak object's phase and absorption."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._grid import fast_length
from .rings import SECTORS, Rings

_STEEPEST = 0.97  # sine; no lens takes in more, and beyond it the delay goes on as a parabola
_CHORDS = 32  # along which the source is summed
_LONGEST_LINE = 2048


@dataclass(frozen=True, eq=False)
class Source:
    """The condenser's aperture, scaled to a radius of 1: a disc, a ring or a picture."""

    hole: float = 0.0
    picture: Array | None = None
    """Symmetric about its centre; its larger side spans the diameter."""

    def brightness(self, y: Array, x: Array, step: float) -> Array:
        """Return the mean brightness of pieces of a line along x that are `step` long."""
        if self.picture is not None:
            from scipy import ndimage

            half = max(self.picture.shape) / 2
            places = [
                half * v + (n - 1) / 2 for v, n in zip((y, x), self.picture.shape, strict=True)
            ]
            return np.asarray(
                ndimage.map_coordinates(
                    self.picture, np.broadcast_arrays(*places), order=1, mode="grid-constant"
                )
            )
        return _inside(y, x, 1.0, step) - _inside(y, x, self.hole, step)

    @cached_property
    def profile(self) -> tuple[Array, Array]:
        """Radii, and the share of the light at each."""
        if self.picture is None:
            radii = self.hole + (1 - self.hole) * (np.arange(96) + 0.5) / 96
            return radii, radii / radii.sum()
        radii, angles = (np.arange(96) + 0.5) / 96, np.linspace(0, np.pi, 64, endpoint=False)
        around = self.brightness(
            np.outer(radii, np.sin(angles)), np.outer(radii, np.cos(angles)), 0
        )
        shares = radii * around.sum(axis=1)
        return radii, shares / shares.sum()

    @cached_property
    def _blur_table(self) -> tuple[Array, Array, Array]:
        from scipy import special

        radii, shares = self.profile
        x = np.linspace(0, 1, 1024) ** 2 * 150
        blur = special.j0(np.outer(x, radii)) @ shares * np.clip(3 - x / 50, 0, 1)
        return x**2, blur, np.gradient(blur, x**2)

    def blur(self, square: Array) -> tuple[Array, Array]:
        """Return its transform at this (2 pi frequency radius)^2, and the derivative by that.

        It goes on below zero, so that a fit can pass through a point source.
        """
        squares, blur, slope = self._blur_table
        value = np.interp(np.abs(square), squares, blur)
        return np.where(square < 0, 2 - value, value), np.interp(np.abs(square), squares, slope)


def _inside(y: Array, x: Array, radius: float, step: float) -> Array:
    chord = np.sqrt(np.maximum(radius**2 - y**2, 0))
    return np.asarray(
        np.maximum(np.minimum(x + step / 2, chord) - np.maximum(x - step / 2, -chord), 0) / step
    )


class Transfer(NamedTuple):
    """Contrast for unit phase and for unit log-amplitude, each (planes, rings)."""

    phase: Array
    amplitude: Array


@dataclass(frozen=True, eq=False)
class Optics:
    """Lengths are pixel widths, and apertures are sines in the medium."""

    wavelength: float
    objective: float | None = None
    condenser: float | None = None
    """None if it is not known."""
    source: Source = Source()
    steepness: float = 1.0
    """1 if the sample moves through the focus; 0 if the camera does, where light is paraxial."""

    @property
    def sectors(self) -> int:
        return 1 if self.source.picture is None else SECTORS

    @property
    def lit_sine(self) -> float:
        """The steepest light from the condenser that the objective takes in."""
        return min(self.condenser or 0.0, self.objective or _STEEPEST)

    def _rays(self) -> tuple[Array, Array]:
        radii, shares = self.source.profile
        sines = radii * (self.condenser or 0.0)
        shares = shares * (sines <= max(self.lit_sine, sines[np.flatnonzero(shares)[0]]))
        return np.sqrt(1 - np.minimum(sines, _STEEPEST) ** 2), shares / shares.sum()

    @cached_property
    def obliquity(self) -> float:
        """How much more a slanted ray is defocused than one on the axis, on average."""
        cosines, shares = self._rays()
        return 1 + self.steepness * float(shares @ (1 / cosines + 1 / cosines**3) / 2 - 1)

    @cached_property
    def spread(self) -> float:
        """The blur's radius in pixel widths for unit chirp."""
        cosines, shares = self._rays()
        slant = np.sqrt(shares @ (cosines**-2 - 1) / max(shares @ (1 - cosines**2), 1e-300))
        widening = 1 + self.steepness * (max(slant, 1) - 1)
        return float(4 * np.pi / self.wavelength * self.lit_sine * widening)

    def with_spread(self, spread: float) -> Optics:
        """Return these optics with the condenser that blurs by so much."""
        low, high = 0.0, self.objective or _STEEPEST
        for _ in range(16):
            middle = (low + high) / 2
            wider = replace(self, condenser=middle).spread > spread
            low, high = (low, middle) if wider else (middle, high)
        return replace(self, condenser=low)

    def delays(self, squares: Array) -> tuple[Array, Array]:
        """Return the paraxial phase for unit chirp at these frequencies^2, and what it lacks."""
        paraxial = -4 * np.pi**2 * squares
        sines = np.minimum(self.wavelength**2 * squares, _STEEPEST**2)
        return paraxial, paraxial * sines / (1 + np.sqrt(1 - sines)) ** 2

    def pupil(self, radius: Array) -> Array:
        """Return the share of the source's light that passes when it is bent by this frequency."""
        if self.objective is None:
            return np.ones_like(radius)
        bend, lit, edge = self.wavelength * radius, self.lit_sine, self.objective
        if lit == 0:
            return np.asarray(bend <= edge, float)
        # The area that two discs share.
        apart = np.clip(bend, max(edge - lit, 1e-9), edge + lit)
        area = 0.0 * apart
        for own, other in ((lit, edge), (edge, lit)):
            angle = np.arccos(np.clip((apart**2 + own**2 - other**2) / (2 * apart * own), -1, 1))
            area += own**2 * (angle - np.sin(2 * angle) / 2)
        return np.asarray(area / (np.pi * lit**2))

    def coherent(self, chirps: Array, radius: Array) -> Array:
        """Return the pupil with each plane's defocus, (planes, radii)."""
        paraxial, steep = self.delays(radius**2)
        delay = self.obliquity * np.outer(chirps, paraxial + self.steepness * steep)
        return np.asarray(self.pupil(radius) * np.exp(1j * delay))

    def blurred(self, chirps: Array, radius: Array) -> Array:
        """Return the transfer of a blurred coherent image, as in `correction`."""
        if not self.lit_sine:
            return self.coherent(chirps, radius)
        blur, _ = self.source.blur(np.outer(chirps * self.spread, 2 * np.pi * radius) ** 2)
        return np.asarray(blur * self.coherent(chirps, radius))

    def correction(self, chirps: Array, rings: Rings) -> Array:
        """Return what the exact sum over the source adds to `blurred`, (planes, rings).

        The contrast is 2 Re of their sum times the log-amplitude, minus 2 Im times the phase.
        """
        table = np.zeros((len(chirps), len(rings.radius)), complex)
        if not self.lit_sine or (self.objective is None and self.sectors == 1):
            return table
        for sector in range(self.sectors):
            chosen = rings.sector == sector
            radii, exact = self._sum_over_source(chirps, rings.radius.max(), sector / SECTORS)
            lacking = exact - self.blurred(chirps, radii)
            for row, values in zip(table, lacking, strict=True):
                row[chosen] = np.interp(rings.radius[chosen] ** 2, radii**2, values, right=0)
        return table

    def transfer(self, chirps: Array, rings: Rings) -> Transfer:
        """Return a weak object's contrast."""
        total = self.blurred(chirps, rings.radius) + self.correction(chirps, rings)
        return Transfer(-2 * total.imag, 2 * total.real)

    def _sum_over_source(self, chirps: Array, highest: float, turn: float) -> tuple[Array, Array]:
        """Correlate source and pupil along chords, for frequencies `turn` pi from the x axis."""
        from scipy import fft

        lit, edge = self.lit_sine, self.objective or np.inf
        end = min(lit + self.wavelength * highest, edge)
        steepest = min(end, _STEEPEST)
        fringes = 4 * np.pi * np.abs(chirps).max() / self.wavelength**2
        fringes *= steepest / np.sqrt(1 - steepest**2)  # for a unit of the sine
        count = int(np.clip(5 * fringes * (lit + end), 192, _LONGEST_LINE))
        step = (lit + end) / count
        before = int(lit / step + 1)
        x = step * np.arange(-before, count - before + 2)
        angles = np.pi * ((np.arange(_CHORDS) + 0.5) / _CHORDS - 0.5)
        angles = angles if self.sectors > 1 else np.pi / 4 + angles / 2  # the rest is its mirror
        y = lit * np.sin(angles)[:, None]
        size = self.condenser or 1.0
        if self.sectors > 1:
            cosine, sine = np.cos(np.pi * turn), np.sin(np.pi * turn)
            places = (y * cosine + x * sine) / size, (x * cosine - y * sine) / size
        else:
            places = y / size, x / size
        pupil = _inside(y, x, edge, step).astype(np.float32)
        light = self.source.brightness(*places, step / size) * np.cos(angles)[:, None]
        light = np.minimum(light, light.max(axis=1, keepdims=True) * pupil)
        light = (light / light.sum()).astype(np.float32)
        paraxial, steep = self.delays((x**2 + y**2) / self.wavelength**2)
        delay = (paraxial + self.steepness * steep).astype(np.float32)
        length = fast_length(len(x) + 2 * before + 1)
        sums = np.empty((len(chirps), len(x)), complex)
        wave = np.empty(delay.shape, np.complex64)
        for row, chirp in zip(sums, chirps.astype(np.float32), strict=True):
            wave.real, wave.imag = np.cos(chirp * delay), np.sin(chirp * delay)
            products = fft.fft(light * wave, length).conj() * fft.fft(pupil * wave, length)
            row[:] = fft.ifft(products.sum(axis=0))[: len(x)]
        sums /= sums[:, :1]
        return step * np.arange(len(x)) / self.wavelength, sums
