"""A star's defocused image: by rays or by waves, and through the seeing.

The pupil is a square of samples, of which `factor` make a pixel. It shares its middle with the
image of `size` pixels. `area` is wavelength * z in squared samples.
"""

import numpy as np

from .spectral import Array, multiply


def ray_image(phase: Array, light: Array, area: float, size: int, factor: int) -> Array:
    """Return where each sample's light lands: at x + area grad(phase) / (2 pi).

    It is spread as a triangle that reaches one sample each way.
    """
    edges = (np.arange(size + 1) - size / 2) * factor
    shares = []
    for place, slope in zip(np.indices(phase.shape), np.gradient(phase), strict=True):
        landing = place - (len(phase) - 1) / 2 + area * slope / (2 * np.pi)
        t = np.clip(edges - landing[..., None], -1, 1)
        shares.append(np.diff(t - t * np.abs(t) / 2))
    return np.asarray(np.einsum("ab,aby,abx->yx", light, *shares, optimize=True) / factor**2)


def wave_image(field: Array, area: float, size: int, factor: int) -> Array:
    """Return the intensity after Fresnel propagation, on a grid so wide that no light wraps."""
    view = size * factor
    wide = np.pad(field, (3 * view - len(field)) // 2)
    xi = np.fft.fftfreq(len(wide))
    image = np.abs(multiply(wide, np.exp(-1j * np.pi * area * (xi**2 + xi[:, None] ** 2)))) ** 2
    inner = image[view:-view, view:-view]
    return np.asarray(inner.reshape(size, factor, size, factor).mean(axis=(1, 3)))


def seeing_image(image: Array, factors: Array, radius: float, period: int) -> Array:
    """Return the image through exp(c0 - c1 k^(5/3) - c2 k - c3 ky^2 - c4 kx^2 - 2 c5 ky kx).

    k is in radians for each `radius` pixels, and the blur's wings repeat after `period` pixels.
    """
    ky, kx = np.meshgrid(*[2 * np.pi * radius * np.fft.fftfreq(period)] * 2, indexing="ij")
    k, (c0, c1, c2, c3, c4, c5) = np.hypot(ky, kx), factors
    transfer = np.exp(c0 - c1 * k ** (5 / 3) - c2 * k - c3 * ky**2 - c4 * kx**2 - 2 * c5 * ky * kx)
    blurred = multiply(np.pad(image, (0, period - len(image))), transfer)
    return np.asarray(blurred.real[: len(image), : len(image)])
