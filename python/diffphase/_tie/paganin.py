"""`paganin`: the phase of one material from a near-field projection.

    phase = (delta / beta) / 2 ln F^-1[ F[I / flat] / (1 + pi wavelength z (delta / beta) xi^2) ]

Paganin, Mayo, Gureyev, Miller and Wilkins, J. Microsc. 206, 33 (2002).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import _core
from .._arrays import Array
from .._images.pixels import sample_of

_DARKEST = 1e-6  # of the light


class Projection(NamedTuple):
    """The phase, the intensity behind the object, and the two parts of the rms error in radians."""

    phase: Array
    intensity: Array
    noise: float
    bias: float


def paganin(
    core: _core.TransportSolver64,
    images: Array,
    chirps: Array,
    shares: Array,
    beta_over_delta: float,
    air: float,
    threads: int,
) -> Projection:
    """Add the filtered planes in these `shares`. The phase is zero where that gives `air`."""
    intensity, phase = np.empty_like(images[0]), np.empty_like(images[0])
    noise = bias = 0.0
    for plane, (image, chirp, share) in enumerate(zip(images, chirps, shares, strict=True)):
        filtered = phase if plane else intensity
        rings = np.array(core.paganin(image, chirp / beta_over_delta, filtered, threads))
        if len(images) > 1:
            filtered *= share
        if plane:
            intensity += filtered
        variance, lost = _errors(rings, chirp, beta_over_delta)
        noise, bias = noise + share**2 * variance, bias + share * math.sqrt(lost)
    real = intensity.dtype.type
    np.multiply(intensity, real(1 / air), out=phase)
    np.log(np.maximum(phase, real(_DARKEST), out=phase), out=phase)
    phase *= real(0.5 / beta_over_delta)
    # Shot noise is relatively larger where less light passes.
    light = np.maximum(sample_of(intensity), 1e-3 * air)
    radians = math.sqrt(np.mean(1 / light) / light.mean() / phase.size) / (2 * beta_over_delta)
    return Projection(phase, intensity, radians * math.sqrt(noise), radians * bias)


def _errors(rings: Array, chirp: float, beta_over_delta: float) -> tuple[float, float]:
    """Return the filtered image's sum of squared errors: from noise, and from the fringes' bend."""
    eigenvalue, power, _, count = rings.T
    fine = eigenvalue > eigenvalue.max() / 8
    variance = float(np.min(power[fine] / count[fine] * (1 + 2 / np.sqrt(count[fine]))))
    turn = chirp * eigenvalue
    gain = beta_over_delta / (beta_over_delta + turn)
    # The true contrast goes as the sine of the turn, which the filter takes for the turn itself.
    response = (np.sin(turn) + beta_over_delta * np.cos(turn)) / (turn + beta_over_delta)
    lost = (1 - response) / np.maximum(np.abs(response), 0.1)
    signal = np.maximum(power - variance * (count + 4 * np.sqrt(count)), 0)
    return variance * float(count @ gain**2), float(signal @ (gain * lost) ** 2)
