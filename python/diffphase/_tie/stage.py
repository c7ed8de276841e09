"""What a stack may reveal about its own instrument, and how likely each departure is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .optics import Optics
from .scale import ACROSS, BLUR, DEFOCUS, DOWN, FLUX, STEEPNESS, TERMS, TURN, ZOOM, Scale
from .settings import Settings

PLANES_TO_CALIBRATE = 4  # With fewer, a wrong z or condenser looks like another object.
# What is expected before the stack is seen.
_FLICKER = 0.1
_BACKLASH = 0.15  # of the step to the next plane
_DRIFT = 2.0  # pixels
_TILT = 0.02  # radians
_WARP = 0.02
_LEARNED = ("tilt", "drift", "backlash", "zoom", "turn")  # Their sizes follow the evidence.


@dataclass(frozen=True, eq=False)
class Freedom:
    """The planes' terms are nominal + patterns @ values. Each value is about `sizes` big."""

    nominal: Array
    patterns: Array
    groups: Array
    sizes: Array
    values: Array

    @classmethod
    def of(cls, chirps: Array, settings: Settings) -> Freedom:
        """Free what so many planes can tell, and the user has not stated."""
        nominal = np.zeros((TERMS, len(chirps)))
        nominal[DEFOCUS], nominal[BLUR] = chirps, settings.optics.spread**2
        nominal[STEEPNESS] = settings.optics.objective is not None or len(chirps) > 2
        groups, blocks = [], []
        for group, row, pattern in _patterns(chirps, settings):
            groups += [group] * pattern.shape[1]
            blocks.append(np.zeros((TERMS, *pattern.shape)))
            blocks[-1][row] = pattern
        ones = np.ones(len(groups))
        return cls(nominal, np.concatenate(blocks, axis=2), np.array(groups), ones, 0 * ones)

    @property
    def terms(self) -> Array:
        return np.asarray(self.nominal + self.patterns @ self.values)

    @property
    def steepness(self) -> float:
        return float(self.terms[STEEPNESS, 0])

    @property
    def origin(self) -> Array:
        """The drift of the plane nearest the focus, which says where the object is."""
        drifts = self.patterns[[DOWN, ACROSS], _home(self.nominal[DEFOCUS])]
        return np.asarray(drifts @ (self.values * (self.groups == "drift")))

    def anchored(self, information: Array) -> Freedom:
        """Believe that plane's drift only as far as it shows the object, in 1 / pixels^2.

        In focus a transparent object is invisible, and the drift then follows the noise.
        """
        drifting, home = self.groups == "drift", _home(self.nominal[DEFOCUS])
        if not drifting.any() or not information.any():
            return self
        drifts = _DRIFT * self.values[drifting].reshape(2, -1)
        evidence = information[home] * np.average(np.mean(drifts**2, axis=0), weights=information)
        drifts[:, home] *= evidence / (1 + evidence)
        values = self.values.copy()
        values[drifting] = drifts.ravel() / _DRIFT
        return replace(self, values=values)

    def frees(self, group: str) -> bool:
        return group in self.groups

    def following(self, optics: Optics) -> Freedom:
        """Take the terms that all planes share from these optics."""
        values = self.values.copy()
        for group, row, value in (
            ("condenser", BLUR, optics.spread**2),
            ("steepness", STEEPNESS, optics.steepness),
        ):
            chosen = self.groups == group
            values[chosen] = (value - self.nominal[row, 0]) / self.patterns[row, 0, chosen]
        return replace(self, values=values)

    def axes(self, sensitivity: Array) -> tuple[Array, Array]:
        """Return directions of the values that the prior and the data both see apart.

        The prior's variance is 1 along each. Also returns the misfit's curvature along them.
        """
        scaled = (self.patterns * self.sizes).reshape(-1, len(self.sizes))
        curvatures, turns = np.linalg.eigh(scaled.T @ (sensitivity.reshape(-1, 1) * scaled))
        return self.sizes[:, None] * turns, np.maximum(curvatures, 0)

    def moved(self, axes: Array, place: Array, decided: Array) -> Freedom:
        """Go to a place along `axes`, each of which the data decided so far.

        A group that stays small is expected to be small, so a good stage costs no accuracy.
        """
        values, sizes = axes @ place, self.sizes.copy()
        counts = (axes / sizes[:, None]) ** 2 @ decided
        for group in filter(self.frees, _LEARNED):
            chosen = self.groups == group
            size = np.sqrt(np.sum(values[chosen] ** 2) / (counts[chosen].sum() + 1e-9))
            sizes[chosen] = max(size, sizes[chosen][0] / 3, 1e-3)
        return replace(self, values=values, sizes=sizes)


