"""`ctf`: the best linear answer, by Wiener's filter with spectra that the stack itself gives.

It is also the initial estimate of `nonlinear`. See Jingshan et al., Opt. Express 22, 10661 (2014).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._grid import Grid
from .geometry import Defocus
from .optics import ImagingOptics
from .power_spectra import PowerSpectra, in_bands
from .registration import moved_back
from .rings import Rings
from .settings import Settings
from .wiener import WienerFilter, responses

PLANES_TO_CALIBRATE = 4  # With fewer, a wrong z or condenser looks like another object.
_UPDATES = 8  # of the spectra
_SAMPLED = 48  # modes in each octave of an axis, from which the spectra are learned
_BROAD_MODES = 450  # up to 12 cycles a frame
_ALIASED = 0.08  # of the contrast's variance
_STEADY = 0.2  # pixels
_CLEANEST = 1e-5  # of the contrast's variance: the noise that is assumed of exact data
# Radii of the condenser, as the farthest plane's blur over the reach of diffraction.
_TRIALS = np.array([0, 0.25, 0.5, 0.75, 1.05, 1.4, 1.8, 2.3, 2.9, 3.7, 4.7, 6, 8, 11, 15])


def tells_its_optics(chirps: Array, settings: Settings) -> bool:
    """Tell whether there are planes enough to find their own z and the condenser.

    From one side of the focus an unknown absorption mimics both, which takes one more plane.
    """
    is_one_sided = np.ptp(np.sign(chirps)) < 2 and settings.absorption_ratio is None
    return bool(len(chirps) >= PLANES_TO_CALIBRATE + is_one_sided)


class _RealModes:
    """Real, orthonormal modes on which the microscope acts by a factor."""

    def __init__(self, frame: Grid, periodic: bool, sectors: int, threads: int) -> None:
        self._frame, self._threads = frame, threads
        # A source that is not round mixes cosines, so the image is mirrored in earnest.
        self._cosines = not periodic and sectors == 1
        self._padding = [(0, 0 if periodic or self._cosines else n) for n in frame.shape]
        self.frequencies = [
            np.arange(n) / (2 * n * d) if self._cosines else np.fft.fftfreq(n + more, d)
            for n, d, (_, more) in zip(frame.shape, frame.spacing, self._padding, strict=True)
        ]

    def forward(self, image: Array) -> Array:
        from scipy import fft

        if self._cosines:
            return np.asarray(fft.dctn(image, norm="ortho", workers=self._threads))
        return self._hartley(np.pad(image, self._padding, "symmetric"))

    def backward(self, modes: Array) -> Array:
        from scipy import fft

        if self._cosines:
            return np.asarray(fft.idctn(modes, norm="ortho", workers=self._threads))
        rows, columns = self._frame.shape
        return self._hartley(modes)[:rows, :columns]

    def _hartley(self, image: Array) -> Array:
        from scipy import fft

        spectrum = fft.fft2(image, norm="ortho", workers=self._threads)
        return np.asarray(spectrum.real - spectrum.imag)


class WeakObject:
    """A stack's spectra, learned from a sample of its modes. Variances are of the contrast."""

    def __init__(
        self,
        images: Array,
        chirps: Array,
        lit: Array | None,
        optics: ImagingOptics,
        settings: Settings,
        threads: int,
        *,
        with_gain: bool,
    ) -> None:
        self._images, self._lit, self._chirps = images, lit, chirps
        self._ratio, sectors = settings.absorption_ratio or 0.0, optics.sectors
        gain = with_gain and len(images) > 2 and not settings.even_camera
        self.free = np.array([1.0, settings.absorption_ratio is None, gain])
        """Which of the phase, the log-amplitude and the camera's log-gain are unknown."""
        self._modes = _RealModes(settings.frame, settings.boundary == "periodic", sectors, threads)
        levels = images.mean((1, 2), float, where=True if lit is None else lit.view(bool))
        self.levels = levels if settings.match_flux else np.full_like(levels, levels.mean())
        (rows, by_row), (columns, by_column) = map(_sampled, self._modes.frequencies)
        samples = np.array([self._contrast(j)[np.ix_(rows, columns)] for j in range(len(images))])
        down, across = self._modes.frequencies
        self._rings = rings = Rings(down[rows], across[columns], sectors, by_rows=True)
        stands_for = np.outer(by_row, by_column).astype(float)
        stands_for[0, 0] = 0
        self._counts = rings.total(stands_for)
        self._products = np.empty((len(rings.radius), len(images), len(images)))
        for a, b in zip(*np.triu_indices(len(images)), strict=True):
            sums = rings.total(stands_for * samples[a] * samples[b])
            self._products[:, a, b] = self._products[:, b, a] = sums

        shared = samples[:, :3, :3].mean(axis=0).ravel()[1:]
        self.vignetting = float(shared @ shared) * (settings.boundary != "periodic")
        """The power of the longest periods that all planes share, unless the image repeats."""
        powers = np.einsum("rjj->jr", self._products)
        outer = rings.radius > 0.75 * rings.radius.max()
        white = float(powers[:, outer].mean(axis=0).sum() / self._counts[outer].sum())
        self.signal = max(float(powers.mean(axis=0).sum() / self._counts.sum()) - white, 0.0)
        self.white_noise = max(white, _CLEANEST * self.signal, 1e-13)
        counts = in_bands(rings.radius, self._counts)
        sums = np.array([in_bands(rings.radius, row) for row in powers])
        padded = np.pad(sums / np.maximum(counts, 1), [(0, 0), (2, 2)]) + 1e-30
        self.contrasts = np.lib.stride_tricks.sliding_window_view(padded, 5, 1).max(axis=2)
        """Each plane's highest spectral density within an octave of each band."""
        self.contrasts[:, : np.flatnonzero(counts)[0] + 2] = np.inf
        lowest = np.searchsorted(np.cumsum(counts), _BROAD_MODES)
        self.broad = float(sums[:, :lowest].sum(axis=1).min() / self._counts.sum())
        """The least variance that any plane has at long periods."""
        is_sought = optics.condenser is None and tells_its_optics(chirps, settings)
        self.optics = self._with_condenser(optics) if is_sought else optics
        self.spectra = self._learned(PowerSpectra.first(settings.frame.shape, self.white_noise))

    def _with_condenser(self, optics: ImagingOptics) -> ImagingOptics:
        """Fill in the condenser with which a weak object and a fixed pattern explain the most."""
        reach, totals = Defocus(self._chirps).reach, np.einsum("rjj->r", self._products)
        unit, counts = optics.wavelength / reach, self._counts * (self._rings.radius < 3 / reach)
        trials = np.unique(np.minimum(unit * _TRIALS, 0.95 * (optics.objective or 0.9)))
        # Strong contrast is not linear in the object, which hides differences below this.
        floor = 1e-3 * totals + 0.1 * self.white_noise * self._counts + 1e-30

        def misfit(condenser: float) -> float:
            weak = replace(optics, condenser=condenser).transfer(self._chirps, self._rings).weak
            basis = np.linalg.qr(responses(weak, 0, np.ones(3)).T).Q
            left = totals - np.einsum("rja,rja->r", basis, self._products @ basis)
            return float(counts @ np.log(left + floor))

        misfits = [misfit(trial) for trial in trials]
        best = int(np.argmin(misfits))
        condenser = trials[best]
        if 0 < best < len(trials) - 1:
            near = slice(best - 1, best + 2)
            bend, slope, _ = np.polyfit(trials[near] / unit, misfits[near], 2)
            condenser = -unit * slope / (2 * bend) if bend > 0 else condenser
        return replace(optics, condenser=float(condenser))

    def _learned(self, spectra: PowerSpectra) -> PowerSpectra:
        """Return the spectra with the best evidence."""
        radius, counts, planes = self._rings.radius, self._counts, len(self._chirps)
        response = self._responses(self._rings)
        sums = np.einsum("ajr,rjk,bkr->rab", response, self._products, response, optimize=True)
        totals = np.einsum("rjj->r", self._products)
        # The model's own error is of the second order in the contrast.
        second_order = min(self.signal, 1) * totals / planes / np.maximum(counts, 1)
        for _ in range(_UPDATES):
            densities, noise = spectra.at(radius)
            wiener = WienerFilter(response, np.ones((planes, 1)) / noise, densities)
            covariance = wiener.covariance()
            gain = covariance / noise[:, None, None]
            found, spare = gain @ sums @ gain, wiener.spare(covariance) * counts
            left = totals + np.einsum("rab,rab->r", found, wiener.information) * noise
            left = np.maximum(left - 2 * np.einsum("rab,rab->r", gain, sums), second_order * spare)
            resolved = wiener.resolved(covariance) * counts
            shown = in_bands(radius, found[:, 0, 0] * wiener.information[:, 0, 0])
            spectra = spectra.levelling_off(shown / np.maximum(in_bands(radius, counts), 1))
            spectra = spectra.with_images(radius, np.einsum("raa->ar", found), resolved)
            spectra = spectra.within(self.contrasts)
            spectra = spectra.with_noise(
                in_bands(radius, left), in_bands(radius, spare), self.white_noise
            )
        return spectra

    def is_sampled(self, binning: int) -> bool:
        """Tell whether such bins hold most of the contrast, so that aliases cannot mislead much."""
        excess = np.maximum(
            np.einsum("rjj->r", self._products) / len(self._chirps)
            - 1.3 * self.white_noise * self._counts,
            0,
        )
        excess *= self._rings.radius * Defocus(self._chirps).reach > 0.1
        return (
            binning == 1
            or excess @ (self._rings.radius * binning > 0.35) <= _ALIASED * excess.sum()
        )

    def signal_in(self, radius: Array) -> Array:
        """Return the spectral density of the contrast that the phase makes at these frequencies."""
        order = np.argsort(self._rings.radius)
        return np.asarray(np.interp(radius, self._rings.radius[order], self._phase_contrast[order]))

    @cached_property
    def _phase_contrast(self) -> Array:
        response = self._responses(self._rings)[0]
        return np.asarray(self.spectra.at(self._rings.radius)[0][0] * np.mean(response**2, axis=0))

    @cached_property
    def variances(self) -> tuple[Array, Array, Array]:
        """Frequencies, and the phase's variance that the filter finds and misses at each."""
        wiener = self._filter(self._rings)
        missed, shares = wiener.covariance()[:, 0, 0], self._counts / self._counts.sum()
        found = np.maximum(1 / wiener.prior_precision[:, 0] - missed, 0)
        return self._rings.radius, shares * found, shares * missed

    @property
    def residual(self) -> float:
        """The rms that the filter leaves unexplained, as a share of the contrast."""
        noise = self.spectra.at(self._rings.radius)[1] @ self._counts / self._counts.sum()
        return float(np.sqrt(min(noise / (self.signal + self.white_noise), 1)))

    def filtered(self, shifts: Array, band: Callable[[Array], Array] | None = None) -> list[Array]:
        """Return the phase and the log-amplitude, or the phase alone within a `band`.

        `shifts` holds the (dy, dx) by which each plane has moved.
        """
        down, across = self._modes.frequencies
        rings = Rings(down, across, self.optics.sectors, by_rows=True)
        wiener, wanted = self._filter(rings), 1 if band else 2
        gains = np.einsum("rab,bjr->jar", wiener.covariance()[:, :wanted], wiener.response)
        gains *= wiener.precision[:, None] * (band(rings.radius) if band else rings.radius > 0)
        gains[:, 1:] += self._ratio * gains[:, :1]
        index = rings.index.astype(np.intp).reshape(len(down), -1)
        sums = np.zeros((wanted, *index.shape), np.float32)
        for plane, (tables, shift) in enumerate(zip(gains.astype(np.float32), shifts, strict=True)):
            sums += tables.take(index, axis=1) * self._contrast(plane, shift)
        return list(map(self._modes.backward, sums))

    def _contrast(self, plane: int, shift: Array | None = None) -> Array:
        contrast = np.multiply(self._images[plane], 1 / self.levels[plane], dtype=np.float32)
        contrast -= 1
        if shift is not None and np.abs(shift).max() > _STEADY:
            contrast = moved_back(contrast, shift)
        return self._modes.forward(contrast if self._lit is None else contrast * self._lit)

    def _responses(self, rings: Rings) -> Array:
        return responses(self.optics.transfer(self._chirps, rings).weak, self._ratio, self.free)

    def _filter(self, rings: Rings) -> WienerFilter:
        densities, noise = self.spectra.at(rings.radius)
        precision = np.ones((len(self._chirps), 1)) / noise
        return WienerFilter(self._responses(rings), precision, densities)


def _sampled(frequencies: Array) -> tuple[Array, Array]:
    """Return the indices of a sample that thins out upwards, and how many each stands for."""
    order = np.rint(np.abs(frequencies / frequencies[1])).astype(int)
    strides = 1 << np.log2(np.maximum(order // _SAMPLED, 1)).astype(int)
    # Off the multiples of the stride, where a tiled or upscaled image has all its power or none.
    kept = np.flatnonzero(order % strides == order // strides * 5 % strides)
    return kept, strides[kept]
