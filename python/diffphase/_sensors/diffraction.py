"""The pupil behind a pyramid's frame that has little or no modulation.

Half the light of such a frame is diffracted, and brightest on both sides of each rim, so no
threshold finds the pupil. The field in the pupil and the places of its images are fitted instead.
The core's model cannot do this: its amplitude and mask are fixed.
"""

import math

import numpy as np

from .._arrays import Array
from .._grid import Grid

_MODULATIONS = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0)  # lambda/D; the last needs no fit
_FLATNESS = 0.03  # the cost of a wavefront, against that of a misfit
_GOOD_FIT = 0.1  # of the frame's variance, in amplitude


def fit_pupil(image: Array, centres: Array, radius: float) -> tuple[Array, Array] | None:
    """Return the pupil's amplitude in the middle of the frame and the centres of its images.

    `image` has no background. Returns None if a pyramid does not explain it.
    """
    from scipy import ndimage, optimize

    models = [_Model(image, centres, radius, modulation) for modulation in _MODULATIONS]
    likeliest = int(np.argmin([model(model.start)[0] for model in models]))
    if likeliest == len(models) - 1:
        return None
    # Aberrations and shadows blur the frame, so the first guess errs towards more modulation.
    least, best = math.inf, models[0].unpack(models[0].start)
    for model in models[likeliest::-1]:
        fit = optimize.minimize(
            model, model.start, jac=True, method="L-BFGS-B", options={"maxfun": model.steps}
        )
        if fit.fun >= least:
            break
        least, best = fit.fun, model.unpack(fit.x)
    field, moves, _ = best
    if least > _GOOD_FIT * models[0].variation or np.abs(moves).max() > 1 + 0.03 * radius:
        return None
    # What the fit leaves in shadows is out of step with the wave around it.
    in_step = field * np.exp(-1j * np.angle(ndimage.gaussian_filter(field, 1.5)))
    return in_step.real, centres + moves


class _Model:
    """The misfit of a frame's square root, and its gradient."""

    def __init__(self, image: Array, centres: Array, radius: float, modulation: float) -> None:
        distance = np.hypot(*Grid(image.shape).coordinates())
        # Diffraction makes the rims look up to a pixel too wide.
        disc = np.clip(radius + 0.5 - 1.2 / (1 + modulation**2 / 4) - distance, 0, 1)
        self._support = support = distance < 1.1 * radius + 2
        light = image * np.pi * radius**2 / image.sum()
        # The root would magnify the noise of dark pixels, so a background is added, and fitted.
        pedestal = 4 * np.median(np.abs(np.diff(light))) + 4e-4
        self._target = target = np.sqrt(np.maximum(light + pedestal, 0))
        self._background = np.sqrt(pedestal)
        self.start = np.concatenate([disc[support], np.zeros(support.sum() + 8 + 1)])
        self.variation = target.var() * target.size
        height, width = target.shape
        self._k = np.array(np.broadcast_arrays(*Grid(image.shape).frequencies("between")))
        self._face = 2 * (self._k[0] < 0) + (self._k[1] < 0)
        self._places = centres - (np.array(target.shape) - 1) / 2
        angles = np.linspace(0, 2 * np.pi, max(1, math.ceil(8 * modulation)), endpoint=False)
        path = modulation / (2 * radius) * np.stack([np.sin(angles), np.cos(angles)], axis=1)
        tilts = (path - [0.5 / height, 0.5 / width]) @ np.nonzero(support)
        self._tilts = np.exp(2j * np.pi * tilts) / np.sqrt(len(path))
        # Steps of these sizes change the misfit about as much as a unit step of one pixel does.
        self._move_unit, self._background_unit = 1 / np.sqrt(radius), 1 / np.sqrt(target.size)
        self.steps = 300 if modulation == 0 else 40
        if modulation >= 1:  # the rims then give better centres than the fit does
            self._move_unit = 0

    def unpack(self, unknowns: Array) -> tuple[Array, Array, float]:
        """Return the field, the four images' moves in pixels, and the background's root."""
        field = np.zeros(self._target.shape, complex)
        real, imaginary = unknowns[:-9].reshape(2, -1)
        field[self._support] = real + 1j * imaginary
        moves = unknowns[-9:-1].reshape(4, 2) * self._move_unit
        return field, moves, self._background + unknowns[-1] * self._background_unit

    def __call__(self, unknowns: Array) -> tuple[float, Array]:
        from scipy import fft

        field, moves, background = self.unpack(unknowns)
        delay = np.einsum("yxa,ayx->yx", (self._places + moves)[self._face], self._k)
        mask = np.exp(-2j * np.pi * delay).astype(np.complex64)
        tilted = np.zeros((len(self._tilts), *field.shape), np.complex64)
        tilted[:, self._support] = field[self._support] * self._tilts
        spectra = fft.fft2(tilted, norm="ortho") * mask
        waves = fft.ifft2(spectra, norm="ortho")
        root = np.sqrt(np.sum(np.abs(waves) ** 2, axis=0) + background**2 + 1e-12)
        misfit = root - self._target
        factor = (2 * misfit / root).astype(np.float32)
        back = fft.fft2(factor * waves, norm="ortho")
        by_field = fft.ifft2(back * mask.conj(), norm="ortho")[:, self._support]
        by_field = np.sum(by_field * self._tilts.conj(), axis=0)
        by_delay = 2 * np.pi * np.sum(back.conj() * spectra, axis=0).imag
        by_moves = np.array([np.bincount(self._face.flat, (by_delay * k).flat) for k in self._k])
        by_background = factor.sum() * background * self._background_unit
        # A wavefront can mimic moves of the images; the flatter explanation is preferred.
        wavy = field[self._support].imag * (self._move_unit > 0)
        by_field += 2j * _FLATNESS * wavy
        gradient = [by_field.real, by_field.imag, by_moves.T.ravel() * self._move_unit]
        value = np.sum(misfit**2) + _FLATNESS * np.sum(wavy**2)
        return float(value), np.concatenate([*gradient, [by_background]])
