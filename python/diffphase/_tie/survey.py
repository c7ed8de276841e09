"""A first look at a stack's spectra: its noise, its finest detail and its condenser."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._grid import Grid
from .geometry import Defocus
from .optics import Optics
from .rings import Rings

_BANDS = 64  # up to the highest frequency
_MOST_MODES = 160  # along an axis, to judge the condenser by
# Radii of the condenser, as the farthest plane's blur over the reach of diffraction.
_TRIALS = np.array([0, 0.25, 0.5, 0.75, 1.05, 1.4, 1.8, 2.3, 2.9, 3.7, 4.7, 6, 8, 11, 15])


class Survey:
    """Variances are those of a pixel's contrast, and are means over the planes."""

    def __init__(self, images: Array, frame: Grid, chirps: Array) -> None:
        from scipy import fft

        self._chirps = chirps
        self.levels = images.mean(axis=(1, 2), dtype=float)
        down, across = (np.arange(n) / (2 * n) for n in frame.shape)
        top = min(3 / Defocus(chirps).reach, 0.4)
        kept = []
        for n, d in zip(frame.shape, frame.spacing, strict=True):
            count = int(np.clip(2 * n * d * top, 2, n))
            kept.append(np.arange(0, count, -(-count // _MOST_MODES)))
        self._frequencies = down[kept[0]] / frame.spacing[0], across[kept[1]] / frame.spacing[1]
        power, samples = np.zeros(frame.shape, np.float32), []
        for image, level in zip(images, self.levels, strict=True):
            contrast = 2 * np.sqrt(image / level, dtype=np.float32) - 2
            modes = fft.dctn(contrast, norm="ortho", overwrite_x=True)
            samples.append(modes[np.ix_(*kept)].T.ravel())
            power += modes**2
        power[0, 0] = 0
        self._samples = np.array(samples)
        self.noise = float(power[frame.shape[0] * 5 // 8 :, frame.shape[1] * 5 // 8 :].mean())
        self.noise /= len(images)
        band = np.maximum.outer(
            *((2 * _BANDS * f).astype(np.uint8) for f in (down, across))
        ).ravel()
        counts = np.bincount(band, minlength=_BANDS)
        excess = np.bincount(band, power.ravel(), _BANDS) / len(images) - self.noise * counts
        self.signal = max(float(excess.sum()) / frame.size, 0.0)
        # Detail counts where the planes together show it above chance, and near one plane's noise.
        chance = 4 * np.sqrt(2 * counts / len(images)) + 0.2 * counts / len(images)
        self._detail = np.where(excess > chance * self.noise, excess, 0) / frame.size

    def detail_beyond(self, binning: int) -> float:
        """Return the variance that this binning would lose, or keep only damped and aliased."""
        return float(self._detail[int(0.9 * _BANDS / binning) :].sum())

    def condenser(self, optics: Optics) -> float:
        """Return the condenser with which a weak object and a fixed pattern explain the most."""
        chirps = self._chirps
        rings = Rings(*self._frequencies)
        products = np.array([[rings.total(a * b) for a in self._samples] for b in self._samples]).T
        counts, totals = np.bincount(rings.index), np.einsum("rjj->r", products)
        unit = optics.wavelength / Defocus(chirps).reach
        trials = np.unique(np.minimum(unit * _TRIALS, 0.95 * (optics.objective or 0.9)))
        # Strong contrast is not linear in the object, which hides differences below this.
        floor = 1e-3 * totals + (self.noise + 1e-12) * counts * 0.1

        def misfit(condenser: float) -> float:
            transfer = replace(optics, condenser=condenser).transfer(chirps, rings)
            columns = np.stack([*transfer, np.ones_like(transfer.phase)]).T
            basis = np.linalg.qr(columns).Q
            left = totals - np.einsum("rja,rja->r", basis, products @ basis)
            return float((counts * np.log(left + floor))[1:].sum())

        misfits = [misfit(trial) for trial in trials]
        best = int(np.argmin(misfits))
        if best in (0, len(trials) - 1):
            return float(trials[best])
        bend, slope, _ = np.polyfit(
            trials[best - 1 : best + 2] / unit, misfits[best - 1 : best + 2], 2
        )
        return float(-unit * slope / (2 * bend)) if bend > 0 else float(trials[best])
