"""A microscope's apertures and aberrations, and its weak-object transfer function.

With a symmetric source S and the defocused pupil P_z = P exp(i k_z z),

    C(xi) = sum over s of S(s) conj(P_z(s)) P_z(s + xi) / sum S,

and the contrast is 2 Re C times the log-amplitude, minus 2 Im C times the phase (Streibl, J. Opt.
Soc. Am. A 2, 121, 1985).
"""

from __future__ import annotations

from dataclasses import dataclass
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
class Condenser:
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
    def _blur_table(self) -> tuple[Array, Array]:
        from scipy import special

        radii, shares = self.profile
        x = np.linspace(0, 1, 1024) ** 2 * 150
        return x**2, special.j0(np.outer(x, radii)) @ shares * np.clip(3 - x / 50, 0, 1)

    def blur(self, square: Array) -> Array:
        """Return its Fourier transform at this (2 pi frequency radius)^2."""
        return np.asarray(np.interp(square, *self._blur_table))


def _inside(y: Array, x: Array, radius: float, step: float) -> Array:
    chord = np.sqrt(np.maximum(radius**2 - y**2, 0))
    return np.asarray(
        np.maximum(np.minimum(x + step / 2, chord) - np.maximum(x - step / 2, -chord), 0) / step
    )


class Transfer(NamedTuple):
    """The images as a coherent one, filtered, plus terms of the first order in the object."""

    aberrations: Array
    """Each plane's multiples of `ImagingOptics.pupil_modes`."""
    filters: Array
    """(planes, rings, 3): on the coherent image, on the phase, and on the log-amplitude."""
    weak: Array
    """C, (planes, rings): what all that comes to for a weak object."""


@dataclass(frozen=True, eq=False)
class ImagingOptics:
    """Lengths are pixel widths, and apertures are sines in the medium."""

    wavelength: float
    objective: float | None = None
    condenser: float | None = None
    """None if it is not known."""
    source: Condenser = Condenser()
    steepness: float = 1.0
    """1 if the sample moves through the focus; 0 if the camera does, where light is paraxial."""
    spherical: float = 0.0
    """The pupil's phase is minus this times q (q - balance), where q = (2 pi xi)^2."""
    balance: float = 0.0
    """0 for an electron lens's Cs; q at the objective's edge for Zernike's balanced term."""
    blur: float = 0.0
    """The variance of the detector's Gaussian point spread."""

    @property
    def sectors(self) -> int:
        return 1 if self.source.picture is None else SECTORS

    @property
    def has_steep_rays(self) -> bool:
        """Whether the pixels resolve angles that are not paraxial, as in a light microscope."""
        return self.wavelength > 0.3

    @property
    def spherical_per_cs(self) -> float:
        """`spherical` for a Cs of one pixel, whose phase is -(pi / 2) Cs wavelength^3 xi^4."""
        return self.wavelength**3 / (32 * np.pi**3)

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

    def pupil_modes(self, squares: Array) -> Array:
        """Return, at these frequencies^2, the phases of paraxial defocus, what it lacks, and Cs."""
        q = 4 * np.pi**2 * squares
        sines = np.minimum(self.wavelength**2 * squares, _STEEPEST**2)
        return -np.array([q, q * sines / (1 + np.sqrt(1 - sines)) ** 2, q * (q - self.balance)])

    def _aberrations(self, chirps: Array) -> Array:
        return np.stack([chirps, self.steepness * chirps, np.full_like(chirps, self.spherical)], 1)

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

    def blurred(self, chirps: Array, radius: Array) -> Array:
        """Return C where the source only blurs the coherent image, as in paraxial light."""
        return np.asarray(self._source_blur(chirps, radius) * self._coherent(chirps, radius))

    def transfer(self, chirps: Array, rings: Rings) -> Transfer:
        """Return how each plane's image follows from the object."""
        coherent, blur = (
            self._coherent(chirps, rings.radius),
            self._source_blur(chirps, rings.radius),
        )
        rest = self._correction(chirps, rings)
        weak = blur * coherent + rest
        # A filter on the image is right beyond the first order too, so it takes as much as it can.
        more = (rest * coherent.conj()).real / np.maximum(np.abs(coherent) ** 2, 0.25)
        rest -= more * coherent
        detector = np.exp(-self.blur * rings.eigenvalue / 2)
        filters = np.stack([blur + more, -2 * rest.imag, 2 * rest.real], 2) * detector[:, None]
        return Transfer(self._aberrations(self.obliquity * chirps), filters, weak * detector)

    def _coherent(self, chirps: Array, radius: Array) -> Array:
        phase = self._aberrations(self.obliquity * chirps) @ self.pupil_modes(radius**2)
        return np.asarray(self.pupil(radius) * np.exp(1j * phase))

    def _source_blur(self, chirps: Array, radius: Array) -> Array:
        if not self.lit_sine:
            return np.ones((len(chirps), len(radius)))
        return self.source.blur(np.outer(chirps * self.spread, 2 * np.pi * radius) ** 2)

    def _correction(self, chirps: Array, rings: Rings) -> Array:
        """Return what the exact sum over the source adds to `blurred`, (planes, rings)."""
        table = np.zeros((len(chirps), len(rings.radius)), complex)
        paraxial = self.objective is None and self.sectors == 1 and not self.spherical
        if not self.lit_sine or paraxial:
            return table
        for sector in range(self.sectors):
            chosen = rings.sector == sector
            radii, exact = self._sum_over_source(chirps, rings.radius.max(), sector / SECTORS)
            lacking = exact - self.blurred(chirps, radii)
            for row, values in zip(table, lacking, strict=True):
                row[chosen] = np.interp(rings.radius[chosen] ** 2, radii**2, values, right=0)
        return table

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
        modes = self.pupil_modes((x**2 + y**2) / self.wavelength**2).astype(np.float32)
        length = fast_length(len(x) + 2 * before + 1)
        sums = np.empty((len(chirps), len(x)), complex)
        wave = np.empty(light.shape, np.complex64)
        for row, amounts in zip(sums, self._aberrations(chirps).astype(np.float32), strict=True):
            phase = np.tensordot(amounts, modes, 1)
            wave.real, wave.imag = np.cos(phase), np.sin(phase)
            products = fft.fft(light * wave, length).conj() * fft.fft(pupil * wave, length)
            row[:] = fft.ifft(products.sum(axis=0))[: len(x)]
        sums /= sums[:, :1]
        return step * np.arange(len(x)) / self.wavelength, sums
