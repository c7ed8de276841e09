"""The three stages of an instrument: light, optics and camera."""

from collections.abc import Callable, Sequence

import numpy as np

from .spectral import Array, multiply


def subdivide(phase: Array, known: Array, factor: int) -> Array:
    """Return the phase on `factor` times as many rows and columns; 0 where it is not `known`.

    Along x and then y, each pixel is cut from the polynomial that has the right mean over it and
    over up to two known neighbours on each side.
    """
    for _ in range(2):
        parts = np.zeros((*phase.shape, factor))
        for row, column in np.argwhere(known):
            first, end = column, column + 1
            while first > max(column - 2, 0) and known[row, first - 1]:
                first -= 1
            while end < min(column + 3, known.shape[1]) and known[row, end]:
                end += 1
            integral = np.cumsum([0, *phase[row, first:end]])
            curve = np.polyfit(np.arange(first, end + 1) - column, integral, end - first)
            parts[row, column] = factor * np.diff(np.polyval(curve, np.linspace(0, 1, factor + 1)))
        phase, known = parts.reshape(len(parts), -1).T, known.repeat(factor, 1).T
    return phase


def sensor_image(
    phase: Array,
    psi: Callable[[tuple[Array, Array]], Array],
    aperture: Array,
    spacing: Sequence[float],
    *,
    padding: int = 1,
    half_step: bool = False,
    spots: Sequence[Sequence[float]] = ((0, 0, 1),),
    spectrum: Sequence[Sequence[float]] = ((1, 1),),
) -> Array:
    """Return the intensity behind the mask exp(i psi(xi)), on a grid padded `padding` times.

    `spots` has rows of the focal spot's (y, x) and its share. `spectrum` has rows of the reference
    wavelength over a wavelength, and its share. `half_step` puts xi = 0 between four samples.
    """
    rows, columns = phase.shape
    sizes = [padding * rows, padding * columns]
    y, x = np.indices(sizes) * np.reshape(spacing, (2, 1, 1))
    dy, dx = (half_step / (2 * n * d) for n, d in zip(sizes, spacing, strict=True))
    xi_y, xi_x = np.meshgrid(*map(np.fft.fftfreq, sizes, spacing), indexing="ij")
    image = np.zeros(sizes)
    for ratio, colour_share in spectrum:
        values = psi(((xi_y + dy) / ratio, (xi_x + dx) / ratio))
        mask = np.exp(1j * ratio * values.real - values.imag)
        field = np.zeros(sizes, complex)
        field[:rows, :columns] = aperture * np.exp(-1j * ratio * phase)
        for down, across, share in spots:
            tilt = np.exp(2j * np.pi * ((ratio * down - dy) * y + (ratio * across - dx) * x))
            image += colour_share * share * np.abs(multiply(field * tilt, mask)) ** 2
    return image[:rows, :columns]


def camera_frame(
    image: Array,
    binning: int = 1,
    taps: Sequence[Array] = (),
    gain: Array | float = 1.0,
    background: Array | float = 0.0,
) -> Array:
    """Return gain * (taps convolved with the binned image) + background.

    `taps` has one line for y and one for x. Beyond the frame, the image continues as its edge.
    """
    frame = sum(image[y::binning, x::binning] for y, x in np.ndindex(binning, binning))
    for line in taps:
        padded = np.pad(frame, [(len(line) // 2,) * 2, (0, 0)], "edge")
        frame = np.array([np.convolve(column, line, "valid") for column in padded.T])
    return np.asarray(gain * frame + background)
