"""Bright-field stacks with real microscopes' flaws, summed over the condenser by plain SciPy.

Lengths are micrometres. No step is paraxial or of the first order in the object.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from focus_cases import cell_object
from scipy import fft, ndimage

MARGIN = 40  # pixels of the field beyond each side of the frame


@dataclass(frozen=True)
class Scope:
    planes: int = 7
    step: float = 1.5
    objective: float = 0.75
    condenser: float = 0.0
    hole: float = 0.0  # the inner aperture of a ring of light
    squeeze: float = 1.0  # the source's height over its width
    index: float = 1.0
    pixel: float = 0.16
    size: int = 96
    kind: str = "single"
    height: float = 1.2  # rad
    photons: float = 3e4
    wander: float = 0.0  # pixels rms
    slant: float = 0.0  # pixels for a micrometre of z
    slack: float = 0.0  # of a step, rms
    dirt: float = 0.0
    flicker: float = 0.0
    seed: int = 0

    @property
    def z(self):
        return self.step * (np.arange(self.planes) - (self.planes - 1) / 2)

    def _faults(self, which):
        return np.random.default_rng([self.seed, which]).normal(size=self.planes) * (self.z != 0)

    @property
    def true_z(self):
        return self.z + self.slack * self.step * self._faults(0)

    @property
    def shifts(self):
        moves = self.wander * np.column_stack([self._faults(1), self._faults(2)])
        return moves + np.outer(self.z, [0.6, 0.8]) * self.slant

    @cached_property
    def gain(self):
        y, x = np.indices((self.size,) * 2) / self.size
        specks = np.zeros_like(y)
        specks[*np.random.default_rng(self.seed).integers(self.size, size=(2, 7))] = 1
        specks = ndimage.gaussian_filter(specks, 2.5)
        return 1 - self.dirt * (specks / specks.max() + (x - 0.45) ** 2 + (y - 0.4) ** 2)

    @cached_property
    def _field(self):
        wide = cell_object(self.kind, self.size, self.seed)[0]
        return self.height * wide[(np.s_[self.size - MARGIN : 2 * self.size + MARGIN],) * 2]

    @property
    def phase(self):
        return self._field[MARGIN:-MARGIN, MARGIN:-MARGIN]

    def _directions(self):
        if not self.condenser:
            return [(0.0, 0.0)]
        y, x = (np.indices((14, 14)).reshape(2, -1) - 6.5) / 7 * self.condenser
        lit = (np.hypot(y, x) <= self.condenser) & (np.hypot(y, x) >= self.hole)
        return list(zip(self.squeeze * y[lit], x[lit], strict=True))

    @cached_property
    def images(self):
        spectrum = fft.fft2(np.exp((1j - 0.02) * self._field)).astype(np.complex64)
        bends = 0.55 * fft.fftfreq(len(spectrum), self.pixel)
        total = np.zeros((self.planes, *spectrum.shape))
        for down, across in self._directions():
            sines = np.hypot(bends[:, None] + down, bends + across)
            axial = self.index - np.sqrt(np.maximum(self.index**2 - sines**2, 0))
            delays = np.float32(2 * np.pi / 0.55 * np.multiply.outer(self.true_z, axial))
            waves = spectrum * (sines <= self.objective) * (np.cos(delays) - 1j * np.sin(delays))
            total += abs(fft.ifft2(waves)) ** 2 / len(self._directions())
        moved = [
            ndimage.shift(image, shift, order=5, mode="grid-wrap")[MARGIN:-MARGIN, MARGIN:-MARGIN]
            for image, shift in zip(total, self.shifts, strict=True)
        ]
        light = self.photons * self.gain * (1 + self.flicker * self._faults(3))[:, None, None]
        return np.random.default_rng(self.seed).poisson(np.clip(moved, 0, None) * light)

    def options(self, *stated):
        """The arguments of `tie`, with the named apertures."""
        apertures = {
            "objective_na": self.objective,
            "condenser_na": (self.hole, self.condenser) if self.hole else self.condenser,
        }
        optics = {"wavelength": 550e-9, "pixel_size": 1e-6 * self.pixel, "medium_index": self.index}
        return {"z": 1e-6 * self.z, **optics, **{name: apertures[name] for name in stated}}


BOTH = ("objective_na", "condenser_na")
WORN = {"wander": 1.0, "slack": 0.12, "dirt": 0.15, "flicker": 0.02}
SCOPES = {
    "laser, oil 1.35": Scope(objective=1.35, index=1.515, pixel=0.07, planes=5, size=128),
    "lamp, condenser 0.25": Scope(condenser=0.25),
    "lamp, condenser 0.55": Scope(condenser=0.55, planes=11),
    "a ring of light": Scope(condenser=0.4, hole=0.28, planes=9),
    "a cell of 4 rad": Scope(condenser=0.2, height=4, planes=9, size=128),
    "crowded cells": Scope(condenser=0.2, kind="crowded", planes=9, size=128),
    "a worn stage, laser": Scope(planes=9, step=2.5, slant=0.3, **WORN),
    "a worn stage, lamp": Scope(planes=9, condenser=0.3, **WORN),
    "a worn stage, three planes": Scope(planes=3, step=3, condenser=0.1, **WORN | {"slack": 0}),
}
