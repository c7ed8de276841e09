"""A stack's measurements at one binning, with their noise as the residuals show it.

The noise is independent between planes and between the frame's cosine modes. Its spectrum holds
each plane's faint shading; modes that are constant along rows or columns may have more, as a
camera's readout gives them. Pixels that the model cannot explain count less, which in turn with the
fit minimises Cauchy's loss (Holland and Welsch, Commun. Stat. A6, 813, 1977).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._images.binning import binned
from .padded_grid import PaddedGrid
from .power_spectra import BANDS, PowerSpectra, band_of, in_bands
from .weak_object import PLANES_TO_CALIBRATE
from .wiener import WienerFilter

_OUTLYING = 6  # times the squared residual that nine tenths of the frame stay below
_STEPS = 8  # at which a band's spectrum is tabulated


@dataclass(frozen=True, eq=False)
class StackData:
    """The planes' square roots, and the weights of their pixels and of themselves."""

    grid: PaddedGrid
    roots: Array
    offset: float
    valid: Array | None
    """The share of each bin that was measured."""
    plane_weights: Array
    stripes: Array
    """How many times the noise of other modes those along rows and along columns have, by band."""
    bands: Array
    """Each cosine mode's place in the table of the noise."""
    outliers: Array | None = None
    """A factor on each bin's residual in all planes."""
    variance = 1.0  # The misfit is in units of the noise already.

    @classmethod
    def of(
        cls, grid: PaddedGrid, images: Array, unreliable: Array | None, levels: Array, noise: float
    ) -> StackData:
        """Take the planes, each to be divided by its level, with this variance in a pixel."""
        offset = 0.02 + 2 * noise  # Without one, the square root of a few photons would be biased.
        roots = np.empty((len(images), *grid.binned_frame), np.float32)
        for root, image, level in zip(roots, images, levels, strict=True):
            root[:] = np.sqrt(binned(image, grid.binning) / level + offset)
        valid = None
        if unreliable is not None:
            # A few interpolated pixels do a bin no harm.
            valid = np.clip(1 - 4 * binned(unreliable, grid.binning), 0, 1).astype(np.float32)
        down, across = (
            np.arange(n, dtype=np.float32) / np.float32(2 * n * d * grid.binning)
            for n, d in zip(grid.binned_frame, grid.frame.spacing, strict=True)
        )
        bands = np.rint(_STEPS * band_of(np.hypot(down[:, None], across))).astype(np.intp)
        return cls(grid, roots, offset, valid, np.ones(len(images)), np.ones((2, BANDS)), bands)

    @cached_property
    def weights(self) -> Array | None:
        """The factor on each residual."""
        if self.outliers is None:
            return self.valid
        valid = np.ones((len(self.roots), 1, 1), np.float32) if self.valid is None else self.valid
        return np.asarray(valid * self.outliers)

    def precision(self, spectra: PowerSpectra) -> Array:
        """Return one over each cosine mode's variance."""
        logs = np.interp(np.arange(_STEPS * BANDS) / _STEPS, range(BANDS), spectra.noise)
        precision = (self.grid.binning**2 * np.exp(-logs)).astype(np.float32)[self.bands]
        for line, bands, excess in zip(
            (precision[:, 0], precision[0]), self._lines, self.stripes, strict=True
        ):
            line /= excess[bands]
        precision[0, 0] = 0  # A plane's flux is free, and is set between the rounds.
        return precision

    def learned(
        self,
        residuals: Array,
        spectra: PowerSpectra,
        wiener: WienerFilter,
        covariance: Array,
        least: float,
    ) -> tuple[StackData, PowerSpectra]:
        """Return the weights and the spectra that these residuals imply."""
        grid, planes = self.grid, len(residuals)
        weighted = residuals if self.weights is None else residuals * self.weights
        modes = grid.cosine_modes(weighted)
        modes[:, 0, 0] = 0
        squares = modes**2
        radius, bands = grid.rings.radius, (self.bands.ravel() + _STEPS // 2) // _STEPS
        counted = in_bands(radius, grid.modes)
        spare = in_bands(radius, wiener.spare(covariance) * grid.modes)
        spare = np.interp(
            range(BANDS), np.flatnonzero(counted), (spare / (counted + 1e-30))[counted > 0]
        )
        share = 1.0 if self.valid is None else float(np.mean(self.valid**2))
        power = np.tensordot(self.plane_weights.astype(np.float32), squares, 1)
        for line, places, excess in zip(
            (power[:, 0], power[0]), self._lines, self.stripes, strict=True
        ):
            line /= excess[places]
        counts = np.bincount(bands[1:], minlength=BANDS) * share
        spectra = spectra.with_noise(
            np.bincount(bands, power.ravel(), BANDS), spare * counts, least
        )

        data = self
        if planes > 1:
            data = replace(data, stripes=self._stripes(modes, spectra, wiener))
        if planes >= PLANES_TO_CALIBRATE:
            # A plane that the model explains less well counts less; none may take over.
            weights = 1 / (np.tensordot(squares, self.precision(spectra)).astype(float) + 1e-30)
            weights = np.minimum(weights, 2 * np.median(weights))
            data = replace(data, plane_weights=weights / weights.mean())
        return replace(data, outliers=self._outliers(residuals, least)), spectra

    def on(self, finer: StackData) -> StackData:
        """Return the finer data with what is known of the noise."""
        outliers = self.outliers
        if outliers is not None:
            nearest = (
                np.minimum(np.arange(n) // 2, m - 1)
                for n, m in zip(finer.roots.shape[1:], outliers.shape, strict=True)
            )
            outliers = outliers[np.ix_(*nearest)]
        return replace(
            finer, plane_weights=self.plane_weights, stripes=self.stripes, outliers=outliers
        )

    @property
    def _lines(self) -> tuple[Array, ...]:
        return tuple((line + _STEPS // 2) // _STEPS for line in (self.bands[:, 0], self.bands[0]))

    def _stripes(self, modes: Array, spectra: PowerSpectra, wiener: WienerFilter) -> Array:
        """Compare the modes along rows and columns with their neighbours."""
        found = np.ones((2, BANDS))
        for excess, turned, bands in zip(
            found, (modes, modes.transpose(0, 2, 1)), self._lines, strict=True
        ):
            near = turned[:, :, :5].astype(float)
            # What an object's own stripes would leave is no evidence.
            pattern = wiener.response[0][:, len(self.grid.rings.radius) // 16]
            if len(near) > 2:
                near -= np.tensordot(
                    np.outer(pattern, pattern) / (pattern @ pattern + 1e-30), near, 1
                )
            power = np.sum(near**2, axis=0)
            ratios = power[:, 0] / (power[:, 1:].mean(axis=1) + 1e-30)
            for band in np.unique(bands):
                distance = np.abs(bands - band)[1:]
                chosen = distance <= max(np.sort(distance)[:12][-1], 1)
                ratio = np.median(ratios[1:][chosen])
                excess[band] = max(ratio / (1 + 3 / np.sqrt(chosen.sum())), 1)
        return found

    def _outliers(self, residuals: Array, least: float) -> Array:
        from scipy import ndimage

        counted = residuals if self.valid is None else residuals * self.valid
        squares = ndimage.uniform_filter(np.einsum("jyx,jyx->yx", counted, counted), 5)
        typical = max(float(np.quantile(squares[::2, ::2], 0.9)), least / self.grid.binning**2)
        return np.asarray(1 / np.sqrt(np.maximum(squares / (_OUTLYING * typical), 1)), np.float32)
