"""The wavelength, from the ways in which users know it."""

import math

from .._checks import positive

_PLANCK_TIMES_LIGHT = 1.239841984e-6  # eV m
_ELECTRON_REST_ENERGY = 510998.95  # eV


def vacuum_wavelength(
    wavelength: float | None, energy: float | None, voltage: float | None
) -> float:
    """Return metres from one of: metres, a photon's eV, an electron's accelerating volts."""
    if sum(value is None for value in (wavelength, energy, voltage)) != 2:
        raise ValueError(
            "give exactly one of wavelength (metres), energy (photons, eV) "
            "and voltage (electrons, V)"
        )
    if energy is not None:
        return _PLANCK_TIMES_LIGHT / positive(energy, "energy")
    if voltage is not None:
        kinetic = positive(voltage, "voltage")
        return _PLANCK_TIMES_LIGHT / math.sqrt(kinetic * (kinetic + 2 * _ELECTRON_REST_ENERGY))
    return positive(wavelength, "wavelength")
