"""A magnetic vortex in an electron microscope, in closed form."""

import numpy as np
from focus_cases import propagate
from scipy import constants

WAVELENGTH, PIXEL, FILM = 2.50793e-12, 5e-9, 20e-9
LORENTZ = {"voltage": 200e3, "pixel_size": PIXEL}
Z = 1e-6 * np.array([-40, 0, 40])


def vortex(sense=1, shape=(80, 96)):
    """The exit wave, the induction (By, Bx) and the images at `Z`.

    The vector potential points along the beam and is a Gaussian in the film. The induction is its
    curl, which circles the centre, and the phase is -(e / hbar) times its integral.
    """
    y, x = PIXEL * (np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2)
    width = 45e-9
    profile = np.exp(-(x**2 + y**2) / (2 * width**2))
    potential = sense * 1.5 * width * profile
    induction = np.array([x, -y]) * potential / width**2
    wave = (1 - 0.1 * profile) * np.exp(-1j * constants.e / constants.hbar * potential * FILM)
    return wave, induction, propagate(wave, Z, WAVELENGTH, PIXEL)