def _home(chirps: Array) -> int:
    # Rounded, so that a tie between -z and +z falls the same way in any unit and order.
    return int(np.lexsort((chirps, np.round(np.abs(chirps) / np.abs(chirps).max(), 9)))[0])


def _patterns(chirps: Array, settings: Settings) -> Iterator[tuple[str, int, Array]]:
    count, optics = len(chirps), settings.optics
    each, shared = np.eye(count), np.ones((count, 1))
    others = np.delete(each, _home(chirps), axis=1)
    yield "flux", FLUX, _FLICKER * (each if settings.match_flux else shared)
    if optics.objective is None:
        yield "steepness", STEEPNESS, shared
    if not settings.calibrate:
        return
    for axis in (DOWN, ACROSS):
        if count > 1:
            slant = _TILT * 4 * np.pi / optics.wavelength * chirps
            # Electrons and X-rays go so far that a stage's drift bounds it, not a beam's tilt.
            yield (
                "tilt",
                axis,
                slant[:, None]
                * np.clip(np.abs(slant).max(), _DRIFT, 10 * _DRIFT)
                / np.abs(slant).max(),
            )
        if count > 2:
            yield "drift", axis, _DRIFT * each
    if count > 2 and settings.electrons:
        yield "zoom", ZOOM, _WARP * others
        yield "turn", TURN, _WARP * others
    if count < PLANES_TO_CALIBRATE:
        return
    order = np.argsort(chirps)
    errors = _BACKLASH * np.gradient(chirps[order])[np.argsort(order), None] * others
    # The scale of z is the scale of the phase, and stays as it was stated.
    along = errors.T @ (chirps - chirps.mean())
    yield "backlash", DEFOCUS, errors - np.outer(errors @ along, along) / (along @ along)
    if optics.condenser is None:
        # A blur three times as wide as the reach of diffraction.
        yield "condenser", BLUR, shared * 36 * np.pi / np.abs(chirps).max()


def sensitivities(scale: Scale, x: Array, optics: Optics, terms: Array, signal: Array) -> Array:
    """Estimate the misfit's curvature by each plane's terms. `signal` is its power in each ring."""
    rings, chirps = scale.rings, terms[DEFOCUS]
    paraxial, steep = optics.delays(rings.radius**2)
    power = (scale.power(x[0]) + scale.power(x[1])) * scale.coverage
    blur, slope = optics.source.blur(terms[BLUR, 0] * np.outer(chirps**2, rings.eigenvalue))
    coherent = optics.coherent(chirps, rings.radius)
    turning = np.maximum(2 * np.abs(blur * coherent) ** 2 * power, 1e-3 * signal)
    sharp = np.maximum(4 * coherent.imag**2 * power, signal)
    found = np.empty_like(terms)
    found[DEFOCUS] = turning @ (paraxial + steep) ** 2
    found[STEEPNESS] = chirps**2 * (turning @ steep**2)
    found[BLUR] = chirps**4 * ((sharp * slope**2) @ rings.eigenvalue**2)
    found[FLUX] = scale.coverage
    found[[DOWN, ACROSS]] = signal @ rings.eigenvalue / 2
    found[[ZOOM, TURN]] = found[DOWN] * scale.frame.size / 8
    return found
