"""What `diffphase tie` writes of a result: the phase, or a quantity that follows from it."""

import argparse
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._quantities import in_unit
from .._result import Result

_PROTEIN = 0.18  # ml/g
_CHANNELS = {"induction": ("By", "Bx"), "exit wave": ("amplitude", "phase")}


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: str
    divisor: float | None = None
    """The index difference, the refractive increment or the film's thickness."""

    @property
    def channels(self) -> tuple[str, ...]:
        return _CHANNELS.get(self.name, ())

    def of(self, result: Result) -> Array:
        """The image, or one for each channel."""
        if self.name == "phase":
            return result.phase
        if self.name == "induction":
            return result.induction(self.divisor)
        if self.name == "exit wave":  # Its angle would be the phase, wrapped.
            return np.array([np.abs(result.exit_wave), result.phase])
        assert result.wavelength is not None
        # A millilitre for a gram is a cubic micrometre for a picogram.
        unit = "um" if self.name == "dry mass" else self.unit
        path = in_unit(result.wavelength / (2 * np.pi), unit)
        return result.phase * float(path / (self.divisor or 1))


def chosen_quantity(options: argparse.Namespace) -> Quantity:
    """Refuses options that belong to another quantity."""
    implied = "phase" if options.thickness is None else "induction"
    name = options.quantity or (implied if options.index_difference is None else "thickness")
    if (name == "thickness") != bool(options.index_difference) or options.index_difference == 0:
        raise ValueError(
            "--quantity thickness goes with --index-difference, the object's refractive index "
            "minus the medium's, which cannot be 0"
        )
    if options.increment is not None and (name != "dry-mass" or options.increment <= 0):
        raise ValueError("--increment goes with --quantity dry-mass, and is positive, in ml/g")
    if options.thickness is not None and name != "induction":
        raise ValueError("--thickness is that of a magnetic film, for --quantity induction")
    if options.unit and name not in ("optical-path", "thickness"):
        raise ValueError(
            "--unit is for an optical path or a thickness; a phase is in radians, a dry "
            "mass in pg/um2, and an induction in tesla"
        )
    unit, divisor = {
        "phase": ("rad", None),
        "exit-wave": ("", None),
        "dry-mass": ("pg/um2", options.increment or _PROTEIN),
        "induction": ("T" if options.thickness else "T m", options.thickness),
    }.get(name, (options.unit or "m", options.index_difference))
    return Quantity(name.replace("-", " "), unit, divisor)
