"""Defocused star images by one Fourier transform from the pupil, which the package never uses."""

import numpy as np
from scipy import fft, signal

TELESCOPES = {
    "slow": {"diameter": 1.0, "obstruction": 0.35, "focal_length": 12.0, "offset": 8e-3},
    "fast": {"diameter": 4.0, "obstruction": 0.45, "focal_length": 6.0, "offset": 0.8e-3},
    "clear": {"diameter": 0.15, "obstruction": 0.0, "focal_length": 1.2, "offset": 2.5e-3},
    "large": {"diameter": 2.5, "obstruction": 0.3, "focal_length": 12.5, "offset": 8e-3},
}


def telescope(name):
    return TELESCOPES[name] | {"pixel_size": 9e-6, "wavelength": 650e-9}


def aberration(rms, seed, obstruction, ripple=0.0):
    """Return a delay in radians as a function of (y, x) on the unit disc."""
    generator = np.random.default_rng(seed)
    powers = [(i, j) for i in range(5) for j in range(5 - i) if i + j > 1]
    factors, waves = generator.normal(size=len(powers)), generator.normal(size=(12, 3))

    def shape(y, x):
        smooth = sum(c * y**i * x**j for c, (i, j) in zip(factors, powers, strict=True))
        return smooth + ripple * sum(np.sin(5 * (a * y + b * x + c)) / 12 for a, b, c in waves)

    y, x = np.mgrid[-1:1:101j, -1:1:101j]
    ring = (np.hypot(y, x) <= 1) & (np.hypot(y, x) >= obstruction)
    scale = rms / without_tilt(shape(y, x), ring).std()
    return lambda y, x: scale * shape(y, x)


def without_tilt(phase, mask):
    plane = np.c_[np.argwhere(mask), np.ones(mask.sum())]
    return phase[mask] - plane @ np.linalg.lstsq(plane, phase[mask], rcond=None)[0]


def error_of(result, delay):
    """Return the rms error and the truth's rms, finding the pupil from the result's mask."""
    places = np.argwhere(result.mask)
    centre, radius = places.mean(axis=0), (np.ptp(places) + 1) / 2
    truth = delay(*(np.indices(result.mask.shape) - centre[:, None, None]) / radius)
    return tuple(without_tilt(p, result.mask).std() for p in (result.phase - truth, truth))


def star_pair(delay, optics, seeing=2.0, photons=1e7, sky=50.0, spiders=0.0, shading=0.0, seed=0):
    """Return intra and extra of an aplanatic telescope. `seeing` is a Moffat's FWHM in pixels."""
    generator = np.random.default_rng(seed)
    sine = optics["diameter"] / (2 * optics["focal_length"])
    ring = 2 * sine * optics["offset"] / optics["pixel_size"]
    size = 2 * int(ring + 8)
    airy = optics["wavelength"] / (2 * sine) / optics["pixel_size"]
    fine = int(np.ceil(1.5 / airy))
    n = size * fine
    y, x = np.meshgrid(*[(np.arange(n) - (n - 1) / 2) * 2 * airy / size] * 2, indexing="ij")
    radius, edge = np.hypot(y, x), 2 * airy / size
    pupil = np.clip((1 - radius) / edge + 0.5, 0, 1) * (1 + shading * (x + y * y))
    if optics["obstruction"]:
        pupil *= np.clip((radius - optics["obstruction"]) / edge + 0.5, 0, 1)
    if spiders:
        pupil *= np.clip((np.minimum(abs(x + 0.3 * y), abs(y - 0.3 * x)) - spiders) / edge, 0, 1)
    cosine = np.sqrt(1 - sine**2 * radius.clip(0, 1.1) ** 2)
    field = pupil * np.exp(1j * delay(y, x))
    images = []
    for side, place in zip((-1, 1), generator.uniform(-1, 1, (2, 2)) / 8, strict=True):
        # Light from the pupil's +x side travels towards -x.
        travel = 2 * np.pi * side * optics["offset"] * cosine / optics["wavelength"]
        spot = np.abs(fft.fftshift(fft.fft2((field * np.exp(1j * travel)).astype("c8")))) ** 2
        spot = np.roll(spot, np.rint(n * place).astype(int), (0, 1))
        image = spot.reshape(size, fine, size, fine).sum(axis=(1, 3), dtype=float)
        if seeing:
            width = seeing * generator.uniform(0.9, 1.1) / 1.02
            moffat = (1 + (np.hypot(*np.mgrid[-40:41, -40:41]) / width) ** 2) ** -3
            image = signal.fftconvolve(image, moffat, "same").clip(0)
        image *= photons * generator.uniform(0.8, 1.2) / image.sum()
        images.append(generator.poisson(image + sky).astype(float))
    return images
