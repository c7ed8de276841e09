"""How wrong a derivative's phase may be, judged from the images without a fit."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .geometry import Defocus
from .optics import ImagingOptics

_SAMPLES = 1 << 15
_DRIFTED = 0.2  # of the change with z is a sideways move


def _mean_product(first: Array, second: Array) -> float:
    axes = list(range(first.ndim))
    return float(np.einsum(first, axes, second, axes, [])) / first.size


def _variance_beyond_noise(lines: Array) -> tuple[float, float]:
    """Return what neighbours along the last axis share, and the variance that they do not."""
    shared = _mean_product(lines[..., 1:], lines[..., :-1])
    return shared, _mean_product(lines, lines) - shared


def read_signs(images: Array, defocus: Defocus) -> tuple[float, bool]:
    """Tell how far the images' change with z departs from a straight line, and if they drift.

    It looks at a sample of the rows of two or more planes.
    """
    count, step = len(images), -(-images[0].size // _SAMPLES)
    above, rows, below = (images[:, k : k + images.shape[1] - 2 : step] for k in range(3))
    scales = 1 / (rows.mean(axis=(1, 2), dtype=float) + 1e-300)

    def combined(weights: Array | float, planes: Array) -> Array:
        return np.asarray(np.einsum("p,pyx->yx", weights * scales, planes))

    along = defocus.chirps - defocus.chirps.mean()
    along /= np.linalg.norm(along)
    mean, slope = combined(1 / count, rows), combined(along, rows)
    signal, noise = _variance_beyond_noise(slope)
    chance = 4 / np.sqrt(slope.size)
    if signal <= chance * noise + 1e-24:
        return 0.0, False
    bend = 0.0
    if count > 2:
        departure = scales[:, None, None] * rows - mean - along[:, None, None] * slope
        bend, bend_noise = _variance_beyond_noise(departure)
        bend = max(bend - chance * bend_noise, 0) * count

    down = combined(1 / count, below)
    down -= combined(1 / count, above)
    moves = down[:, 1:-1], mean[:, 2:] - mean[:, :-2]
    overlap = np.array([_mean_product(move, slope[:, 1:-1]) for move in moves])
    products = [[_mean_product(first, second) for first in moves] for second in moves]
    explained = overlap @ np.linalg.lstsq(products, overlap)[0]
    return float(np.sqrt(bend / signal)), bool(explained > _DRIFTED * signal + chance**2 * noise)


def edge_error(images: Array, phase: Array) -> float:
    """Estimate the rms error of taking the frame's edge for a mirror, if objects cross it."""
    sides = (images, images[:, ::-1], images.swapaxes(1, 2), images.swapaxes(1, 2)[:, ::-1])
    if min(phase.shape) < 8:
        return 0.0
    outer, inner = (
        sum(float(np.sum((s[:, k + 1] - s[:, k]) ** 2.0)) for s in sides) for k in (0, 4)
    )
    if outer <= inner / 4:  # The images do level off, as before a mirror.
        return 0.0
    return float(np.concatenate([phase[0], phase[-1], phase[:, 0], phase[:, -1]]).std()) / 2


def noise_error(spectrum: Array, noise: float, cutoff: float, pixels: int) -> float:
    """Return the rms that noise adds to a regularised phase, with what the cutoff takes from it.

    Each row of `spectrum` is a ring's eigenvalue, power, and power for unit noise.
    """
    eigenvalue, power, gain = np.reshape(spectrum, (-1, 3)).T
    kept = eigenvalue**2 / (eigenvalue**2 + cutoff**2)
    lost = (1 - kept) ** 2 @ np.maximum(power - 3 * noise**2 * gain, 0)
    return float(np.sqrt((noise**2 * kept**2 @ gain + lost) / pixels))


def aperture_response(optics: ImagingOptics, defocus: Defocus, eigenvalue: Array) -> Array:
    """Return the share of a weak phase that a derivative finds at these eigenvalues."""
    contrast = -2 * optics.blurred(defocus.chirps, np.sqrt(eigenvalue) / (2 * np.pi)).imag
    return np.asarray(defocus.slope_weights @ contrast / eigenvalue)


def lost_share(spectrum: Array, noise: float, optics: ImagingOptics, defocus: Defocus) -> float:
    """Estimate the share of a phase that the derivative lost, from the result's spectrum."""
    eigenvalue, power, gain = np.reshape(spectrum, (-1, 3)).T
    power = np.maximum(power - 1.5 * noise**2 * gain, 0)
    response = aperture_response(optics, defocus, eigenvalue)
    lost = (1 - response) / np.maximum(np.abs(response), 0.25)
    return float(np.sqrt(power @ lost**2 / power.sum())) if power.any() else 0.0
