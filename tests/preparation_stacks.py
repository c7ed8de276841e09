"""Through-focus stacks propagated in NumPy on a larger grid and cropped, so not periodic."""

import numpy as np
from scipy import ndimage

WAVELENGTH, PIXEL = 650e-9, 0.3e-6
UNEVEN_Z = np.array([-130, -60, -25, -10, -4, -1.5, 0, 1.5, 4, 10, 25, 60, 130]) * 1e-6


def specimen(kind, seed, size=384):
    """Return a map of heights from 0 to about 1."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((size, size))

    def texture(width):
        values = ndimage.gaussian_filter(rng.normal(size=(size, size)), width, mode="wrap")
        return values / values.std()

    if kind == "texture":
        return 0.1 * texture(2) + 0.2 * texture(8)
    height = np.zeros((size, size))
    places = size / 2 + rng.uniform(-20, 20, (1, 2))
    if kind != "cell":
        places = rng.uniform(0, size, (40, 2))
    for row, column in places:
        radius = 45 if kind == "cell" else rng.uniform(6, 22)
        squared = ((y - row) / radius) ** 2 + ((x - column) / radius / rng.uniform(0.7, 1.3)) ** 2
        height += squared < 1 if kind == "discs" else np.exp(-(squared**2))
    if kind == "discs":
        return ndimage.gaussian_filter(np.minimum(height, 1), 0.7)
    return height * (1 + 0.06 * texture(2.5))


def propagate(field, z, shifts=None, shape=(160, 192)):
    """Return the intensities at `z`, each moved by its (dy, dx) in pixels."""
    ky, kx = np.fft.fftfreq(field.shape[0])[:, None], np.fft.fftfreq(field.shape[1])
    top, left = (np.array(field.shape) - shape) // 2
    spectrum = np.fft.fft2(field)
    planes = []
    for distance, (dy, dx) in zip(
        z, np.zeros((len(z), 2)) if shifts is None else shifts, strict=True
    ):
        delay = WAVELENGTH * distance * (ky**2 + kx**2) / PIXEL**2 + 2 * (ky * dy + kx * dx)
        image = np.abs(np.fft.ifft2(spectrum * np.exp(-1j * np.pi * delay))) ** 2
        planes.append(image[top : top + shape[0], left : left + shape[1]])
    return np.array(planes)


def photographed(stack, photons, seed=0):
    """Add the shot noise of `photons` a pixel, or none for None."""
    return stack if photons is None else np.random.default_rng(seed).poisson(stack * photons) * 1.0
