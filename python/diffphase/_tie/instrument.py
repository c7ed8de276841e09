"""What a stack may reveal about its own instrument: one parameter for each flaw.

All stay as they were stated unless the data give strong evidence for them.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from .._arrays import Array
from .._inference.bases import Modes
from .._inference.parameters import Gaussian, Parameter
from .optics import ImagingOptics
from .settings import Settings
from .weak_object import tells_its_optics

# What is expected before the stack is seen.
_BACKLASH = 0.15  # of the step to the next plane
_DRIFT = 2.0  # pixels
_TILT = 0.02  # radians
_WARP = 0.02


def home_plane(chirps: Array) -> int:
    """Return the plane nearest the focus, against which the others' flaws are given."""
    # Rounded, so that a tie between -z and +z falls the same way in any unit and order.
    return int(np.lexsort((chirps, np.round(np.abs(chirps) / np.abs(chirps).max(), 9)))[0])


def instrument_parameters(
    chirps: Array,
    settings: Settings,
    optics: ImagingOptics,
    binning: int,
    sampled: bool,
    free: Collection[str],
) -> dict[str, Parameter]:
    """Return what so many planes can tell at this binning, and the user has not stated."""
    count, stated, farthest = len(chirps), settings.optics, np.abs(chirps).max()
    others, one = np.delete(np.eye(count), home_plane(chirps), axis=0), np.ones((1, 1))
    found = {}
    if stated.objective is None and optics.has_steep_rays:
        found["steepness"] = _flaw(0.0, steepness=(1 - 2 * optics.steepness) * one)
    if np.ptp(np.sign(chirps)):
        # Electrons and X-rays go so far that a stage's drift bounds it, not a beam's tilt.
        slant = np.clip(_TILT * 4 * np.pi / optics.wavelength * farthest, _DRIFT, 10 * _DRIFT)
        # A tilt is a wedge in the phase, so it is always free: the background may be inclined.
        found["tilt"] = Parameter(
            Modes(shift=_each_way(slant * chirps[None] / farthest)), Gaussian(1.0, learned=True)
        )
    if not settings.calibrate:
        return found
    if count > (2 if settings.absorption_ratio is None else 1):
        # Moving all planes alike only moves the object, so the planes that show it stay in place.
        showing = np.abs(chirps) / np.abs(chirps).sum()
        found["drift"] = _flaw(shift=_each_way(_DRIFT * (others - (others @ showing)[:, None])))
    if not stated.blur:
        found["blur"] = _flaw(0.0, blur=one)
    if count > 2 and settings.electrons:
        found["warp"] = _flaw(warp=_each_way(_WARP * chirps[None] / farthest))
    if tells_its_optics(chirps, settings):
        order = np.argsort(chirps)
        errors = _BACKLASH * np.gradient(chirps[order])[np.argsort(order)] * others
        # The scale of z is the scale of the phase, and stays as it was stated.
        along = errors @ (chirps - chirps.mean())
        found["backlash"] = _flaw(
            defocus=errors - np.outer(along, along @ errors) / (along @ along)
        )
        if stated.condenser is None:
            square = optics.wavelength**2 / (4 * np.pi * farthest)  # It blurs as diffraction does.
            lower = -((optics.condenser or 0) ** 2) / square
            found["condenser"] = _flaw(lower, condenser=square * one)
    # Aliases mislead the optics, and bins have a blur of their own.
    withheld = {"blur"} if binning > 1 else set()
    withheld |= set() if sampled else {"steepness", "backlash", "condenser"}
    return {n: p for n, p in found.items() if n in free or n not in withheld}


def object_position(drifts: Array, tilts: Array | float, chirps: Array) -> tuple[Array, float]:
    """Return where the home plane puts the object, and how uncertain that is, in pixels.

    In focus a transparent object is faint, and the plane may follow what the model lacks instead.
    So it is believed only as far as the other planes' scatter makes its own drift likely.
    """
    home = home_plane(chirps)
    others = np.delete(drifts + tilts, home, axis=0)
    if len(others) < 2:
        return drifts[home], 0.0
    expected = float(np.sqrt(others.var(axis=0, ddof=1).mean() / len(others))) + 0.05
    belief = 1 / (1 + (np.hypot(*drifts[home]) / (3 * expected)) ** 6)
    faintness = 1 / (1 + (5 * chirps[home] / np.abs(chirps).max()) ** 2)
    return belief * drifts[home], float((1 - belief + 0.2 * belief * faintness) * expected)


def _flaw(lower: float = -np.inf, **modes: Array) -> Parameter:
    """Declare modes of a term of the model, each of the size that is expected."""
    return Parameter(Modes(**modes), Gaussian(1.0, lower=lower, learned=True, optional=True))


def _each_way(modes: Array) -> Array:
    """Return modes over the planes as modes of a pair, such as (y, x), for each of the two."""
    return np.asarray(np.einsum("mj,ab->amjb", modes, np.eye(2))).reshape(-1, modes.shape[1], 2)
