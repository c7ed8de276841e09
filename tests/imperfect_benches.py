"""Pyramid sensors with the flaws of real benches, simulated by plain SciPy.

The pupil is sampled three times as finely as the camera, which no calibrated sensor does.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

import diffphase as dp

FINE, PADDING = 3, 3


@dataclass(frozen=True)
class Bench:
    diameter: int = 24  # pixels
    size: int = 60
    sides: int = 4
    modulation: float = 0.0  # lambda/D, like the next two
    source: float = 0.0
    roof: float = 0.0
    turn: float = 0.0  # degrees
    spider: float = 0.0  # diameters
    uneven: float = 0.0
    resting: float = 0.0  # rad rms
    blur: float = 0.0  # pixels
    stray: float = 0.0  # of the mean pixel
    gain: float = 0.0  # rms
    drift: float = 0.0  # of the pupil along x, in pixels
    photons: float = 1e8

    @property
    def shape(self):
        return self.size, self.size

    @cached_property
    def amplitude(self):
        y, x = dp.Grid((FINE * self.size,) * 2, 1 / (FINE * self.diameter)).coordinates()
        place = x - self.drift / self.diameter + 1j * y
        arms = place * np.exp(0.5j)
        clear = np.minimum(abs(arms.real), abs(arms.imag)) >= self.spider / 2
        ring = (abs(place) <= 0.5) & (abs(place) >= 0.14)
        return ring * clear * (1 + self.uneven * (place.real - 2 * place.imag**2))

    @cached_property
    def inside(self):
        return binned(self.amplitude > 0) == 1

    def psi(self, xi):
        angles = np.radians(self.turn) + 2 * np.pi * (np.arange(self.sides) + 0.5) / self.sides
        reach = 0.62 / np.sin(np.pi / self.sides)
        return (
            2
            * np.pi
            * reach
            * np.max(
                [
                    xi[0] * np.sin(a) + xi[1] * np.cos(a) + k % 2 * self.roof / 2
                    for k, a in enumerate(angles)
                ],
                axis=0,
            )
        )

    def spots(self):
        count = int(2 * np.pi * self.modulation) + 8 if self.modulation else 1
        places = self.modulation * np.exp(2j * np.pi * (np.arange(count) + 0.3) / count)
        if self.source:
            steps = np.arange(-3, 4) * self.source / 6.5
            lattice = np.ravel(steps + 1j * steps[:, None])
            places = np.ravel(places + lattice[abs(lattice) <= self.source / 2, None])
        return [(place.imag, place.real, 1 / len(places)) for place in places]

    def turbulence(self, rms, seed):
        """A finely sampled phase with up to a quarter of a cycle in each of the camera's pixels."""
        grid = dp.Grid(self.amplitude.shape, 1 / (FINE * self.diameter))
        frequency = np.hypot(*grid.frequencies())
        spectrum = np.fft.fft2(np.random.default_rng(seed).normal(size=grid.shape))
        spectrum *= (frequency < self.diameter / 4) / (frequency**2 + 0.5) ** (11 / 12)
        phase, lit = np.fft.ifft2(spectrum).real, self.amplitude > 0
        return rms * (phase - phase[lit].mean()) / phase[lit].std()

    @cached_property
    def _optics(self):
        """The mask, with its apex between four samples, and the tilt that makes up for that."""
        size, spacing = PADDING * FINE * self.size, 1 / (FINE * self.diameter)
        half_step = 0.5 / (size * spacing)
        xi = fft.fftfreq(size, spacing) + half_step
        return np.exp(1j * self.psi((xi[:, None], xi))).astype(np.complex64), half_step

    @cached_property
    def resting_phase(self):
        return self.turbulence(self.resting, 77)

    def measure(self, phase, seed=0):
        field, (mask, half_step) = np.exp(-1j * (phase + self.resting_phase)), self._optics
        places, image = np.arange(len(field)) / (FINE * self.diameter), np.zeros(field.shape)
        for *spot, share in self.spots():
            tilt = np.outer(*np.exp(2j * np.pi * np.outer(np.subtract(spot, half_step), places)))
            spectrum = fft.fft2((self.amplitude * field * tilt).astype(np.complex64), mask.shape)
            image += share * abs(fft.ifft2(spectrum * mask)[: len(field), : len(field)]) ** 2
        image = ndimage.gaussian_filter(binned(image), self.blur)
        image = image / image.mean() + self.stray
        image *= np.random.default_rng(1).normal(1, self.gain, self.shape)
        return np.random.default_rng(seed).poisson(image * self.photons / image.size)

    def picture(self):
        """The pupils, evenly lit by a wide modulation."""
        return replace(self, modulation=5, source=0).measure(0.0)

    def frames(self, count=8, rms=0.3):
        """Phases on the camera's grid, the first of them flat, and their frames."""
        phases = [self.turbulence(rms * bool(k), 10 + k) for k in range(count)]
        frames = [self.measure(phase, seed) for seed, phase in enumerate(phases)]
        return np.array([binned(phase) for phase in phases]), np.array(frames)

    def error(self, sensor, rms, seed=0):
        """The rms error of one unseen frame's phase, over the phase's own rms."""
        phase = self.turbulence(rms, seed)
        found = dp.Reconstructor(sensor)(self.measure(phase, 99))
        return (found - binned(phase))[self.inside].std() / binned(phase)[self.inside].std()


def binned(image):
    return image.reshape(len(image) // FINE, FINE, -1, FINE).mean((1, 3))


FLAWED = Bench(
    roof=0.6, turn=2, spider=0.04, uneven=0.2, resting=0.15, blur=0.5, stray=0.04, gain=0.01
)
