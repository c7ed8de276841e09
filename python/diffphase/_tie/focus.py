"""The focus of a phase object: the z at which its contrast vanishes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .spectra import radial_frequency

_SMALLEST_FRAME = 16
_OVERHANG = 0.5  # of the last step, by which the focus may lie outside the stack
# Shares of the contrast's highest power: in a measured plane, and in an interpolated one.
_FAINT, _GONE = 0.35, 0.12
# Of its neighbour's power, an end plane half a step from the focus keeps a ninth.
_NEARLY_GONE = 0.18
_CURE = "; give the focus as a number"


def find_focus(images: ArrayLike, z: ArrayLike) -> float:
    """Return the z, in its own unit, at which a mainly phase object is in focus.

    `images` (planes, ny, nx) are prepared and aligned. They are interpolated in z, in octave bands
    of spatial frequency, and the bands whose contrast vanishes most completely decide.
    """
    stack, positions = np.asarray(images), np.asarray(z, np.float64)
    if len(stack) < 2 or min(stack.shape[1:]) < _SMALLEST_FRAME:
        raise ValueError(
            f"finding the focus takes two or more planes, {_SMALLEST_FRAME} pixels wide{_CURE}"
        )
    order = np.argsort(positions)
    positions = positions[order]
    products, noise = _band_products(stack)
    products = products[:, order][:, :, order]
    power = np.einsum("bii->i", products)
    if not len(products):
        raise ValueError(f"the focus cannot be found: no plane has contrast above the noise{_CURE}")
    faintest = int(np.argmin(power))
    near = slice(max(faintest - 2, 0), faintest + 3)
    trials = _trial_positions(positions, faintest)
    weights = _interpolation_weights(positions[near], trials)
    remaining = np.einsum("ti,bij,tj->bt", weights, products[:, near, near], weights)
    # The share of a band's contrast that is left at its best z measures all that can mislead it:
    # absorption, noise, and planes too far apart to interpolate.
    around = slice(max(faintest - 1, 0), faintest + 2)
    scale = np.einsum("bii->bi", products)[:, around].max(axis=1) + noise
    left = np.maximum((np.abs(remaining.min(axis=1)) + noise) / scale, 1e-9)
    best = int(np.argmin((1 / (scale * left**2)) @ remaining))
    total = remaining.sum(axis=0)
    at_end = faintest in (0, len(power) - 1)
    # An absorbing object's contrast peaks in focus and blurs away towards both ends of the stack.
    ends, least = max(power[0], power[-1]), min(power[faintest], total[best])
    blurs = ends < 0.7 * power.max() and least > 2 * _GONE * ends
    fades = power[faintest] < _FAINT * power.max() or total[best] < _GONE * power.max()
    if blurs or not (fades or (not at_end and left.min() < _GONE / 2)):
        raise ValueError(
            "the focus cannot be found: the contrast vanishes nowhere in the stack, so the object "
            f"absorbs or the focus lies outside{_CURE}"
        )
    falls_on = at_end and min(total[0], total[-1]) < 0.9 * total[best]
    outside = not positions[0] <= trials[best] <= positions[-1]
    too_far = outside and power[faintest] > _NEARLY_GONE * power[around].max()
    if best in (0, len(trials) - 1) or falls_on or too_far:
        raise ValueError(f"the focus cannot be found: it seems to lie outside the stack{_CURE}")
    return float(trials[best])


def _trial_positions(z: NDArray[np.float64], plane: int) -> NDArray[np.float64]:
    """Return positions from the plane before to the plane after, in hundredths of each step."""
    extended = np.r_[z[0] - _OVERHANG * (z[1] - z[0]), z, z[-1] + _OVERHANG * (z[-1] - z[-2])]
    return np.asarray(np.interp(np.arange(201) / 100, [0, 1, 2], extended[plane : plane + 3]))


def _interpolation_weights(z: NDArray[np.float64], at: NDArray[np.float64]) -> NDArray[np.float64]:
    from scipy.interpolate import CubicSpline

    span = z[-1] - z[0]
    return np.asarray(CubicSpline((z - z[0]) / span, np.eye(len(z)))((at - z[0]) / span))


def _band_products(stack: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the planes' inner products (bands, planes, planes), less noise, and that noise.

    Bands that hold little but noise are left out.
    """
    from scipy import fft

    window = _window(stack)
    radius = radial_frequency(window.shape)
    spectra = np.array(
        [
            fft.rfft2(((image / np.average(image, weights=window) - 1) * window).astype(np.float32))
            for image in stack
        ]
    )
    floor = np.median(np.abs(spectra[:, radius > 0.4]) ** 2, axis=1) / np.log(2)
    floor += 1e-13 * window.size  # rounding
    products, noise = [], []
    top = 0.4
    while top > 4 / min(window.shape):  # lower frequencies are mostly the lighting
        band = spectra[:, (radius <= top) & (radius > top / 2)].astype(np.complex128)
        product = (band @ band.conj().T).real - np.diag(floor * band.shape[1])
        if product.max() > floor.max() * (0.5 * band.shape[1] + 8 * np.sqrt(band.shape[1])):
            products.append(product)
            noise.append(floor.mean() * band.shape[1])
        top /= 2
    return np.reshape(products, (-1, len(stack), len(stack))), np.array(noise)


def _window(stack: NDArray[Any]) -> NDArray[np.float64]:
    """Return a weight that fades out before the frame's edge and before any field stop's."""
    from scipy import ndimage

    mean = ndimage.uniform_filter(stack.mean(axis=0, dtype=np.float64), 5)
    lit = mean > 0.2 * np.quantile(mean, 0.98)
    fade = max(3, int(np.sqrt(np.count_nonzero(lit)) / 16)) | 1
    inner = ndimage.minimum_filter(lit, 3 * fade, mode="constant").astype(np.float64)
    if not inner.any():
        raise ValueError(f"the focus cannot be found: too little of the frame is lit{_CURE}")
    return np.asarray(ndimage.uniform_filter(ndimage.uniform_filter(inner, fade), fade))
