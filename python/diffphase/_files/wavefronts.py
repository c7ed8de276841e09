"""Brings a wavefront to radians from the unit that its file states."""

import math
import re
from typing import Any

import numpy as np

from .._diagnostics import Diagnostic, announce
from .._quantities import metres_per, split_multiple
from .metadata import Metadata

_RADIANS = {"": 1.0, "rad": 1.0, "radian": 1.0, "mrad": 1e-3, "urad": 1e-6}
_RADIANS |= dict.fromkeys(["deg", "degree", "°"], math.pi / 180)
_WAVES = ("wave", "wavelength", "lambda", "λ", "wv", "cycle", "turn")
_REMARKS = re.compile(r"\b(?:rms|opd|wfe|wavefront|phase|of)\b|[][()]", re.IGNORECASE)


def radians_per_value(metadata: Metadata, wavelength: float | None) -> float:
    """The phase, at the sensor's `wavelength`, that a value of 1 in the file stands for."""
    stated = metadata.value_unit
    multiple, unit = split_multiple(stated.strip())
    unit = _REMARKS.sub(" ", unit).strip()
    word = unit.lower().removesuffix("s") if len(unit) > 1 else unit
    if word in _RADIANS:
        return multiple * _RADIANS[word]
    if word in _WAVES:
        # An interferometer counts its own laser's waves.
        ratio = metadata.wavelength / wavelength if metadata.wavelength and wavelength else 1.0
        return multiple * 2 * math.pi * ratio
    if metres := metres_per(unit):
        if wavelength is None:
            raise ValueError(
                f"the file's values are in {stated}: give the sensor a wavelength, or convert "
                "them to a phase in radians"
            )
        return multiple * metres * 2 * math.pi / wavelength
    text = f"the wavefront's unit {stated!r} is unknown; its values are taken as radians"
    announce([Diagnostic("unit-assumed", text)])
    return 1.0


def reference_wavelength(wavelength: float | None, wavelengths: Any, weights: Any) -> float | None:
    """The wavelength at which a sensor's phases are meant, from its arguments."""
    if wavelength is not None or wavelengths is None:
        return wavelength
    if weights is not None and (np.shape(weights) != np.shape(wavelengths) or not np.any(weights)):
        raise ValueError("wavelength_weights needs one weight for each wavelength, not all zero")
    return float(np.average(wavelengths, weights=weights))
