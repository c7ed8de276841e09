"""Questions a geometry whose numbers suggest that one of them is not in metres, eV or volts."""

import math

from .._diagnostics import Diagnostic

_CURE = "check the units of z, pixel_size and wavelength; in Python they are all in metres"
_SOFTEST_X_RAYS = 90  # eV; the usual energies, counted in keV, lie below
_SLOWEST_ELECTRONS = 1000  # V; likewise in kV


def scale_warnings(farthest: float, pixel: float, wavelength: float, side: int) -> list[Diagnostic]:
    """Return warnings about the largest defocus, the pixel and the wavelength taken together.

    Only their ratios enter the phase, so three numbers in one other unit raise none.
    """
    reach = math.sqrt(wavelength * farthest) / pixel
    # No camera for light has pixels so large, yet stands so near.
    too_coarse = wavelength < 1e-5 and pixel >= 1e-4 and farthest < 1e4 * pixel and reach < 0.25
    if pixel < wavelength / 100:
        cause = f"a pixel of {pixel:g} m is far smaller than the wavelength of {wavelength:g} m"
    elif too_coarse or reach < 0.005 or reach > max(side, 200):
        cause = (
            f"with pixels of {pixel:g} m and z up to {farthest:g} m, diffraction would reach "
            f"{reach:.2g} pixels"
        )
    else:
        return []
    return [Diagnostic("implausible-units", f"{cause}; {_CURE}")]


def beam_warnings(energy: float | None, voltage: float | None) -> list[Diagnostic]:
    """Return warnings about an energy that may be in keV, or a voltage that may be in kV."""
    for name, value, unit, least in (
        ("energy", energy, "eV", _SOFTEST_X_RAYS),
        ("voltage", voltage, "V", _SLOWEST_ELECTRONS),
    ):
        if isinstance(value, int | float) and value < least:
            text = (
                f"the {name} is taken as {value:g} {unit}; for {value:g} k{unit} write "
                f"{value:g}e3, or else give the wavelength"
            )
            return [Diagnostic("implausible-units", text)]
    return []
