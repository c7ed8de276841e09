"""`ctf`: weak phase and absorption, fitted at each frequency over all planes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._grid import Grid
from .beliefs import Beliefs
from .fitted import Fitted
from .linearised import WeakFilter, responses
from .optics import Optics
from .rings import Rings
from .settings import Settings
from .stage import PLANES_TO_CALIBRATE
from .survey import Survey

_LESSONS = 8


class _Modes:
    """Real, orthonormal modes on which the microscope acts by a factor."""

    def __init__(self, frame: Grid, periodic: bool, sectors: int, threads: int) -> None:
        self._frame, self._threads = frame, threads
        # A source that is not round mixes cosines, so the image is mirrored in earnest.
        self._cosines = not periodic and sectors == 1
        self._padding = [(0, 0 if periodic or self._cosines else n) for n in frame.shape]
        self.shape = tuple(
            n + more for n, (_, more) in zip(frame.shape, self._padding, strict=True)
        )
        down, across = (
            np.arange(n) / (2 * n * d) if self._cosines else np.fft.fftfreq(n, d)
            for n, d in zip(self.shape, frame.spacing, strict=True)
        )
        self.rings = Rings(down, across, sectors, by_rows=True)

    def forward(self, image: Array) -> Array:
        from scipy import fft

        if self._cosines:
            return np.asarray(fft.dctn(image, norm="ortho", workers=self._threads)).ravel()
        return self._hartley(np.pad(image, self._padding, "symmetric")).ravel()

    def backward(self, modes: Array) -> Array:
        from scipy import fft

        if self._cosines:
            return np.asarray(
                fft.idctn(modes.reshape(self.shape), norm="ortho", workers=self._threads)
            )
        rows, columns = self._frame.shape
        return self._hartley(modes.reshape(self.shape))[:rows, :columns]

    def _hartley(self, image: Array) -> Array:
        from scipy import fft

        spectrum = fft.fft2(image, norm="ortho", workers=self._threads)
        return np.asarray(spectrum.real - spectrum.imag)


def fit_weak_object(
    images: Array, chirps: Array, lit: Array | None, settings: Settings, threads: int
) -> Fitted:
    """Return the object that explains the planes' contrast to first order."""
    optics = _completed(settings.optics, images, chirps, settings.frame)
    modes = _Modes(settings.frame, settings.boundary == "periodic", optics.sectors, threads)
    rings, planes = modes.rings, len(images)
    index, counts = rings.index.astype(np.intp), np.bincount(rings.index).astype(float)
    response = responses(
        optics.transfer(chirps, rings), settings.tie or 0, settings.tie is None, free_gain=False
    )
    levels = images.mean(axis=(1, 2), where=True if lit is None else lit.view(bool))
    levels = levels if settings.match_flux else np.full(planes, levels.mean())
    sums, power = np.zeros((2, index.size), np.float32), np.zeros(index.size, np.float32)
    for plane, (image, level) in enumerate(zip(images, levels, strict=True)):
        contrast = (image / level - 1).astype(np.float32)
        values = modes.forward(contrast if lit is None else contrast * lit)
        power += values * values
        for total, table in zip(sums, response[:2, plane].astype(np.float32), strict=True):
            total += table[index] * values
    products = np.zeros((len(counts), 3, 3))
    for a, b in ((0, 0), (0, 1), (1, 1)):
        products[:, a, b] = products[:, b, a] = np.bincount(index, sums[a] * sums[b]) / index.size
    totals = np.bincount(index, power) / index.size
    outer = rings.radius > 0.75 * rings.radius.max()
    floor = (
        max(totals[outer].sum() / counts[outer].sum(), 1e-7 * totals.sum() / index.size, 1e-20)
        / planes
    )
    # The model's own error is of the second order in the contrast.
    second_order = np.minimum(totals.sum() / planes, 1) * totals / planes

    beliefs = Beliefs.first(index.size**0.5, floor)
    for _ in range(_LESSONS):
        variances, noise = beliefs.on(rings)
        weak = WeakFilter(response, np.ones(planes), variances, noise)
        inverse, shares = weak.inverse(), weak.shares()
        found = inverse @ products @ inverse
        left = (
            totals
            + np.einsum("rab,rab->r", found, weak.normal)
            - 2 * np.einsum("rab,rab->r", inverse, products)
        )
        spare = np.maximum(planes - shares.sum(axis=0), 0.1) * counts
        left = np.maximum(left, 0)
        beliefs = beliefs.with_images(rings, np.einsum("raa->ar", found), shares * counts)
        beliefs = beliefs.with_noise(
            rings, np.maximum(left, second_order * spare / counts), spare, floor
        )

    gains = inverse[:, :2, :2].astype(np.float32)
    phase, absorption = (
        modes.backward(gains[:, row, 0][index] * sums[0] + gains[:, row, 1][index] * sums[1])
        for row in range(2)
    )
    absorption += (settings.tie or 0) * phase
    signal = max(totals.sum() - planes * floor * index.size, 1e-30)
    return Fitted(
        phase=phase,
        intensity=levels.mean() * np.exp(2 * absorption.astype(float)),
        error=float(np.sqrt((counts * noise * inverse[:, 0, 0])[1:].sum())),
        residual=float(np.sqrt(left.sum() / max(totals.sum(), 1e-30))),
        unexplained=float(np.sqrt(max(left.sum() - 1.1 * floor * spare.sum(), 0) / signal)),
        condenser=optics.condenser,
    )


def _completed(optics: Optics, images: Array, chirps: Array, frame: Grid) -> Optics:
    if optics.objective is None:
        optics = replace(optics, steepness=0.0)
    if optics.condenser is None and len(images) >= PLANES_TO_CALIBRATE:
        optics = replace(optics, condenser=Survey(images, frame, chirps).condenser(optics))
    return optics
