"""Whitened spectra of single planes, and their smoothing, for measuring drift."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_COARSE = 3
LAG_WIDTH = 10.0  # pixels: the standard deviation of the window on the correlation
LAGS = np.fft.fftfreq(64, 1 / 64).astype(int)
FREQUENCIES = np.stack(np.meshgrid(LAGS, LAGS, indexing="ij")).reshape(2, -1) / LAGS.size


class Spectrum(NamedTuple):
    """A whitened transform; on `FREQUENCIES`, its smoothed power and the signal's share of that."""

    values: NDArray[np.complex64]
    power: NDArray[np.float64]
    signal: NDArray[np.float64]
    shape: tuple[int, ...]
    pixel: NDArray[np.float64]  # in the frame's pixels


def spectra(image: NDArray[Any], shift: NDArray[np.float64]) -> list[Spectrum]:
    """Transform a plane under a window that follows its content, which has moved by `shift`.

    The second, coarser spectrum serves planes far from focus, whose fringes are wide.
    """
    from scipy import fft

    along_y, along_x = (
        np.sin(np.pi / 2 * np.clip((1 - abs(np.linspace(-1, 1, n) - 2 * s / n)) / 0.25, 0, 1)) ** 2
        for n, s in zip(image.shape, shift, strict=True)
    )
    window = np.outer(along_y, along_x)
    # The logarithm keeps a few caustics from outweighing everything else.
    contrast = np.log(image / image.mean() + 0.5)
    contrast -= np.average(contrast, weights=window)
    values = fft.rfft2((contrast * window).astype(np.float32))
    noise = float(np.median(np.abs(values[radial_frequency(image.shape) > 0.4]) ** 2)) / np.log(2)
    shapes = [image.shape]
    if min(image.shape) >= 32 * _COARSE:
        shapes.append(tuple(size // _COARSE for size in image.shape))
    return [_whitened(values, noise, image.shape, shape) for shape in shapes]


def lags_near(correlation: NDArray[Any], centre: NDArray[Any], width: float) -> NDArray[np.float64]:
    """Return the correlation at `LAGS` from the pixel nearest `centre`, under a Gaussian."""
    lags = [round(middle) + LAGS for middle in centre]
    along_y, along_x = (
        np.exp(-0.5 * ((lag - middle) / width) ** 2) * (np.abs(LAGS) < size / 2)
        for lag, middle, size in zip(lags, centre, correlation.shape, strict=True)
    )
    rows, columns = (lag % size for lag, size in zip(lags, correlation.shape, strict=True))
    return np.asarray(correlation[np.ix_(rows, columns)] * np.outer(along_y, along_x))


def smoothed(correlation: NDArray[Any], centre: NDArray[Any]) -> NDArray[np.complex128]:
    """Return the smoothed cross-spectrum on `FREQUENCIES`, less the ramp of a shift by `centre`."""
    values = np.fft.fft2(lags_near(correlation, centre, LAG_WIDTH)).ravel()
    return np.asarray(values * np.exp(2j * np.pi * ((centre - np.round(centre)) @ FREQUENCIES)))


def radial_frequency(shape: tuple[int, ...]) -> NDArray[np.float64]:
    return np.asarray(np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])))


def _whitened(
    values: NDArray[Any], noise: float, full: tuple[int, ...], shape: tuple[int, ...]
) -> Spectrum:
    from scipy import fft

    values = values[np.r_[: (shape[0] + 1) // 2, -(shape[0] // 2) : 0], : shape[1] // 2 + 1]
    radius = radial_frequency(shape)
    # The lowest frequencies hold the window and the lighting, which do not move with the object.
    values[radius < 3 / min(shape)] = 0
    power = np.abs(values) ** 2
    ring = (radius * LAGS.size).astype(int)
    profile = np.bincount(ring.ravel(), power.ravel()) / np.maximum(np.bincount(ring.ravel()), 1)
    rings = (np.arange(profile.size) + 0.5) / LAGS.size
    floor = 2 * noise + 1e-5 * profile.max() + 1e-12 * full[0] * full[1]
    values /= np.sqrt(np.interp(radius, rings, profile) + floor).astype(np.float32)
    values *= np.clip((0.45 - radius) / 0.1, 0, 1)  # aliased detail moves the wrong way
    own = smoothed(fft.irfft2(np.abs(values) ** 2, shape), np.zeros(2)).real
    expected = np.interp(np.hypot(*FREQUENCIES), rings, profile) + floor
    power = np.maximum(own, 0) + (floor - 2 * noise) / expected
    signal = np.clip(1 - floor / (power * expected), 0, 1)
    return Spectrum(values, power, signal, shape, np.divide(full, shape))
